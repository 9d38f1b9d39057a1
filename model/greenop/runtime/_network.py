"""From eta to a linear map, for either architecture."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import fft

from .._architecture import Architecture, cell_places, nearest_cells
from .._arrays import Array, LinearMap, Shape, each
from .._cpu import on_all, one_blas_thread, spans
from .._neighbours import ENDS, Ends
from ..problems._lattice import free_space_spectrum
from ._coarse import Coarse, factor_coarse
from ._folder import APPLY, ENCODER, ModelFolder
from ._levels import Filters, Level, cycle
from ._session import Graph

_PARALLEL_VALUES = 30_000
_CHUNK_VALUES = 1 << 16
"""The most values of f taken at once. ``apply.onnx`` needs many times their memory."""


def in_chunks(work: LinearMap, f: Array) -> Array:
    """``work`` on a stack, over all cores, and a few fields at a time to stay in cache."""
    step = max(1, _CHUNK_VALUES // f[0].size)
    if len(f) == 1 or f.size < _PARALLEL_VALUES:
        return work(f)
    out = np.empty(f.shape)

    def run(span: range) -> None:
        for first in span[::step]:
            part = slice(first, min(first + step, span.stop))
            out[part] = work(f[part])

    on_all(run, spans(len(f), _PARALLEL_VALUES // f[0].size))
    return out


class LearnedMap:
    """One pass of the network for one eta, in cell units.

    Attributes
    ----------
    nbytes : int
        The size of C_eta.
    """

    def __init__(
        self,
        core: Callable[[Array], Array],
        shape: Shape,
        padded: Shape,
        *,
        spread: bool,
        zero_mean: bool,
        nbytes: int,
        describe: Callable[[], tuple[dict[str, Any], dict[str, Array]]],
    ) -> None:
        self._core, self._shape, self._padded = core, shape, padded
        self._zero_mean, self._describe, self.nbytes = zero_mean, describe, nbytes
        self._places = [cell_places(n, m, spread) for n, m in zip(shape, padded, strict=True)]

    def __call__(self, f: Array) -> Array:
        """u in float64 for a stack of sources of order 1. It may hold NaN."""
        return in_chunks(self.chunk, f)

    def chunk(self, f: Array) -> Array:
        """The same on this thread."""
        with np.errstate(all="ignore"):
            # A large mean goes before the rounding to float32, or it would take the rest along.
            sources = self._centred(f.copy()).astype(np.float32)
            return self._centred(self.single(sources)).astype(np.float64)

    def single(self, f: Array) -> Array:
        """The same for contiguous float32, on this thread, with no means removed."""
        if self._shape == self._padded:
            return self._core(f)
        cells: Any = (slice(None), *np.ix_(*self._places))
        padded = np.zeros((len(f), *self._padded), dtype=np.float32)
        padded[cells] = f
        return np.ascontiguousarray(self._core(padded)[cells])

    def _centred(self, x: Array) -> Array:
        if self._zero_mean:
            x -= each(np.einsum("ij->i", x.reshape(len(x), -1)) / x[0].size, x)
        return x

    def describe(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The ``form`` and ``arrays`` of a compressed operator."""
        form, arrays = self._describe()
        form |= {"padded": list(self._padded), "zero_mean": self._zero_mean}
        places = {f"places{k}": p.astype(np.float64) for k, p in enumerate(self._places)}
        return form, arrays | places


class Runner:
    """A model folder's network on one device.

    The encoder always runs in ONNX Runtime. On the CPU the adapted form is applied by compiled
    kernels, unless ``portable`` asks for ``apply.onnx``, which CUDA always uses.
    """

    def __init__(self, folder: ModelFolder, device: str, portable: bool = False) -> None:
        self.architecture: Architecture = folder.manifest.architecture
        self.arrays = folder.arrays()
        encoder = folder.read(ENCODER)
        # On a small grid, waking a second thread for each layer costs more than it saves.
        self._encoder = self._large_encoder = Graph(encoder, device, threads=1)
        if device == "cpu" and self.architecture.is_local:
            self._large_encoder = Graph(encoder, device)
        adapted, graph = self.architecture.kind == "adapted", folder.read(APPLY)
        self._graph = Graph(graph, device) if portable or device != "cpu" or not adapted else None
        self._levels = range(self.architecture.levels)
        self._weights = {
            f"{way}{i}": self.arrays[f"{way}{i}"] for way in ("down", "up") for i in self._levels
        }
        if adapted:
            self._filters = [
                Filters(self.arrays[f"down{i}"], self.arrays[f"up{i}"]) for i in self._levels
            ]

    def encode(self, eta: Array, boundary: tuple[str, ...] | None = None) -> LearnedMap:
        """The learned operator for eta in cell units.

        A local network takes any grid and ``boundary``. Raises `LinAlgError` if its coarse
        block cannot be factored.
        """
        architecture = self.architecture
        if boundary is None or not architecture.is_local:
            boundary = architecture.boundary
        ends = [ENDS[word] for word in boundary]
        singular = architecture.is_singular(boundary)
        with np.errstate(all="ignore"):
            code, padded = self._code(eta.astype(np.float32), ends)
            build = self._adapted if architecture.kind == "adapted" else self._paper
            core, nbytes, arrays = build(code, ends, singular)

        def describe() -> tuple[dict[str, Any], dict[str, Array]]:
            form = {
                "kind": architecture.kind,
                "levels": architecture.levels,
                "boundary": list(boundary),
            }
            return form, self._weights | arrays()

        return LearnedMap(
            core,
            eta.shape,
            padded,
            spread=architecture.periodic,
            zero_mean=singular,
            nbytes=nbytes,
            describe=describe,
        )

    def _code(self, eta: Array, ends: Ends) -> tuple[dict[str, Array], Shape]:
        """The encoder's outputs without their batch axis, and the grid that the levels halve."""
        padded, inputs = self.architecture.padded, {}
        if self.architecture.is_local:
            block = 2**self.architecture.levels
            padded = tuple(-(-n // block) * block for n in eta.shape)
            inputs["ends"] = np.array(ends, dtype=np.float32)
            if padded != eta.shape:
                eta = eta[np.ix_(*map(nearest_cells, eta.shape, padded))]
        encoder = self._large_encoder if eta.size > _PARALLEL_VALUES else self._encoder
        code = encoder.run(None, eta=np.ascontiguousarray(eta[None, None]), **inputs)
        return {name: value[0] for name, value in code.items()}, padded

    def _adapted(
        self, code: Mapping[str, Array], ends: Ends, singular: bool
    ) -> tuple[LinearMap, int, Callable[[], dict[str, Array]]]:
        architecture = self.architecture

        def make_level(i: int) -> Level:
            level = Level(
                self._filters[i], code[f"d{i}"], code[f"q{i}"], architecture.symmetric, ends
            )
            if architecture.zero_mean:
                level.normalise(ends)
            elif f"s{i}" in code:
                level.set_scale(code[f"s{i}"])
            return level

        def make_coarse() -> Coarse:
            with one_blas_thread, np.errstate(all="ignore"):
                return factor_coarse(architecture, code, self.arrays, ends, singular)

        tasks: list[Callable[[], Any]] = [lambda: list(map(make_level, self._levels)), make_coarse]
        large = code["d0"].size > _PARALLEL_VALUES * 2
        levels, coarse = on_all(lambda task: task(), tasks) if large else [task() for task in tasks]

        def level_arrays() -> dict[str, Array]:
            parts = enumerate(level.arrays() for level in levels)
            return {f"{name}{i}": array for i, part in parts for name, array in part.items()}

        def compiled(f: Array) -> Array:
            if len(f) == 1:
                return cycle(levels, f[0], coarse).reshape(f.shape)
            out = np.empty_like(f)
            for k, field in enumerate(f):
                out[k] = cycle(levels, field, coarse).reshape(field.shape)
            return out

        wavelets: LinearMap = compiled
        if self._graph is not None:
            shape = (1, *code["coarse"].shape[1:])
            wavelets = _on_graph(
                self._graph, level_arrays() | {"ends": np.array(ends)}, coarse, shape
            )
        nbytes = coarse.nbytes + sum(level.nbytes for level in levels)
        if architecture.coarse != "plane":
            return wavelets, nbytes, lambda: level_arrays() | coarse.arrays()
        spectrum = free_space_spectrum(*architecture.padded)

        def with_free_space(f: Array) -> Array:
            size = (2 * f.shape[1], 2 * f.shape[2])
            free = fft.irfft2(fft.rfft2(f, size) * spectrum, size)
            return wavelets(f) + free[:, : f.shape[1], : f.shape[2]]

        return (
            with_free_space,
            nbytes,
            lambda: level_arrays() | coarse.arrays() | {"free_space": spectrum},
        )

    def _paper(
        self, code: dict[str, Array], ends: Ends, singular: bool
    ) -> tuple[LinearMap, int, Callable[[], dict[str, Array]]]:
        graph = self._graph
        assert graph is not None
        resident = graph.upload({name: value[None] for name, value in code.items()})

        def core(f: Array) -> Array:
            return graph.run(resident, f=f[:, None])["u"][:, 0]

        return core, sum(value.nbytes for value in code.values()), lambda: code


def _on_graph(graph: Graph, arrays: Mapping[str, Array], coarse: Coarse, shape: Shape) -> LinearMap:
    """The adapted form by ``apply.onnx``: one run restricts f, and one finishes the answer."""
    resident = graph.upload({k: v if k == "ends" else v[None] for k, v in arrays.items()})

    def core(f: Array) -> Array:
        nothing = np.zeros((len(f), *shape), dtype=np.float32)
        restricted = graph.run(resident, f=f[:, None], coarse_u=nothing)["coarse_f"]
        solved = coarse(restricted.reshape(len(f), -1)).reshape(nothing.shape)
        return graph.run(resident, f=f[:, None], coarse_u=solved)["u"][:, 0]

    return core
