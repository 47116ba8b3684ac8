"""Draws each workload's server CPU as a group of bars, in SVG."""

from html import escape

COLOURS = {"Redis": "#c6302b", "floor": "#8a8f98", "twemproxy": "#d9a21b"}
NEARSIDE = "#1f6feb"
LEFT, LONGEST, LINE = 360, 330, 17


def text(x: float, y: int, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y + 11}" {style}>{escape(words)}</text>'


def draw(costs: dict[str, dict[str, float]]) -> str:
    """Each group has its own scale."""
    title = "Server CPU for each request in µs, the Redis behind a proxy included. Less is better."
    parts, y = [text(12, 10, title, 'font-weight="bold"')], 40
    for workload, by_server in costs.items():
        parts.append(text(12, y, workload, 'font-weight="bold"'))
        for server, cost in by_server.items():
            width = LONGEST * cost / max(by_server.values())
            parts += [text(LEFT - 8, y, server, 'text-anchor="end"'),
                      f'<rect x="{LEFT}" y="{y}" width="{width:.0f}" height="{LINE - 4}" '
                      f'fill="{COLOURS.get(server, NEARSIDE)}"/>',
                      text(LEFT + width + 6, y, f"{cost:.3g}")]
            y += LINE
        y += 10
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" width="{LEFT + LONGEST + 60}" '
                      f'height="{y}" font-family="sans-serif" font-size="12">',
                      '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>\n"])
