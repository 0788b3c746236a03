"""Starts and stops the filesystems that are compared, in the current folder."""

import contextlib
import os
import shutil
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from harness import COVEY, PROJECT, Cluster, force_unmount, run, wait_for

EMPTY_FUSE = PROJECT / "build/bench/empty_fuse"
PEERS = ("moosefs", "glusterfs", "cephfs")
TITLES = {
    "xfs": "XFS",
    "covey": "Covey",
    "moosefs": "MooseFS",
    "glusterfs": "GlusterFS",
    "cephfs": "CephFS",
    "empty": "Empty FUSE",
}


class Mounts(NamedTuple):
    """Two views of one filesystem. After `chill`, nothing that b reads is cached."""

    a: Path
    b: Path
    chill: Callable[[], None]


@contextlib.contextmanager
def loop_disk(image: str, size_mib: int) -> Iterator[str]:
    """A direct-I/O loop device. The image is written once, when it is first used, so that
    the host's own allocation is in no figure."""
    if not Path(image).exists():
        run("dd", "if=/dev/zero", f"of={image}", "bs=1M", f"count={size_mib}",
            "oflag=direct", "conv=fsync", "status=none")  # fmt: skip
    device = run("losetup", "--find", "--show", "--direct-io=on", image).strip()
    with open(device, "rb"):
        run("losetup", "--detach", device)  # Takes effect at the last close, however we end.
        yield device


def drop_cached_data(top: Path) -> None:
    """Writes the files under `top` out, and takes them from the page cache."""
    run("sync", "--file-system", top)
    for folder, _, names in os.walk(top):
        for path in filter(Path.is_file, (Path(folder, name) for name in names)):
            with contextlib.suppress(FileNotFoundError), open(path, "rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextlib.contextmanager
def xfs(disk_mib: int) -> Iterator[Mounts]:
    mount = Path("xfs").absolute()
    mount.mkdir(exist_ok=True)
    with loop_disk("xfs.img", disk_mib) as disk:

        def chill() -> None:
            run("umount", mount)
            run("mount", disk, mount)

        run("mkfs.xfs", "-q", "-f", "-K", disk)
        run("mount", disk, mount)
        try:
            yield Mounts(mount, mount, chill)
        finally:
            force_unmount(mount)


@contextlib.contextmanager
def covey_disk(image: str, disk_mib: int) -> Iterator[str]:
    with loop_disk(image, disk_mib) as disk:
        run(COVEY, "mkfs", disk, "--force")
        yield disk


@contextlib.contextmanager
def served(disk: str) -> Iterator[Cluster]:
    """A cluster whose first node, and so its server, is named "server"."""
    with Cluster(disk) as cluster:
        cluster.mount("server")
        yield cluster
        cluster.unmount_all()


def covey_clients(cluster: Cluster) -> Mounts:
    def chill() -> None:
        cluster.unmount("b")
        cluster.mount("b")

    return Mounts(cluster.mount("a"), cluster.mount("b"), chill)


@contextlib.contextmanager
def covey(disk_mib: int) -> Iterator[Mounts]:
    with covey_disk("covey.img", disk_mib) as disk, served(disk) as cluster:
        yield covey_clients(cluster)


@contextlib.contextmanager
def peer(name: str) -> Iterator[Mounts]:
    script, folder = PROJECT / f"bench/peers/{name}.sh", Path(name).absolute()

    def chill() -> None:
        run(script, "remount", folder)
        drop_cached_data(folder / "data")

    try:
        run(script, "up", folder)
        yield Mounts(folder / "a", folder / "b", chill)
    finally:
        run(script, "down", folder)
        shutil.copytree(folder / "log", Path("run", name), dirs_exist_ok=True)
        shutil.rmtree(folder)


@contextlib.contextmanager
def empty() -> Iterator[Mounts]:
    mount = Path("empty").absolute()
    mount.mkdir(exist_ok=True)
    with subprocess.Popen([EMPTY_FUSE, mount]) as daemon:
        try:
            wait_for(mount.is_mount, "the empty filesystem")
            device = mount.stat().st_dev
            Path(f"/sys/class/bdi/0:{os.minor(device)}/read_ahead_kb").write_text("1024")
            yield Mounts(mount, mount, lambda: drop_cached_data(mount))
        finally:
            daemon.kill()
            force_unmount(mount)


def started(name: str, disk_mib: int) -> contextlib.AbstractContextManager[Mounts]:
    """A new and empty filesystem of one of the kinds in TITLES."""
    if name in PEERS:
        return peer(name)
    return empty() if name == "empty" else {"xfs": xfs, "covey": covey}[name](disk_mib)
