"""Speeds that are measured in pairs, and judged by their ratio."""

import json
import statistics
from collections.abc import Callable

Rounds = list[tuple[float, float]]  # For each, Covey's speed and the one to match.
Pairs = dict[str, Rounds]


def in_turns(covey: Callable[[], float], other: Callable[[], float], rounds: int) -> Rounds:
    """Each goes first in every other round, as the host's disk slows under load."""
    return [
        (covey(), other()) if number % 2 == 0 else (other(), covey())[::-1]
        for number in range(rounds)
    ]


def report_ratios(
    pairs: Pairs, goals: dict[str, float], as_json: bool, more: dict[str, object] | None = None
) -> list[str]:
    """Prints the medians, with `more` if it is JSON. Returns the titles under their goals."""
    rows = {}
    for title, rounds in pairs.items():
        covey, other = (statistics.median(speeds) for speeds in zip(*rounds, strict=True))
        ratio = statistics.median(ours / theirs for ours, theirs in rounds)
        rows[title] = {"covey_mib_s": covey, "other_mib_s": other, "ratio": ratio}
    if as_json:
        print(json.dumps({**rows, **(more or {})}))
    else:
        print(f"{'':16}{'Covey MiB/s':>12}{'against':>9}{'ratio':>7}{'goal':>6}")
        for title, row in rows.items():
            covey, other, ratio = row.values()
            print(f"{title:16}{covey:12.0f}{other:9.0f}{ratio:7.2f}{goals[title]:6}")
    return [title for title, row in rows.items() if row["ratio"] < goals[title]]
