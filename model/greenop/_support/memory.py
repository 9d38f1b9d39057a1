"""How much more memory this process may take, and keeping what it frees for the next solve."""

import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

_ROOT = Path("/")
_CGROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    "memory": (
        "sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
}
"""For versions 2 and 1: the folder, its limit, its use, and the part of that which can be freed."""


def _number(path: Path, name: str = "") -> float:
    """The number that follows a name in one of Linux's files; infinite if there is none."""
    with contextlib.suppress(OSError):
        if found := re.search(rf"^{name}:?\s*(\d+)( kB)?", path.read_text(), re.MULTILINE):
            return int(found[1]) * (1024 if found[2] else 1)
    return math.inf


def _room_in_cgroups() -> Iterator[float]:
    """A container's limit may be set on the process's own group, or on any above it."""
    with contextlib.suppress(OSError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in _CGROUPS:
                top, limit, used, cached = _CGROUPS[controller]
                own = Path(group.lstrip("/"))
                for folder in (_ROOT / top / part for part in (own, *own.parents)):
                    taken = _number(folder / used) - _number(folder / "memory.stat", cached)
                    yield _number(folder / limit) - (taken if math.isfinite(taken) else 0)


@functools.cache
def keep_freed_memory() -> None:
    """Let one solve reuse the pages of the last. Getting new ones can take half of a solve's time.

    glibc keeps freed memory of up to twice the largest block that the program has freed so far,
    but at most 64 MB. So this frees a block of the largest size that counts, without touching it.
    """
    np.empty((32 << 20) - (64 << 10), np.uint8)


def available_memory() -> float:
    """The bytes that the machine, the container and ``ulimit`` all still allow.

    Outside Linux it is the machine's whole memory, or infinite where that is not known.
    """
    room = [_number(_ROOT / "proc/meminfo", "MemAvailable"), *_room_in_cgroups()]
    for limit, used in (("Max address space", "VmSize"), ("Max data size", "VmData")):
        if math.isfinite(most := _number(_ROOT / "proc/self/limits", limit)):
            room.append(most - _number(_ROOT / "proc/self/status", used))
    with contextlib.suppress(AttributeError, ValueError, OSError):
        room.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return max(0, min(room))
