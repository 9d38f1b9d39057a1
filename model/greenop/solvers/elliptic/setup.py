"""What is built once for a graph and then kept: its coarsening, its cycles and its factors."""

import math
from typing import Any, TypeAlias

import numpy as np

from ..._supervision import need_memory
from ..._support.lazy import lazy
from ..._support.memory import keep_freed_memory
from ..._support.pointers import PACKED
from .bound import Bound
from .comparison import BorrowedBound, least_ratio
from .cycle import Cycle, Tuning
from .graph import Graph
from .parts import Parts

Precision: TypeAlias = np.dtype[Any]
_SINGLE_RANGE = 1e-11, 1e11
"""Conductances in this range are coarsened in float32."""
_SINGLE_CONTRAST = 1e11
"""Past this, rounding u to float32 inside a good conductor outweighs all flow in a poor one."""
_VALUES_IN_A_CYCLE = 18
"""For each cell: about the values of a cycle's levels, with the scratch that builds them."""
_CHEAP_WORK, _CHEAP_BAND, _LARGEST_BAND = 6e6, 8, 140_000_000


def _coarsest_size(graph: Graph) -> int:
    """The size at which the factors cost about as much as one sweep of the fine graph.

    Each halving loosens the bound, so it pays to stop early.
    """
    axes = len(graph.shape)
    work = graph.size * (6 if len(graph.listed[2]) or axes == 2 else 24)
    return max(1, min(graph.size // 8, int(max(work, 45_000) ** (axes / (3 * axes - 2)))))


class Setup:
    """Each part is built on first use, and threads may share them.

    ``strongest`` is the greatest conductance of a link. ``grounds`` holds the weakest ground that
    is not 0, and the strongest.
    """

    def __init__(self, graph: Graph, parts: Parts, coarsest: int | None = None) -> None:
        """Coarsening stops at ``coarsest`` nodes, by default where elimination becomes cheap."""
        self.graph, self.parts = graph, parts
        keep_freed_memory()
        self._coarsest = coarsest or _coarsest_size(graph)
        self._graphs: dict[Precision, Graph] = {np.dtype(np.float64): graph}
        self._bounds: dict[Precision, Bound] = {}
        self._cycles: dict[tuple[Tuning, Precision], Cycle] = {}
        (self._weakest, self.strongest), self.grounds = graph.ranges
        self._band = graph.cells // max(graph.shape) * (2 if len(graph.listed[2]) else 1)

    @property
    def nbytes(self) -> int:
        """The memory that it holds so far."""
        built: list[Any] = [*self._graphs.values(), *self._bounds.values(), *self._cycles.values()]
        return self.parts.nbytes + sum(x.nbytes for x in [*built, vars(self).get("_whole")] if x)

    @property
    def is_small(self) -> bool:
        """Whether elimination is quicker than the cycle."""
        return self._band <= _CHEAP_BAND or self.graph.size * self._band**2 <= _CHEAP_WORK

    @property
    def can_eliminate(self) -> bool:
        """Whether the factors would fit in memory."""
        return self.graph.size * self._band <= _LARGEST_BAND

    @lazy
    def precision(self) -> Precision:
        """float32, unless the conductances span too many decades for it."""
        (least, most), (weakest_ground, strongest_ground) = _SINGLE_RANGE, self.grounds
        fits = least <= self._weakest and max(self.strongest, strongest_ground) <= most
        fits = fits and self.strongest <= _SINGLE_CONTRAST * self._weakest
        # Where there is only one part, its faintest ground can be left out, but not all of it.
        is_held = self.parts.labels is None and strongest_ground >= 1e3 * least
        return np.dtype(np.float32 if fits and (is_held or weakest_ground >= least) else np.float64)

    def _storage(self, dtype: Precision | None) -> Precision:
        """The bound and CG's cycle pack their links, wherever they compute in float32."""
        dtype = self.precision if dtype is None else np.dtype(dtype)
        return PACKED if dtype == np.float32 else dtype

    def _rounded(self, dtype: Precision | None) -> Graph:
        dtype = self.precision if dtype is None else np.dtype(dtype)
        if dtype not in self._graphs:
            self._graphs.setdefault(dtype, self.graph.rounded(dtype, _SINGLE_RANGE[0]))
        return self._graphs[dtype]

    def _bound(self, dtype: Precision | None = None) -> Bound:
        if (dtype := self._storage(dtype)) not in self._bounds:
            self._bounds[dtype] = Bound(self._rounded(dtype), self.parts.all_float, self._coarsest)
        return self._bounds[dtype]

    def levels(
        self, dtype: Precision | None = None, wanted: Tuning | None = None
    ) -> tuple[Graph, Bound]:
        """The graph in a precision, and its coarsening. ``wanted`` has no effect."""
        return self._rounded(dtype), self._bound(dtype)

    def borrow(self, other: "Setup") -> BorrowedBound | None:
        """The other's bound, if it holds here. Each graph must be one connected part."""
        whole = self.parts.labels is None and other.parts.labels is None
        if not whole or self.parts.all_float != other.parts.all_float:
            return None
        ratio = least_ratio(self.graph, other.graph)
        return BorrowedBound(other._bound(), ratio) if 0 < ratio < math.inf else None

    def cycle(self, tuning: Tuning, dtype: Precision | None = None) -> Cycle:
        """The cycle for a tuning."""
        dtype = self.precision if dtype is None else np.dtype(dtype)
        if (tuning, dtype) not in self._cycles:
            if dtype != PACKED:
                need_memory(_VALUES_IN_A_CYCLE * dtype.itemsize * self.graph.size)
            graph, bound = self.levels(dtype)
            self._cycles[tuning, dtype] = Cycle(graph, bound.halvings, tuning)
        return self._cycles[tuning, dtype]

    @lazy
    def _whole(self) -> Bound:
        """The bound with no coarsening, whose factors are those of the whole graph."""
        return Bound(self.graph, self.parts.all_float, self.graph.size)
