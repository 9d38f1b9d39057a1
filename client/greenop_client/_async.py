"""The client for asyncio."""

import asyncio
from collections import deque
from collections.abc import AsyncIterable, AsyncIterator, Iterable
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


class AsyncClient:
    """The twin of `Client`: the same arguments and methods, awaited."""

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        api_key: str | None = None,
        timeout: float | None = 330.0,
        retry_for: float = 120.0,
    ) -> None:
        self._http = httpx.AsyncClient(**_calls.http_options(url, api_key, timeout))
        self._retry_for = retry_for

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        """Close the connections."""
        await self._http.aclose()

    async def _send(self, call: Call[Result]) -> Result:
        retries = Retries(self._retry_for)
        while True:
            try:
                response = await self._http.send(call.request(self._http))
            except httpx.RequestError as error:
                await asyncio.sleep(retries.after_error(error))
                continue
            if (wait := retries.after_reply(response)) is None:
                return call.result(response)
            await asyncio.sleep(wait)

    async def health(self) -> dict[str, Any]:
        """See `Client.health`."""
        return await self._send(_calls.health())

    async def models(self) -> list[dict[str, Any]]:
        """See `Client.models`."""
        return await self._send(_calls.models())

    async def model(self, model: str) -> dict[str, Any]:
        """See `Client.model`."""
        return await self._send(_calls.model(model))

    async def sample(self, model: str, seed: int = 0) -> tuple[Array, Array]:
        """See `Client.sample`."""
        return await self._send(_calls.sample(model, seed))

    async def apply(
        self, model: str, eta: ArrayLike, f: ArrayLike, **options: Unpack[Options]
    ) -> Solution:
        """See `Client.apply`."""
        return await self._send(_calls.apply(model, eta, f, options))

    async def gradient(
        self,
        model: str,
        eta: ArrayLike,
        f: ArrayLike,
        weights: ArrayLike,
        **options: Unpack[Options],
    ) -> Gradient:
        """See `Client.gradient`."""
        return await self._send(_calls.gradient(model, eta, f, weights, options))

    async def operator(
        self, model: str, eta: ArrayLike, **options: Unpack[GridOptions]
    ) -> Operator:
        """See `Client.operator`."""
        return await self._send(_calls.operator(model, eta, options))

    async def dense(
        self,
        model: str,
        eta: ArrayLike,
        columns: ArrayLike | None = None,
        **options: Unpack[Options],
    ) -> Array:
        """See `Client.dense`."""
        return await self._send(_calls.dense(model, eta, columns, options))

    async def dense_result(
        self,
        model: str,
        eta: ArrayLike,
        columns: ArrayLike | None = None,
        **options: Unpack[Options],
    ) -> Dense:
        """See `Client.dense_result`."""
        return await self._send(_calls.dense_result(model, eta, columns, options))

    async def map(
        self,
        model: str,
        cases: Iterable[Case] | AsyncIterable[Case],
        *,
        in_flight: int = 4,
        progress: bool = True,
        **options: Unpack[Options],
    ) -> AsyncIterator[Solution | GreenopError]:
        """See `Client.map`."""
        if in_flight < 1:
            raise InvalidValue("in_flight must be at least 1.", "in_flight")

        async def attempt(call: Call[Solution] | GreenopError) -> Solution | GreenopError:
            try:
                if isinstance(call, GreenopError):
                    return call
                return await self._send(call)
            except GreenopError as error:
                return error

        pending: deque[asyncio.Task[Solution | GreenopError]] = deque()
        failure: Exception | None = None
        try:
            with Progress(cases, progress) as meter:
                try:
                    async for case in _each(cases):
                        call = _calls.apply_case(model, case, options)
                        pending.append(asyncio.create_task(attempt(call)))
                        if len(pending) == in_flight:
                            yield meter.count(await pending.popleft())
                except Exception as error:
                    failure = error
                while pending:
                    yield meter.count(await pending.popleft())
        finally:
            for task in pending:
                task.cancel()
        if failure is not None:
            raise failure


async def _each(cases: Iterable[Case] | AsyncIterable[Case]) -> AsyncIterator[Case]:
    if isinstance(cases, AsyncIterable):
        async for case in cases:
            yield case
    else:
        for case in cases:
            yield case
