#!/usr/bin/env python3
"""Mixes captures into one busy link.

    benches/captures.py OUT.pcap COPIES CAPTURE...

Every copy of every capture gets its own addresses and start time, so that many flows overlap. Payloads, packet sizes,
the order within a flow and checksums stay as they were. Only Ethernet frames are taken, from pcap and pcapng files.
"""

import argparse
import heapq
import random
import struct
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

Packet = tuple[int, bytes]  # microseconds, Ethernet frame

SECOND = 10**6
START, START_WINDOW, LONGEST_PAUSE = 1_700_000_000 * SECOND, 20 * SECOND, 20_000
SHIFTS = range(1, 65535)
ETHERNET = 1
# The byte order, and the time stamps' units in a microsecond.
PCAP_MAGICS = {
    b"\xd4\xc3\xb2\xa1": ("<", 1),
    b"\xa1\xb2\xc3\xd4": (">", 1),
    b"\x4d\x3c\xb2\xa1": ("<", 1000),
    b"\xa1\xb2\x3c\x4d": (">", 1000),
}
SECTION_BLOCK, INTERFACE_BLOCK, PACKET_BLOCK, RESOLUTION_OPTION = b"\x0a\x0d\x0d\x0a", 1, 6, 9
VLAN_TYPES = (b"\x81\x00", b"\x88\xa8")
# For IPv4 and IPv6: how far the source address is from the EtherType, and its size.
ADDRESSES = {b"\x08\x00": (14, 4), b"\x86\xdd": (10, 16)}


def read_pcap(data: bytes) -> Iterator[Packet]:
    order, per_microsecond = PCAP_MAGICS[data[:4]]
    if struct.unpack_from(order + "I", data, 20)[0] & 0xFFFF != ETHERNET:
        return
    at = 24
    while at + 16 <= len(data):
        seconds, fraction, size, _ = struct.unpack_from(order + "4I", data, at)
        yield seconds * SECOND + fraction // per_microsecond, data[at + 16 : at + 16 + size]
        at += 16 + size


def ticks_a_second(options: bytes, order: str) -> int:
    while len(options) >= 5:
        code, length = struct.unpack_from(order + "2H", options)
        if code == RESOLUTION_OPTION:
            return int((2 if options[4] & 128 else 10) ** (options[4] & 127))
        options = options[4 + (length + 3) // 4 * 4 :]
    return SECOND


def read_pcapng(data: bytes) -> Iterator[Packet]:
    at, order = 0, "<"
    interfaces: list[tuple[int, int]] = []
    while at + 12 <= len(data):
        if data[at : at + 4] == SECTION_BLOCK:
            order, interfaces = "<" if data[at + 8] == 0x4D else ">", []
        kind, length = struct.unpack_from(order + "2I", data, at)
        if kind == INTERFACE_BLOCK:
            (link,) = struct.unpack_from(order + "H", data, at + 8)
            interfaces.append((link, ticks_a_second(data[at + 16 : at + length - 4], order)))
        elif kind == PACKET_BLOCK:
            interface, high, low, size = struct.unpack_from(order + "4I", data, at + 8)
            link, ticks = interfaces[interface]
            if link == ETHERNET:
                yield (high << 32 | low) * SECOND // ticks, data[at + 28 : at + 28 + size]
        at += max(length, 12)


def read(path: Path) -> list[Packet]:
    """Empty if the file is not a capture, or holds no Ethernet."""
    data = path.read_bytes()
    try:
        if data[:4] == SECTION_BLOCK:
            return list(read_pcapng(data))
        return list(read_pcap(data)) if data[:4] in PCAP_MAGICS else []
    except (struct.error, IndexError):
        sys.exit(f"error: {path} is damaged")


def write(path: Path, packets: Iterable[Packet]) -> None:
    with path.open("wb") as out:
        out.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 262144, ETHERNET))
        for time, frame in packets:
            out.write(struct.pack("<4I", *divmod(time, SECOND), len(frame), len(frame)) + frame)


def moved(address: bytes, by: int) -> bytes:
    return address[:-2] + ((int.from_bytes(address[-2:], "big") + by) % 65535).to_bytes(2, "big")


def readdress(frame: bytes, shift: int) -> bytes:
    """Adds to one address what it takes from the other, which keeps every checksum."""
    at = 12
    while frame[at : at + 2] in VLAN_TYPES:
        at += 4
    if frame[at : at + 2] not in ADDRESSES:
        return frame
    distance, size = ADDRESSES[frame[at : at + 2]]
    first, end = at + distance, at + distance + 2 * size
    source, target = frame[first : first + size], frame[first + size : end]
    if len(frame) < end or source == target:
        return frame
    shift = shift if source < target else -shift
    return frame[:first] + moved(source, shift) + moved(target, -shift) + frame[end:]


def replay(packets: list[Packet], time: int, shift: int) -> Iterator[Packet]:
    previous = packets[0][0]
    for original, frame in packets:
        time += min(max(original - previous, 1), LONGEST_PAUSE)
        previous = original
        yield time, readdress(frame, shift)


def mix(paths: list[Path], copies: int) -> Iterable[Packet]:
    sources = [packets for path in sorted(paths) if (packets := read(path))]
    if not sources:
        sys.exit("error: none of the files is a capture with Ethernet frames")
    if not 1 <= len(sources) * copies <= len(SHIFTS):
        sys.exit(f"error: captures times copies must be from 1 to {len(SHIFTS)}")
    rng = random.Random(1)
    shifts = rng.sample(SHIFTS, len(sources) * copies)
    replays = [replay(packets, START + rng.randrange(START_WINDOW), shift) for packets, shift in zip(sources * copies, shifts)]
    return heapq.merge(*replays, key=lambda packet: packet[0])


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    cli.add_argument("out", type=Path)
    cli.add_argument("copies", type=int)
    cli.add_argument("capture", type=Path, nargs="+")
    args = cli.parse_args()
    try:
        if args.out.exists():
            sys.exit(f"error: {args.out} exists")
        write(args.out, mix(args.capture, args.copies))
    except OSError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
