#!/usr/bin/env python3
"""Checks that a sensor can be left running: through reloads, floods and overload. Exits 1 if a check fails.

    benches/soak.py RULES... [--rows reloads floods overload] [--workers N...] [--reloads N] [--versions N] [--flows N]

Each row runs with each rule file, but `reloads` only with .rules files. It all happens on a veth pair in a network
namespace of its own, which takes root or user namespaces. The binary is target/release/regcam-ids, or $REGCAM.
"""

import argparse
import json
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

import traffic
from harness import BINARY, compiled_c, cpu_model, positive, run, table
from live import METRICS, UNPACED, enter_namespace, scrape, started

MIB = 1 << 20
BUDGET, ALLOWANCE, MOST_GROWTH = 256 * MIB, 64 * MIB, 0.1
PATIENCE, BACKGROUND_GBPS, OVERLOAD_SECONDS = 600, 0.02, 3
SEEN, DROPPED = "regcam_packets_total", "regcam_dropped_packets_total"

PROBE, DOWNLOAD, LATEST = 9_900_001, 9_900_002, 9_900_003
PROBE_TEXT = b"soak-probe-text"
PROBE_RULES = {
    ".re": f"#: sid={PROBE}\n/{PROBE_TEXT.decode()}/\n",
    ".rules": f'alert tcp any any -> any any (content:"{PROBE_TEXT.decode()}"; sid:{PROBE};)\n'
    f'alert http any any -> any any (http.uri; content:"/soak-download"; sid:{DOWNLOAD};)\n',
}
# Under the default bound, connections that last longer than two reloads have to move.
PROBE_SPANS, PROBES_AT_ONCE = (1, 2, 5), 8
# Outside the range into which the sender moves its clients.
FIRST_PROBE = (172 << 24 | 16 << 16) - traffic.CLIENTS

Check = tuple[str, str, bool]  # what, the figures, and whether it holds


def wait_for(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        if time.monotonic() > deadline:
            sys.exit(f"error: timed out waiting for {what}")
        time.sleep(0.01)


@dataclass
class Sensor:
    process: subprocess.Popen[bytes]
    work: Path
    sent: list[int] = field(default_factory=list)
    salts: Iterator[int] = field(default_factory=lambda: count(1))

    def inject(self, frames: Iterable[bytes]) -> None:
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as link:
            link.bind(("far", 0))
            self.sent.append(len([link.send(frame) for frame in frames]))

    def replay(self, capture: Path, gbps: float, seconds: object = "once") -> int:
        packets = int(run(compiled_c("sender.c"), "far", capture, gbps, seconds, next(self.salts)).report["packets"])
        self.sent.append(packets)
        return packets

    def catch_up(self) -> dict[str, float]:
        """Waits until all that has been sent is accounted for, or for 5 s no more is."""
        sent, latest, since = sum(self.sent), scrape(), time.monotonic()
        while latest[SEEN] + latest[DROPPED] < sent and time.monotonic() < since + 5:
            time.sleep(0.005)
            earlier, latest = latest, scrape()
            since = since if earlier[SEEN] == latest[SEEN] else time.monotonic()
        return latest

    def memory(self, name: str) -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.findall(rf"{name}:\s*(\d+) kB", status)[0]) << 10

    def reload(self) -> None:
        def done() -> tuple[float, float]:
            metrics = scrape()
            return metrics["regcam_reloads_total"], metrics["regcam_reload_failures_total"]

        before = done()
        self.process.send_signal(signal.SIGHUP)
        wait_for("a reload", lambda: done() != before)

    def stop(self) -> dict[str, float]:
        self.catch_up()
        self.process.terminate()
        if self.process.wait(PATIENCE):
            sys.exit(f"error: the sensor failed: {(self.work / 'log').read_text()[-1000:]}")
        return dict(json.loads((self.work / "stats.json").read_text()))

    def alerts(self, sid: int) -> Counter[int]:
        """How many there were for each flow."""
        with (self.work / "alerts.json").open() as lines:
            alerts = (json.loads(line) for line in lines if str(sid) in line)
            return Counter(it["flow_id"] for it in alerts if it["alert"]["signature_id"] == sid)


@contextmanager
def sensor_on(rules: Path, workers: int, work: Path, *flags: object) -> Iterator[Sensor]:
    probes = work / f"probes{rules.suffix}"
    probes.write_text(PROBE_RULES[rules.suffix])
    command = [BINARY, "-i", "near", "--rules", rules, "--rules", probes, "--workers", workers, "--metrics", METRICS, *flags]
    outputs = ["--alerts", work / "alerts.json", "--stats-json", work / "stats.json"]
    with started([*command, *outputs], "listening on", work / "log") as process:
        yield Sensor(process, work)


def begin_probe(probe: int, holds_bytes: bool = False) -> Iterator[bytes]:
    """A connection with all of a match but its middle byte, or with only what comes before that."""
    yield from traffic.handshake(probe)
    yield traffic.tcp(probe, 1, PROBE_TEXT[:7])
    if holds_bytes:
        yield traffic.tcp(probe, 9, PROBE_TEXT[8:])
        yield traffic.reply(probe, 1, 8)


def end_probe(probe: int, holds_bytes: bool = False) -> Iterator[bytes]:
    yield traffic.tcp(probe, 8, PROBE_TEXT[7:8] if holds_bytes else PROBE_TEXT[7:])
    yield from close(probe, len(PROBE_TEXT))


def close(flow: int, length: int) -> Iterator[bytes]:
    yield traffic.tcp(flow, 1 + length, flags=traffic.FIN | traffic.ACK)
    yield traffic.reply(flow, 1, 2 + length, flags=traffic.FIN | traffic.ACK)


def once_each(what: str, alerts: Counter[int], expected: int) -> Check:
    doubled = alerts.total() - len(alerts)
    return what, f"{len(alerts):,} of {expected:,}, {doubled} doubled", (len(alerts), doubled) == (expected, 0)


def packets_balance(sensor: Sensor, totals: dict[str, float]) -> Check:
    sent, seen, dropped = sum(sensor.sent), totals[SEEN], totals[DROPPED]
    return "Sent = seen + dropped", f"{sent:,} = {seen:,} + {dropped:,}", sent == seen + dropped


def reloads(rules: Path, workers: int, work: Path, args: argparse.Namespace) -> Iterator[Check]:
    lines, changing = rules.read_bytes().splitlines(keepends=True), work / "changing.rules"
    downloads, is_over = 200, threading.Event()
    background = traffic.capture("downloads", downloads)

    def write_rules(lap: int) -> bytes:
        """Leaves out another hundredth of them each time. Returns the word of a rule that only these have."""
        lap %= args.versions
        word = f"soak-lap-{lap}."
        latest = f'alert tcp any any -> any any (content:"{word}"; sid:{LATEST};)\n'
        changing.write_bytes(latest.encode() + b"".join(line for at, line in enumerate(lines) if (at + lap) % 100))
        return word.encode()

    def keep_sending() -> int:
        laps = 0
        while not is_over.is_set():
            sensor.replay(background, BACKGROUND_GBPS)
            laps += 1
        return laps

    write_rules(0)
    # Closed connections would pile up for the first minute, which is not the reloads' doing.
    with sensor_on(changing, workers, work, "--closed-timeout", "1s") as sensor, ThreadPoolExecutor() as pool:
        laps, resident = pool.submit(keep_sending), list[int]()
        numbers, ends = count(FIRST_PROBE), dict[int, int]()
        try:
            for lap in range(1, args.reloads + 1):
                for span in PROBE_SPANS * PROBES_AT_ONCE:
                    probe = next(numbers)
                    ends[probe] = min(lap + span - 1, args.reloads)
                    sensor.inject(begin_probe(probe))
                word = write_rules(lap)
                sensor.catch_up()
                sensor.reload()
                sensor.inject(frame for probe, end in ends.items() if end == lap for frame in end_probe(probe))
                flow = next(numbers)
                sensor.inject([*traffic.handshake(flow), traffic.tcp(flow, 1, word), *close(flow, len(word))])
                time.sleep(0.5)
                resident.append(sensor.memory("VmRSS"))
                print(f"reload {lap}: {resident[-1] / MIB:.0f} MiB", file=sys.stderr)
        finally:
            is_over.set()
        downloads *= laps.result()
        totals = sensor.stop()
    yield once_each("New rules that alert", sensor.alerts(LATEST), args.reloads)
    yield once_each("Matches that span reloads", sensor.alerts(PROBE), len(ends))
    yield once_each("Matches in other traffic", sensor.alerts(DOWNLOAD), downloads)
    yield "No packet is lost", f"{totals[SEEN]:,} of {sum(sensor.sent):,}", (totals[SEEN], totals[DROPPED]) == (sum(sensor.sent), 0)
    second, *later = resident[1:]
    figures = f"{second / MIB:.0f} MiB after the second, at most {max(later) / MIB:.0f} after the next {len(later)}"
    yield f"Memory grows by under {MOST_GROWTH:.0%}", figures, max(later) <= second * (1 + MOST_GROWTH)


def loaded_size(rules: Path, work: Path) -> int:
    """What the compiled rules add to the resident memory of a sensor that has seen no traffic."""
    run(BINARY, "compile", "--rules", rules, "-o", work / "image")
    sizes = []
    for flags in (["--rules", work / "image"], []):
        with started([BINARY, "-i", "near", "--workers", 1, *flags], "listening on", work / "log") as process:
            sizes.append(Sensor(process, work).memory("VmRSS"))
    return max(sizes[0] - sizes[1], 0)


def floods(rules: Path, workers: int, work: Path, args: argparse.Namespace) -> Iterator[Check]:
    # Each is sent in bursts that fit the queues, until a count has grown so much. It has to meet its limit.
    evicted, passed = "regcam_flow_memory_evictions_total", "regcam_reorder_limit_holes_total"
    lost = 'regcam_uninspected_bytes_total{reason="fragment_memory"}'
    # Patterns keep nothing of datagrams.
    forgotten = "regcam_datagram_flow_evictions_total" if rules.suffix == ".rules" else SEEN
    kinds = [
        ("syns", 50_000, "regcam_flows_opened_total", args.flows, evicted),
        ("tiny_fragments", 40_000, SEEN, 600_000, lost),
        ("large_fragments", 5000, SEEN, 100_000, lost),
        ("segments_behind_holes", 9000, SEEN, 200_000, passed),
        ("holes_everywhere", 40_000, SEEN, 600_000, passed),
        ("unfinished_requests", 20_000, SEEN, 600_000, evicted),
        ("datagrams", 30_000, SEEN, 300_000, forgotten),
    ]
    image = loaded_size(rules, work)
    probes = [(FIRST_PROBE + number, number % 2 == 1) for number in range(2 * PROBES_AT_ONCE)]
    with sensor_on(rules, workers, work, "--memory", BUDGET) as sensor:
        sensor.inject(frame for probe in probes for frame in begin_probe(*probe))
        for kind, burst, counter, amount, limit in kinds:
            capture = traffic.capture(kind, burst)
            before = after = sensor.catch_up()
            while after[counter] - before[counter] < amount:
                sensor.replay(capture, UNPACED)
                earlier, after = after, sensor.catch_up()
                if after[SEEN] == earlier[SEEN]:
                    sys.exit("error: the sensor takes no more packets")
            figures = f"{after[counter] - before[counter]:,.0f}; peak {sensor.memory('VmHWM') / MIB:.0f} MiB"
            yield f"Flood: {kind.replace('_', ' ')}", figures, after[limit] > before[limit]
        # Queues have room again once the workers have gone quiet.
        time.sleep(1)
        sensor.inject(frame for probe in probes for frame in end_probe(*probe))
        peak, totals = sensor.memory("VmHWM"), sensor.stop()
    figures = f"{peak / MIB:.0f} MiB of {BUDGET // MIB} + {image / MIB:.0f} + {ALLOWANCE // MIB}"
    yield "Peak memory", figures, peak <= BUDGET + image + ALLOWANCE
    yield once_each("Matches in established flows", sensor.alerts(PROBE), len(probes))
    yield packets_balance(sensor, totals)


def overload(rules: Path, workers: int, work: Path, _: argparse.Namespace) -> Iterator[Check]:
    capture = traffic.capture("full_segments", 20_000)
    # A sender that shares the cores cannot outrun the default backend twice over.
    with sensor_on(rules, workers, work, "--memory", "64M", "--backend", "model") as sensor:
        gbps, excess = 0.25, 0.0
        while excess < 2 and gbps < 100:
            gbps, before = gbps * 1.5, sensor.catch_up()[SEEN]
            sent = sensor.replay(capture, gbps, OVERLOAD_SECONDS)
            excess = sent / max(sensor.catch_up()[SEEN] - before, 1)
        totals = sensor.stop()
    yield "Twice what it can take", f"{excess:.1f} times, at {sent * traffic.SEGMENT * 8e-9 / OVERLOAD_SECONDS:.1f} Gb/s", excess >= 2
    yield packets_balance(sensor, totals)
    payload, inspected, uninspected, resent = (totals[f"regcam_{name}_bytes_total"] for name in ("payload", "inspected", "uninspected", "resent"))
    yield "Payload = inspected + uninspected", f"{payload:,} = {inspected:,} + {uninspected:,}", payload == inspected + uninspected
    counted = payload - totals['regcam_uninspected_bytes_total{reason="hole"}'] + resent
    carried = totals[SEEN] * traffic.SEGMENT
    yield "Payload, less holes, is what the seen packets carried", f"{counted:,} of {carried:,}", counted == carried


ROWS = {row.__name__: row for row in (reloads, floods, overload)}


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    cli.add_argument("rules", type=Path, nargs="+", help=".re and .rules files")
    cli.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    cli.add_argument("--workers", type=positive, nargs="+", default=[1, 2], help="default: 1 2")
    cli.add_argument("--reloads", type=positive, default=50, help="at least 3; default: %(default)s")
    cli.add_argument("--versions", type=positive, default=100, help="of the rules, after which the cache serves; default: %(default)s")
    cli.add_argument("--flows", type=positive, default=5_000_000, help="half-open ones; default: %(default)s")
    cli.add_argument("--outside", help=argparse.SUPPRESS)
    args = cli.parse_args()
    if args.reloads < 3:
        cli.error("--reloads must be at least 3")
    for rules in args.rules:
        if rules.suffix not in PROBE_RULES or not rules.is_file():
            cli.error(f"{rules} is not a .re or .rules file")
    cases = [(row, rules) for row in args.rows for rules in args.rules if row != "reloads" or rules.suffix == ".rules"]
    if not cases:
        cli.error("reloads needs a .rules file")
    verdicts = []

    def results() -> Iterator[list[object]]:
        for row, rules in cases:
            for workers in args.workers:
                with tempfile.TemporaryDirectory() as work:
                    os.environ["XDG_CACHE_HOME"] = work
                    for what, figures, holds in ROWS[row](rules, workers, Path(work), args):
                        verdicts.append(holds)
                        yield [row, rules.name, workers, what, figures, "ok" if holds else "FAILED"]

    try:
        enter_namespace(args.outside)
        title = f"Soak on a veth pair, {os.cpu_count()} cores of {cpu_model()} shared with the sender"
        table(title, ["Row", "Rules", "Workers", "Check", "Figures", "Result"], results())
    except OSError as error:
        sys.exit(f"error: {error}")
    sys.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()
