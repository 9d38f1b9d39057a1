"""How many cores there are, and how work is split over them."""

import contextvars
import functools
import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from .forks import at_fork, mend_after_fork

Item = TypeVar("Item")
Result = TypeVar("Result")
_stop_signs: contextvars.ContextVar[tuple[list[Any], ...]]
_stop_signs = contextvars.ContextVar("stop_signs", default=())
"""A list of errors for each `on_all` that the present work is part of."""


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


class _Task:
    """Work that a spare core may do. If none has begun at `finish`, the caller does it."""

    def __init__(self, work: Callable[[], None]) -> None:
        self._work: Callable[[], None] | None = work
        self._context, self._lock = contextvars.copy_context(), threading.Lock()

    def finish(self) -> None:
        with self._lock:
            if self._work is not None:
                self._context.run(self._work)
                self._work = None  # it holds the results, which may be large


def _serve(tasks: SimpleQueue[_Task]) -> None:
    while True:
        tasks.get().finish()


@functools.cache
def _waiting() -> SimpleQueue[_Task]:
    """One queue and its threads for each process: threads do not survive a fork."""
    tasks: SimpleQueue[_Task] = SimpleQueue()
    for _ in range(core_count() - 1):
        threading.Thread(target=_serve, args=(tasks,), name="greenop-kernel", daemon=True).start()
    return tasks


at_fork(after_in_child=_waiting.cache_clear)


def check_stopped() -> None:
    """Raise inside the work of `on_all` if another item has failed, or Ctrl-C was pressed."""
    if any(_stop_signs.get()):
        raise CancelledError


def on_all(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """``work`` on each item, with each core taking the next that waits. It should release the GIL.

    After an error or Ctrl-C no item is begun, and those under way end at their next
    `check_stopped`. The first error is raised once they have.
    """
    if len(items) == 1:
        return [work(items[0])]
    results: list[Any] = [None] * len(items)
    errors: list[Any] = []
    waiting = enumerate(items)

    def take_items() -> None:
        _stop_signs.set((*_stop_signs.get(), errors))
        try:
            for index, item in waiting:
                check_stopped()
                results[index] = work(item)
        except BaseException as error:
            errors.append(error)

    tasks = [_Task(take_items) for _ in range(min(core_count(), len(items)))]
    try:
        for task in tasks[1:]:
            _waiting().put(task)
        for task in tasks:
            task.finish()
    except BaseException as error:
        errors.insert(0, error)
        for task in tasks:
            task.finish()
    try:
        if errors:
            raise next((x for x in errors if isinstance(x, KeyboardInterrupt)), errors[0])
        return results
    finally:
        errors[:] = [None] * len(errors)  # an error's traceback holds this list, and large arrays


def spans(count: int, least: int = 1) -> list[range]:
    """``range(count)`` in one piece for each core, but none shorter than ``least``."""
    pieces = max(1, min(core_count(), count // max(least, 1)))
    return [range(count * k // pieces, count * (k + 1) // pieces) for k in range(pieces)]


def _program_has_threads() -> bool:
    """Whether the caller's program runs threads of its own. A notebook's daemons do not count."""
    main, current = threading.main_thread(), threading.current_thread()
    return any(
        thread is not main
        and (thread is current or not thread.daemon)
        and not thread.name.startswith("greenop")
        for thread in threading.enumerate()
    )


class _OneBlasThread:
    """Inside it BLAS uses one thread, unless the caller's program has threads of its own.

    After a small product, BLAS's own threads spin for far longer than it took, on the cores
    that the network needs next. But most builds have one count for the whole process, so another
    thread would be slowed by ours, and one that saves and restores the count would keep it.
    Other builds have a count for each thread, so only the thread that set it may put it back.
    """

    def __init__(self) -> None:
        self._lock, self._depth = threading.Lock(), 0
        self._owner: int | None = None
        self._libraries: Any = None
        self._before: list[tuple[Any, int]] = []
        mend_after_fork(self)

    def __enter__(self) -> None:
        if self._owner == threading.get_ident():
            self._depth += 1
        elif not _program_has_threads():
            self._libraries = self._libraries or ThreadpoolController().select(user_api="blas")
            if self._lock.acquire(blocking=False):
                self._owner, self._depth = threading.get_ident(), 1
                self._before = [(lib, lib.num_threads) for lib in self._libraries.lib_controllers]
                for library, _ in self._before:
                    _set_threads(library, 1)

    def __exit__(self, *_: object) -> None:
        if self._owner == threading.get_ident():
            self._depth -= 1
            if not self._depth:
                self._restore()
                self._lock.release()

    def _restore(self) -> None:
        for library, threads in self._before:
            _set_threads(library, threads)
        self._owner, self._before = None, []

    def after_fork(self) -> None:
        """The thread that was inside is gone, and will never put the count back."""
        if self._owner != threading.get_ident():
            self._restore()
            self._lock = threading.Lock()


def _set_threads(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # threadpoolctl 3.8 ignores every thread but the first to call, until that one lets go.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


one_blas_thread = _OneBlasThread()
