"""Covey with many nodes, many writers and many files."""

import contextlib
import ctypes
import json
import os
import shutil
import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from comparison import systems
from comparison.rows import ROWS, Round, Sizes
from comparison.table import Figure, Table, add_sample, progress
from comparison.workloads import Job, rate
from harness import COVEY, Cluster, fail, read_memory_kib, run, status, wait_for

FILES_PER_NODE = 50
IDLE_S = 5
FAILOVER_LIMIT_S = 60
WRITERS = 4
FILES_PER_FOLDER = 1000
WARMING_PASSES = 20
TOKEN_SAMPLES = 50
LIBC = ctypes.CDLL(None)


class Finding(NamedTuple):
    title: str
    value: float
    goal: str = ""
    met: bool = True


def at_least(title: str, value: float, bound: float) -> Finding:
    return Finding(title, value, f"at least {bound:g}", value >= bound)


def at_most(title: str, value: float, bound: float) -> Finding:
    return Finding(title, value, f"at most {bound:g}", value <= bound)


def cpu_seconds(pid: int) -> float:
    clock = ctypes.c_int()
    if LIBC.clock_getcpuclockid(pid, ctypes.byref(clock)) != 0:
        fail(f"the daemon with pid {pid} has died")
    return time.clock_gettime(clock.value)


def idle_costs(cluster: Cluster) -> Iterator[Finding]:
    pids = cluster.pids.values()
    start, before = time.monotonic(), sum(map(cpu_seconds, pids))
    time.sleep(IDLE_S)
    share = (sum(map(cpu_seconds, pids)) - before) / (time.monotonic() - start)
    yield at_most("Idle CPU of all nodes, % of a core", 100 * share, 10)
    rss_mib = [read_memory_kib(pid, "VmRSS") / 1024 for pid in pids]
    yield Finding("Idle RSS of the median node, MiB", statistics.median(rss_mib))
    yield at_most("Idle RSS of the largest node, MiB", max(rss_mib), 64)


def start_creating(mounts: list[Path], folder: str) -> Job:
    (mounts[0] / folder).mkdir()
    return Job("create", FILES_PER_NODE, *(mount / folder / f"{mount.name}-" for mount in mounts))


def count_stable(mount: Path) -> int:
    return [node["state"] for node in status(mount)["nodes"]].count("stable")


def survive_failover(cluster: Cluster, clients: list[Path]) -> Finding:
    """Kills the server while all the others create files, and checks that none is lost."""
    job = start_creating(clients, "failover")
    wait_for(lambda: any((clients[0] / "failover").iterdir()), "the first file")
    if not job.running():
        fail("the work ended before the failover: use more nodes")
    start = time.monotonic()
    cluster.kill("server")
    (clients[-1] / "after").mkdir()
    run("sync", clients[-1] / "after")
    pause_s = time.monotonic() - start
    job.rate()
    rate("list", FILES_PER_NODE * len(clients), clients[-1] / "failover")
    wait_for(lambda: count_stable(clients[0]) == len(clients), "all the survivors to be stable")
    return Finding("From killing the server to a synced mkdir, s", pause_s)


def many_nodes(count: int) -> Iterator[Finding]:
    with systems.covey_disk("nodes.img", 1024 + 32 * count) as disk:
        with systems.served(disk) as cluster:
            progress(f"mounting {count} nodes")
            start = time.monotonic()
            clients = [cluster.mount(f"n{i}") for i in range(1, count)]
            yield Finding(f"Mounting {count} nodes in turn, s", time.monotonic() - start)

            progress("creating files")
            for mount in clients:
                (mount / mount.name).mkdir()
            own = rate("create", FILES_PER_NODE, *(mount / mount.name / "f" for mount in clients))
            yield Finding("Creates/s in the nodes' own directories", own.value)
            shared = start_creating(clients, "shared").rate()
            yield Finding("Creates/s in one shared directory", shared.value)
            rate("list", FILES_PER_NODE * len(clients), clients[-1] / "shared")
            for mount in clients:
                rate("list", FILES_PER_NODE, clients[0] / mount.name)

            yield from idle_costs(cluster)
            progress("killing the server")
            with cluster.time_limit(FAILOVER_LIMIT_S, "the work across the failover"):
                pause = survive_failover(cluster, clients)
            yield pause
        run(COVEY, "fsck", disk)


@contextlib.contextmanager
def writers_mounts(system: str, disk_mib: int) -> Iterator[list[Path]]:
    if system == "xfs":
        with systems.xfs(disk_mib) as mounts:
            yield [mounts.a] * WRITERS
    else:
        with systems.covey_disk("covey.img", disk_mib) as disk, systems.served(disk) as cluster:
            yield [cluster.mount(f"n{i}") for i in range(WRITERS)]


def many_writers(sizes: Sizes, rounds: int) -> Iterator[Finding]:
    """Each writes a quarter of the size that one writer has in the table."""
    part_mib = max(1, sizes.size_mib // WRITERS)
    streams: dict[str, Figure] = {}
    parts: dict[str, Figure] = {}
    for number in range(rounds):
        for system in "xfs", "covey":
            progress(f"round {number + 1} of {rounds}: {WRITERS} writers on {system}")
            with writers_mounts(system, sizes.disk_mib()) as mounts:
                own = [mount / f"own{i}" for i, mount in enumerate(mounts)]
                add_sample(streams, system, rate("write", part_mib, *own))
                one = [mount / "one" for mount in mounts]
                add_sample(parts, system, rate("direct-write", part_mib, *one))
    for title, figures in ("streams", streams), ("O_DIRECT writers of one file", parts):
        xfs, covey = figures["xfs"]["median"], figures["covey"]["median"]
        yield Finding(f"{WRITERS} {title} on XFS, MiB/s", xfs)
        yield Finding(f"{WRITERS} {title} on Covey, MiB/s", covey)
        yield at_least(f"{WRITERS} {title}, Covey / XFS", covey / xfs, 0.85)


def old_file(mount: Path, number: int) -> str:
    return f"{mount}/old{number // FILES_PER_FOLDER}/{number}"


def populate(disk: str, count: int) -> None:
    progress(f"making {count:,} files")
    with systems.served(disk) as cluster:
        mount = cluster.mount("a")
        for number in range(count):
            if number % FILES_PER_FOLDER == 0:
                os.mkdir(os.path.dirname(old_file(mount, number)))
            os.mknod(old_file(mount, number))


def many_files(count: int, rows: list[str], sizes: Sizes, rounds: int) -> Iterator[Finding]:
    """Takes turns between a filesystem of `count` empty files and one of a tenth as many."""
    table: Table = {row: {} for row in rows}
    mount_s: dict[int, list[float]] = {count // 10: [], count: []}
    with contextlib.ExitStack() as stack:
        disks = {}
        for files in mount_s:
            disk = systems.covey_disk(f"files{files}.img", sizes.disk_mib() + count // 1000)
            disks[files] = stack.enter_context(disk)
            populate(disks[files], files)
        for number in range(rounds):
            for files in disks:
                progress(f"round {number + 1} of {rounds}: {files:,} files")
                with systems.served(disks[files]) as cluster:
                    mount_s[files].append(cluster.mount_s)
                    mounts = systems.covey_clients(cluster)
                    this_round = Round(mounts, sizes, "work")
                    for row in rows:
                        add_sample(table[row], str(files), ROWS[row].measure(this_round))
                    shutil.rmtree(mounts.a / "work")
    for files, times in mount_s.items():
        yield at_most(f"First mount with {files:,} files, s", statistics.median(times), 1)
    for row, figures in table.items():
        few, many = (ROWS[row].speed(figures[str(files)]["median"]) for files in mount_s)
        yield at_least(f"Speed with {count:,} files / with a tenth: {row}", many / few, 0.75)


def holds_token(node: str, number: int) -> bool:
    file = old_file(Path("server").absolute(), number)
    holders = json.loads(run(COVEY, "tokens", file, "--json"))["holders"]
    return any(holder["node"] == node for holder in holders)


def token_memory(count: int) -> Iterator[Finding]:
    """The growth of the server's heap while a client looks at `count` files.

    The store's cache grows too. So clients that come and go first show the server every
    file, a few at a time. The heap keeps room for the tokens of those few.
    """
    with systems.covey_disk("tokens.img", 1024 + count // 1000) as disk:
        populate(disk, count)
        with systems.served(disk) as cluster:

            def heap_after_looking_at(numbers: range) -> int:
                for number in numbers:
                    os.stat(old_file(Path("a"), number))
                return 1024 * read_memory_kib(cluster.pids["server"], "RssAnon")

            progress("taking tokens")
            cold = heap_after_looking_at(range(0))
            few = count // WARMING_PASSES
            for first in range(0, count, few):
                with cluster.mounted("a"):
                    warm = heap_after_looking_at(range(first, min(first + few, count)))
            cluster.mount("a")
            full = heap_after_looking_at(range(count))
            sample = range(0, count, count // TOKEN_SAMPLES)
            held = count * statistics.mean(holds_token("a", number) for number in sample)
    if held <= few:
        fail(f"the client kept tokens for only about {held:.0f} inodes: use a lower --population")
    yield Finding("Inodes that the client holds tokens for, by sample", held)
    yield Finding("Server's bytes for each, with the store's cache", (full - cold) / held)
    yield at_most("Server's bytes for each", (full - warm) / (held - few), 300)
