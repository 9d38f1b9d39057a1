"""One request on its way through the queue."""

import asyncio
import json
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, fields
from typing import Any

from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from greenop import InvalidValue, Model
from greenop.problems import KEYS
from greenop.toolkit import Shape, check_deadline
from greenop_client.toolkit import Report

from ..catalogue import Catalogue
from ..json_arrays import claimed_shape, decode, json_pieces, map_arrays, map_parts
from ..settings import Settings
from ._body import parse, parsing_bytes
from ._errors import CallerLeft, missing_key
from ._metrics import Metrics
from ._queue import Queue, Ticket
from ._schemas import EtaRequest, SolveOptions
from ._stream import json_stream

_KEY_BYTES, _FLUX_BYTES = 32, 24
"""A key's value is held with the model's copy and checks, and a face's flux with its text."""
Work = Callable[["Job"], StreamingResponse]


@dataclass(frozen=True)
class Service:
    """What the routes share."""

    settings: Settings
    catalogue: Catalogue
    queue: Queue
    metrics: Metrics

    def answer(self, work: Work) -> Response:
        """A reply that reads the body, then calls ``work`` on a solver thread."""
        return _Queued(self, work)

    def endpoint(self, work: Work) -> Callable[[], Awaitable[Response]]:
        """A route that takes nothing but its body."""

        async def route() -> Response:
            return self.answer(work)

        return route


class _Queued(Response):
    """Holds a place in the queue from the first byte read to the last one sent."""

    def __init__(self, service: Service, work: Work) -> None:
        super().__init__()
        self._service, self._work = service, work

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        with self._service.queue.admit() as ticket:
            job = Job(self._service, request, ticket, [await ticket.read(request)])
            serving = asyncio.create_task(self._serve(job, send))
            leaving = asyncio.ensure_future(receive())
            try:
                await asyncio.wait((serving, leaving), return_when=asyncio.FIRST_COMPLETED)
                if not serving.done():
                    raise CallerLeft
                serving.result()
            finally:
                serving.cancel()
                leaving.cancel()

    async def _serve(self, job: "Job", send: Send) -> None:
        response = await job.ticket.run(lambda: self._work(job))
        try:
            async with asyncio.timeout(job.ticket.deadline - time.monotonic()):
                await response.stream_response(send)
        except TimeoutError:
            check_deadline(0.0)


@dataclass(frozen=True)
class Job:
    """The steps that the solving routes share. They run on a solver thread."""

    service: Service
    request: Request
    ticket: Ticket
    _bodies: list[bytes]

    def body(self) -> bytes:
        """The body, once: it is not kept during the solve."""
        return self._bodies.pop()

    def parse(self) -> dict[str, Any]:
        """The JSON object in the body."""
        body, limits = self.body(), self.service.settings.limits()
        self.ticket.reserve(parsing_bytes(body, limits))
        return parse(body, limits)

    def model(self, name: str) -> Model:
        """The model asked for."""
        model = self.service.catalogue.find(name)
        self.request.scope["greenop.log"]["model"] = model.name
        return model

    def options(
        self, model: Model, keys: SolveOptions, shape: Shape, values: int
    ) -> dict[str, Any]:
        """The model's keyword arguments, decoded once there is memory for them and for the solve.

        ``values`` is how many the sources have, or the answer if that is more.
        """
        cells = math.prod(shape)
        needed = model.workspace(cells, values)
        if "flux" in (getattr(keys, "outputs", None) or ()):
            needed += _FLUX_BYTES * len(shape) * values

        def measure(array: Any, name: str) -> None:
            nonlocal needed
            claimed = claimed_shape(array, name)
            if math.prod(claimed) > max(len(shape) * cells, 1024):
                raise InvalidValue(
                    f"{name} has shape {claimed}, but eta has shape {shape}. Give it on eta's grid."
                )
            needed += _KEY_BYTES * math.prod(claimed)

        _visit_arrays(measure, keys)
        self.ticket.reserve(needed)
        vars(keys).update(_visit_arrays(decode, keys))  # which frees the lists
        return keys.options() | {"deadline": self.ticket.deadline}

    def arguments(
        self, model: Model, keys: EtaRequest, *stacks: str, values: int = 0
    ) -> dict[str, Any]:
        """`options`, with eta and the named stacks, once they are known to be within the limits.

        A model of a user's data may take each in named parts, and knows which it needs.
        """
        shape, has_parts = grid_of(model, keys), model.problem is None

        def each(visit: Callable[[Any, str], Any], name: str) -> Any:
            value = vars(keys)[name]
            if value is None and not has_parts and name not in keys.model_fields_set:
                raise missing_key(name)
            return map_parts(visit, value, name) if has_parts else visit(value, name)

        def measure(array: Any, name: str) -> None:
            nonlocal values
            size = math.prod(claimed_shape(array, name) or shape)
            model.limits.check("stack_values", size, "values", name)
            values += size

        for name in stacks:
            each(measure, name)
        options = self.options(model, keys, shape, values)
        for name in ("eta", *stacks):
            options[name] = vars(keys)[name] = each(decode, name)
        return options

    def record(self, result: Report) -> None:
        """Count an answer, and note it for the log."""
        iterations = getattr(result, "iterations", None)
        self.service.metrics.solve(result.model, result.method, iterations)
        facts = self.request.scope["greenop.log"]
        facts.update(method=result.method, iterations=iterations, estimate=result.error_estimate)

    def reply(self, result: Report, encoding: str | None) -> StreamingResponse:
        """A result as JSON, without the optional parts that it lacks."""
        self.record(result)
        parts = {
            item.name: value
            for item in fields(result)
            if (value := getattr(result, item.name)) is not None or item.default is not None
        }
        if (model := self.service.catalogue[result.model]).problem is None:
            parts |= {"expected_error": result.expected_error, "grid": model.shape}
        return self.json(parts, encoding)

    def json(
        self, content: Any, encoding: str | None = None, headers: dict[str, str] | None = None
    ) -> StreamingResponse:
        """A reply, which counts in the budgets until it has left."""
        return json_stream(self.ticket, json_pieces(content, encoding or "list"), headers or {})


def grid_of(model: Model, keys: EtaRequest) -> Shape:
    """The grid that a request claims, if it is within the model's limit."""
    if model.problem is None:
        shape = model.shape
    elif "eta" not in keys.model_fields_set:
        raise missing_key("eta")
    elif not (shape := claimed_shape(keys.eta, "eta")):
        decode(keys.eta, "eta")  # which says what stands there instead
    model.check_shape(shape)
    return shape


def parts_of(model: Model) -> dict[str, list[dict[str, Any]]]:
    """The parts of eta, f and u. A model with an equation has one real field for each."""
    lone = [{"name": None, "number": False, "complex": False}]
    return model.info().get("parts") or dict.fromkeys(("eta", "f", "u"), lone)


def _visit_arrays(visit: Callable[[Any, str], Any], keys: SolveOptions) -> dict[str, Any]:
    """The keys that state the problem, with ``visit`` applied to each array inside."""
    visited = {}
    for name, value in keys.statement().items():
        try:
            visited[name] = map_arrays(visit, value, name, KEYS[name].schema)
        except InvalidValue as error:
            raise InvalidValue(error.message, name) from None
    return visited


def report_headers(result: Report) -> dict[str, str]:
    """How good an answer is, for replies whose body has no room to say so."""
    names = ("error_estimate", "proved", "chance_of_miss", "expected_error", "warnings")
    return {"X-Greenop-Method": result.method} | {
        f"X-Greenop-{name.title().replace('_', '-')}": json.dumps(getattr(result, name))
        for name in names
    }
