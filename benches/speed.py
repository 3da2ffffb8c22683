#!/usr/bin/env python3
"""Repeats every published figure on speed and memory, and holds each against its target.

    benches/speed.py RULES... (--captures FOLDER | --capture FILE) [--rows ROW...] [--plot FILE.svg]
    benches/speed.py [--plot FILE.svg]        only shows the saved results

RULES are .re files, and at most one .rules file. Results are saved as they come, so rows can be run one at a time.
The binary is target/release/regcam-ids, or $REGCAM. The output is Markdown. Exits 1 if a target is missed.
"""

import argparse
import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from statistics import geometric_mean

import hostile
import live
import race
import traffic
from harness import (
    BINARY,
    CACHE,
    HERE,
    Run,
    cpu_model,
    fastest,
    inspect,
    one_core,
    run,
    table,
)
from plot import ratios_svg

MANY_FLOWS, FEW_FLOWS, LAPS = 1_000_000, 10_000, 10
DNS_LOOKUPS, API_CONNECTIONS = 700_000, 100_000
# Longer than the longest timeout.
SILENCE_SECONDS = 700

Figure = tuple[str, str, str, bool | None]  # what, measured, target, and whether that is met


@dataclass
class Bench:
    args: argparse.Namespace
    capture: Path
    work: Path
    ratios: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def sets(self) -> list[Path]:
        return [path for path in self.args.rules if path.suffix == ".re"]

    @property
    def signatures(self) -> list[Path]:
        return [path for path in self.args.rules if path.suffix == ".rules"]

    @property
    def small_set(self) -> Path:
        return next((path for path in self.sets if path.stem == "snort24"), self.sets[0])

    def image(self, rules: Path) -> Path:
        path = self.work / f"{rules.name}.image"
        if not path.exists():
            run(BINARY, "compile", "--rules", rules, "--no-cache", "-o", path)
        return path

    def best(self, *jobs: Callable[[], Run]) -> list[Run]:
        """The fastest run of each job, as they take turns."""
        return [fastest(runs) for runs in zip(*([job() for job in jobs] for _ in range(self.args.runs)))]

    def race(self, capture: Callable[[Path], Path], backends: list[str]) -> list[list[race.Result]]:
        return race.report(self.sets, capture, self.args.runs, backends)


def against(name: str, results: list[race.Result], mean: float, each: float | None) -> Iterator[Figure]:
    measured, worst = geometric_mean(it.ratio for it in results), min(results, key=lambda it: it.ratio)
    yield f"{name}, geometric mean of {len(results)}", f"{measured:.2f}× Hyperscan", f"≥ {mean:g}×", measured >= mean
    if each:
        yield f"{name}, the smallest ({worst.rules.stem})", f"{worst.ratio:.2f}× Hyperscan", f"≥ {each:g}×", worst.ratio >= each


def real(bench: Bench) -> Iterator[Figure]:
    flags = Path("/proc/cpuinfo").read_text().split()
    # Without AVX-512, `auto` is `avx2` already.
    auto, *narrower = bench.race(lambda _: bench.capture, ["auto", "avx2"] if "avx512vbmi" in flags else ["auto"])
    bench.ratios["Real traffic"] = {it.rules.stem: it.ratio for it in auto}
    yield from against("Regex sets, real traffic", auto, 3, 1.5)
    if "avx2" in flags:
        yield from against("The same with `--backend avx2`", narrower[0] if narrower else auto, 2, None)


def near_misses(bench: Bench) -> Iterator[Figure]:
    (results,) = bench.race(lambda rules: race.near_miss_capture(rules, bench.args.scale), ["auto"])
    bench.ratios["Near misses"] = {it.rules.stem: it.ratio for it in results}
    yield from against("Regex sets, near misses", results, 5, 1)


def small_packets(bench: Bench) -> Iterator[Figure]:
    def on(name: str, capture: Path) -> Iterator[Figure]:
        (results,) = race.report(bench.args.rules, lambda _: capture, bench.args.runs, ["auto"])
        if sets := [it for it in results if it.rules in bench.sets]:
            mean, worst = geometric_mean(it.ratio for it in sets), min(sets, key=lambda it: it.ratio)
            losses = sum(it.ratio < 1 for it in sets)
            measured = f"{mean:.2f}× Hyperscan; {losses} slower, the smallest {worst.ratio:.2f}× ({worst.rules.stem})"
            yield f"Regex sets, {name}, geometric mean of {len(sets)}", measured, "", None
        yield from ((f"{it.rules.name}, {name}", f"{it.ratio:.2f}× Suricata", "", None) for it in results if it.rules in bench.signatures)

    yield from on("DNS lookups", traffic.capture("dns_lookups", int(DNS_LOOKUPS * bench.args.scale)))
    yield from on("API calls", traffic.capture("api_calls", int(API_CONNECTIONS * bench.args.scale)))


def signatures(bench: Bench) -> Iterator[Figure]:
    ((it,),) = race.report(bench.signatures, lambda _: bench.capture, bench.args.runs, ["auto"])
    name, flags = it.rules.name, ["--rules", it.rules, "--format", "eve", "--alerts", os.devnull]
    yield f"{name}, real traffic", f"{it.ratio:.2f}× Suricata", "≥ 10×", it.ratio >= 10
    cold, peer = it.ours.start.seconds, it.theirs.start.seconds
    yield f"{name}, cold start", f"{cold:.2f} s against {peer:.1f} s", "≤ a tenth", cold <= peer / 10
    with one_core():
        inspect(traffic.capture("silence", 1), *flags)
        (cached,) = bench.best(lambda: inspect(traffic.capture("silence", 1), *flags))
        piped = inspect(Path("-"), *flags, "--no-cache", piped=bench.capture).peak_mib
    yield f"{name}, start from the cache", f"{cached.seconds:.2f} s", "≤ 0.5 s", cached.seconds <= 0.5
    peer = it.theirs.whole.peak_mib
    yield f"{name}, peak memory, compiling and then reading a pipe", f"{piped:.0f} MiB against {peer:.0f} MiB", "≤ half", piped <= peer / 2


def workers(bench: Bench) -> Iterator[Figure]:
    (rules,) = bench.signatures
    flags, empty = ["--rules", bench.image(rules), "--format", "eve", "--alerts", os.devnull], traffic.capture("silence", 1)

    def job(path: Path, number: int) -> Callable[[], Run]:
        return lambda: inspect(path, *flags, workers=number)

    start_one, one, start_two, two = bench.best(*(job(path, number) for number in (1, 2) for path in (empty, bench.capture)))
    gain = (one.seconds - start_one.seconds) / (two.seconds - start_two.seconds)
    yield f"{rules.name}, two workers against one", f"{gain:.2f}×", "≥ 1.7×", gain >= 1.7


def flows(bench: Bench) -> Iterator[Figure]:
    many, few = (max(int(number * bench.args.scale), 1) for number in (MANY_FLOWS, FEW_FLOWS))
    paths = [traffic.capture("silence", 1), *(traffic.capture("flows", number, 5 * many) for number in (few, many))]

    def job(path: Path) -> Callable[[], Run]:
        return lambda: inspect(path, "--rules", bench.image(bench.small_set))

    with one_core():
        start, *runs = bench.best(*map(job, paths))
    ended = sum(runs[1].metrics[f"regcam_{name}_total"] for name in ("flows_timed_out", "flow_limit_evictions", "flow_memory_evictions"))
    if runs[1].metrics["regcam_flows_opened_total"] - ended != many:
        sys.exit(f"error: not all {many} flows stayed open")
    slow, quick = (it.metrics["regcam_packets_total"] / (it.seconds - start.seconds) / 1e6 for it in reversed(runs))
    name = f"{many:,} open flows, {bench.small_set.name}"
    yield f"{name}, peak memory", f"{runs[1].peak_mib:.0f} MiB", "≤ 400 MiB", runs[1].peak_mib <= 400
    yield f"{name}, against {few:,}", f"{slow / quick:.2f}× ({slow:.1f} and {quick:.1f} million packets/s)", "≥ 0.5×", slow >= quick / 2


def length(bench: Bench) -> Iterator[Figure]:
    """Each lap is followed by a silence in which its flows time out, so that the next one's are new."""
    lap, empty = [bench.capture, traffic.capture("silence", SILENCE_SECONDS)], traffic.capture("silence", 1)
    flags = ["--rules", bench.image(bench.small_set), "--read"]
    with one_core():
        start, one, ten = bench.best(
            lambda: inspect(empty, *flags, empty), lambda: inspect(empty, *flags, *lap), lambda: inspect(empty, *flags, *lap * LAPS)
        )
    if ten.metrics[race.INSPECTED] < 0.99 * LAPS * one.metrics[race.INSPECTED]:
        sys.exit("error: the later laps were not inspected as the first was")
    growth, name = (ten.seconds - start.seconds) / (one.seconds - start.seconds), f"Ten times the capture, {bench.small_set.name}"
    yield f"{name}, time", f"{growth:.1f}×", "≤ 10×, within a tenth", growth <= 1.1 * LAPS
    yield f"{name}, peak memory", f"{ten.peak_mib:.0f} MiB against {one.peak_mib:.0f} MiB", "the same, within a tenth", ten.peak_mib <= 1.1 * one.peak_mib


def hostile_traffic(bench: Bench) -> Iterator[Figure]:
    results = hostile.report(bench.signatures, bench.args.scale, bench.args.runs)
    steepest, slowest = max(results, key=lambda it: it.growth), min(results, key=lambda it: it.megabits)
    name = f"{hostile.GROWTH} times the hostile traffic, the steepest of {len(results)} cases ({steepest.name})"
    yield name, f"{steepest.growth:.1f}× the time", f"≤ {hostile.MOST_GROWTH}×", steepest.growth <= hostile.MOST_GROWTH
    yield f"The slowest hostile case ({slowest.name})", f"{slowest.megabits:,.1f} Mb/s", "", None


def veth(bench: Bench) -> Iterator[Figure]:
    (rules,) = bench.signatures
    results = run(sys.executable, HERE / "live.py", rules, bench.capture, "--seconds", 5 * bench.args.scale, "--json").report
    for name, result in results.items():
        yield f"{rules.name} over a veth pair without loss, {name}", live.describe(result), "", None


# With the kind of rules that each needs.
ROWS: dict[str, tuple[Callable[[Bench], Iterator[Figure]], str | None]] = {
    "real": (real, ".re"),
    "near-misses": (near_misses, ".re"),
    "small-packets": (small_packets, None),
    "signatures": (signatures, ".rules"),
    "workers": (workers, ".rules"),
    "flows": (flows, ".re"),
    "length": (length, ".re"),
    "hostile": (hostile_traffic, None),
    "live": (veth, ".rules"),
}


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    cli.add_argument("rules", type=Path, nargs="*")
    race.add_arguments(cli)
    cli.add_argument("--rows", nargs="+", choices=list(ROWS), help="default: all that the rules allow")
    cli.add_argument("--results", type=Path, default=CACHE / "speed.json", help="default: target/benches/speed.json")
    cli.add_argument("--plot", type=Path, default=CACHE / "speed.svg", help="default: target/benches/speed.svg")
    args = cli.parse_args()
    endings = [path.suffix for path in args.rules]
    possible = [row for row, (_, needs) in ROWS.items() if endings and needs in (None, *endings)]
    for row in set(args.rows or []) - set(possible):
        cli.error(f"the row {row} needs a {ROWS[row][1] or 'rule'} file")
    if endings.count(".rules") > 1:
        cli.error("give at most one .rules file")
    if not args.rules and not args.results.exists():
        cli.error(f"give rules: there are no results in {args.results}")
    rows = args.rows or possible
    race.check_rules(cli, args.rules, needs_suricata=bool({"small-packets", "signatures", "live"} & set(rows)))
    try:
        saved = json.loads(args.results.read_text()) if args.results.exists() else {"figures": {}, "ratios": {}}
        with tempfile.TemporaryDirectory() as work:
            os.environ["XDG_CACHE_HOME"] = work
            for row in rows:
                bench = Bench(args, race.real_capture(cli, args), Path(work), saved["ratios"])
                saved["figures"][row], saved["cpu"] = list(ROWS[row][0](bench)), cpu_model()
                args.results.parent.mkdir(parents=True, exist_ok=True)
                args.results.write_text(json.dumps(saved, indent=1))
        figures = [figure for row in ROWS for figure in saved["figures"].get(row, [])]
        verdicts = {True: "yes", False: "NO", None: ""}
        table(f"Against the targets, on {saved['cpu']}", ["Figure", "Measured", "Target", "Met"], ([*it[:3], verdicts[it[3]]] for it in figures))
        if saved["ratios"]:
            args.plot.write_text(ratios_svg(dict(sorted(saved["ratios"].items(), reverse=True)), "Hyperscan"))
            print(f"The plot is in {args.plot}.", file=sys.stderr)
    except OSError as error:
        sys.exit(f"error: {error}")
    sys.exit(any(it[3] is False for it in figures))


if __name__ == "__main__":
    main()
