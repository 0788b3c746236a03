"""Draws a table as SVG: for each row, a bar for Covey, the best peer and XFS."""

from collections.abc import Iterator
from html import escape

from comparison.report import cell
from comparison.rows import ROWS, Row
from comparison.systems import PEERS, TITLES
from comparison.table import Figure, Table

WIDTH = 760
BARS_LEFT = 250
LONGEST_BAR = 330
BAR_PITCH = 13
ROW_PITCH = 3 * BAR_PITCH + 9
TOP = 34
COLOURS = {"covey": "#0b6bcb", "xfs": "#b4b9c0"} | dict.fromkeys(PEERS, "#e8963a")


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(words)}</text>'


def draw_row(row: Row, figures: dict[str, Figure], top: int) -> Iterator[str]:
    speeds = {s: row.speed(figure["median"]) for s, figure in figures.items() if s in COLOURS}
    best_peer = sorted((peer for peer in PEERS if peer in speeds), key=speeds.__getitem__)[-1:]
    shown = [system for system in ["covey", *best_peer, "xfs"] if system in speeds]
    yield text(BARS_LEFT - 8, top + len(shown) * BAR_PITCH / 2 + 3, row.title, 'text-anchor="end"')
    for index, system in enumerate(shown):
        y = top + index * BAR_PITCH
        length = max(1, LONGEST_BAR * speeds[system] / max(speeds.values()))
        yield (
            f'<rect x="{BARS_LEFT}" y="{y}" width="{length:.0f}" height="{BAR_PITCH - 2}"'
            f' fill="{COLOURS[system]}"/>'
        )
        label = f"{TITLES[system]} {cell(figures[system])}"
        yield text(BARS_LEFT + length + 5, y + 9, label, 'font-size="10"')


def draw(table: Table) -> str:
    height = TOP + ROW_PITCH * len(table)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}"'
        ' font-family="sans-serif" font-size="12">',
        '<rect width="100%" height="100%" fill="white"/>',
        text(BARS_LEFT, 20, "Longer is faster. Each workload has its own scale."),
    ]
    for index, (name, figures) in enumerate(table.items()):
        parts += draw_row(ROWS[name], figures, TOP + index * ROW_PITCH)
    return "\n".join([*parts, "</svg>"])
