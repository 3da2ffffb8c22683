#!/usr/bin/env python3
"""Finds the highest rate that regcam-ids and Suricata each inspect without loss over a veth pair.

    benches/live.py RULES CAPTURE [--workers N] [--seconds S] [--steps N] [--json]

It runs in a network namespace of its own, which takes root or user namespaces, and nothing leaves that.
Suricata ($SURICATA, or on the path) takes part for a .rules file. The binary is target/release/regcam-ids, or $REGCAM.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from harness import (
    BINARY,
    HERE,
    compiled_c,
    cpu_model,
    positive,
    run,
    suricata_command,
    table,
)

MTU, RING_BYTES, METRICS = 65535, 32 << 20, "127.0.0.1:9184"
LONGEST_START, UNPACED = 300, 1000.0
SET_UP = [
    "link set lo up",
    f"link add far mtu {MTU} type veth peer name near mtu {MTU}",
    # Without addresses of their own, the two ends send nothing.
    "link set far addrgenmode none",
    "link set near addrgenmode none",
    "link set far up",
    "link set near up",
    *(f"route add local {network} dev lo" for network in ("10.0.0.0/8", "198.18.0.0/15", "fd77::/16")),
]

Totals = Callable[[], tuple[int, int]]  # packets inspected, and dropped


@contextmanager
def started(command: list[object], ready: str, log: Path) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("wb") as out:
        child = subprocess.Popen([str(word) for word in command], stdout=out, stderr=out)
    try:
        deadline = time.monotonic() + LONGEST_START
        while ready not in log.read_text(errors="replace"):
            if child.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"error: {command[0]} did not start: {log.read_text(errors='replace')[-1000:]}")
            time.sleep(0.1)
        yield child
    finally:
        child.kill()
        child.wait()


def scrape() -> dict[str, float]:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{METRICS}/metrics") as page:
        pairs = (line.rsplit(" ", 1) for line in page.read().decode().splitlines() if line.startswith("regcam_"))
        return {name: float(value) for name, value in pairs}


def enter_namespace(outside: str | None) -> None:
    """Starts the script again in a new network namespace, with `--outside`, and there makes the veth pair."""
    namespace = os.readlink("/proc/self/ns/net")
    if outside in (None, namespace):
        user = ["--user", "--map-root-user"] if os.geteuid() else []
        os.execvp("unshare", ["unshare", *user, "--net", sys.executable, *sys.argv, "--outside", namespace])
    for arguments in SET_UP:
        run("ip", *arguments.split())


@contextmanager
def ours(rules: Path, workers: int, work: Path) -> Iterator[Totals]:
    def totals() -> tuple[int, int]:
        values = scrape()
        return int(values["regcam_packets_total"]), int(values["regcam_dropped_packets_total"])

    # Rings and queues together hold what Suricata's rings do.
    memory = ["--ring-memory", RING_BYTES] if workers == 1 else ["--ring-memory", RING_BYTES // 2, "--queue-memory", RING_BYTES // 2 // workers]
    command = [BINARY, "-i", "near", "--rules", rules, "--no-cache", "--workers", workers, "--metrics", METRICS, *memory]
    with started([*command, "--format", "eve", "--alerts", work / "ours.json"], "listening on", work / "ours.log"):
        yield totals


@contextmanager
def suricata(rules: Path, workers: int, work: Path) -> Iterator[Totals]:
    def totals() -> tuple[int, int]:
        text = (work / "stats.log").read_text()
        seen, dropped = (int(["0", *re.findall(rf"{name} +\| Total +\| (\d+)\n", text)][-1]) for name in ("decoder.pkts", "kernel_drops"))
        return seen, dropped

    settings = (HERE / "suricata.yaml").read_text().replace("stats: {enabled: no}", "stats: {enabled: yes, interval: 1}")
    settings = settings.replace("outputs:\n", "outputs:\n  - stats: {enabled: yes, filename: stats.log, totals: yes, threads: no}\n")
    ring = f"tpacket-v3: yes, ring-size: {RING_BYTES // MTU // workers}, block-size: {1 << 18}, block-timeout: 10"
    settings += f"af-packet:\n  - {{interface: near, threads: {workers}, cluster-id: 7, cluster-type: cluster_flow, {ring}}}\n"
    (work / "live.yaml").write_text(settings)
    command = [*suricata_command(rules, work, work / "live.yaml"), "--runmode", "workers", "--af-packet=near"]
    with started(command, "Engine started", work / "suricata.out"):
        yield totals


def settled(totals: Totals, expected: int) -> tuple[int, int]:
    """Waits until that many packets are accounted for, or no more turn up."""
    latest, since = totals(), time.monotonic()
    while sum(latest) < expected and time.monotonic() - since < 3:
        time.sleep(0.2)
        if (now := totals()) != latest:
            latest, since = now, time.monotonic()
    return latest


def highest_rate(totals: Totals, capture: Path, seconds: float, steps: int) -> dict[str, Any]:
    sender, salts = compiled_c("sender.c"), count(1)

    def trial(gbps: float) -> tuple[float, float]:
        """The rate that the sender reached, and the share of its packets that were inspected."""
        before = totals()
        sent = run(sender, "far", capture, gbps, seconds, next(salts)).report
        seen, dropped = (after - earlier for after, earlier in zip(settled(totals, sum(before) + sent["packets"]), before))
        # Suricata's count of packets is a few short even when it has dropped none.
        share = 1 if not dropped and seen >= 0.999 * sent["packets"] else min(seen, sent["packets"] - dropped) / sent["packets"]
        print(f"{sent['gbps']:.2f} Gb/s: {share:.3%} inspected", file=sys.stderr)
        return sent["gbps"], share

    top, share = trial(UNPACED)
    if share >= 1:
        return {"gbps": top, "limited_by_sender": True}
    # Under overload the sender takes time from the sensor, which may so manage more at a lower rate.
    best, low, high = 0.0, top * share / 4, min(top, top * share * 3)
    for _ in range(steps):
        middle = (low * high) ** 0.5
        reached, share = trial(middle) if middle else (0, 0)
        best, low, high = (max(best, reached), middle, high) if share >= 1 else (best, low, middle)
    return {"gbps": best, "limited_by_sender": False}


def describe(result: dict[str, Any]) -> str:
    return f"{result['gbps']:.2f} Gb/s" + (" (all that the sender could send)" if result["limited_by_sender"] else "")


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    cli.add_argument("rules", type=Path)
    cli.add_argument("capture", type=Path, help="a classic Ethernet pcap, replayed in a loop")
    cli.add_argument("--workers", type=positive, default=2, help="on each side; default: %(default)s")
    cli.add_argument("--seconds", type=float, default=5, help="of each trial; default: %(default)s")
    cli.add_argument("--steps", type=positive, default=5, help="of the search; default: %(default)s")
    cli.add_argument("--json", action="store_true")
    cli.add_argument("--outside", help=argparse.SUPPRESS)
    args = cli.parse_args()
    sides = {"regcam-ids": ours, **({"Suricata": suricata} if args.rules.suffix == ".rules" else {})}
    results = {}
    try:
        enter_namespace(args.outside)
        for name, side in sides.items():
            with tempfile.TemporaryDirectory() as work, side(args.rules, args.workers, Path(work)) as totals:
                results[name] = highest_rate(totals, args.capture, args.seconds, args.steps)
    except OSError as error:
        sys.exit(f"error: {error}")
    if args.json:
        print(json.dumps(results))
    else:
        title = f"{args.rules.name} over a veth pair, {args.workers} workers, {os.cpu_count()} cores of {cpu_model()} shared with the sender"
        table(title, ["Sensor", f"Highest rate without loss for {args.seconds:g} s"], ([name, describe(it)] for name, it in results.items()))


if __name__ == "__main__":
    main()
