"""Prometheus metrics. Labels come from the routes and the catalogue, never from a caller."""

from collections.abc import Iterator
from functools import partial

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from greenop import Cache

from ._queue import Queue

_SECONDS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300)
_ITERATIONS = (0, 1, 2, 4, 8, 16, 32, 64)


class Metrics(CollectorRegistry):
    """One service's own registry."""

    def __init__(self, queue: Queue, cache: Cache) -> None:
        super().__init__()
        self._queue, self._cache = queue, cache
        ProcessCollector(registry=self)
        histogram = partial(Histogram, namespace="greenop", registry=self)
        self._seconds = histogram(
            "request_seconds", "Time to answer.", ["route", "status"], buckets=_SECONDS
        )
        self._iterations = histogram("iterations", "Of a solve.", ["model"], buckets=_ITERATIONS)
        self._solves = Counter(
            "greenop_solves", "Answers, by what produced them.", ["model", "method"], registry=self
        )

    def collect(self) -> Iterator[Metric]:
        """Those, and the values that are read at each scrape."""
        yield from super().collect()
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
