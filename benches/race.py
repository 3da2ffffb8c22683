#!/usr/bin/env python3
"""Times regcam-ids beside its peer: whole processes, on one core, taking turns.

    benches/race.py RULES... (--captures FOLDER [--copies N] | --capture FILE) [--runs N] [--backend NAME]

The peer is a minimal Hyperscan sensor for .re files, and Suricata ($SURICATA, or on the path) for .rules files.
Each side's start-up, timed on an empty capture, is taken off. Inspecting or finding clearly less than the peer is an error.
The binary is target/release/regcam-ids, or $REGCAM. The output is Markdown.
"""

import argparse
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean

import captures
from harness import (
    BINARY,
    HERE,
    Run,
    cached,
    cpu_model,
    fastest,
    hyperscan_sensor,
    positive,
    run,
    table,
)

SURICATA = os.environ.get("SURICATA", "suricata")
SURICATA_FILES = {"classification-file": "classification.config", "reference-config-file": "reference.config"}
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


def hyperscan(rules: Path, work: Path) -> Peer:
    sensor, image, database = hyperscan_sensor(), work / "image", work / "database"
    run(BINARY, "compile", "--rules", rules, "--no-cache", "-o", image)
    run(sensor, "compile", rules, database)
    return Peer(
        "Hyperscan",
        ["--rules", image, "--format", "none"],
        lambda capture: run(sensor, "read", database, capture),
        lambda it: {INSPECTED: HYPERSCAN_BYTES * it.report["payload_bytes"], ALERTS: HYPERSCAN_MATCHES * it.report["matches"]},
    )


def suricata(rules: Path, work: Path) -> Peer:
    command = [SURICATA, "-c", HERE / "suricata.yaml", "-k", "none", "--runmode", "single", "-S", rules, "-l", work]
    for setting, name in SURICATA_FILES.items():
        if rules.with_name(name).exists():
            command += ["--set", f"{setting}={rules.with_name(name).absolute()}"]
    log = work / "eve.json"

    def read(capture: Path) -> Run:
        log.unlink(missing_ok=True)
        return run(*command, "-r", capture)

    def floors(_: Run) -> dict[str, float]:
        with log.open("rb") as alerts:
            return {ALERTS: SURICATA_ALERTS * sum(1 for _ in alerts)}

    return Peer("Suricata", ["--rules", rules, "--no-cache", "--format", "eve", "--alerts", work / "ours.json"], read, floors)


PEERS = {".re": hyperscan, ".rules": suricata}


def race(rules: Path, capture: Path, runs: int, backend: str, work: Path) -> tuple[str, Timing, Timing]:
    peer, empty, stats = PEERS[rules.suffix](rules, work), work / "empty.pcap", work / "stats.json"
    captures.write(empty, [(0, bytes(60))])

    def read(path: Path) -> Run:
        return run(BINARY, "--read", path, "--workers", 1, "--backend", backend, "--stats-json", stats, *peer.our_flags)

    turns = []
    for _ in range(runs):
        turns.append([side(path) for side in (read, peer.read) for path in (empty, capture)])
        metrics = json.loads(stats.read_text())
        for name, floor in peer.floors(turns[-1][-1]).items():
            if metrics[name] < floor:
                sys.exit(f"error: {rules}: {name} is {metrics[name]}; beside {peer.name} it should be at least {floor:.0f}")
    our_start, our_whole, peer_start, peer_whole = map(fastest, zip(*turns))
    ours, theirs = Timing(our_start, our_whole), Timing(peer_start, peer_whole)
    if min(ours.seconds, theirs.seconds) <= 0:
        sys.exit(f"error: {rules}: start-up varied by more than the run took; try more --runs or a larger capture")
    return peer.name, ours, theirs


def mixed_capture(folder: Path, copies: int) -> Path:
    mixer = HERE / "captures.py"
    paths = sorted(path for path in folder.resolve().iterdir() if path.is_file())
    if not paths:
        sys.exit(f"error: {folder} holds no files")
    inputs = (copies, mixer.read_bytes(), [(path, path.stat().st_size, path.stat().st_mtime_ns) for path in paths])
    # In a process of its own: Linux counts this one's peak memory towards that of every later child.
    return cached("link.pcap", inputs, lambda out: run(sys.executable, mixer, out, copies, *paths))


def report(rule_files: list[Path], capture: Path, runs: int, backend: str) -> None:
    gigabytes = capture.stat().st_size / 1e9
    ratios = []

    def rows() -> Iterator[list[object]]:
        for rules in rule_files:
            with tempfile.TemporaryDirectory() as work:
                peer, ours, theirs = race(rules, capture, runs, backend, Path(work))
            ratios.append(theirs.seconds / ours.seconds)
            yield [
                *(rules.name, peer, *(f"{8 * gigabytes / it.seconds:.2f}" for it in (ours, theirs)), f"{ratios[-1]:.2f}×"),
                f"{ours.start.seconds:.2f} / {theirs.start.seconds:.2f}",
                f"{ours.whole.peak_mib:.0f} / {theirs.whole.peak_mib:.0f}",
            ]

    table(
        f"One core of {cpu_model()}, backend {backend}, {gigabytes:.3g} GB of capture, best of {runs}",
        ["Rules", "Peer", "Our Gb/s", "Peer's Gb/s", "Ratio", "Start in s, ours / peer's", "Peak MiB, ours / peer's"],
        rows(),
    )
    print(f"Geometric mean of {len(ratios)}: {geometric_mean(ratios):.2f}× the peer's speed. Smallest: {min(ratios):.2f}×.")


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    cli.add_argument("rules", type=Path, nargs="+")
    traffic = cli.add_mutually_exclusive_group(required=True)
    traffic.add_argument("--captures", type=Path, metavar="FOLDER", help="mix these captures into one link, kept under target/benches")
    traffic.add_argument("--capture", type=Path, metavar="FILE", help="read this classic Ethernet pcap as it is")
    cli.add_argument("--copies", type=positive, default=12, help="of each capture in the mix; default: %(default)s")
    cli.add_argument("--runs", type=positive, default=3, help="the fastest counts; default: %(default)s")
    cli.add_argument("--backend", default="auto", help="for regcam-ids; default: %(default)s")
    args = cli.parse_args()
    for rules in args.rules:
        if rules.suffix not in PEERS or not rules.is_file():
            cli.error(f"{rules} is not a .re or .rules file")
        if rules.suffix == ".rules" and not shutil.which(SURICATA):
            sys.exit(f"error: {rules} needs Suricata, and {SURICATA} was not found; SURICATA names its binary")
    try:
        capture = args.capture or mixed_capture(args.captures, args.copies)
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        report(args.rules, capture, args.runs, args.backend)
    except OSError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
