"""The blocking client."""

import time
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self, Unpack

import httpx
from numpy.typing import ArrayLike

from . import _calls
from ._calls import DEFAULT_URL, Call, Case, GridOptions, Options, Result, Retries
from ._errors import GreenopError, InvalidValue
from ._operator import Operator
from ._progress import Progress
from ._results import Dense, Gradient, Solution
from ._wire import Array


class Client:
    """A connection to a greenop server. Threads may share it.

    Parameters
    ----------
    api_key : str, optional
    timeout : float or None
        Seconds to wait for the server to send anything.
    retry_for : float
        Seconds to keep retrying a full queue or a broken connection; 0 never retries.
    """

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        api_key: str | None = None,
        timeout: float | None = 330.0,
        retry_for: float = 120.0,
    ) -> None:
        self._http = httpx.Client(**_calls.http_options(url, api_key, timeout))
        self._retry_for = retry_for

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections."""
        self._http.close()

    def _send(self, call: Call[Result]) -> Result:
        retries = Retries(self._retry_for)
        while True:
            try:
                response = self._http.send(call.request(self._http))
            except httpx.RequestError as error:
                time.sleep(retries.after_error(error))
                continue
            if (wait := retries.after_reply(response)) is None:
                return call.result(response)
            time.sleep(wait)

    def health(self) -> dict[str, Any]:
        """The server's status, device and version."""
        return self._send(_calls.health())

    def models(self) -> list[dict[str, Any]]:
        """Every model, with its equation and measured errors."""
        return self._send(_calls.models())

    def model(self, model: str) -> dict[str, Any]:
        """One entry of `models`."""
        return self._send(_calls.model(model))

    def sample(self, model: str, seed: int = 0) -> tuple[Array, Array]:
        """A random ``(eta, f)`` for a model."""
        return self._send(_calls.sample(model, seed))

    def apply(
        self, model: str, eta: ArrayLike, f: ArrayLike, **options: Unpack[Options]
    ) -> Solution:
        """Solve ``u = G_eta f``, for one field f, a stack of them, or a number."""
        return self._send(_calls.apply(model, eta, f, options))

    def gradient(
        self,
        model: str,
        eta: ArrayLike,
        f: ArrayLike,
        weights: ArrayLike,
        **options: Unpack[Options],
    ) -> Gradient:
        """u, and the derivatives of ``sum(weights * u)`` by each entry of eta and f."""
        return self._send(_calls.gradient(model, eta, f, weights, options))

    def operator(self, model: str, eta: ArrayLike, **options: Unpack[GridOptions]) -> Operator:
        """Download C_eta, to apply locally from then on."""
        return self._send(_calls.operator(model, eta, options))

    def dense(
        self,
        model: str,
        eta: ArrayLike,
        columns: ArrayLike | None = None,
        **options: Unpack[Options],
    ) -> Array:
        """G, or those ``columns`` of it, as an array of shape (cells, columns). It is streamed."""
        return self._send(_calls.dense(model, eta, columns, options))

    def dense_result(
        self,
        model: str,
        eta: ArrayLike,
        columns: ArrayLike | None = None,
        **options: Unpack[Options],
    ) -> Dense:
        """`dense` with its method, estimate and warnings. As JSON, it has a lower limit."""
        return self._send(_calls.dense_result(model, eta, columns, options))

    def map(
        self,
        model: str,
        cases: Iterable[Case],
        *,
        in_flight: int = 4,
        progress: bool = True,
        **options: Unpack[Options],
    ) -> Iterator[Solution | GreenopError]:
        """`apply` to each case, ``in_flight`` at a time, yielding in order.

        A case is ``(eta, f)``, or a mapping of `apply`'s arguments. One that fails yields its
        error, and the rest go on. If ``cases`` itself raises, the results before that come first.
        """
        if in_flight < 1:
            raise InvalidValue("in_flight must be at least 1.", "in_flight")

        def attempt(call: Call[Solution] | GreenopError) -> Solution | GreenopError:
            try:
                return call if isinstance(call, GreenopError) else self._send(call)
            except GreenopError as error:
                return error

        pending: deque[Future[Solution | GreenopError]] = deque()
        with ThreadPoolExecutor(in_flight) as pool, Progress(cases, progress) as meter:
            try:
                for case in cases:
                    pending.append(pool.submit(attempt, _calls.apply_case(model, case, options)))
                    if len(pending) == in_flight:
                        yield meter.count(pending.popleft().result())
            except Exception:
                yield from (meter.count(future.result()) for future in pending)
                raise
            yield from (meter.count(future.result()) for future in pending)
