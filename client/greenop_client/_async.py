"""The client for asyncio."""

from __future__ import annotations  # help() then shows ArrayLike by its name

import asyncio
import math
from collections import deque
from collections.abc import AsyncIterable, AsyncIterator, Iterable
from typing import Any, Self

import httpx
from numpy.typing import ArrayLike

from . import _calls
from ._calls import Call, Case, Result
from ._connection import Connection
from ._errors import GreenopError, Unauthorized
from ._operator import Operator
from ._progress import Progress
from ._results import Dense, Effective, Gradient, Solution, Values
from ._retries import Retries, may_be_down
from ._wire import Array, Fields


class AsyncClient(Connection[httpx.AsyncClient]):
    """The twin of `Client`: the same arguments and methods, awaited."""

    _pool_kind, _transport_kind = httpx.AsyncClient, httpx.AsyncHTTPTransport

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        """Close the connections."""
        await self._http.aclose()

    async def _send(self, call: Call[Result], retry_for: float = math.inf) -> Result:
        retries = Retries(min(retry_for, self._retry_for))
        while True:
            try:
                response = await self._http.send(call.request(self._http))
            except httpx.RequestError as error:
                await asyncio.sleep(retries.after_error(error))
                continue
            if (wait := retries.after_reply(response)) is None:
                return call.result(response)
            await asyncio.sleep(wait)

    async def _attempt(self, call: Call[Solution] | GreenopError) -> Solution | GreenopError:
        """The outcome of one case of `map`. An error that every case would meet is raised."""
        if isinstance(call, GreenopError):
            return call
        try:
            return await self._send(call)
        except Unauthorized:
            raise
        except GreenopError as error:
            if may_be_down(error):
                await self._send(_calls.health(), retry_for=2)
            return error

    async def health(self) -> dict[str, Any]:
        """See `Client.health`."""
        return await self._send(_calls.health())

    async def models(self) -> list[dict[str, Any]]:
        """See `Client.models`."""
        return await self._send(_calls.models())

    async def model(self, model: str) -> dict[str, Any]:
        """See `Client.model`."""
        return await self._send(_calls.model(model))

    async def sample(self, model: str, seed: int = 0) -> tuple[Values, Values]:
        """See `Client.sample`."""
        return await self._send(_calls.sample(model, seed))

    async def apply(
        self, model: str, eta: Fields = None, f: Fields = None, **options: Any
    ) -> Solution:
        """See `Client.apply`."""
        return await self._send(_calls.apply(model, eta, f, options))

    async def gradient(
        self,
        model: str,
        eta: Fields = None,
        f: Fields = None,
        weights: Fields = None,
        **options: Any,
    ) -> Gradient:
        """See `Client.gradient`."""
        return await self._send(_calls.gradient(model, eta, f, weights, options))

    async def evolve(
        self,
        model: str,
        eta: ArrayLike,
        start: ArrayLike,
        times: ArrayLike,
        f: ArrayLike = 0,
        storage: ArrayLike = 1,
        **options: Any,
    ) -> Solution:
        """See `Client.evolve`."""
        call = _calls.evolve(model, times, options, eta=eta, start=start, f=f, storage=storage)
        return await self._send(call)

    async def effective(self, model: str, eta: ArrayLike, **options: Any) -> Effective:
        """See `Client.effective`."""
        return await self._send(_calls.effective(model, eta, options))

    async def operator(self, model: str, eta: Fields = None, **options: Any) -> Operator:
        """See `Client.operator`."""
        return await self._send(_calls.operator(model, eta, options))

    async def dense(
        self, model: str, eta: Fields = None, columns: ArrayLike | None = None, **options: Any
    ) -> Array:
        """See `Client.dense`."""
        return await self._send(_calls.dense(model, eta, columns, options))

    async def dense_result(
        self, model: str, eta: Fields = None, columns: ArrayLike | None = None, **options: Any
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
        **options: Any,
    ) -> AsyncIterator[Solution | GreenopError]:
        """See `Client.map`."""
        pending: deque[asyncio.Task[Solution | GreenopError]] = deque()
        calls = _calls.Cases(model, options, in_flight)
        try:
            with Progress(cases, progress) as meter:
                async for call in calls.each_awaited(cases):
                    pending.append(asyncio.create_task(self._attempt(call)))
                    if len(pending) == in_flight:
                        yield meter.count(await pending.popleft())
                while pending:
                    yield meter.count(await pending.popleft())
        finally:
            for task in pending:
                task.cancel()
            await asyncio.gather(*pending, return_exceptions=True)
        calls.finish()
