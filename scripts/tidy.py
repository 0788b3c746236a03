#!/usr/bin/env python3
"""Runs clang-tidy on the sources in build/, or on those under the given paths.

A clean result is remembered under a hash of all that it depends on: the tool,
its configuration, the flags, the file and the project's headers that it
includes. No path of the checkout is in the hash, so checkouts share results.
Run it from the top folder, after a build.
"""

import functools
import hashlib
import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

TIDY = "clang-tidy-19"
ROOT = Path.cwd()
BUILD = ROOT / "build"
INCLUDE_PATH = [ROOT, BUILD / "generated"]
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "covey/tidy"
INCLUDE = re.compile(rb'^\s*#\s*include\s*"([^"]+)"', re.MULTILINE)
RECORD_VERSION = "1"  # Raise it when a change here could make a clean file fail.

Compilation = dict[str, str]  # An entry of compile_commands.json.


@functools.cache
def included_by(path: Path) -> list[Path]:
    names = INCLUDE.findall(path.read_bytes())
    places = [path.parent, *INCLUDE_PATH]
    candidates = (place / name.decode() for name in names for place in places)
    return [candidate for candidate in candidates if candidate.is_file()]


def inputs_of(source: Path) -> set[Path]:
    """The source, the project's headers that it reaches, and the configuration."""
    found: set[Path] = set()
    pending = [source]
    while pending:
        path = pending.pop()
        if path not in found:
            found.add(path)
            pending += included_by(path)
    configs = [folder / ".clang-tidy" for folder in source.parents]
    return found | {c for c in configs if c.is_relative_to(ROOT) and c.is_file()}


@functools.cache
def tool_version() -> str:
    output = subprocess.check_output([TIDY, "--version"], text=True)
    return output.splitlines()[0] + RECORD_VERSION


def record_of(entry: Compilation) -> Path:
    """The file whose existence says that this compilation is clean."""
    digest = hashlib.sha256(tool_version().encode())
    digest.update(entry["command"].replace(str(ROOT), "").encode())
    for path in sorted(inputs_of(Path(entry["file"]))):
        digest.update(bytes(path.relative_to(ROOT)))
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return CACHE / digest.hexdigest()


def check(entry: Compilation) -> bool:
    record = record_of(entry)
    result = subprocess.run(
        [TIDY, "-p", BUILD, "--quiet", entry["file"]],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    if result.returncode != 0:
        print(re.sub(r"\d+ warnings? generated.\n", "", result.stdout), flush=True)
    elif record == record_of(entry):  # Unless it was edited meanwhile.
        record.touch()
    return result.returncode == 0


def main() -> int:
    prefixes = tuple(str(ROOT / path) for path in sys.argv[1:] or [""])
    entries: list[Compilation] = [
        entry
        for entry in json.loads((BUILD / "compile_commands.json").read_text())
        if entry["file"].startswith(prefixes)
        and not Path(entry["file"]).is_relative_to(BUILD)
    ]
    if not entries:
        sys.exit("clang-tidy: no such source is in the build")
    CACHE.mkdir(parents=True, exist_ok=True)
    unknown = [entry for entry in entries if not record_of(entry).exists()]
    print(f"clang-tidy: checking {len(unknown)} of {len(entries)} files", flush=True)
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        results = list(pool.map(check, unknown))
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
