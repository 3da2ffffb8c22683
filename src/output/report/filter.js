// Shows the alerts that have every word of the filter. What follows a # in the address is the first filter.
const filter = /** @type {HTMLInputElement} */ (document.getElementById("filter"));
const shown = /** @type {HTMLOutputElement} */ (document.getElementById("shown"));
const table = /** @type {HTMLTableElement} */ (document.getElementById("alerts"));
const rows = Array.from(table.tBodies[0].rows, (row) => ({ row, text: (row.textContent ?? "").toLowerCase() }));

filter.addEventListener("input", () => {
  const words = filter.value.toLowerCase().split(/\s+/);
  for (const { row, text } of rows) {
    row.hidden = !words.every((word) => text.includes(word));
  }
  shown.value = `${rows.filter(({ row }) => !row.hidden).length} of ${rows.length}`;
});
filter.value = new URLSearchParams(`q=${location.hash.slice(1)}`).get("q") ?? "";
filter.dispatchEvent(new Event("input"));
