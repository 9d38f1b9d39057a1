import subprocess
import sys

from greenop import _cpu

BLAS_FROM_TWO_THREADS = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from greenop._cpu import one_blas_thread

def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

def inside():
    with one_blas_thread:
        return counts()

before = counts()
assert inside() == ThreadPoolExecutor().submit(inside).result() == {1}
assert counts() == before
"""


def test_the_thread_count_can_be_set(monkeypatch):
    monkeypatch.setenv("GREENOP_THREADS", "5")
    assert _cpu.core_count.__wrapped__() == 5


def test_any_thread_can_hold_blas_to_one_thread(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    assert subprocess.run([sys.executable, "-c", BLAS_FROM_TWO_THREADS]).returncode == 0
