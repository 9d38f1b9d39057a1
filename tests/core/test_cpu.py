import contextvars
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from greenop._support import memory, threads
from support import run

BLAS = """
from concurrent.futures import ThreadPoolExecutor
import numpy
from threadpoolctl import threadpool_info, threadpool_limits
from greenop._support.threads import one_blas_thread

def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

def inside():
    with one_blas_thread:
        with one_blas_thread:
            pass
        return counts()

before = counts()
with ThreadPoolExecutor(1, "greenop-solve") as ours:
    assert inside() == ours.submit(inside).result() == {1}
assert counts() == before

# A thread of the program saves the count during a solve, and puts it back after the solve.
with ThreadPoolExecutor(1) as theirs:
    theirs.submit(int).result()
    with one_blas_thread:
        assert theirs.submit(counts).result() == before
        limits = theirs.submit(threadpool_limits, 1).result()
    theirs.submit(limits.restore_original_limits).result()
assert counts() == before
"""

INTERRUPT = """
import signal
from greenop.solvers.elliptic import Graph, label

graph = Graph((20, 20))
graph.links[:] = 0
arguments = graph.links, graph.strides, *graph.listed[:2]
label(*arguments)
signal.signal(signal.SIGALRM, signal.default_int_handler)
for k in range(200):
    try:
        signal.setitimer(signal.ITIMER_REAL, 1e-4 + 1e-6 * k)
        while True:
            label(*arguments)
    except KeyboardInterrupt:
        pass
"""


def test_the_thread_count_can_be_set(monkeypatch):
    monkeypatch.setenv("GREENOP_THREADS", "5")
    assert threads.core_count.__wrapped__() == 5


def test_blas_is_held_to_one_thread_but_never_for_the_programs_own_threads(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    run(sys.executable, "-c", BLAS)


def test_a_count_for_each_thread_is_put_back_by_the_thread_that_set_it():
    class Library(threading.local):
        num_threads = 8

        def set_num_threads(self, count):
            self.num_threads = count

    limit, library = threads._OneBlasThread(), Library()
    limit._libraries = SimpleNamespace(lib_controllers=[library])
    with ThreadPoolExecutor(1, "greenop-solve") as other:
        with limit:
            other.submit(limit.__enter__).result()
        other.submit(limit.__exit__).result()
        assert library.num_threads == other.submit(lambda: library.num_threads).result() == 8


def test_each_item_is_done_once_and_comes_back_in_order():
    done = []
    assert threads.on_all(lambda k: done.append(k) or k * k, range(50)) == [
        k * k for k in range(50)
    ]
    assert sorted(done) == list(range(50))


def test_an_error_on_another_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        threads.on_all(lambda k: 1 / k, [1, 0])


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ValueError])
def test_a_failure_stops_the_other_cores_before_it_is_raised(failure, monkeypatch):
    if threads.core_count() == 1:
        pytest.skip("there is no other core")
    monkeypatch.setattr(threads, "core_count", lambda: 2)
    both, begun, ended = threading.Barrier(2), [], []

    def work(item):
        begun.append(item)
        both.wait(30)
        if threading.current_thread() is threading.main_thread():
            raise failure
        try:
            for _ in range(3000):
                threads.on_all(time.sleep, [0.005] * 2)  # so work inside work is stopped too
        finally:
            ended.append(item)

    start = time.monotonic()
    with pytest.raises(failure):
        threads.on_all(work, range(50))
    assert (len(begun), len(ended)) == (2, 1)
    assert time.monotonic() - start < 25
    threads.check_stopped()


def test_ctrl_c_in_a_kernel_is_a_keyboard_interrupt():
    run(sys.executable, "-c", INTERRUPT)


def test_work_on_another_core_sees_the_callers_context():
    name = contextvars.ContextVar("name")
    name.set("ours")
    assert threads.on_all(lambda _: time.sleep(0.01) or name.get(), range(4)) == ["ours"] * 4


@pytest.mark.parametrize(
    ("files", "room"),
    [
        ({}, 9_216_000),
        ({"proc/self/limits": "Max address space  5000000  unlimited  bytes"}, 3_976_000),
        ({"sys/fs/cgroup/a/b/memory.max": "max"}, 9_216_000),
        (
            {
                "sys/fs/cgroup/a/memory.max": "7000",
                "sys/fs/cgroup/a/memory.current": "5000",
                "sys/fs/cgroup/a/memory.stat": "anon 9\ninactive_file 2000",
            },
            4000,
        ),
        ({"sys/fs/cgroup/memory/memory.limit_in_bytes": "6000"}, 6000),
    ],
)
def test_the_memory_left_is_the_least_that_any_limit_allows(files, room, tmp_path, monkeypatch):
    usual = {
        "proc/meminfo": "MemFree: 1 kB\nMemAvailable:  9000 kB",
        "proc/self/status": "VmSize:\t 1000 kB",
        "proc/self/cgroup": "4:memory:/elsewhere\n1:cpu:/\n0::/a/b",
    }
    for name, text in (usual | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    assert memory.available_memory() == room
