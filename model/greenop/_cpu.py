"""How many cores there are, and how work is split over them."""

import functools
import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


def _quota() -> float:
    """The container's CPU quota in cores, from cgroup v2 or v1; infinite if there is none."""
    root = Path("/sys/fs/cgroup")
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        try:
            quota, period = " ".join((root / name).read_text() for name in names).split()
            return int(quota) / int(period) if int(quota) > 0 else math.inf
        except (OSError, ValueError):
            continue
    return math.inf


@functools.cache
def core_count() -> int:
    """The cores to use: ``GREENOP_THREADS``, else what the affinity mask and quota allow."""
    setting = os.environ.get("GREENOP_THREADS", "")
    if setting.isdecimal() and int(setting) > 0:
        return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(cores or 1, _quota())))


@functools.cache
def _pool(pid: int) -> ThreadPoolExecutor:
    """One pool for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(max(1, core_count() - 1), "greenop-kernel")


def on_all(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """``work`` on each item, in threads. It should release the GIL.

    The caller does any item that no other thread is free for, so a busy server loses nothing.
    """
    if len(items) == 1 or core_count() == 1:
        return [work(item) for item in items]
    futures = [_pool(os.getpid()).submit(work, item) for item in items[1:]]
    results = [work(items[0])]
    for future, item in zip(futures, items[1:], strict=True):
        results.append(work(item) if future.cancel() else future.result())
    return results


def spans(count: int, least: int = 1) -> list[range]:
    """``range(count)`` in one piece for each core, but none shorter than ``least``."""
    pieces = max(1, min(core_count(), count // max(least, 1)))
    return [range(count * k // pieces, count * (k + 1) // pieces) for k in range(pieces)]


class _OneBlasThread:
    """While any thread is inside, BLAS uses one thread.

    After a small product, BLAS's own threads spin for far longer than it took, on the cores
    that the network needs next.
    """

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._libraries: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._libraries = self._libraries or ThreadpoolController().select(user_api="blas")
                self._before = [(lib, lib.num_threads) for lib in self._libraries.lib_controllers]
                for library, _ in self._before:
                    _set_threads(library, 1)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            for library, threads in () if self._inside else self._before:
                _set_threads(library, threads)


def _set_threads(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # threadpoolctl 3.8 ignores every thread but the first to call, until that one lets go.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


one_blas_thread = _OneBlasThread()
