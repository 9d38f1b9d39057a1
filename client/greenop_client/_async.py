"""The client for asyncio."""

from __future__ import annotations  # help() then shows ArrayLike by its name

import asyncio
import functools
import math
from collections import deque
from collections.abc import AsyncIterable, AsyncIterator, Callable, Coroutine, Iterable
from typing import Any, Concatenate, ParamSpec, Self

import httpx

from . import _calls
from ._calls import Call, Result
from ._connection import Connection
from ._errors import GreenopError, Unauthorized
from ._many import Case, Outcome, begun, check_in_flight
from ._progress import Progress
from ._results import Solution
from ._retries import Retries, may_be_down
from ._sync import Client

Arguments = ParamSpec("Arguments")


def _awaited(
    method: Callable[Concatenate[Client, Arguments], Result],
) -> Callable[Concatenate[AsyncClient, Arguments], Coroutine[Any, Any, Result]]:
    """A method of `Client` that returns what ``_send`` does, which here is a coroutine."""

    @functools.wraps(method)
    async def twin(*arguments: Any, **keys: Any) -> Any:
        return await method(*arguments, **keys)  # type: ignore[misc]

    return twin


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

    async def _attempt(self, call: Call[Solution]) -> Outcome:
        """The outcome of one case of `map`. An error that every case would meet is raised."""
        try:
            return await self._send(call)
        except Unauthorized:
            raise
        except GreenopError as error:
            if may_be_down(error):
                await self._send(_calls.HEALTH, retry_for=2)
            return error

    health = _awaited(Client.health)
    models = _awaited(Client.models)
    model = _awaited(Client.model)
    sample = _awaited(Client.sample)
    apply = _awaited(Client.apply)
    gradient = _awaited(Client.gradient)
    evolve = _awaited(Client.evolve)
    effective = _awaited(Client.effective)
    operator = _awaited(Client.operator)
    dense = _awaited(Client.dense)
    dense_result = _awaited(Client.dense_result)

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
        pending: deque[asyncio.Future[Outcome]] = deque()
        check_in_flight(in_flight)

        def begin(keys: dict[str, Any]) -> asyncio.Task[Outcome]:
            return asyncio.create_task(self._attempt(_calls.case(model, options | keys)))

        try:
            with Progress(cases, progress) as meter:
                async for future in begun(cases, begin):
                    pending.append(asyncio.wrap_future(future))
                    if len(pending) == in_flight:
                        yield meter.count(await pending.popleft())
                while pending:
                    yield meter.count(await pending.popleft())
        finally:
            for task in pending:
                task.cancel()
            await asyncio.gather(*pending, return_exceptions=True)
