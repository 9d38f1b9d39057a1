"""From a checkpoint to a model folder that serves without torch."""

import hashlib
import io
import re
import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.numpy import save
from torch import Tensor, nn

import greenop
from greenop import InvalidValue
from greenop.nn import ElementNetwork, GraphNetwork
from greenop.runtime import (
    APPLY,
    ARRAYS,
    ENCODER,
    MANIFEST,
    NAME_PATTERN,
    RESTRICT,
    WEIGHTS,
    Familiar,
    Manifest,
    ModelFolder,
)
from greenop.solvers.elliptic import FEATURES
from greenop.toolkit import Array, checked_runner, quote

from ._checkpoint import Checkpoint

_OPSET = 18
Tensors = dict[str, Tensor]


def check_name(name: str) -> None:
    """Refuse a name that would not do in a URL or as a folder."""
    if not re.fullmatch(NAME_PATTERN, name):
        raise InvalidValue(
            f"{quote(name)} cannot name a model. Use up to 64 letters, digits, dots, dashes and "
            "underscores, starting with a letter or digit.",
            "name",
        )


class _Positional(nn.Module):
    """A function of named tensors, in the positional form that the exporter traces."""

    def __init__(
        self, network: nn.Module, function: Callable[[Tensors], Tensors], names: list[str]
    ):
        super().__init__()
        self.network, self.function, self.names = network, function, names

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.function(dict(zip(self.names, tensors, strict=True))).values())


def _graph(
    network: nn.Module,
    function: Callable[[Tensors], Tensors],
    inputs: Tensors,
    free: Callable[[str, Tensor], Iterable[int]],
) -> bytes:
    """Trace ``function``. ``free`` gives the axes of an input or output whose lengths may vary."""
    outputs, buffer = function(inputs), io.BytesIO()
    axes = {
        name: {axis: f"{name}_{axis}" for axis in free(name, tensor)}
        for name, tensor in (inputs | outputs).items()
    }
    with warnings.catch_warnings():
        # The tracing exporter is many times faster than its successor, and says that it is old.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            _Positional(network, function, list(inputs)),
            tuple(inputs.values()),
            buffer,  # type: ignore[arg-type]
            input_names=list(inputs),
            output_names=list(outputs),
            dynamic_axes=axes,
            opset_version=_OPSET,
            dynamo=False,
        )
    return buffer.getvalue()


def _reference_inputs(checkpoint: Checkpoint) -> tuple[Array, Array]:
    """eta in the network's units, and two sources."""
    architecture, name = checkpoint.recipe._wavelets, checkpoint.recipe.problem
    f = np.random.default_rng(0).standard_normal((2, *architecture.shape))
    if name is None:
        return architecture.standardise(checkpoint.arrays["samples.eta"][0]), f
    problem = greenop.get_problem(name)
    eta, _ = problem.sample(0, shape=architecture.shape)
    return eta * problem.units(eta, problem.grid(eta.shape))[0], f


def _contiguous(tensors: Mapping[str, Tensor]) -> dict[str, Array]:
    return {name: tensor.detach().contiguous().numpy() for name, tensor in tensors.items()}


@torch.no_grad()
def _graph_form_files(network: GraphNetwork) -> dict[str, bytes]:
    """Its reference case is the factors of some links. The cycle is not in ONNX."""
    features = torch.rand(FEATURES, 300, generator=torch.Generator().manual_seed(0))
    reference = {"reference.eta": features, "reference.u": network.encode(features)}
    return {
        ENCODER: _graph(
            network,
            lambda x: {"factors": network.encode(x["features"])},
            {"features": features},
            lambda *_: [1],
        ),
        ARRAYS: save(_contiguous(network.constants() | reference)),
        WEIGHTS: save(_contiguous(network.state_dict())),
    }


@torch.no_grad()
def _element_form_files(network: ElementNetwork, kept: dict[str, Array]) -> dict[str, bytes]:
    """Its graphs take one eta and any number of sources. See `ElementForm.reproduce`."""
    design, generator = network.architecture, torch.Generator().manual_seed(0)
    eta, f, u = (
        torch.randn(1, *lead, len(channels), *design.shape, generator=generator)
        for lead, channels in (((), design.eta), ((2,), design.f), ((2,), design.u))
    )
    seen = network.seen(eta, f, u)
    code = network.encode(seen)
    answer = network.sweep(code, lambda v: v * code["stencil"].abs().sum((2, 3)), f)
    reference = {"reference.eta": seen[0, :-1], "reference.f": f[0], "reference.u": answer[0]}
    files = {
        ENCODER: _graph(network, lambda x: network.encode(x["eta"]), {"eta": seen}, lambda *_: [])
    }

    def sources(name: str, _: Tensor) -> list[int]:
        return [] if name in code else [1]

    passed = {name: code[f"own_{name}"][:, None] for name in design.own_sources}
    if design.f:
        files[RESTRICT] = _graph(network, network.restrict, code | {"f": f}, sources)
        passed = network.restrict(code | {"f": f})
    filters = {name: x for level in network.levels for name, x in level.constants().items()}
    return files | {
        APPLY: _graph(network, lambda x: {"u": network.prolong(x)}, code | passed, sources),
        ARRAYS: save(_contiguous(filters | reference) | kept),
        WEIGHTS: save(_contiguous(network.state_dict())),
    }


def _files(checkpoint: Checkpoint) -> dict[str, bytes]:
    network = checkpoint.network.cpu().eval()
    if isinstance(network, GraphNetwork):
        return _graph_form_files(network)
    if isinstance(network, ElementNetwork):
        return _element_form_files(network, checkpoint.arrays)
    eta, f = (torch.from_numpy(x).float()[None] for x in _reference_inputs(checkpoint))
    with torch.no_grad():
        reference = {
            "reference.eta": eta[0],
            "reference.f": f[0],
            "reference.u": network(eta, f)[0],
        }
        sources = torch.ones(2, 1, *network.architecture.padded)
        fields = network.encoder_input(eta)
        inputs = network.graph_inputs(network.encode(fields, network.ends()), sources)
        pair = {"eta": torch.cat([fields, fields])}
        if network.architecture.is_local:
            pair["ends"] = inputs["ends"]

        def encode(named: Tensors) -> Tensors:
            return network.encode(named["eta"], named.get("ends", network.ends()))

        def free(batched: set[str], name: str, tensor: Tensor) -> list[int]:
            grid = range(2, tensor.dim()) if network.architecture.is_resizable else ()
            return [0] * (name in batched) + [*grid]

        stacked = {"f", "coarse_f", "coarse_u", "u"}
        return {
            ENCODER: _graph(network, encode, pair, partial(free, {"eta", *encode(pair)})),
            APPLY: _graph(network, network.graph, inputs, partial(free, stacked)),
            ARRAYS: save(_contiguous(network.constants() | reference) | checkpoint.arrays),
            WEIGHTS: save(_contiguous(network.state_dict())),
        }


def training_record(checkpoint: Checkpoint) -> dict[str, Any]:
    """How a network was trained, for its manifest. ``start`` is the record of an earlier stage."""
    data = {
        k: v for k, v in checkpoint.data.items() if k not in ("ranges", "familiar", "path", "start")
    }
    record = {
        "optimiser": "SOAP",
        "schedule": asdict(checkpoint.recipe.schedule),
        "data": data,
        "spent": {key: round(value, 6) for key, value in asdict(checkpoint.progress).items()},
    }
    return record | {key: checkpoint.data[key] for key in checkpoint.data.keys() & {"start"}}


def export(
    checkpoint: str | Path | Checkpoint, out: str | Path, *, name: str | None = None
) -> Path:
    """Write a servable model to ``out/NAME``, and return that folder.

    The ONNX graphs and the compiled kernels must both reproduce torch on a reference case before
    anything there is replaced.
    """
    if not isinstance(checkpoint, Checkpoint):
        checkpoint = Checkpoint.load(checkpoint)
    name = name or checkpoint.name
    check_name(name)
    files, ranges = _files(checkpoint), checkpoint.data.get("ranges")
    familiar = checkpoint.data.get("familiar") or (ranges and {"ranges": ranges})
    manifest = Manifest(
        name=name,
        problem=checkpoint.recipe.problem,
        architecture=checkpoint.recipe.architecture,
        parameters=sum(p.numel() for p in checkpoint.network.parameters()),
        training=training_record(checkpoint),
        errors=checkpoint.errors,
        familiar=Familiar(**familiar) if familiar else None,
        sha256={key: hashlib.sha256(content).hexdigest() for key, content in files.items()},
    )
    folder = Path(out) / name
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".export-", dir=folder) as staging:
        for key, content in files.items():
            Path(staging, key).write_bytes(content)
        manifest.save(Path(staging))
        for portable in (False, True):
            checked_runner(ModelFolder(Path(staging)), "cpu", portable)
        for key in (*files, MANIFEST):
            Path(staging, key).replace(folder / key)
    return folder
