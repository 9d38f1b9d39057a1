"""Small and large solves beside callers who stall or leave: ``python -m benchmarks.soak``.

It fails if an answer is wrong, a caller starves, or the server outgrows its budgets.
"""

import argparse
import itertools
import json
import socket
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import numpy as np
import psutil

import greenop
from greenop_client import Client, GreenopError, encode_array

from .report import error, print_table
from .server import Server

MIB = 1 << 20
BUDGETS = {"work_bytes": 300 * MIB, "queue_bytes": 160 * MIB, "cache_bytes": 32 * MIB}
LONGEST_WAIT = 60
SMALL = ("divergence-2d", "schrodinger-2d", "divergence-1d", "rte-1d")
LARGE = np.random.default_rng(0).uniform(1, 2, (96, 96, 96)).astype(np.float32)
LARGE_KEYS = {"boundary": "dirichlet", "outputs": ["flux"]}
Outcomes = Iterator[str]


def checked(url: str, name: str, eta, f, tols=(1e-2, 1e-6), **keys) -> Outcomes:
    """Each request rescales eta, so it is new and has a known answer."""
    least = max(min(tols) / 100, 1e-10)
    exact = greenop.load(name).apply(eta, f, method="classical", tol=least, **keys).u
    yield "ready"
    with Client(url, retry_for=LONGEST_WAIT) as client:
        for k, tol in enumerate(itertools.cycle(tols), 1):
            # Stretching the domain by s and dividing eta by s^order multiplies u by s^order.
            s, order = 1 + k / 1024, 1 if name == "rte-1d" else 2
            extent = 1 if name.startswith("divergence") else s
            try:
                u = client.apply(name, eta / s**order, f, extent=extent, tol=tol, **keys).u
                yield "right" if error(u, exact * s**order) <= tol + least else "wrong"
            except GreenopError as failure:
                yield failure.code


def unread(url: str, leaves: bool) -> Outcomes:
    """Asks for large replies, and either leaves at once or stays without reading."""
    body = json.dumps({"model": "divergence-3d", "eta": encode_array(LARGE), "f": 1, **LARGE_KEYS})
    request = f"POST /apply HTTP/1.1\r\nHost: x\r\nContent-Length: {len(body)}\r\n\r\n{body}"
    yield "ready"
    with ExitStack() as connections:
        while True:
            address = "127.0.0.1", httpx.URL(url).port
            connection = connections.enter_context(socket.create_connection(address, LONGEST_WAIT))
            connection.sendall(request.encode())
            if leaves:
                time.sleep(0.2)
                connection.close()
                time.sleep(0.5)
            else:
                connection.recv(1)
            yield "left" if leaves else "stalled"


def callers(url: str) -> Iterator[tuple[str, Outcomes]]:
    for k, name in enumerate(2 * SMALL):
        yield "small", checked(url, name, *greenop.get_problem(name).sample([5, k]))
    yield "large", checked(url, "divergence-3d", LARGE.astype(float), 1, [1e-2], **LARGE_KEYS)
    # At this contrast and tol only elimination gives an answer, and it takes 120 MiB.
    f = np.random.default_rng(0).standard_normal((200, 200))
    yield "eliminated", checked(url, "divergence-2d", np.where(f < 0, 1, 1e24), f, [1e-10])
    for _ in range(2):
        yield "stalls", unread(url, leaves=False)
        yield "leaves", unread(url, leaves=True)


def timed_until(outcomes: Outcomes, end: float) -> list[tuple[str, float]]:
    found = []
    while (start := time.monotonic()) < end:
        found.append((next(outcomes), time.monotonic() - start))
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=2)
    warnings.simplefilter("ignore", greenop.GreenopWarning)
    seconds, results = 60 * parser.parse_args().minutes, defaultdict(list)
    with Server(workers=2, deadline=LONGEST_WAIT, **BUDGETS) as server:
        process = psutil.Process(server.process.pid)
        ready = [(kind, outcomes) for kind, outcomes in callers(server.url) if next(outcomes)]
        idle = peak = process.memory_info().rss
        with ThreadPoolExecutor(len(ready)) as pool:
            end = time.monotonic() + seconds
            futures = [(kind, pool.submit(timed_until, outcomes, end)) for kind, outcomes in ready]
            while not all(future.done() for _, future in futures):
                peak = max(peak, process.memory_info().rss)
                time.sleep(0.01)
        for kind, future in futures:
            results[kind] += future.result()
        logged = Counter(entry.get("error", "served") for entry in server.events("request"))
    counts = {kind: Counter(name for name, _ in found) for kind, found in results.items()}
    waits = {kind: [wait for _, wait in found] for kind, found in results.items()}
    rows = [(kind, dict(counts[kind]), np.median(x), max(x)) for kind, x in waits.items()]
    print_table(("caller", "outcomes", "median, s", "longest, s"), rows)
    allowed = idle + sum(BUDGETS.values())
    print(f"\nlog: {dict(logged)}")
    print(f"MiB: {idle // MIB} idle, {peak // MIB} at the peak, {allowed // MIB} allowed")
    is_right = set(sum(counts.values(), Counter())) <= {"right", "left", "stalled"}
    return int(not (is_right and peak <= allowed and max(map(max, waits.values())) < LONGEST_WAIT))


if __name__ == "__main__":
    raise SystemExit(main())
