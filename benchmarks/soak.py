"""32 callers against one server, every answer checked: ``python -m benchmarks.soak``."""

import argparse
import itertools
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil

import greenop
from greenop_client import Client, GreenopError

from .report import error, print_table
from .server import Server

MODELS = ("divergence-2d", "schrodinger-2d", "divergence-1d", "rte-1d")


def caller(url: str, index: int, end: float) -> Counter:
    """Each request rescales this caller's own eta, so it is new and has a known answer."""
    name, outcomes = MODELS[index % len(MODELS)], Counter()
    problem = greenop.get_problem(name)
    eta, f = problem.sample([5, index])
    exact = problem.solve(eta, f)
    with Client(url) as client:
        for k in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(1)):
            # Stretching the domain by s and dividing eta by s^order multiplies u by s^order.
            s, order = 1 + k / 1024, 1 if name == "rte-1d" else 2
            stretch = 1 if name.startswith("divergence") else s
            method, tol = ("classical", 1e-6) if k % 16 == 0 else ("auto", (1e-2, 1e-6)[k % 2])
            try:
                result = client.apply(
                    name, eta / s**order, f, extent=stretch, method=method, tol=tol
                )
                outcomes["right" if error(result.u, exact * s**order) <= tol else "wrong"] += 1
            except GreenopError as failure:
                outcomes[failure.code] += 1
    return outcomes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    seconds, rows = 60 * parser.parse_args().minutes, []
    with Server() as server, ThreadPoolExecutor(32) as pool, Client(server.url) as client:
        start, process = time.monotonic(), psutil.Process(server.process.pid)
        futures = [pool.submit(caller, server.url, k, start + seconds) for k in range(32)]
        for tenth in range(1, 11):
            time.sleep(max(0, start + seconds * tenth / 10 - time.monotonic()))
            rows.append(
                (
                    seconds * tenth / 600,
                    process.memory_info().rss / 2**20,
                    client.health()["status"],
                )
            )
        outcomes = [future.result() for future in futures]
    print_table(("minute", "server MiB", "health"), rows)
    total = sum(outcomes, Counter())
    print(f"\n{dict(total)}; the fewest for one caller: {min(o.total() for o in outcomes)}")
    print(f"memory, last over third reading: {np.divide(rows[-1][1], rows[2][1]):.3f}")
    return int(set(total) != {"right"})


if __name__ == "__main__":
    raise SystemExit(main())
