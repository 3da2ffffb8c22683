"""Draws our speed as a ratio to the peer's, with a pair of bars for each rule set."""

import math
from html import escape

COLOURS = ["#0072b2", "#e69f00"]
LEFT, WIDTH, TOP, ROW, BAR = 150, 480, 46, 30, 11


def ratios_svg(series: dict[str, dict[str, float]], peer: str) -> str:
    """The scale is logarithmic and bars start at 1, so that half as fast looks as large as twice as fast."""
    names = list(dict.fromkeys(name for ratios in series.values() for name in ratios))
    powers = [math.log2(ratio) for ratios in series.values() for ratio in ratios.values()]
    low, high = math.floor(min(0, *powers)), math.ceil(max(1, *powers))
    bottom = TOP + ROW * len(names)

    def x(ratio: float) -> float:
        return LEFT + WIDTH * (math.log2(ratio) - low) / (high - low)

    def text(left: float, baseline: float, words: str, anchor: str = "start", size: int = 13) -> str:
        return f'<text x="{left:.1f}" y="{baseline}" text-anchor="{anchor}" font-size="{size}">{escape(words)}</text>'

    def bar(left: float, right: float, top: float, colour: str) -> str:
        return f'<rect x="{min(left, right):.1f}" y="{top}" width="{abs(right - left):.1f}" height="{BAR}" fill="{colour}"/>'

    parts = ['<rect width="100%" height="100%" fill="white"/>']
    for ratio in (2.0**power for power in range(low, high + 1)):
        parts.append(f'<path d="M{x(ratio):.1f} {TOP - 6}V{bottom}" stroke="{"black" if ratio == 1 else "#ddd"}"/>')
        parts.append(text(x(ratio), bottom + 16, f"{ratio:.2g}×", "middle"))
    parts += [text(LEFT - 10, TOP + ROW * row + 16, name, "end") for row, name in enumerate(names)]
    for place, ((label, ratios), colour) in enumerate(zip(series.items(), COLOURS)):
        parts += [bar(LEFT + 170 * place, LEFT + 170 * place + 20, 14, colour), text(LEFT + 170 * place + 26, 24, label)]
        for name, ratio in ratios.items():
            top = TOP + ROW * names.index(name) + (BAR + 1) * place
            parts += [bar(x(1), x(ratio), top, colour), text(x(max(ratio, 1)) + 4, top + 10, f"{ratio:#.2g}", size=11)]
    parts.append(text(LEFT + WIDTH / 2, bottom + 38, f"Speed against {peer}, on one core", "middle"))
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" width="{LEFT + WIDTH + 50}" height="{bottom + 50}" font-family="sans-serif">'
    return "\n".join([opening, *parts, "</svg>\n"])
