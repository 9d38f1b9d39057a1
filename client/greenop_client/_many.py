"""What every ``map`` shares: beginning cases ahead, and giving their outcomes in order."""

from collections import deque
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from numbers import Integral
from typing import Any

from ._errors import GreenopError, InvalidValue
from ._progress import Progress
from ._results import Solution
from ._wire import Fields

Case = tuple[Fields, Fields] | Mapping[str, Any]
"""``(eta, f)``, or the keyword arguments of one `Client.apply`."""
Outcome = Solution | GreenopError
Begin = Callable[[dict[str, Any]], Any]
"""Gives a future for one case. It copies the arrays at once, since an iterator may reuse them."""


def case_keys(case: Case) -> dict[str, Any]:
    """One case of a ``map``, as the keyword arguments of ``apply``."""
    try:
        keys = dict(case if isinstance(case, Mapping) else zip(("eta", "f"), case, strict=True))
    except (TypeError, ValueError):
        keys = {}
    if not {"eta", "f"} & keys.keys():
        raise InvalidValue("A case is a pair (eta, f), or a mapping with those keys.")
    return keys


def check_in_flight(count: int) -> int:
    """The number of cases to run at once, if it is one."""
    if not (isinstance(count, Integral) and count >= 1):
        raise InvalidValue("in_flight must be a whole number, and at least 1.", "in_flight")
    return count


def _failed(error: Exception, is_outcome: bool = False) -> Future[Any]:
    future: Future[Any] = Future()
    (future.set_result if is_outcome else future.set_exception)(error)
    return future


def _begun(cases: Iterable[Case], begin: Begin) -> Iterator[Any]:
    """A future for each case. If the iterator fails, a last one raises its error."""
    try:
        for case in cases:
            try:
                yield begin(case_keys(case))
            except GreenopError as error:
                yield _failed(error, is_outcome=True)
    except Exception as error:
        yield _failed(error)


async def begun(cases: Iterable[Case] | AsyncIterable[Case], begin: Begin) -> AsyncIterator[Any]:
    """The same for either kind of iterator."""
    if not isinstance(cases, AsyncIterable):
        for future in _begun(cases, begin):
            yield future
        return
    try:
        async for case in cases:
            yield next(_begun([case], begin))
    except Exception as error:
        yield _failed(error)


def in_order(cases: Iterable[Case], begin: Begin, ahead: int, progress: bool) -> Iterator[Outcome]:
    """The outcome of each case, with at most ``ahead`` of them begun and not yet given."""
    pending: deque[Future[Outcome]] = deque()
    with Progress(cases, progress) as meter:
        for future in _begun(cases, begin):
            pending.append(future)
            if len(pending) == ahead:
                yield meter.count(pending.popleft().result())
        while pending:
            yield meter.count(pending.popleft().result())
