"""The limit that Linux control groups put on this process's memory, as in a container or a job."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

#: The files that hold a limit, by the type of the file system: version 1, and version 2.
LIMITS = {"cgroup": ("memory.limit_in_bytes",), "cgroup2": ("memory.max", "memory.high")}


def memory_limit(root: Path = Path("/")) -> int | None:
    """Return the lowest limit in bytes of the process's groups and their ancestors, if any."""
    texts = (line for file in _limit_files(root) for line in _lines(file))
    return min((int(text) for text in texts if text.isdecimal() and int(text)), default=None)


def _lines(file: Path) -> list[str]:
    try:
        return os.fsdecode(file.read_bytes()).splitlines()
    except OSError:
        return []


def _groups(root: Path) -> dict[str, PurePosixPath]:
    """Return the process's memory group, by the type of its file system."""
    groups = {}
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if path and (not controllers or "memory" in controllers.split(",")):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    return groups


def _mounts(root: Path) -> list[tuple[str, str, str]]:
    """Return the type, the topmost group and the folder of each hierarchy that may limit memory."""
    mounts = []
    for line in _lines(root / "proc/self/mountinfo"):
        place, _, system = (part.split() for part in line.partition(" - "))
        if len(place) < 5 or len(system) < 3:
            continue
        if system[0] == "cgroup2" or (system[0] == "cgroup" and "memory" in system[2].split(",")):
            mounts.append((system[0], _unescaped(place[3]), _unescaped(place[4])))
    return mounts or [("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", "/sys/fs/cgroup/memory")]


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _limit_files(root: Path) -> Iterator[Path]:
    groups = _groups(root)
    for kind, top, folder in _mounts(root):
        group = groups.get(kind, PurePosixPath(top))
        # A container may mount only its own part of the hierarchy.
        own = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        for level in (own, *own.parents):
            yield from (root / folder.lstrip("/") / level / name for name in LIMITS[kind])
