"""Measures the rows on each system, and judges Covey by their targets."""

import statistics
import sys
from typing import NamedTuple, TypedDict

from comparison.rows import ROWS, Round, Sizes
from comparison.systems import TITLES, started
from comparison.workloads import Sample


class Figure(TypedDict):
    median: float
    samples: list[float]
    stale: int


# By row, then by system.
Table = dict[str, dict[str, Figure]]


class Verdict(NamedTuple):
    rival: str
    ratio: float  # Of speeds, so above 1 means that Covey is the faster.
    met: bool


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def add_sample(figures: dict[str, Figure], system: str, sample: Sample) -> None:
    figure = figures.setdefault(system, {"median": 0, "samples": [], "stale": 0})
    figure["samples"].append(sample.value)
    figure["median"] = statistics.median(figure["samples"])
    figure["stale"] += sample.stale


def measure(systems: list[str], rows: list[str], sizes: Sizes, rounds: int) -> Table:
    """Only one system runs at a time, and each round starts it afresh."""
    table: Table = {row: {} for row in rows}
    for number in range(rounds):
        for system in systems:
            if not (its_rows := [row for row in rows if system not in ROWS[row].not_on]):
                continue
            progress(f"round {number + 1} of {rounds}: {TITLES[system]}")
            with started(system, sizes.disk_mib()) as mounts:
                this_round = Round(mounts, sizes, "work")
                for row in its_rows:
                    add_sample(table[row], system, ROWS[row].measure(this_round))
    return table


def judge(name: str, figures: dict[str, Figure]) -> Verdict | None:
    """None if Covey or all of the row's rivals were left out."""
    row = ROWS[name]
    speeds = {system: row.speed(figure["median"]) for system, figure in figures.items()}
    rivals = [system for system in row.target.rivals if system in speeds]
    if "covey" not in speeds or not rivals:
        return None
    rival = max(rivals, key=speeds.__getitem__)
    ratio = speeds["covey"] / speeds[rival]
    return Verdict(rival, ratio, ratio >= row.target.factor and figures["covey"]["stale"] == 0)


def verdicts(table: Table) -> dict[str, Verdict]:
    return {name: verdict for name in table if (verdict := judge(name, table[name]))}
