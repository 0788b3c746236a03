"""What the benchmarks share: a private place to work, and nodes to mount there."""

import argparse
import contextlib
import json
import os
import re
import select
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

COVEY = Path(__file__).resolve().parent.parent / "build/bin/covey"


def fail(reason: str) -> NoReturn:
    sys.exit(f"{Path(sys.argv[0]).name}: {reason}")


def run(*argv: str | Path) -> str:
    return subprocess.run(argv, check=True, stdout=subprocess.PIPE, text=True).stdout


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser that has the options of every benchmark."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--folder", default="/var/tmp", help="where the images go")
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--unshared", action="store_true", help=argparse.SUPPRESS)
    return parser


@contextlib.contextmanager
def isolated(options: argparse.Namespace) -> Iterator[None]:
    """Runs the body in a temporary folder, with mounts and a network of its own.

    To get them, it starts the program afresh. A failed call or command in the
    body ends the program with one line.
    """
    try:
        if not options.unshared:
            unshare = ["unshare", "--mount", "--net", sys.executable, "-B"]
            os.execvp("unshare", [*unshare, *sys.argv, "--unshared"])
        run("ip", "link", "set", "lo", "up")
        with (
            tempfile.TemporaryDirectory(prefix="covey-bench.", dir=options.folder) as folder,
            contextlib.chdir(folder),
        ):
            os.environ["COVEY_RUN_DIR"] = str(Path("run").resolve())
            yield
    except (OSError, subprocess.CalledProcessError) as error:
        fail(str(error))


def read_peak_rss_mib(pid: int) -> int:
    match = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    if match is None:
        fail(f"the daemon with pid {pid} has died")
    return int(match[1]) // 1024


class Cluster:
    """The nodes of one formatted image, mounted in the current folder."""

    def __init__(self, image: str, *mount_options: str) -> None:
        self._image = image
        self._mount_options = mount_options
        self.peak_rss_mib: dict[str, int] = {}  # By node, over all its past mounts.

    @contextlib.contextmanager
    def mounted(self, node: str) -> Iterator[Path]:
        """Starts a node. When it leaves, notes its peak memory and awaits its end."""
        mount = Path(node).resolve()
        mount.mkdir(exist_ok=True)
        options = ",".join([f"node={node}", *self._mount_options])
        run(COVEY, "mount", self._image, mount, "-o", options)
        try:
            members = json.loads(run(COVEY, "status", mount, "--json"))["nodes"]
            pid = next(member["pid"] for member in members if member["name"] == node)
            daemon = os.pidfd_open(pid)
            yield mount
            self.peak_rss_mib[node] = max(read_peak_rss_mib(pid), self.peak_rss_mib.get(node, 0))
        finally:
            run("umount", mount)
        select.select([daemon], [], [])
        os.close(daemon)


def print_peaks(peak_rss_mib: dict[str, int]) -> None:
    print("peak RSS:", ", ".join(f"{node} {mib} MiB" for node, mib in peak_rss_mib.items()))
