"""The adapted form for one eta: its levels, its coarse block and any free space."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import fft

from ..._architecture import Architecture
from ..._support.arrays import Array
from ..._support.neighbours import Ends
from ..._support.threads import one_blas_thread
from ...problems._transport.lattice import free_space_spectrum
from .._session import Session
from .coarse import Coarse
from .levels import Filters, Level


class AdaptedOperator:
    """It maps float32 stacks on the padded grid: by the compiled levels, or else by ``graph``."""

    def __init__(
        self,
        architecture: Architecture,
        filters: Sequence[Filters],
        code: Mapping[str, Array],
        coarse: Coarse,
        ends: Ends,
        graph: Session | None,
    ) -> None:
        self._levels, self._coarse, self._graph = list[Level](), coarse, graph
        for i, own in enumerate(filters):
            d, q, scale = code[f"d{i}"], code[f"q{i}"], code.get(f"s{i}")
            self._levels.append(Level(own, d, q, scale, architecture.symmetric, ends))
            if architecture.zero_mean:
                self._levels[-1].normalise()
        padded = (2 * n for n in code["d0"].shape[1:])
        self._spectrum = free_space_spectrum(*padded) if architecture.adds_free_space else None
        if graph is not None:
            batched = {name: array[None] for name, array in self._level_arrays().items()}
            self._resident = graph.upload(batched | {"ends": np.array(ends)})

    @property
    def nbytes(self) -> int:
        """The size of C_eta."""
        return self._coarse.nbytes + sum(array.nbytes for array in self._level_arrays().values())

    def _level_arrays(self) -> dict[str, Array]:
        parts = enumerate(level.arrays() for level in self._levels)
        return {f"{name}{i}": array for i, part in parts for name, array in part.items()}

    def arrays(self) -> dict[str, Array]:
        """Its part of a compressed operator."""
        free = {} if self._spectrum is None else {"free_space": self._spectrum}
        return self._level_arrays() | self._coarse.arrays() | free

    def __call__(self, f: Array) -> Array:
        with one_blas_thread:
            u = self._from_level(0, f) if self._graph is None else self._on_graph(self._graph, f)
        if self._spectrum is None:
            return u
        size = (2 * f.shape[1], 2 * f.shape[2])
        free = fft.irfft2(fft.rfft2(f, size) * self._spectrum, size)
        return np.asarray(u + free[:, : f.shape[1], : f.shape[2]])

    def _from_level(self, i: int, v: Array) -> Array:
        """Down one level, through all that is coarser, and up again."""
        if i == len(self._levels):
            return self._coarse(v)
        z, restricted = self._levels[i].down(v)
        return self._levels[i].up(z, self._from_level(i + 1, restricted)).reshape(v.shape)

    def _on_graph(self, graph: Session, f: Array) -> Array:
        """One run of ``apply.onnx`` restricts f, and a second one finishes the answer."""
        nothing = np.zeros((len(f), *self._levels[-1].coarse), dtype=np.float32)
        restricted = graph.run(self._resident, f=f[:, None], coarse_u=nothing)["coarse_f"]
        solved = self._coarse(restricted.reshape(len(f), -1)).reshape(nothing.shape)
        return graph.run(self._resident, f=f[:, None], coarse_u=solved)["u"][:, 0]
