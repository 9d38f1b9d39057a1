"""The routes that solve: ``/apply``, ``/gradient``, ``/evolve``, ``/effective``, ``/operator``."""

import math
from typing import Any

from fastapi import APIRouter
from starlette.responses import Response

from greenop import InvalidValue, LimitExceeded, Model
from greenop.toolkit import BLOCK_VALUES

from ._job import Job, Service, Work, grid_of, parts_of, report_headers
from ._openapi import documented
from ._schemas import (
    ApplyReply,
    ApplyRequest,
    CompressedReply,
    DenseReply,
    EffectiveReply,
    EffectiveRequest,
    EvolveReply,
    EvolveRequest,
    GradientReply,
    GradientRequest,
    OperatorRequest,
)
from ._stream import NPY, npy_stream
from ._versions import VERSIONS_PARAMETER, readable_operator


def _solve(job: Job, keys: ApplyRequest, verb: str, *stacks: str) -> Response:
    model = job.model(keys.model)
    arguments = job.arguments(model, keys, *stacks, *["start"] * (keys.start is not None))
    result = getattr(model, verb)(**arguments, outputs=keys.outputs, progress=False)
    return job.reply(result, keys.encoding)


def _apply(job: Job) -> Response:
    return _solve(job, ApplyRequest.check(job.parse()), "apply", "f")


def _gradient(job: Job) -> Response:
    return _solve(job, GradientRequest.check(job.parse()), "gradient", "f", "weights")


def _evolve(job: Job) -> Response:
    keys = EvolveRequest.check(job.parse())
    model = job.model(keys.model)
    values = len(keys.times) * math.prod(grid_of(model, keys))
    model.limits.check("stack_values", values, "values of u", "times")
    arguments = job.arguments(model, keys, "start", "f", "storage", values=values)
    result = model.evolve(**arguments, times=keys.times, outputs=keys.outputs, progress=False)
    return job.reply(result, keys.encoding)


def _effective(job: Job) -> Response:
    keys = EffectiveRequest.check(job.parse())
    model = job.model(keys.model)
    arguments = job.arguments(model, keys, values=math.prod(grid_of(model, keys)))
    result = model.effective(**arguments, axes=keys.axes, periodic=keys.periodic, progress=False)
    return job.reply(result, keys.encoding)


def _operator(job: Job) -> Response:
    keys = OperatorRequest.check(job.parse())
    model = job.model(keys.model)
    streamed = NPY in job.request.headers.get("accept", "").lower()
    if keys.format == "dense" or (streamed and "format" not in keys.model_fields_set):
        return _dense(job, model, keys, streamed)
    return _compressed(job, model, keys)


def _compressed(job: Job, model: Model, keys: OperatorRequest) -> Response:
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


def _dense(job: Job, model: Model, keys: OperatorRequest, streamed: bool) -> Response:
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


_ROUTES: dict[str, tuple[Work, Any, Any]] = {
    "apply": (_apply, ApplyRequest, ApplyReply),
    "gradient": (_gradient, GradientRequest, GradientReply),
    "evolve": (_evolve, EvolveRequest, EvolveReply),
    "effective": (_effective, EffectiveRequest, EffectiveReply),
    "operator": (_operator, OperatorRequest, CompressedReply | DenseReply),
}


def solving_routes(service: Service) -> APIRouter:
    """The routes, bound to one service. Each is described by its request."""
    router = APIRouter(tags=["solve"])
    for name, (work, request, reply) in _ROUTES.items():
        described = documented(reply, request, NPY if name == "operator" else None)
        if name == "operator":
            described["openapi_extra"]["parameters"] = [VERSIONS_PARAMETER]
        router.post(f"/{name}", name=name, **described)(service.endpoint(work))
    return router
