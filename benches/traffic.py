#!/usr/bin/env python3
"""Writes made-up traffic for the benchmarks, always the same for the same arguments.

    benches/traffic.py OUT.pcap KIND NUMBER... [--rules FILE.re]
"""

import argparse
import random
import struct
import sys
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from pathlib import Path

import captures
import near_misses
import small_packets
from harness import HERE, cached, run

SYN, ACK, FIN = 0x02, 0x10, 0x01
SEGMENT = 1460
CLIENTS, SERVER = 10 << 24, 198 << 24 | 18 << 16 | 1
RESOLVER = SERVER, 53
ETHERNET = bytes([2] * 12) + b"\x08\x00"
IP, TCP = struct.Struct(">2B3H2BH2I"), struct.Struct(">2H2I2B3H")
REQUEST = b"POST /upload HTTP/1.1\r\nHost: example.com\r\nContent-Length: 2000000000\r\n\r\n"
# Microseconds between frames, where it is more than one. Flows have to time out, or else a race is over who can take memory faster.
PAUSES = {"silence": captures.SECOND, "dns_lookups": 1000, "api_calls": 1000}

Frames = Iterator[bytes]
KINDS: dict[str, Callable[..., Frames]] = {}


def kind(generator: Callable[..., Frames]) -> Callable[..., Frames]:
    KINDS[generator.__name__] = generator
    return generator


def ip(source: int, target: int, protocol: int, body: bytes, ident: int = 0, fragment: int = 0) -> bytes:
    return ETHERNET + IP.pack(0x45, 0, 20 + len(body), ident, fragment, 64, protocol, 0, source, target) + body


def tcp(flow: int, seq: int, payload: bytes = b"", flags: int = ACK, ack: int = 1) -> bytes:
    """From the flow's own client. Its stream starts at 1."""
    return ip(CLIENTS + flow, SERVER, 6, TCP.pack(40000, 80, seq % 2**32, ack, 0x50, flags, 65535, 0, 0) + payload)


def reply(flow: int, seq: int, ack: int, payload: bytes = b"", flags: int = ACK) -> bytes:
    return ip(SERVER, CLIENTS + flow, 6, TCP.pack(80, 40000, seq, ack, 0x50, flags, 65535, 0, 0) + payload)


def udp(source: tuple[int, int], target: tuple[int, int], payload: bytes) -> bytes:
    """Each end is an address and a port."""
    return ip(source[0], target[0], 17, struct.pack(">4H", source[1], target[1], 8 + len(payload), 0) + payload)


def handshake(flow: int) -> Frames:
    yield tcp(flow, 0, flags=SYN)
    yield reply(flow, 0, 1, flags=SYN | ACK)


def stream(flow: int, data: bytes, size: int = SEGMENT) -> Frames:
    yield from handshake(flow)
    for at in range(0, len(data), size):
        yield tcp(flow, 1 + at, data[at : at + size])
    yield tcp(flow, 1 + len(data), flags=FIN | ACK)


def text(length: int, alphabet: bytes = near_misses.FILLER) -> bytes:
    return random.Random(1).randbytes(length).translate((alphabet * 256)[:256])


@kind
def flows(number: int, packets: int) -> Frames:
    """All stay open, and take turns in an order that the cache cannot follow."""
    rng, words, order = random.Random(1), text(1 << 16), list(range(number))
    for flow in order:
        yield tcp(flow, 0, flags=SYN)
    for turn in range(packets // number - 1):
        rng.shuffle(order)
        for flow in order:
            at = (flow * 31 + turn * 100) % 65000
            yield tcp(flow, 1 + 100 * turn, words[at : at + 100])


@kind
def silence(seconds: int) -> Frames:
    for _ in range(seconds):
        yield bytes(60)


@kind
def dns_lookups(number: int) -> Frames:
    for index, (query, answer) in enumerate(small_packets.lookups(number)):
        client = CLIENTS + index % 4096, 1024 + index * 7919 % 64000
        yield udp(client, RESOLVER, query)
        yield udp(RESOLVER, client, answer)


@kind
def api_calls(connections: int) -> Frames:
    for flow, calls in enumerate(small_packets.calls(connections)):
        yield from handshake(flow)
        yield tcp(flow, 1)
        sent = received = 1
        for request, response in calls:
            yield tcp(flow, sent, request, ack=received)
            sent += len(request)
            yield reply(flow, received, sent, response)
            received += len(response)
        yield tcp(flow, sent, flags=FIN | ACK, ack=received)
        yield reply(flow, received, sent + 1, flags=FIN | ACK)
        yield tcp(flow, sent + 1, ack=received + 1)


@kind
def one_byte_segments(packets: int) -> Frames:
    return stream(0, REQUEST + text(packets), 1)


@kind
def shuffled_segments(packets: int) -> Frames:
    """Of one byte each, in random order over the whole stream."""
    data = REQUEST + text(packets)
    yield from handshake(0)
    for at in random.Random(1).sample(range(len(data)), len(data)):
        yield tcp(0, 1 + at, data[at : at + 1])


@kind
def overlapping_segments(packets: int) -> Frames:
    """Each long one covers hundreds of single bytes that wait behind a hole."""
    rng, data = random.Random(1), text(packets + SEGMENT)
    yield from handshake(0)
    for at in range(1, packets, 2):
        yield tcp(0, 1 + at, data[at : at + 1])
    for _ in range(packets // 2):
        at = rng.randrange(1, max(packets - SEGMENT, 2))
        yield tcp(0, 1 + at, data[at : at + SEGMENT])


@kind
def holes_everywhere(packets: int) -> Frames:
    for flow in range(packets // 4):
        yield tcp(flow, 0, flags=SYN)
        for seq in (9, 6, 3):
            yield tcp(flow, seq, b"ab")


@kind
def colliding_keys(packets: int) -> Frames:
    """Addresses and ports whose sum and exclusive or never change, as under an unkeyed hash they would collide."""
    for number in range(packets):
        high, low = divmod(number, 1 << 15)
        header = TCP.pack(low, low ^ 0xFFFF, 1, 1, 0x50, ACK, 65535, 0, 0)
        yield ip(CLIENTS | high << 8, CLIENTS | (high ^ 0xFFFF) << 8, 6, header + b"a")


@kind
def rival_connections(packets: int) -> Frames:
    """Each SYN opens another connection on the same addresses and ports."""
    for number in range(packets):
        yield tcp(0, number * 0x9E3779B1, b"a", SYN)


@kind
def tiny_fragments(packets: int) -> Frames:
    """Eight bytes each, last first, of datagrams that are never complete."""
    for number in range(packets):
        datagram, piece = divmod(number, 4000)
        yield ip(CLIENTS + datagram, SERVER, 17, b"fragment", fragment=0x2000 | 8000 - 2 * piece)


def long_head(start: bytes) -> list[bytes]:
    return [start, *(b"%x: b\r\n" % number for number in range(8000))]


@kind
def fins_in_long_heads(flows: int) -> Frames:
    """Each field has a segment of its own, with a FIN that the server acknowledges."""
    for flow in range(flows):
        yield from handshake(flow)
        seq = 1
        for line in long_head(REQUEST[:-2]):
            yield tcp(flow, seq, line, FIN | ACK)
            seq += len(line) + 1
            yield reply(flow, 1, seq)


@kind
def tiny_files_behind_long_heads(flows: int) -> Frames:
    head = long_head(REQUEST[:-2] + b"Content-Type: multipart/form-data; boundary=b\r\n")
    for flow in range(flows):
        yield from stream(flow, b"".join(head) + b"\r\n" + b"--b\nContent-Type:a;name=f\n\nabc\n" * 3000)


@kind
def http2_trailers(flows: int) -> Frames:
    """One stream gets another field with each frame."""
    fields = (b"\0\4%04x\1b" % number for number in range(8000))
    frames = b"".join(struct.pack(">I", len(it))[1:] + b"\1\4\0\0\0\1" + it for it in fields)
    for flow in range(flows):
        yield from stream(flow, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frames)


@kind
def one_letter_bodies(flows: int) -> Frames:
    for flow in range(flows):
        yield from stream(flow, REQUEST + b"a" * 32_000 + b"=ba")


@kind
def large_fragments(packets: int) -> Frames:
    for number in range(packets):
        yield ip(CLIENTS + number, SERVER, 17, bytes(1400), fragment=0x2000)


@kind
def syns(packets: int) -> Frames:
    for flow in range(packets):
        yield tcp(flow, 0, flags=SYN)


@kind
def segments_behind_holes(packets: int) -> Frames:
    """Of connections that look established."""
    data = text(SEGMENT)
    for flow in range(packets // 6):
        yield from handshake(flow)
        yield tcp(flow, 1, b"a")
        for turn in range(3):
            yield tcp(flow, 3 + turn * SEGMENT, data)


@kind
def unfinished_requests(packets: int) -> Frames:
    """Each connection's head grows only after all have begun."""
    cookie, number = b"Cookie: " + text(1000), packets // 4
    for flow in range(number):
        yield from handshake(flow)
        yield tcp(flow, 1, REQUEST[:-2])
    for flow in range(number):
        yield tcp(flow, len(REQUEST) - 1, cookie)


@kind
def datagrams(packets: int) -> Frames:
    """DNS queries, of which every other one is answered."""
    question = b"\0\1\0\0\0\0\0\0\7example\3com\0\0\1\0\1"
    for flow in range(packets * 2 // 3):
        yield udp((CLIENTS + flow, 40000), RESOLVER, struct.pack(">2H", 1, 0x0100) + question)
        if flow % 2:
            yield udp(RESOLVER, (CLIENTS + flow, 40000), struct.pack(">2H", 1, 0x8180) + question)


@kind
def downloads(number: int) -> Frames:
    """Whole connections, all open at once. Each has the word "soak-download" across its first two segments."""
    request = b"GET /soak-download HTTP/1.1\r\nHost: example.com\r\n\r\n"
    response = b"HTTP/1.1 200 OK\r\nContent-Length: 8000\r\n\r\n" + text(8000)

    def download(flow: int) -> Frames:
        yield from handshake(flow)
        yield tcp(flow, 1, request[:10])
        yield tcp(flow, 11, request[10:])
        for at in range(0, len(response), SEGMENT):
            yield reply(flow, 1 + at, 1 + len(request), response[at : at + SEGMENT])
        yield tcp(flow, 1 + len(request), flags=FIN | ACK)
        yield reply(flow, 1 + len(response), 2 + len(request), flags=FIN | ACK)

    for frames in zip(*map(download, range(number))):
        yield from frames


@kind
def full_segments(packets: int) -> Frames:
    """Uploads of 50 segments. No packet is without a full payload."""
    data = (REQUEST + text(50 * SEGMENT))[: 50 * SEGMENT]
    for at in range(0, len(data), SEGMENT):
        for flow in range(packets // 50):
            yield tcp(flow, 1 + at, data[at : at + SEGMENT])


@kind
def one_letter(length: int) -> Frames:
    return stream(0, b"a" * length)


@kind
def few_letters(length: int) -> Frames:
    return stream(0, text(length, b"aaaaabbbbbccccdx"))


@kind
def few_letters_in_short_streams(length: int) -> Frames:
    data = text(length, b"aaaaabbbbbccccdx")
    for flow, at in enumerate(range(0, length, SEGMENT)):
        yield from stream(flow, data[at : at + SEGMENT])


def nearly_matching(rules: Path, length: int) -> Frames:
    """A hundred different streams at a time, each of 20,000 bytes, and then the same again from other clients."""
    streams = near_misses.streams(rules, 100, 20_000)
    for lap in range(max(length // 2_000_000, 1)):
        for frames in zip(*(stream(100 * lap + number, data) for number, data in enumerate(streams))):
            yield from frames


def capture(name: str, *numbers: int, rules: Path | None = None) -> Path:
    """Made in a process of its own: Linux counts the caller's peak memory towards that of its later children."""
    sources = [HERE / "traffic.py", HERE / "near_misses.py", HERE / "small_packets.py", *([rules] if rules else [])]
    arguments = [name, *numbers, *(["--rules", rules] if rules else [])]
    inputs = (numbers, [path.read_bytes() for path in sources])
    return cached(f"{name}.pcap", inputs, lambda out: run(sys.executable, sources[0], out, *arguments))


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    cli.add_argument("out", type=Path)
    cli.add_argument("kind", choices=[*KINDS, "near_misses"])
    cli.add_argument("number", type=int, nargs="+")
    cli.add_argument("--rules", type=Path, help="for near_misses")
    args = cli.parse_args()
    if (args.kind == "near_misses") != bool(args.rules):
        cli.error("--rules goes with near_misses")
    frames: Iterable[bytes] = nearly_matching(args.rules, *args.number) if args.rules else KINDS[args.kind](*args.number)
    captures.write(args.out, zip(count(captures.START, PAUSES.get(args.kind, 1)), frames))


if __name__ == "__main__":
    main()
