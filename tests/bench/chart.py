"""Draws the ratios of a printed table as an SVG bar chart."""
import math

ROW, LEFT, PER_DOUBLING, LOWEST = 18, 150, 90, 0.5


def x_of(ratio: float) -> int:
    return round(LEFT + PER_DOUBLING * math.log2(max(ratio, LOWEST) / LOWEST))


def draw(rows: list[tuple[str, float, float]]) -> str:
    """Each row is a name, a ratio and its target."""
    height = ROW * (len(rows) + 2)
    width = x_of(max(16, *(ratio for _, ratio, _ in rows))) + 50
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif"'
        ' font-size="12"><rect width="100%" height="100%" fill="white"/>'
    ]
    for tick in (1, 2, 4, 8, 16):
        parts.append(
            f'<path d="M{x_of(tick)} {ROW}V{height}" stroke="#ccc"/>'
            f'<text x="{x_of(tick)}" y="13" text-anchor="middle">{tick}x</text>'
        )
    for number, (name, ratio, target) in enumerate(rows):
        y, colour = ROW * (number + 2), "#3b7dbd" if ratio >= target else "#d9822b"
        parts.append(
            f'<text x="4" y="{y}">{name}</text>'
            f'<path d="M{x_of(1)} {y - 4}H{x_of(ratio)}" stroke="{colour}" stroke-width="12"/>'
            f'<path d="M{x_of(target)} {y - 12}v16" stroke="black"/>'
            f'<text x="{x_of(max(ratio, target)) + 5}" y="{y}">{ratio:.2f}</text>'
        )
    return "\n".join([*parts, "</svg>\n"])
