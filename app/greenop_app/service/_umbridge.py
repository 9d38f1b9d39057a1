"""The UM-Bridge 1.0 protocol: flat inputs [eta, f] and outputs [u, ...]."""

import importlib.util
import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter
from pydantic import BeforeValidator, ConfigDict, Field, PositiveInt
from starlette.responses import StreamingResponse

from greenop import GreenopError, InvalidValue, Model
from greenop.problems import KEYS
from greenop.toolkit import Array, Shape
from greenop_client.toolkit import Report

from ..json_arrays import decode
from ._job import Job, Service, parts_of, report_headers
from ._schemas import Outputs, ProblemKeys, Strict

_FIELD_KEYS = {name for name, key in KEYS.items() if key.parse}
_Listed = BeforeValidator(lambda value: value if isinstance(value, list | None) else [value])
"""MATLAB writes a list of one as its entry."""


def _unboxed(value: Any, depth: int = 4) -> Any:
    """R writes each number and word as a list of one."""
    if depth and isinstance(value, dict):
        return {key: _unboxed(part, depth - 1) for key, part in value.items()}
    if isinstance(value, list) and len(value) == 1 and not isinstance(value[0], list | dict):
        return value[0]
    if depth and isinstance(value, list) and len(value) <= 3:  # one entry for each axis
        return [_unboxed(entry, 0) for entry in value]
    return value


class Config(ProblemKeys):
    """``config``: the grid, which is the model's own by default, and the options of a solve."""

    shape: Annotated[
        Annotated[list[PositiveInt], Field(min_length=1, max_length=3)] | None, _Listed
    ] = None
    outputs: Annotated[Outputs, _Listed] = None


class Call(Strict):
    """Any request of the protocol. Its clients may add keys of their own."""

    model_config = ConfigDict(extra="ignore")

    name: str
    # R and MATLAB write an empty object as [].
    config: Annotated[dict[str, Any] | None, BeforeValidator(lambda x: {} if x == [] else x)] = None
    input: Any = None
    sens: Any = None
    in_wrt: int | None = Field(None, alias="inWrt")
    out_wrt: int | None = Field(None, alias="outWrt")


@dataclass(frozen=True)
class _Flat:
    """How eta, f or u is one flat list: its parts in turn, each real and then any imaginary."""

    parts: list[dict[str, Any]]
    shape: Shape

    def _sizes(self) -> list[int]:
        cells = math.prod(self.shape)
        return [(1 if part["number"] else cells) * (1 + part["complex"]) for part in self.parts]

    @property
    def size(self) -> int:
        return sum(self._sizes())

    def read(self, value: Any, name: str) -> Any:
        is_whole = isinstance(value, list) and len(value) == self.size
        if not is_whole or (array := decode(value, name)).ndim != 1:
            raise InvalidValue(
                f"{name} must be a flat list of {self.size} numbers, for the shape "
                f"{list(self.shape)}. For another grid, give its shape in config."
            )
        fields, pieces = {}, np.split(array, np.cumsum(self._sizes())[:-1])
        for part, piece in zip(self.parts, pieces, strict=True):
            halves = piece.reshape(-1, *(() if part["number"] else self.shape))
            fields[part["name"]] = halves[0] + 1j * halves[1] if part["complex"] else halves[0]
        return fields.get(None, fields)

    def write(self, value: Any) -> Array:
        pieces = []
        for part in self.parts:
            field = np.ravel(value if part["name"] is None else value[part["name"]])
            pieces += [field.real, field.imag] if part["complex"] else [field.real]
        return np.concatenate(pieces)


class _Exchange:
    """One request, with its model and its grid. ``inputs`` lacks what the model does not take."""

    def __init__(self, job: Job) -> None:
        self.job, self.call = job, Call.check(job.parse())
        self.model = job.model(self.call.name)
        self.config, self.call.config = Config.check(_unboxed(self.call.config or {})), None
        self.shape = tuple(self.config.shape or self.model.shape)
        self.model.check_shape(self.shape)
        parts = parts_of(self.model)
        self.inputs = {name: _Flat(parts[name], self.shape) for name in ("eta", "f") if parts[name]}
        self.u = _Flat(parts["u"], self.shape)

    def options(self, stacks: int) -> dict[str, Any]:
        """The model's keyword arguments. A field in ``config`` may be flat, as the inputs are."""
        shape = self.shape
        options = self.job.options(self.model, self.config, shape, stacks * self.u.size)
        if len(shape) == 3 and isinstance(walls := options.get("boundary"), dict):
            faces = {str(axis): shape[:axis] + shape[axis + 1 :] for axis in range(3)}
            options["boundary"] = {k: _shaped(v, faces.get(k[:1], ())) for k, v in walls.items()}
        return options | {k: _shaped(options[k], shape) for k in options.keys() & _FIELD_KEYS}

    def fields(self) -> dict[str, Any]:
        given, self.call.input = self.call.input, None
        if not isinstance(given, list) or len(given) != len(self.inputs):
            raise InvalidValue(f"input must be a list of flat lists: [{', '.join(self.inputs)}].")
        return {
            name: flat.read(given[k], f"input[{k}]")
            for k, (name, flat) in enumerate(self.inputs.items())
        }

    def flow_names(self, options: dict[str, Any]) -> list[str]:
        """The order of the output ``flows``: each side that is not periodic, then fixed cells."""
        assert self.model.problem is not None
        keys = {name: options[name] for name in KEYS if name in options}
        statement = self.model.problem.state(self.shape, **keys)
        sides = [
            f"{axis}{end}"
            for axis, pair in enumerate(statement.sides)
            for end, side in zip("-+", pair, strict=True)
            if side.kind != "periodic"
        ]
        return sides + ["fixed"] * (statement.fixed is not None)

    def reply(self, result: Report, output: Any) -> StreamingResponse:
        self.job.record(result)
        return self.job.json({"output": output}, headers=report_headers(result))


def _shaped(value: Any, shape: Shape) -> Any:
    if isinstance(value, dict):
        return {key: _shaped(part, shape) for key, part in value.items()}
    if isinstance(value, list):
        return [_shaped(part, shape) for part in value]
    return value.reshape(shape) if getattr(value, "shape", None) == (math.prod(shape),) else value


def _has_gradient(model: Model) -> bool:
    return model.problem is not None or importlib.util.find_spec("torch") is not None


def _model_info(job: Job) -> StreamingResponse:
    has_gradient = _has_gradient(job.model(Call.check(job.parse()).name))
    support = {"Evaluate": True, "Gradient": has_gradient}
    return job.json({"support": support | {"ApplyJacobian": False, "ApplyHessian": False}})


def _input_sizes(job: Job) -> StreamingResponse:
    return job.json({"inputSizes": [flat.size for flat in _Exchange(job).inputs.values()]})


def _output_sizes(job: Job) -> StreamingResponse:
    asked = _Exchange(job)
    model, cells, sizes = asked.model, math.prod(asked.shape), [asked.u.size]
    for name in asked.config.outputs or ():
        if name not in model.info()["outputs"]:
            raise InvalidValue(f"{model.name} does not give {name}. Leave it out of outputs.")
        if name == "flux":
            sizes += [cells + cells // n for n in asked.shape]
        else:
            sizes.append(len(asked.flow_names(asked.options(0))))
    return job.json({"outputSizes": sizes})


def _evaluate(job: Job) -> StreamingResponse:
    asked = _Exchange(job)
    options, outputs = asked.options(1), asked.config.outputs
    result = asked.model.apply(**asked.fields(), **options, outputs=outputs, progress=False)
    output: list[Any] = [asked.u.write(result.u)]
    for name in outputs or ():
        if name == "flux":
            output += [faces.ravel() for faces in result.flux or ()]
        else:
            output.append([(result.flows or {})[side] for side in asked.flow_names(options)])
    return asked.reply(result, output)


def _gradient(job: Job) -> StreamingResponse:
    asked = _Exchange(job)
    model, call, names = asked.model, asked.call, dict(enumerate(asked.inputs))
    if not _has_gradient(model):
        needs = f"The Gradient of {model.name} needs greenop[train] on the server."
        raise GreenopError(needs, code="unsupported")
    if call.out_wrt != 0 or call.in_wrt not in names:
        choices = " or ".join(f"{k} (for {name})" for k, name in names.items())
        raise InvalidValue(f"outWrt must be 0 (for u), and inWrt {choices}.")
    options, name = asked.options(2), names[call.in_wrt]
    arrays = asked.fields() | {"weights": asked.u.read(call.sens, "sens")}
    result = model.gradient(**arrays, **options, progress=False)
    return asked.reply(result, asked.inputs[name].write(getattr(result, f"{name}_gradient")))


def _unsupported(job: Job) -> StreamingResponse:
    model = job.model(Call.check(job.parse()).name)
    raise GreenopError(f"{model.name} offers Evaluate and Gradient only.", code="unsupported")


_ROUTES = {
    "ModelInfo": _model_info,
    "InputSizes": _input_sizes,
    "OutputSizes": _output_sizes,
    "Evaluate": _evaluate,
    "Gradient": _gradient,
    "ApplyJacobian": _unsupported,
    "ApplyHessian": _unsupported,
}


def umbridge_routes(service: Service, prefix: str = "") -> APIRouter:
    """The routes, bound to one service. The protocol has its own specification."""
    router = APIRouter(prefix=prefix, include_in_schema=False)

    @router.get("/Info")
    async def info() -> dict[str, Any]:
        return {"protocolVersion": 1.0, "models": list(service.catalogue)}

    for name, work in _ROUTES.items():
        router.post(f"/{name}")(service.endpoint(work))
    return router
