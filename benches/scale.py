#!/usr/bin/env python3
"""Holds the compiler's time, memory and tables against their limits, and against Hyperscan's.

    benches/scale.py FOLDER [--growth FILE] [--many N] [--runs N] [--seed N]

FOLDER holds .re files, one pattern a line. The binary is target/release/regcam-ids, or $REGCAM.
The output is Markdown. Exits 1 if a limit is passed.
"""

import argparse
import random
import string
import sys
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from harness import (
    BINARY,
    Run,
    cpu_model,
    fastest,
    hyperscan_sensor,
    positive,
    run,
    table,
)

SET_SECONDS, SET_MIB = 1, 1024
GROWTH_LINES, GROWTH_ENTRIES, GROWTH_TIME = 300, 12, 15
MANY_SECONDS, MANY_MIB = 60, 4096
COUNTER_RULES, COUNTER_ENTRIES, COUNTER_SECONDS = ["abc .{0,32767}x", "a.{1000}bc"], 100, 1

Row = list[object]


@dataclass
class Bench:
    work: Path
    runs: int
    verdicts: list[bool] = field(default_factory=list)

    def verdict(self, met: bool) -> str:
        self.verdicts.append(met)
        return "pass" if met else "FAIL"

    def compile(self, rules: Path, *flags: str) -> Run:
        return run(BINARY, "compile", "--json", "--no-cache", "--rules", rules, "-o", self.work / "image", *flags)

    def compile_lines(self, lines: Iterable[bytes], *flags: str) -> Run:
        rules = self.work / "rules.re"
        with rules.open("wb") as out:
            out.writelines(line + b"\n" for line in lines)
        return fastest(self.compile(rules, *flags) for _ in range(self.runs))


def sets(bench: Bench, paths: list[Path]) -> None:
    sensor = hyperscan_sensor()
    states: list[tuple[str, int, int]] = []

    def rows() -> Iterator[Row]:
        for rules in paths:
            turns = [(bench.compile(rules), run(sensor, "compile", rules, bench.work / "database")) for _ in range(bench.runs)]
            ours, theirs = map(fastest, zip(*turns))
            states.append((rules.name, ours.report["flow_state_bytes"], theirs.report["stream_state_bytes"]))
            limit = max(theirs.seconds, SET_SECONDS)
            yield [
                *(rules.name, f"{ours.report['rules']} / {theirs.report['rules']}"),
                *(f"{ours.seconds:.2f} / {theirs.seconds:.2f}", f"{limit:.2f}", bench.verdict(ours.seconds <= limit)),
                *(f"{ours.peak_mib:.0f} / {theirs.peak_mib:.0f}", SET_MIB, bench.verdict(ours.peak_mib <= SET_MIB)),
            ]

    table(
        f"Compiling, ours / Hyperscan's, on {cpu_model()}, best of {bench.runs}",
        ["Set", "Rules taken", "Seconds", "Limit", "Time", "Peak MiB", "Limit", "Memory"],
        rows(),
    )
    table(
        "An idle stream's state, in bytes",
        ["Set", "Ours", "Limit: Hyperscan's", "Result"],
        ([name, ours, theirs, bench.verdict(ours <= theirs)] for name, ours, theirs in states),
    )


def growth(bench: Bench, name: str, lines: list[bytes]) -> Iterator[Row]:
    count = min(GROWTH_LINES, len(lines) // 10)
    few, many = (bench.compile_lines(lines[:end]).report for end in (count, 10 * count))
    title = f"{10 * count:,} against {count:,} lines of {name} ({many['rules']:,} and {few['rules']:,} taken)"
    # The compiler's own clock: the time that a process takes to start would make the ratio look smaller.
    for figure, form, limit in (("entries", ",", GROWTH_ENTRIES), ("seconds", ".3f", GROWTH_TIME)):
        ratio = many[figure] / few[figure]
        measured = f"{ratio:.2f}× ({many[figure]:{form}} against {few[figure]:{form}})"
        yield [title, figure, measured, f"≤ {limit}×", bench.verdict(ratio <= limit)]


def many_rules(bench: Bench, count: int, seed: int) -> Iterator[Row]:
    rng = random.Random(seed)
    lines = (bytes(rng.choices(string.ascii_lowercase.encode(), k=10)) + b"[0-9]{2,10}" for _ in range(count))
    it = bench.compile_lines(lines, "--strict")
    name = f"{count:,} of ten random letters and `[0-9]{{2,10}}`"
    yield [name, "seconds", f"{it.seconds:.2f}", f"≤ {MANY_SECONDS}", bench.verdict(it.seconds <= MANY_SECONDS)]
    yield [name, "peak MiB", f"{it.peak_mib:.0f}", f"≤ {MANY_MIB}", bench.verdict(it.peak_mib <= MANY_MIB)]


def counters(bench: Bench) -> Iterator[Row]:
    for rule in COUNTER_RULES:
        it = bench.compile_lines([rule.encode()], "--strict")
        entries = it.report["entries"]
        yield [f"`{rule}`", "entries", entries, f"< {COUNTER_ENTRIES}", bench.verdict(entries < COUNTER_ENTRIES)]
        yield [f"`{rule}`", "seconds", f"{it.seconds:.2f}", f"< {COUNTER_SECONDS}", bench.verdict(it.seconds < COUNTER_SECONDS)]


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    cli.add_argument("folder", type=Path)
    cli.add_argument("--growth", type=Path, metavar="FILE", help="the set to grow tenfold; default: FOLDER/anmlzoo-dotstar.re")
    cli.add_argument("--many", type=positive, default=100_000, help="how many rules to generate; default: %(default)s")
    cli.add_argument("--runs", type=positive, default=3, help="the fastest counts; default: %(default)s")
    cli.add_argument("--seed", type=int, default=1, help="for the generated rules")
    args = cli.parse_args()
    paths, grown = sorted(args.folder.glob("*.re")), args.growth or args.folder / "anmlzoo-dotstar.re"
    if not paths:
        cli.error(f"{args.folder} holds no .re files")
    try:
        lines = [line for line in grown.read_bytes().splitlines() if line.strip() and line[:1] != b"#"] if grown.exists() else []
        if len(lines) < 10:
            cli.error(f"{grown} is missing or has fewer than 10 rules; --growth names another set")
        with tempfile.TemporaryDirectory() as work:
            bench = Bench(Path(work), args.runs)
            sets(bench, paths)
            parts = (growth(bench, grown.name, lines), many_rules(bench, args.many, args.seed), counters(bench))
            table("Growth, many rules and long counts", ["Rules", "Figure", "Measured", "Limit", "Result"], (row for part in parts for row in part))
    except OSError as error:
        sys.exit(f"error: {error}")
    print(f"{sum(bench.verdicts)} of {len(bench.verdicts)} pass.")
    sys.exit(not all(bench.verdicts))


if __name__ == "__main__":
    main()
