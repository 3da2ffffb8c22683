#!/usr/bin/env python3
"""Prints the TCAM compiler's figures beside those of the RegCAM and EffCLiP papers, and plots stride against pM.

    benches/papers.py FOLDER [--plot FILE.svg] [--seed N]

FOLDER holds Becchi's rule sets, one pattern a line: bro217.re, snort24.re, snort31.re, snort34.re and dotstar03.re.
The binary is target/release/regcam-ids, or $REGCAM. The output is Markdown. Exits 1 if a target is missed.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from statistics import mean
from typing import Any

from harness import BINARY, cpu_model, run, table

BRO, SNORTS = "bro217", ["snort24", "snort31", "snort34"]
SETS = [BRO, *SNORTS]
PMS = [0.0, 0.35, 0.55, 0.75, 0.95]
CAPACITY, TRACE_LENGTH, MANY_STATES = 32_768, 287_484, 300_000
MEGABIT = 1 << 20
# The strides that the paper's text gives, by pM. Its curves between them are not tabulated.
PAPER_STRIDES = {"Bro": {0.0: 3.30, 0.95: 2.55}, "Snort": {0.0: 5.84, 0.95: 3.07}}

Report = dict[str, Any]
Strides = dict[tuple[str, str], list[Report]]  # by set and stride, a report for each pM


@dataclass
class Target:
    name: str
    paper: str
    wanted: str
    ours: str
    met: bool


def compiled(rules: Path, *flags: object) -> Report:
    return run(BINARY, "compile", "--json", "--rules", rules, *flags).report


def listed(values: Iterable[float], form: str = ".2f") -> str:
    return ", ".join(format(value, form) for value in values)


def prepare(folder: Path, work: Path) -> dict[str, Path]:
    """In the Snort sets `^` means the start of a line, and `.` takes a line feed."""
    paths = {BRO: folder / f"{BRO}.re"}
    for name in SNORTS:
        lines = (folder / f"{name}.re").read_bytes().splitlines()
        paths[name] = work / f"{name}.re"
        paths[name].write_bytes(b"".join(b"/%b/sm\n" % line for line in lines if line.strip() and line[:1] != b"#"))
    return paths


def sizes(paths: dict[str, Path]) -> list[Target]:
    def single(name: str, ways: int, *flags: str) -> Report:
        return compiled(paths[name], "--single-dfa", "--stride", 1, "--consolidate", ways, *flags)

    plain = [single(name, 1, "--undeferred") for name in SETS]
    two, four = ([single(name, ways) for name in SETS] for ways in (2, 4))
    optimal = [single(name, 4, "--matching", "optimal") for name in SETS]
    split = [compiled(paths[name], "--stride", 1) for name in SETS]
    table(
        "Size at stride 1, in entries (and entries a state)",
        ["Set", "States", "1 way", "2 ways", "4 ways", "4 ways, optimal", "Without `--single-dfa`"],
        (
            [name, reports[0]["states"], *(f"{it['entries']} ({it['entries_per_state']:.2f})" for it in reports)]
            for name, *reports in zip(SETS, plain, two, four, optimal, split)
        ),
    )

    def packed(rows: Report, whole: Report) -> str:
        smaller = whole["table_bytes"] / rows["packed_bytes"]
        return f"{rows['packed_bytes'] >> 10} KiB, {smaller:.1f}× smaller, {rows['packed_density']:.2%} dense"

    table(
        "Packed rows",
        ["Set", "256-column table", "With deferment", "Without"],
        ([name, f"{it['table_bytes'] >> 10} KiB", packed(it, it), packed(it["without_deferment"], it)] for name, it in zip(SETS, plain)),
    )
    shared, consolidated = ([it["entries_per_state"] for it in reports] for reports in (plain, four))
    megabits = [it["bits"] / MEGABIT for it in four]
    shares = [ours["entries"] / whole["entries"] for name, ours, whole in zip(SETS, split, plain) if name in SNORTS]
    densities = [it["packed_density"] for it in plain]
    return [
        Target("Entries a state", "1.16–2.07", "≤ 2.07", listed(shared), max(shared) <= 2.07),
        Target("The same, 4 ways", "0.32–1.17", "≤ 1.17", listed(consolidated), max(consolidated) <= 1.17),
        Target("Mb, 4 ways", "≤ 0.50", "≤ 0.50", listed(megabits), max(megabits) <= 0.5),
        Target("Snort sets split, share of the entries", "not tried", "≤ 20%", listed(shares, ".1%"), max(shares) <= 0.2),
        Target("Packed density", "over 99%", "≥ 99%", listed(densities, ".2%"), min(densities) >= 0.99),
    ]


def measure_strides(paths: dict[str, Path], work: Path, seed: int) -> Strides:
    strides: Strides = {}
    for name, rules in paths.items():
        images = {stride: work / f"{stride}.image" for stride in ("unroll", "full")}
        for stride, image in images.items():
            compiled(rules, "--single-dfa", "--stride", stride, "--capacity", CAPACITY, "-o", image)
        for pm in PMS:
            run(BINARY, "trace", "--rules", images["unroll"], "--pm", pm, "--length", TRACE_LENGTH, "--seed", seed, "-o", work / "trace")
            for stride, image in images.items():
                strides.setdefault((name, stride), []).append(compiled(image, "--input", work / "trace"))
    return strides


def curve(strides: Strides, names: list[str], stride: str) -> list[float]:
    return [mean(strides[name, stride][at]["stride"] for name in names) for at in range(len(PMS))]


def speeds(strides: Strides) -> list[Target]:
    def row(name: str, stride: str, reports: list[Report]) -> list[object]:
        ends = (reports[0], reports[-1])
        return [
            *(name, stride, reports[0]["consolidation"], reports[0]["entries"], reports[0]["key_bits"]),
            *(f"{it['stride']:.2f}" for it in reports),
            listed((it["modelled_gbps"] for it in ends), ".1f"),
            listed((it["modelled_pj_per_byte"]["total"] for it in ends), ".0f"),
        ]

    table(
        f"Stride within {CAPACITY:,} entries (Gb/s and energy are modelled, at pM = 0 and 0.95)",
        ["Set", "Stride", "Ways", "Entries", "Key bits", *(f"pM {pm:g}" for pm in PMS), "Gb/s", "pJ a byte"],
        (row(*key, reports) for key, reports in strides.items()),
    )
    uniform = [strides[name, "full"][0]["stride"] for name in SETS]
    bro, snort = (curve(strides, names, "full")[-1] for names in ([BRO], SNORTS))
    return [
        Target("Stride on uniform bytes", "3.30 Bro, 5.84 Snort", "≥ 6.0", listed(uniform), min(uniform) >= 6),
        Target("Stride at pM = 0.95: Bro, Snort mean", "2.55, 3.07", "above both", listed([bro, snort]), bro > 2.55 and snort > 3.07),
    ]


def scale(folder: Path, work: Path) -> Target:
    """Takes one more line of dotstar03.re after another, until the DFA is large enough."""
    lines, rules = (folder / "dotstar03.re").read_bytes().splitlines(keepends=True), work / "scale.re"
    for count in range(1, len(lines) + 1):
        rules.write_bytes(b"".join(lines[:count]))
        if compiled(rules, "--single-dfa", "--stride", 1)["states"] >= MANY_STATES:
            break
    timed = run(BINARY, "compile", "--json", "--rules", rules, "--single-dfa", "--stride", 1, "--consolidate", 4)
    states, each, gib = timed.report["states"], timed.report["entries_per_state"], timed.peak_mib / 1024
    ours = f"{timed.seconds:.1f} s, {gib:.2f} GiB on {cpu_model()} ({count} rules, {states:,} states, {each:.2f} entries each)"
    met = states >= MANY_STATES and timed.seconds <= 120 and gib <= 4
    return Target(f"{MANY_STATES:,} states, 4 ways", "150 hours", "2 minutes, 4 GiB", ours, met)


def plot(strides: Strides) -> str:
    def x(pm: float) -> int:
        return round(60 + 420 * pm)

    def y(stride: float) -> int:
        return round(320 - 50 * (stride - 1))

    def text(left: int, top: int, words: object, anchor: str = "middle") -> str:
        return f'<text x="{left}" y="{top}" text-anchor="{anchor}">{words}</text>'

    def line(points: Iterable[tuple[int, int]], style: str) -> str:
        return f'<polyline points="{" ".join(f"{a},{b}" for a, b in points)}" fill="none" {style}/>'

    parts = ['<rect width="680" height="370" fill="white"/>', text(x(0.5), 362, "pM: the chance that a byte leads deeper")]
    parts.append(f'<g transform="rotate(-90)">{text(-y(4), 22, "Bytes a lookup")}</g>')
    for stride in range(1, 8):
        parts += [line([(x(0), y(stride)), (x(1), y(stride))], 'stroke="#ddd"'), text(45, y(stride) + 4, stride)]
    parts += [text(x(pm), 340, f"{pm:g}") for pm in PMS]
    legend = 30
    for group, names, colour in (("Bro", [BRO], "#0072b2"), ("Snort", SNORTS, "#d55e00")):
        for kind, dashes in (("full", "none"), ("unroll", "6 4")):
            style = f'stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}"'
            parts.append(line(zip(map(x, PMS), map(y, curve(strides, names, kind))), style))
            parts += [line([(500, legend), (530, legend)], style), text(538, legend + 4, f"{group}, {kind}", "start")]
            legend += 22
        marks = [(x(pm), y(stride)) for pm, stride in PAPER_STRIDES[group].items()] + [(515, legend)]
        parts += [f'<circle cx="{left}" cy="{top}" r="5" fill="{colour}"/>' for left, top in marks]
        parts.append(text(538, legend + 4, f"{group}, the paper", "start"))
        legend += 36
    opening = '<svg xmlns="http://www.w3.org/2000/svg" width="680" height="370" font-family="sans-serif" font-size="13">'
    return "\n".join([opening, *parts, "</svg>\n"])


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    cli.add_argument("folder", type=Path)
    cli.add_argument("--plot", type=Path, default=Path("target/stride.svg"), help="default: %(default)s")
    cli.add_argument("--seed", type=int, default=1, help="for the traces")
    args = cli.parse_args()
    try:
        with tempfile.TemporaryDirectory() as work:
            paths = prepare(args.folder, Path(work))
            targets = sizes(paths)
            strides = measure_strides(paths, Path(work), args.seed)
            targets += [*speeds(strides), scale(args.folder, Path(work))]
        table(
            f"Beside the papers (lists are in the order {', '.join(SETS)})",
            ["", "Paper", "Target", "Ours", "Met"],
            ([it.name, it.paper, it.wanted, it.ours, "yes" if it.met else "NO"] for it in targets),
        )
        args.plot.parent.mkdir(parents=True, exist_ok=True)
        args.plot.write_text(plot(strides))
    except OSError as error:
        sys.exit(f"error: {error}")
    print(f"The plot is in {args.plot}.", file=sys.stderr)
    sys.exit(not all(target.met for target in targets))


if __name__ == "__main__":
    main()
