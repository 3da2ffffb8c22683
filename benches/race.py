#!/usr/bin/env python3
"""Times regcam-ids beside its peer: whole processes, on one core, taking turns.

    benches/race.py RULES... (--captures FOLDER [--copies N] | --capture FILE | --near-misses) [--runs N] [--backend NAME] [--common]

The peer is a minimal Hyperscan sensor for .re files, and Suricata ($SURICATA, or on the path) for .rules files.
Each side's start-up, timed on an empty capture, is taken off. Inspecting or finding clearly less than the peer is an error.
The binary is target/release/regcam-ids, or $REGCAM. The output is Markdown.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean

import traffic
from harness import (
    BINARY,
    HERE,
    SURICATA,
    Run,
    cached,
    cpu_model,
    fastest,
    hyperscan_sensor,
    inspect,
    one_core,
    positive,
    run,
    suricata_command,
    table,
)

NEAR_MISS_BYTES = 64_000_000
# A side whose runs have taken this long in all is not run again: noise matters less to it.
ENOUGH_SECONDS = 8
ALERTS, INSPECTED = "regcam_alerts_total", "regcam_inspected_bytes_total"
# The least share of the peer's work that counts as the same job. The two differ on holes, reused ports and parsers.
HYPERSCAN_BYTES, HYPERSCAN_MATCHES, SURICATA_ALERTS = 0.99, 0.95, 0.85


@dataclass
class Peer:
    name: str
    our_flags: list[object]  # what gives regcam-ids the same job
    read: Callable[[Path], Run]
    floors: Callable[[Run], dict[str, float]]  # for our metrics, from the peer's latest run


@dataclass
class Timing:
    start: Run
    whole: Run

    @property
    def seconds(self) -> float:
        return self.whole.seconds - self.start.seconds


@dataclass
class Result:
    rules: Path
    peer: str
    ours: Timing
    theirs: Timing

    @property
    def ratio(self) -> float:
        return self.theirs.seconds / self.ours.seconds


def hyperscan(rules: Path, work: Path) -> Peer:
    sensor, image = hyperscan_sensor(), work / "image"
    run(BINARY, "compile", "--rules", rules, "--no-cache", "-o", image)
    database = cached(f"{rules.stem}.database", (sensor, cpu_model(), rules.read_bytes()), lambda out: run(sensor, "compile", rules, out))
    return Peer(
        "Hyperscan",
        ["--rules", image, "--format", "none"],
        lambda capture: run(sensor, "read", database, capture),
        lambda it: {INSPECTED: HYPERSCAN_BYTES * it.report["payload_bytes"], ALERTS: HYPERSCAN_MATCHES * it.report["matches"]},
    )


def common_rules(rules: Path) -> Path:
    """The same file, with the lines that Hyperscan refuses left blank."""
    sensor, text = hyperscan_sensor(), rules.read_bytes()

    def write(folder: Path) -> None:
        said = subprocess.run([sensor, "compile", rules, os.devnull], capture_output=True, check=False)
        if said.returncode:
            sys.exit(said.stderr.decode(errors="replace").strip())
        refused = set(map(int, re.findall(rb"(?m)^line (\d+) is left out", said.stderr)))
        lines = (b"" if number in refused else line for number, line in enumerate(text.split(b"\n"), 1))
        folder.mkdir()
        (folder / rules.name).write_bytes(b"\n".join(lines))

    return cached("common", (sensor, rules.name, text), write) / rules.name


def suricata(rules: Path, work: Path) -> Peer:
    command = [*suricata_command(rules, work), "--runmode", "single"]
    log = work / "eve.json"

    def read(capture: Path) -> Run:
        log.unlink(missing_ok=True)
        return run(*command, "-r", capture)

    def floors(_: Run) -> dict[str, float]:
        with log.open("rb") as alerts:
            return {ALERTS: SURICATA_ALERTS * sum(1 for _ in alerts)}

    return Peer("Suricata", ["--rules", rules, "--no-cache", "--format", "eve", "--alerts", work / "ours.json"], read, floors)


PEERS = {".re": hyperscan, ".rules": suricata}


def race(rules: Path, capture: Path, runs: int, backends: list[str], work: Path) -> list[Result]:
    """A result for each backend, against the same runs of the peer."""
    peer, empty = PEERS[rules.suffix](rules, work), traffic.capture("silence", 1)

    def reader(backend: str) -> Callable[[Path], Run]:
        return lambda path: inspect(path, "--backend", backend, *peer.our_flags)

    sides = [*map(reader, backends), peer.read]
    turns: list[list[tuple[Run, Run]]] = [[] for _ in sides]
    with one_core():
        for _ in range(runs):
            for side, own in zip(sides, turns):
                if sum(whole.seconds for _, whole in own) < ENOUGH_SECONDS:
                    own.append((side(empty), side(capture)))
    *ours, theirs = (Timing(*map(fastest, zip(*own))) for own in turns)
    for name, floor in peer.floors(theirs.whole).items():
        if (least := min(it.whole.metrics[name] for it in ours)) < floor:
            sys.exit(f"error: {rules}: {name} is {least}; beside {peer.name} it should be at least {floor:.0f}")
    if min(it.seconds for it in (*ours, theirs)) <= 0:
        sys.exit(f"error: {rules}: start-up varied by more than the run took; try more --runs or a larger capture")
    return [Result(rules, peer.name, it, theirs) for it in ours]


def mixed_capture(folder: Path, copies: int) -> Path:
    mixer = HERE / "captures.py"
    paths = sorted(path for path in folder.resolve().iterdir() if path.is_file())
    if not paths:
        sys.exit(f"error: {folder} holds no files")
    inputs = (copies, mixer.read_bytes(), [(path, path.stat().st_size, path.stat().st_mtime_ns) for path in paths])
    # In a process of its own: Linux counts this one's peak memory towards that of every later child.
    return cached("link.pcap", inputs, lambda out: run(sys.executable, mixer, out, copies, *paths))


def near_miss_capture(rules: Path, scale: float) -> Path:
    return traffic.capture("near_misses", int(NEAR_MISS_BYTES * scale), rules=rules)


def report(rule_files: list[Path], capture_for: Callable[[Path], Path], runs: int, backends: list[str]) -> list[list[Result]]:
    """The results by backend, and then by rules."""
    results: list[list[Result]] = [[] for _ in backends]

    def rows() -> Iterator[list[object]]:
        for rules in rule_files:
            capture = capture_for(rules)
            gigabytes = capture.stat().st_size / 1e9
            with tempfile.TemporaryDirectory() as work:
                raced = race(rules, capture, runs, backends, Path(work))
            for backend, it, earlier in zip(backends, raced, results):
                earlier.append(it)
                yield [
                    *(rules.name, backend, it.peer, f"{gigabytes:.3g}"),
                    *(*(f"{8 * gigabytes / side.seconds:.2f}" for side in (it.ours, it.theirs)), f"{it.ratio:.2f}×"),
                    f"{it.ours.start.seconds:.2f} / {it.theirs.start.seconds:.2f}",
                    f"{it.ours.whole.peak_mib:.0f} / {it.theirs.whole.peak_mib:.0f}",
                ]

    table(
        f"One core of {cpu_model()}, best of up to {runs}",
        ["Rules", "Backend", "Peer", "GB read", "Our Gb/s", "Peer's Gb/s", "Ratio", "Start in s, ours / peer's", "Peak MiB, ours / peer's"],
        rows(),
    )
    return results


def add_arguments(cli: argparse.ArgumentParser) -> None:
    real = cli.add_mutually_exclusive_group()
    real.add_argument("--captures", type=Path, metavar="FOLDER", help="mix these captures into one link, kept under target/benches")
    real.add_argument("--capture", type=Path, metavar="FILE", help="read this classic Ethernet pcap as it is")
    cli.add_argument("--copies", type=positive, default=12, help="of each capture in the mix; default: %(default)s")
    cli.add_argument("--scale", type=float, default=1, help="of the made-up traffic; default: %(default)s")
    cli.add_argument("--runs", type=positive, default=3, help="the fastest counts; default: %(default)s")


def real_capture(cli: argparse.ArgumentParser, args: argparse.Namespace) -> Path:
    if not args.capture and not args.captures:
        cli.error("give --captures or --capture")
    return Path(args.capture or mixed_capture(args.captures, args.copies))


def check_rules(cli: argparse.ArgumentParser, rule_files: list[Path], needs_suricata: bool = True) -> None:
    for rules in rule_files:
        if rules.suffix not in PEERS or not rules.is_file():
            cli.error(f"{rules} is not a .re or .rules file")
        if rules.suffix == ".rules" and needs_suricata and not shutil.which(SURICATA):
            sys.exit(f"error: {rules} needs Suricata, and {SURICATA} was not found; SURICATA names its binary")


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    cli.add_argument("rules", type=Path, nargs="+")
    add_arguments(cli)
    cli.add_argument("--near-misses", action="store_true", help="in place of a capture, beginnings of each .re set's own matches")
    cli.add_argument("--backend", default="auto", help="for regcam-ids; default: %(default)s")
    cli.add_argument("--common", action="store_true", help="give both sides only the .re rules that Hyperscan takes")
    args = cli.parse_args()
    if args.near_misses and (args.capture or args.captures or any(rules.suffix != ".re" for rules in args.rules)):
        cli.error("--near-misses takes .re files, and no capture")
    check_rules(cli, args.rules)

    def capture_for(rules: Path) -> Path:
        return near_miss_capture(rules, args.scale) if args.near_misses else real_capture(cli, args)

    try:
        rule_files = [common_rules(it) if args.common and it.suffix == ".re" else it for it in args.rules]
        ratios = [it.ratio for it in report(rule_files, capture_for, args.runs, [args.backend])[0]]
    except OSError as error:
        sys.exit(f"error: {error}")
    print(f"Geometric mean of {len(ratios)}: {geometric_mean(ratios):.2f}× the peer's speed. Smallest: {min(ratios):.2f}×.")


if __name__ == "__main__":
    main()
