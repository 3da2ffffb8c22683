#!/usr/bin/env python3
"""Times traffic built to hurt at two sizes, to show that time stays linear in the input.

    benches/hostile.py [RULES...] [--scale X] [--runs N]

Cases aimed at reassembly run with the built-in rules, and again with each of RULES. The others bring their own.
The binary is target/release/regcam-ids, or $REGCAM. The output is Markdown. Exits 1 if a case is not linear.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import traffic
from harness import BINARY, cpu_model, fastest, inspect, one_core, positive, run, table

GROWTH = 4
# Cache misses and trees make the larger input dearer by the byte. Quadratic time would be 16.
MOST_GROWTH = 2 * GROWTH
# Start-up varies by this much, so no shorter time can be told.
NOISE_SECONDS = 0.005


@dataclass
class Case:
    name: str
    traffic: str
    size: int
    rules: tuple[str, str] | None = None  # a file's ending and its text
    flags: tuple[str, ...] = ()
    suits_any_rules: bool = False  # also runs on the given files, as those without rules do


@dataclass
class Result:
    name: str
    seconds: list[float]
    megabits: float  # a second, as is the next, at the larger size
    packets: float
    peak_mib: float

    @property
    def growth(self) -> float:
        return self.seconds[1] / self.seconds[0]


COUNTERS = ".re", "".join(f"/{a}{b}.{{{100 * n}}}yz/s\n/{a}{b}.{{0,{3000 * n}}}{b}y/s\n" for n in range(1, 11) for a in "ab" for b in "abc")
# These run in a circuit, where a loop takes a pass for each round. Here that is each byte, with the dearest kind of step.
CIRCUIT_LOOPS = ".re", "".join(f"/^a{{{n}}}(?:ab{{0,63}})+yz|[a-z].*yy{n}/s\n" for n in range(1, 9))
LOOPING_GROUP = ".re", "/([a-c]+)+d\\1\\1\\1\\1\\1\\1\\1\\1\\1\\1\\1\\1x/\n"
BACK_REFERENCES = ".re", "/(\\w+)(\\w+)(\\w+)x\\3\\2\\1\\3\\2\\1\\3\\2\\1\\3\\2\\1x/\n"
SIGNATURES = (
    ".rules",
    ('alert tcp any any -> any any (content:"a"; content:"b"; distance:0; content:"c"; distance:0; content:"d"; distance:0; '
    'byte_test:1,>,200,0,relative; sid:1;)\n'
    'alert tcp any any -> any any (content:"abc"; pcre:"/([a-c]+)+d\\1{12}x/"; sid:2;)\n'),
)
ON_BODIES = 'alert http any any -> any any (http.request_body; content:"aaaa"; {} sid:1;)\n'
# Each start scans to the window's end, in what PCRE2 counts as one step. No regular pattern refutes the second, and the third matches.
EVERY_START = ".rules", ON_BODIES.format(r'pcre:"/[^=]*=\d/";')
EVERY_CAPTURE = ".rules", ON_BODIES.format(r'pcre:"/([^=]+)=(?!aa)\1/";')
EVERY_MATCH = ".rules", ON_BODIES.format('pcre:"/a[^=]*=/"; content:"a"; within:1;')
HEAD_AND_FILE = ".rules", 'alert http any any -> any any (http.header; content:"never"; file.data; content:"abc"; fast_pattern; sid:1;)\n'
CASES = [
    Case("One-byte segments", "one_byte_segments", 400_000),
    Case("One-byte segments in random order", "shuffled_segments", 100_000),
    Case("Segments that overlap hundreds of others", "overlapping_segments", 4_000),
    Case("Three holes in every flow", "holes_everywhere", 100_000),
    Case("Colliding flow keys", "colliding_keys", 200_000),
    Case("Rival connections on one pair of ports", "rival_connections", 200_000),
    Case("Tiny fragments, never complete", "tiny_fragments", 200_000),
    Case("A FIN on every field of long heads", "fins_in_long_heads", 16, HEAD_AND_FILE, suits_any_rules=True),
    Case("HTTP/2 trailers without end", "http2_trailers", 64, HEAD_AND_FILE, suits_any_rules=True),
    Case("Tiny files behind long heads", "tiny_files_behind_long_heads", 32, HEAD_AND_FILE, suits_any_rules=True),
    Case("A match at every byte", "one_letter", 2_000_000, (".re", "/a/\n/aa+/\n/a.{9}a/\n"), ("--every-match",)),
    Case("120 counters, all live", "few_letters", 250_000, COUNTERS),
    Case("Loops in a circuit", "one_letter", 500_000, CIRCUIT_LOOPS),
    Case("PCRE2 backtracking in one stream", "few_letters", 300_000, LOOPING_GROUP),
    Case("PCRE2 backtracking in short streams", "few_letters_in_short_streams", 100_000, LOOPING_GROUP),
    Case("Back-references in short streams", "few_letters_in_short_streams", 100_000, BACK_REFERENCES),
    Case("Backtracking in signatures", "few_letters_in_short_streams", 500_000, SIGNATURES),
    Case("A signature's pcre that scans from every start", "one_letter_bodies", 1_000, EVERY_START),
    Case("The same with a back-reference", "one_letter_bodies", 10, EVERY_CAPTURE),
    Case("The same where it matches, and the next content fails", "one_letter_bodies", 10, EVERY_MATCH),
]


def measure(name: str, case: Case, flags: list[object], scale: float, runs: int) -> Result:
    sizes = [max(int(case.size * scale), min(case.size, 100)) * factor for factor in (1, GROWTH)]
    inputs = [traffic.capture("silence", 1), *(traffic.capture(case.traffic, size) for size in sizes)]
    with one_core():
        turns = [[inspect(path, *flags, *case.flags) for path in inputs] for _ in range(runs)]
    start, small, large = map(fastest, zip(*turns))
    seconds = [max(it.seconds - start.seconds, NOISE_SECONDS) for it in (small, large)]
    rates = (large.metrics[f"regcam_{what}_total"] / seconds[1] for what in ("capture_bytes", "packets"))
    return Result(name, seconds, next(rates) * 8 / 1e6, next(rates), large.peak_mib)


def results(rule_files: list[Path], scale: float, runs: int, work: Path) -> Iterator[Result]:
    for case in CASES:
        flags: list[object] = []
        if case.rules:
            path = work / f"hostile{case.rules[0]}"
            path.write_text(case.rules[1])
            flags = ["--rules", path, "--strict"]
        yield measure(case.name, case, [*flags, "--no-cache"], scale, runs)
    for rules in rule_files:
        run(BINARY, "compile", "--rules", rules, "--no-cache", "-o", work / "image")
        for case in CASES:
            if case.suits_any_rules or not case.rules:
                yield measure(f"{case.name}, {rules.name}", case, ["--rules", work / "image"], scale, runs)


def report(rule_files: list[Path], scale: float, runs: int) -> list[Result]:
    done: list[Result] = []

    def rows(work: Path) -> Iterator[list[object]]:
        for it in results(rule_files, scale, runs, work):
            done.append(it)
            yield [
                *(it.name, " / ".join(f"{seconds:.3f}" for seconds in it.seconds), f"{it.growth:.1f}×"),
                *("yes" if it.growth <= MOST_GROWTH else "NO", f"{it.megabits:,.1f}", f"{it.packets:,.0f}", f"{it.peak_mib:.0f}"),
            ]

    with tempfile.TemporaryDirectory() as work:
        table(
            f"Hostile traffic, and {GROWTH} times as much, on one core of {cpu_model()}, best of {runs}",
            ["Case", "Seconds", "Growth", f"Linear (≤ {MOST_GROWTH}×)", "Mb/s", "Packets/s", "Peak MiB"],
            rows(Path(work)),
        )
    return done


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    cli.add_argument("rules", type=Path, nargs="*")
    cli.add_argument("--scale", type=float, default=1, help="of the inputs; default: %(default)s")
    cli.add_argument("--runs", type=positive, default=3, help="the fastest counts; default: %(default)s")
    args = cli.parse_args()
    try:
        done = report(args.rules, args.scale, args.runs)
    except OSError as error:
        sys.exit(f"error: {error}")
    slowest = min(done, key=lambda it: it.megabits)
    print(f"The slowest case, at {slowest.megabits:,.1f} Mb/s: {slowest.name}.")
    sys.exit(any(it.growth > MOST_GROWTH for it in done))


if __name__ == "__main__":
    main()
