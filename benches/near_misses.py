"""Streams of nothing but beginnings of a rule set's matches, on which engines that filter first slow down most."""

import importlib
import random
import re
import sys
import warnings
from pathlib import Path
from typing import Any

# Python's own parser, which has no public name. A rule that is not in its dialect gets no strings of its own.
PARSER, OP = importlib.import_module("re._parser"), importlib.import_module("re._constants")
FILLER = b"etaoinshrdlu ETAOIN 0123456789 /.=&:-\r\n\0\xff"
CATEGORIES = {
    getattr(OP, f"CATEGORY_{name}"): set(b"".join(re.findall(pattern, bytes(range(256)))))
    for name, pattern in {"DIGIT": rb"\d", "NOT_DIGIT": rb"\D", "SPACE": rb"\s", "NOT_SPACE": rb"\S", "WORD": rb"\w", "NOT_WORD": rb"\W"}.items()
}


def parse(path: Path) -> list[tuple[Any, bool]]:
    """Each rule's tree, and whether it ignores case."""
    rules = []
    warnings.simplefilter("ignore")
    for line in path.read_bytes().splitlines():
        if not line.strip() or line.startswith(b"#"):
            continue
        slashed = re.fullmatch(rb"/(.*)/([ismxAEGRUIPHDMCKSYBOVW]*)", line, re.DOTALL)
        pattern, flags = slashed.groups() if slashed else (line, b"")
        try:
            rules.append((PARSER.parse(pattern, re.VERBOSE if b"x" in flags else 0), b"i" in flags))
        except (re.error, OverflowError):
            continue
    return rules


def members(items: Any) -> list[int]:
    chosen: set[int] = set()
    for kind, value in items:
        if kind is OP.LITERAL:
            chosen.add(value)
        elif kind is OP.RANGE:
            chosen.update(range(value[0], value[1] + 1))
        elif kind is OP.CATEGORY:
            chosen |= CATEGORIES[value]
    return sorted(set(range(256)) - chosen if items[0][0] is OP.NEGATE else chosen) or [0]


def draw(nodes: Any, rng: random.Random) -> bytes:
    out = bytearray()
    for kind, value in nodes:
        if kind is OP.LITERAL:
            out.append(value)
        elif kind in (OP.ANY, OP.NOT_LITERAL):
            out.append(rng.choice([byte for byte in FILLER if byte not in (value, 10)]))
        elif kind is OP.IN:
            out.append(rng.choice(members(value)))
        elif kind is OP.BRANCH:
            out += draw(rng.choice(value[1]), rng)
        elif kind is OP.SUBPATTERN:
            out += draw(value[3], rng)
        elif kind in (OP.MAX_REPEAT, OP.MIN_REPEAT):
            low, high, body = value
            for _ in range(min(high, low + rng.choice((0, 0, 1, 3, 12)))):
                out += draw(body, rng)
    return bytes(out)


def streams(path: Path, number: int, length: int) -> list[bytes]:
    rules, rng = parse(path), random.Random(1)
    if not rules:
        sys.exit(f"error: Python can parse none of the rules in {path}")

    def stream() -> bytes:
        out = bytearray()
        while len(out) < length:
            nodes, caseless = rng.choice(rules)
            match = draw(nodes, rng)
            match = match.swapcase() if caseless and rng.random() < 0.3 else match
            out += match[: max(rng.randrange(len(match) + 1), len(match) * 3 // 4, 2) - 1] or b" "
        return bytes(out[:length])

    return [stream() for _ in range(number)]
