#!/usr/bin/env python3
"""Counts the simulated TCAM core's cycles. They do not depend on the machine. Needs Verilator.

    benches/cycles.py RULES.re... [--flows N] [--pm CHANCE...] [--capacity ENTRIES]

Each flow is a synthetic trace of its own, in full-sized TCP segments, and the flows take turns.
"""

import argparse
import json
import struct
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

sys.dont_write_bytecode = True
from captures import START, Packet, write
from harness import BINARY, positive, run, table

SEGMENT, SEGMENTS = 1460, 32


def packets(streams: list[bytes]) -> Iterator[Packet]:
    for at in range(0, SEGMENT * SEGMENTS, SEGMENT):
        for port, stream in enumerate(streams, 10000):
            ip = struct.pack(">2B3H2BH2I", 0x45, 0, 40 + SEGMENT, 0, 0, 64, 6, 0, 0x0A000001, 0x0A000002)
            tcp = struct.pack(">2H2I2B3H", port, 80, at, 1, 0x50, 0x10, 65535, 0, 0)
            yield START + at, bytes(12) + b"\x08\x00" + ip + tcp + stream[at : at + SEGMENT]


def row(rules: Path, chance: float, flows: int, layout: list[object], folder: Path) -> list[object]:
    image, capture, stats = folder / "image", folder / "flows.pcap", folder / "stats.json"
    run(BINARY, "compile", "--rules", rules, *layout, "-o", image)
    trace = (BINARY, "trace", "--rules", rules, "--pm", chance, "--length", SEGMENT * SEGMENTS, "-o", "-")
    write(capture, packets([run(*trace, "--seed", 100 + flow).output for flow in range(flows)]))

    def counts(*backend: str) -> dict[str, int]:
        run(BINARY, "-r", capture, "--rules", image, "--workers", 1, "--format", "none", "--stats-json", stats, *backend)
        return {name.removeprefix("regcam_").removesuffix("_total"): value for name, value in json.loads(stats.read_text()).items()}

    model, core = counts("--backend", "model"), counts("--device", "sim")
    if core["alerts"] != model["alerts"] or core["device_fallback_bytes"]:
        sys.exit(f"error: {rules}: {core['alerts']} alerts for {model['alerts']}, {core['device_fallback_bytes']} bytes in software")
    lookups, cycles = core["device_lookups"], core["device_busy_cycles"]
    rates = f"{lookups / cycles:.2f}", f"{cycles / core['device_bytes']:.2f}"
    return [rules.stem, chance, f"{model['tcam_stride_count']:,}", f"{lookups:,}", *rates, f"{core['device_round_trips']:,}"]


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    cli.add_argument("rules", type=Path, nargs="+")
    cli.add_argument("--flows", type=positive, default=8)
    cli.add_argument("--pm", type=float, nargs="+", default=[0, 0.35, 0.95], help="as for `regcam-ids trace`")
    cli.add_argument("--capacity", type=positive, help="stride fully into this many entries")
    args = cli.parse_args()
    layout: list[object] = ["--capacity", args.capacity] if args.capacity else []
    with tempfile.TemporaryDirectory() as folder:
        table(
            f"The simulated core, with {args.flows} flows of {SEGMENTS} segments",
            ["Set", "pM", "Lookups on `model`", "On the core", "Lookups a cycle", "Cycles a byte", "Round trips"],
            (row(rules, chance, args.flows, layout, Path(folder)) for rules in args.rules for chance in args.pm),
        )


if __name__ == "__main__":
    main()
