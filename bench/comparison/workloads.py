"""Runs the timed loops, which are in workloads.cc."""

import json
import subprocess
from pathlib import Path
from typing import NamedTuple

from harness import PROJECT, fail

PROGRAM = PROJECT / "build/bench/workloads"
TIME_LIMIT_S = 300


class Sample(NamedTuple):
    value: float
    stale: int = 0


class Job:
    """A workload that runs in the background."""

    def __init__(self, name: str, amount: int, *paths: Path) -> None:
        self._title = f"the workload {name} on {paths[0]}"
        command: list[str | Path] = [PROGRAM, name, str(amount), *paths]
        self._process = subprocess.Popen(command, stdout=subprocess.PIPE)

    def running(self) -> bool:
        return self._process.poll() is None

    def rate(self) -> Sample:
        """Waits for its end, and gives its units per second."""
        try:
            output, _ = self._process.communicate(timeout=TIME_LIMIT_S)
        except subprocess.TimeoutExpired:
            fail(f"{self._title} has not ended after {TIME_LIMIT_S} s")
        finally:
            self._process.kill()  # Without waiting: only an unmount may free it.
        if self._process.returncode != 0:
            fail(f"{self._title} failed")
        result = json.loads(output)
        return Sample(result["units"] / result["seconds"], result["stale"])


def rate(name: str, amount: int, *paths: Path) -> Sample:
    return Job(name, amount, *paths).rate()
