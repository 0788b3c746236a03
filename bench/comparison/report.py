"""Prints results as Markdown tables."""

from comparison.rows import ROWS
from comparison.scale import Finding
from comparison.systems import TITLES
from comparison.table import Figure, Table, judge


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def print_markdown(lines: list[list[str]]) -> None:
    """The first line is the heading. All columns but the first are aligned right."""
    first, *others = (max(3, *map(len, column)) for column in zip(*lines))
    rule = ["-" * first, *("-" * (width - 1) + ":" for width in others)]
    for title, *cells in [lines[0], rule, *lines[1:]]:
        print("|", " | ".join([title.ljust(first), *map(str.rjust, cells, others)]), "|")


def cell(figure: Figure | None) -> str:
    if figure is None:
        return ""
    return number(figure["median"]) + (f" ({figure['stale']:,} stale)" if figure["stale"] else "")


def print_table(table: Table) -> None:
    systems = [system for system in TITLES if any(system in row for row in table.values())]
    lines = [["Workload", *(TITLES[s] for s in systems), "Covey's speed", "Target", "Met"]]
    for name, figures in table.items():
        row = ROWS[name]
        rivals = row.target.rivals
        target = f"{row.target.factor:g} × {TITLES[rivals[0]] if len(rivals) == 1 else 'best peer'}"
        speed, met = "", ""
        if verdict := judge(name, figures):
            speed = f"{verdict.ratio:.2f} × {TITLES[verdict.rival]}"
            met = "yes" if verdict.met else "no"
        lines.append([row.title, *(cell(figures.get(s)) for s in systems), speed, target, met])
    print_markdown(lines)


def print_findings(findings: list[Finding]) -> None:
    lines = [["Measure", "Value", "Target", "Met"]]
    for title, value, goal, met in findings:
        lines.append([title, number(value), goal, ("yes" if met else "no") if goal else ""])
    print_markdown(lines)
