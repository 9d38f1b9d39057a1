"""Solving many cases on all cores."""

import copy
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, TypeAlias

from greenop_client import Solution
from greenop_client.toolkit import Case, check_in_flight, in_order

from ._errors import GreenopError
from ._support.threads import core_count

Outcome: TypeAlias = Solution | GreenopError


def solve_many(
    apply: Callable[..., Solution],
    cases: Iterable[Case],
    keys: Mapping[str, Any],
    in_flight: int | None,
    progress: bool,
) -> Iterator[Outcome]:
    """`Model.map`. The kernels release the GIL, so threads will do, and they share the model."""
    workers = core_count() if in_flight is None else check_in_flight(in_flight)
    abandoned = threading.Event()

    def stop_if_abandoned(done: float = 0.0) -> None:
        if abandoned.is_set():
            raise CancelledError

    def attempt(case: dict[str, Any]) -> Outcome:
        stop_if_abandoned()
        try:
            return apply(**{**keys, "progress": stop_if_abandoned, **case})
        except GreenopError as error:
            return error.with_traceback(None)  # which would keep the solver's arrays alive

    def begin(case: dict[str, Any]) -> Future[Outcome]:
        return pool.submit(attempt, copy.deepcopy(case))

    with ThreadPoolExecutor(workers, "greenop-map") as pool:
        try:
            # Some cases wait in line, so that one slow case leaves no core idle.
            yield from in_order(cases, begin, 2 * workers, progress)
        finally:
            abandoned.set()
