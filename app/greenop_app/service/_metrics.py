"""Prometheus metrics. Labels come from the routes and the catalogue, never from a caller."""

from collections.abc import Iterator

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from greenop import Cache

from ._queue import Queue

_SECONDS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300)
_ITERATIONS = (0, 1, 2, 4, 8, 16, 32, 64)


class Metrics:
    """One service's own registry."""

    def __init__(self, queue: Queue, cache: Cache) -> None:
        self._queue, self._cache, self._registry = queue, cache, CollectorRegistry()
        ProcessCollector(registry=self._registry)
        self._registry.register(self)
        self._seconds = Histogram(
            "greenop_request_seconds",
            "Time to answer.",
            ["route", "status"],
            buckets=_SECONDS,
            registry=self._registry,
        )
        self._solves = Counter(
            "greenop_solves",
            "Answers, by what produced them.",
            ["model", "method"],
            registry=self._registry,
        )
        self._iterations = Histogram(
            "greenop_iterations",
            "Iterations of a solve.",
            ["model"],
            buckets=_ITERATIONS,
            registry=self._registry,
        )

    def collect(self) -> Iterator[Metric]:
        """The values that are read at each scrape."""
        queue, cache = self._queue, self._cache
        yield GaugeMetricFamily("greenop_queue_depth", "Requests waiting or running.", queue.depth)
        yield GaugeMetricFamily("greenop_queue_bytes", "Bodies and replies.", queue.held_bytes)
        yield GaugeMetricFamily("greenop_work_bytes", "Reserved for solves.", queue.budget.used)
        yield CounterMetricFamily("greenop_cache_hits", "Requests with a known eta.", cache.hits)
        yield CounterMetricFamily("greenop_cache_misses", "Requests with a new eta.", cache.misses)
        yield GaugeMetricFamily("greenop_cache_bytes", "Size of the cache.", cache.nbytes)

    def request(self, route: str, status: int, seconds: float) -> None:
        """Count a reply."""
        self._seconds.labels(route, status).observe(seconds)

    def solve(self, model: str, method: str, iterations: int | None = None) -> None:
        """Count an answer."""
        self._solves.labels(model, method).inc()
        if iterations is not None:
            self._iterations.labels(model).observe(iterations)

    def text(self) -> bytes:
        """The reply of ``/metrics``."""
        return generate_latest(self._registry)
