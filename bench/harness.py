"""What the benchmarks share: a private place to work, and nodes to mount there."""

import argparse
import contextlib
import json
import os
import re
import select
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn

PROJECT = Path(__file__).resolve().parent.parent
COVEY = PROJECT / "build/bin/covey"
PATIENCE_S = 60
STOP_SIGNALS = (signal.SIGHUP, signal.SIGINT, signal.SIGTERM)


def fail(reason: str) -> NoReturn:
    sys.exit(f"{Path(sys.argv[0]).name}: {reason}")


def run(*argv: str | Path) -> str:
    return subprocess.run(argv, check=True, stdout=subprocess.PIPE, text=True).stdout


def status(target: str | Path, program: Path = COVEY) -> Any:
    return json.loads(run(program, "status", target, "--json"))


def wait_for(condition: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            fail(f"gave up waiting for {what}")
        time.sleep(0.02)


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser that has the options of every benchmark."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--folder", default="/var/tmp", help="where the images go")
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--unshared", action="store_true", help=argparse.SUPPRESS)
    return parser


def stop(*_: object) -> NoReturn:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)  # A second would cut the cleaning up short.
    fail("interrupted")


@contextlib.contextmanager
def isolated(options: argparse.Namespace) -> Iterator[None]:
    """Runs the body in a temporary folder, with mounts and a network of its own.

    To get them, it starts the program afresh. A signal, or a failed call or command
    in the body, unwinds it and ends the program with one line.
    """
    try:
        if not options.unshared:
            unshare = ["unshare", "--mount", "--net", sys.executable, "-B"]
            os.execvp("unshare", [*unshare, *sys.argv, "--unshared"])
        for number in STOP_SIGNALS:
            signal.signal(number, stop)
        run("ip", "link", "set", "lo", "up")
        with (
            tempfile.TemporaryDirectory(prefix="covey-bench.", dir=options.folder) as folder,
            contextlib.chdir(folder),
        ):
            os.environ["COVEY_RUN_DIR"] = str(Path("run").resolve())
            yield
    except (OSError, subprocess.CalledProcessError) as error:
        fail(str(error))


def force_unmount(mount: Path) -> None:
    """Also aborts a FUSE connection, which frees whoever waits on it."""
    subprocess.run(["umount", "-cfl", mount], check=False, stderr=subprocess.DEVNULL)


def read_memory_kib(pid: int, field: str) -> int:
    match = re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    if match is None:
        fail(f"the daemon with pid {pid} has died")
    return int(match[1])


class Cluster:
    """The nodes of one formatted disk, each mounted in the current folder under its name.

    As a context manager, it kills whichever are still mounted at the end.
    """

    def __init__(self, disk: str, *mount_options: str, program: Path = COVEY) -> None:
        self._program = program
        self._disk = disk
        self._mount_options = mount_options
        self._pidfds: dict[str, int] = {}
        self.pids: dict[str, int] = {}  # Of the mounted nodes.
        self.mount_s = 0.0  # What the latest mount took.
        self.peak_rss_mib: dict[str, int] = {}  # By node, over all its past mounts.

    def __enter__(self) -> "Cluster":
        return self

    def __exit__(self, *_: object) -> None:
        self.send(signal.SIGKILL, *self.pids)  # All at once, or the rest would busily recover.
        for node in self.pids:
            force_unmount(Path(node).absolute())
        for node in list(self.pids):
            self._await_end(node)

    def mount(self, node: str) -> Path:
        mount = Path(node).absolute()
        mount.mkdir(exist_ok=True)
        options = ",".join([f"node={node}", *self._mount_options])
        start = time.monotonic()
        run(self._program, "mount", self._disk, mount, "-o", options)
        self.mount_s = time.monotonic() - start
        nodes = status(mount, self._program)["nodes"]
        pid = next(member["pid"] for member in nodes if member["name"] == node)
        self._pidfds[node] = os.pidfd_open(pid)
        self.pids[node] = pid
        return mount

    def unmount(self, node: str) -> None:
        """Notes the node's peak memory, and awaits its end."""
        peak_mib = read_memory_kib(self.pids[node], "VmHWM") // 1024
        self.peak_rss_mib[node] = max(peak_mib, self.peak_rss_mib.get(node, 0))
        run("umount", Path(node).absolute())
        self._await_end(node)

    def unmount_all(self) -> None:
        for node in reversed(list(self.pids)):
            self.unmount(node)

    def send(self, number: signal.Signals, *nodes: str) -> None:
        for node in nodes:
            with contextlib.suppress(ProcessLookupError):
                signal.pidfd_send_signal(self._pidfds[node], number)

    def kill(self, node: str) -> None:
        self.send(signal.SIGKILL, node)
        force_unmount(Path(node).absolute())
        self._await_end(node)

    @contextlib.contextmanager
    def mounted(self, node: str) -> Iterator[Path]:
        mount = self.mount(node)
        try:
            yield mount
            self.unmount(node)
        finally:
            if node in self.pids:
                self.kill(node)

    @contextlib.contextmanager
    def time_limit(self, seconds: float, what: str) -> Iterator[None]:
        """Kills the nodes if the body overruns, as nothing else frees a call stuck in one."""
        deadline = time.monotonic() + seconds
        timer = threading.Timer(seconds, lambda: self.send(signal.SIGKILL, *self.pids))
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            if time.monotonic() >= deadline:
                fail(f"{what} took over {seconds} s")

    def _await_end(self, node: str) -> None:
        if not select.select([self._pidfds[node]], [], [], PATIENCE_S)[0]:
            fail(f"node {node} (pid {self.pids[node]}) has not ended after {PATIENCE_S} s")
        os.close(self._pidfds.pop(node))
        del self.pids[node]


def print_peaks(peak_rss_mib: dict[str, int]) -> None:
    print("peak RSS:", ", ".join(f"{node} {mib} MiB" for node, mib in peak_rss_mib.items()))
