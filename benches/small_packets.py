"""Made-up messages of the kinds that fill an office's link with small packets."""

import json
import random
import struct
from collections.abc import Iterator

A, AAAA, HTTPS = 1, 28, 65


def vocabulary(rng: random.Random) -> list[str]:
    """Nonsense that is spelled like words."""
    syllables = [start + vowel + end for start in [*"bcdfghlmnprstvw", "st", "tr", "ch"] for vowel in "aeiou" for end in ["", *"nrst"]]
    return ["".join(rng.choices(syllables, k=rng.randint(1, 3))) for _ in range(3000)]


def lookups(number: int) -> Iterator[tuple[bytes, bytes]]:
    """DNS queries, each with its answer."""
    rng = random.Random(1)
    words = vocabulary(rng)
    for _ in range(number):
        labels = [*rng.choices(words, k=rng.randint(1, 3)), rng.choice(["com", "net", "org", "io"]), ""]
        kind, ident = rng.choice([A, A, AAAA, HTTPS]), rng.getrandbits(16)
        question = b"".join(bytes([len(label)]) + label.encode() for label in labels) + struct.pack(">2H", kind, 1)
        addresses = [rng.randbytes(4 if kind == A else 16) for _ in range(0 if kind == HTTPS else rng.randint(1, 4))]
        records = b"".join(struct.pack(">3HIH", 0xC00C, kind, 1, rng.randrange(3600), len(it)) + it for it in addresses)
        yield struct.pack(">6H", ident, 0x0100, 1, 0, 0, 0) + question, struct.pack(">6H", ident, 0x8180, 1, len(addresses), 0, 0) + question + records


def calls(connections: int) -> Iterator[list[tuple[bytes, bytes]]]:
    """For each connection, a few HTTP requests and their responses in JSON."""
    rng = random.Random(1)
    words = vocabulary(rng)

    def call() -> tuple[bytes, bytes]:
        host, *path = rng.choices(words, k=3)
        request = (
            f"GET /api/{'/'.join(path)}?id={rng.randrange(10**6)} HTTP/1.1\r\nHost: {host}.example.com\r\n"
            "User-Agent: Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101 Firefox/121.0\r\n"
            f"Accept: */*\r\nCookie: s={rng.randbytes(16).hex()}\r\n\r\n"
        )
        names = rng.choices(words, k=rng.randint(2, 30))
        body = json.dumps({name: rng.choice([rng.randrange(10**5), " ".join(rng.choices(words, k=3)), True]) for name in names})
        head = f"HTTP/1.1 200 OK\r\nServer: nginx\r\nContent-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
        return request.encode(), (head + body).encode()

    for _ in range(connections):
        yield [call() for _ in range(rng.randint(1, 6))]
