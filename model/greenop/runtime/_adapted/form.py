"""From eta to a linear map of the adapted form."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from ..._architecture import nearest_cells
from ..._support.arrays import Array, LinearMap, Shape
from ..._support.neighbours import ENDS, Ends
from ...problems._transport.lattice import free_space_spectrum
from .._folder import APPLY, ENCODER, ModelFolder
from .._form import WaveletForm
from .._map import LearnedMap
from .._session import Graph
from .coarse import Coarse, factor_coarse
from .levels import Filters, Level, cycle


class AdaptedForm(WaveletForm):
    """On the CPU, compiled kernels apply it, over ten times as fast as ``apply.onnx`` does."""

    def __init__(
        self, folder: ModelFolder, arrays: Mapping[str, Array], device: str, portable: bool
    ) -> None:
        super().__init__(folder, arrays, device, portable)
        compiled = device == "cpu" and not portable
        encoder, graph = folder.read(ENCODER), folder.read(APPLY)
        # Waking a second thread for each small layer costs more than it saves.
        self._encoder = Graph(encoder, device, threads=1)
        self._graph = None if compiled else Graph(graph, device)
        levels = range(self.architecture.levels)
        self._filters = [Filters(arrays[f"down{i}"], arrays[f"up{i}"]) for i in levels]

    def runs(self, shape: Shape, boundary: tuple[str, ...], absorbs: bool = False) -> bool:
        architecture, walled = self.architecture, {"dirichlet", "neumann"} & set(boundary)
        if "mixed" in boundary or (walled and not architecture.walls):
            return False
        if absorbs and not architecture.absorbs:
            return False
        if architecture.is_local:
            return min(shape) >= 2 ** (architecture.levels + 1)
        if architecture.sides:
            return architecture.sides[0] <= min(shape) and max(shape) <= architecture.sides[1]
        return shape == architecture.shape

    def covers(self, shape: Shape, boundary: tuple[str, ...], absorbs: bool = False) -> bool:
        # An elliptic grid that does not halve is stretched, which changes the equation.
        stretched = self.architecture.is_local and self.architecture.padded_for(shape) != shape
        return self.runs(shape, boundary, absorbs) and not stretched

    def encode(
        self, eta: Array, boundary: tuple[str, ...] | None = None, absorption: Array | None = None
    ) -> LearnedMap:
        architecture = self.architecture
        if boundary is None or not architecture.is_local:
            boundary = architecture.boundary
        ends, padded = tuple(ENDS[word] for word in boundary), architecture.padded_for(eta.shape)
        singular = architecture.is_singular(boundary)
        with np.errstate(all="ignore"):
            code = self._code(eta.astype(np.float32), absorption, padded, ends)
            coarse = factor_coarse(architecture, code, self.arrays, ends, singular)
            levels = [self._level(i, code, ends) for i in range(architecture.levels)]
        core: LinearMap = partial(cycle, levels, coarse)
        if self._graph is not None:
            shape = (architecture.beta[-1], *code["coarse"].shape[1:])
            core = _on_graph(self._graph, _arrays(levels) | {"ends": np.array(ends)}, coarse, shape)
        extra = {"free_space": free_space_spectrum(*padded)} if architecture.adds_free_space else {}

        def describe() -> tuple[dict[str, Any], dict[str, Array]]:
            form = {"kind": "adapted", "levels": architecture.levels, "boundary": list(boundary)}
            return form, self.filters() | _arrays(levels) | coarse.arrays() | extra

        return LearnedMap(
            partial(_with_free_space, core, extra["free_space"]) if extra else core,
            eta.shape,
            padded,
            spread=architecture.periodic,
            zero_mean=singular,
            measure=lambda: coarse.nbytes + sum(level.nbytes for level in levels),
            describe=describe,
        )

    def _code(
        self, eta: Array, absorption: Array | None, padded: Shape, ends: Ends
    ) -> dict[str, Array]:
        """The encoder's outputs without their batch axis."""
        inputs = {}
        if self.architecture.is_local:
            inputs["ends"] = np.array(ends, dtype=np.float32)
            if padded != eta.shape:
                eta = eta[np.ix_(*map(nearest_cells, eta.shape, padded))]
        sees_absorption = self.architecture.sees_absorption
        fields = _in_vacuum(eta, absorption, padded) if sees_absorption else eta[None]
        code = self._encoder.run(None, eta=np.ascontiguousarray(fields[None]), **inputs)
        return {name: value[0] for name, value in code.items()}

    def _level(self, i: int, code: Mapping[str, Array], ends: Ends) -> Level:
        architecture = self.architecture
        level = Level(self._filters[i], code[f"d{i}"], code[f"q{i}"], architecture.symmetric, ends)
        if architecture.zero_mean:
            level.normalise()
        elif f"s{i}" in code:
            level.set_scale(code[f"s{i}"])
        return level


def _in_vacuum(eta: Array, absorption: Array | None, padded: Shape) -> Array:
    """eta, absorption and ones, in the middle of the padded grid."""
    fields = np.zeros((3, *padded), np.float32)
    middle = (slice((m - n) // 2, (m + n) // 2) for n, m in zip(eta.shape, padded, strict=True))
    inside = fields[:, *middle]
    inside[0], inside[1], inside[2] = eta, 0 if absorption is None else absorption, 1
    return fields


def _arrays(levels: list[Level]) -> dict[str, Array]:
    parts = enumerate(level.arrays() for level in levels)
    return {f"{name}{i}": array for i, part in parts for name, array in part.items()}


def _with_free_space(wavelets: LinearMap, spectrum: Array, f: Array) -> Array:
    size = (2 * f.shape[1], 2 * f.shape[2])
    free = fft.irfft2(fft.rfft2(f, size) * spectrum, size)
    return np.asarray(wavelets(f) + free[:, : f.shape[1], : f.shape[2]])


def _on_graph(graph: Graph, arrays: Mapping[str, Array], coarse: Coarse, shape: Shape) -> LinearMap:
    """The form by ``apply.onnx``: one run restricts f, and one finishes the answer."""
    resident = graph.upload({k: v if k == "ends" else v[None] for k, v in arrays.items()})

    def core(f: Array) -> Array:
        nothing = np.zeros((len(f), *shape), dtype=np.float32)
        restricted = graph.run(resident, f=f[:, None], coarse_u=nothing)["coarse_f"]
        solved = coarse(restricted.reshape(len(f), -1)).reshape(nothing.shape)
        return graph.run(resident, f=f[:, None], coarse_u=solved)["u"][:, 0]

    return core
