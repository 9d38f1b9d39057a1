"""The routes that solve: ``/apply``, ``/gradient``, ``/evolve``, ``/effective``, ``/operator``."""

import functools
import math
from collections.abc import Callable
from typing import Any

from fastapi import APIRouter
from starlette.responses import StreamingResponse

from greenop import Dense, Effective, Gradient, InvalidValue, LimitExceeded, Model, Solution
from greenop.toolkit import BLOCK_VALUES

from ._job import Job, Service, grid_of, parts_of, report_headers
from ._openapi import documented
from ._schemas import (
    ApplyRequest,
    CompressedReply,
    EffectiveRequest,
    EtaRequest,
    EvolveRequest,
    GradientRequest,
    OperatorRequest,
    reply_of,
)
from ._stream import NPY, npy_stream
from ._versions import VERSIONS_PARAMETER, readable_operator


def _apply(job: Job, model: Model, keys: ApplyRequest) -> StreamingResponse:
    """With weights, this is ``/gradient``."""
    has_weights = isinstance(keys, GradientRequest)
    stacks = ["f"] + ["weights"] * has_weights + ["start"] * (keys.start is not None)
    solve = model.gradient if has_weights else model.apply
    result = solve(**job.arguments(model, keys, *stacks), outputs=keys.outputs, progress=False)
    return job.reply(result, keys.encoding)


def _evolve(job: Job, model: Model, keys: EvolveRequest) -> StreamingResponse:
    values = len(keys.times) * math.prod(grid_of(model, keys))
    model.limits.check("stack_values", values, "values of u", "times")
    arguments = job.arguments(model, keys, "start", "f", "storage", values=values)
    result = model.evolve(**arguments, times=keys.times, outputs=keys.outputs, progress=False)
    return job.reply(result, keys.encoding)


def _effective(job: Job, model: Model, keys: EffectiveRequest) -> StreamingResponse:
    arguments = job.arguments(model, keys, values=math.prod(grid_of(model, keys)))
    result = model.effective(**arguments, axes=keys.axes, periodic=keys.periodic, progress=False)
    return job.reply(result, keys.encoding)


def _operator(job: Job, model: Model, keys: OperatorRequest) -> StreamingResponse:
    streamed = NPY in job.request.headers.get("accept", "").lower()
    if keys.format == "dense" or (streamed and "format" not in keys.model_fields_set):
        return _dense(job, model, keys, streamed)
    for name in ("columns", "rows", "method"):
        if getattr(keys, name) not in (None, "auto", "learned"):
            raise InvalidValue(
                f"The compressed operator is one pass of the network, and cannot honour {name}. "
                'Leave it out, or add "format": "dense".',
                name,
            )
    arguments = job.arguments(model, keys, values=8 * math.prod(grid_of(model, keys)))
    del arguments["method"]
    compressed = readable_operator(job.service.catalogue, model, arguments, job.request.headers)
    job.service.metrics.solve(model.name, "learned")
    return job.json(compressed, keys.encoding)


def _dense(job: Job, model: Model, keys: OperatorRequest, streamed: bool) -> StreamingResponse:
    cells, most = math.prod(grid_of(model, keys)), job.service.settings.dense_values
    parts = parts_of(model)
    rows = cells * len(parts["u"]) if keys.rows is None else len(keys.rows)
    columns = cells * len(parts["f"]) if keys.columns is None else len(keys.columns)
    chosen: dict[str, Any] = {"rows": keys.rows, "columns": keys.columns}
    if streamed:
        model.limits.check("dense_bytes", 8 * rows * columns, "bytes of G", "columns")
        kept = 0 if keys.rows is None else rows * columns  # chosen rows come as one block
        arguments = job.arguments(model, keys, values=max(cells, rows, BLOCK_VALUES) + kept // 2)
        blocks = model.dense_blocks(**arguments, **chosen)
        job.record(first := next(blocks))
        return npy_stream(job.ticket, first, blocks, columns, report_headers(first))
    if rows * columns > most:
        raise LimitExceeded(
            f"This G has {rows * columns:,} values, but the dense_values limit allows {most:,} as "
            f"JSON. Pick fewer rows or columns, or send Accept: {NPY} for a streamed file.",
            "columns",
        )
    solved = min(cells * columns, max(cells, BLOCK_VALUES))
    arguments = job.arguments(model, keys, values=max(rows * columns, solved))
    return job.reply(model.dense_result(**arguments, **chosen), keys.encoding)


_SOLUTION = reply_of(Solution, "ApplyReply")
_ROUTES: dict[str, tuple[Any, type[EtaRequest], Any]] = {
    "apply": (_apply, ApplyRequest, _SOLUTION),
    "gradient": (_apply, GradientRequest, reply_of(Gradient, "GradientReply")),
    "evolve": (_evolve, EvolveRequest, _SOLUTION),
    "effective": (_effective, EffectiveRequest, reply_of(Effective, "EffectiveReply")),
    "operator": (_operator, OperatorRequest, CompressedReply | reply_of(Dense, "DenseReply")),
}


def _work(answer: Callable[..., StreamingResponse], request: type[EtaRequest], job: Job) -> Any:
    keys = request.check(job.parse())
    return answer(job, job.model(keys.model), keys)


def solving_routes(service: Service) -> APIRouter:
    """The routes, bound to one service. Each is described by its request."""
    router = APIRouter(tags=["solve"])
    for name, (answer, request, reply) in _ROUTES.items():
        described = documented(reply, request, NPY if name == "operator" else None)
        if name == "operator":
            described["openapi_extra"]["parameters"] = [VERSIONS_PARAMETER]
        endpoint = service.endpoint(functools.partial(_work, answer, request))
        router.post(f"/{name}", name=name, **described)(endpoint)
    return router
