"""The multigrid cycle: an approximate inverse of L, at a cost in proportion to the nodes.

`run_cycle` is the whole algorithm. The solver records the passes that it asks for, and a compiled
`Program` then plays them back.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from ..._support.arrays import Array
from .coarsening import Halving
from .elimination import Factors
from .graph import Graph, converted
from .levels import Adjust, Transfer, coarser
from .program import Program, Script
from .sweeps import graph_record, transfer_record

Vector = TypeVar("Vector")
FINEST, MAIN, BETWEEN = range(3)
_SHRINKING = 3
"""A level is visited twice only if it is this many times smaller than the last that was."""
_SMOOTHER_STEPS = 32
"""A power of two."""


class Passes(Protocol[Vector]):
    """What a cycle does to vectors. L is the matrix of a level, and level 0 is the finest."""

    def relax(self, level: int, b: Vector, x: Vector | None, weight: Any) -> Vector:
        """A Jacobi step, ``x + weight (b - L x) / diagonal``. None stands for an x of 0."""

    def restrict(self, level: int, b: Vector, x: Vector) -> Vector:
        """The residual ``b - L x``, gathered onto the next level."""

    def correct(self, level: int, x: Vector, coarse: Vector) -> Vector:
        """x, plus a vector that is interpolated from the next level."""

    def two_steps(self, level: int, b: Vector, precondition: Callable[[Vector], Vector]) -> Vector:
        """Two steps of conjugate gradients towards ``L⁻¹ b``."""

    def eliminate(self, level: int, b: Vector) -> Vector:
        """``L⁻¹ b`` exactly, on the coarsest level."""


def run_cycle(
    passes: Passes[Vector], smoothing: Sequence[Any], twice: Sequence[int], level: int, b: Vector
) -> Vector:
    """About ``L⁻¹ b``: smooth, correct on the next level, and smooth again.

    ``smoothing`` holds the Jacobi weights of each level but the coarsest. The levels in ``twice``
    take two steps of CG, which makes it the K-cycle. With none it is the V-cycle.
    """
    if level == len(smoothing):
        return passes.eliminate(level, b)
    x = passes.relax(level, b, None, smoothing[level][0])
    for weight in smoothing[level][1:]:
        x = passes.relax(level, b, x, weight)
    rest = passes.restrict(level, b, x)
    below = functools.partial(run_cycle, passes, smoothing, twice, level + 1)
    coarse = passes.two_steps(level + 1, rest, below) if level + 1 in twice else below(rest)
    x = passes.correct(level, x, coarse)
    for weight in reversed(smoothing[level]):
        x = passes.relax(level, b, x, weight)
    return x


@dataclass(frozen=True)
class Tuning:
    """What a network may change in the cycle. The defaults are the formula.

    Attributes
    ----------
    smoothing
        For each of `level_kinds`, the weights of the Jacobi steps before the coarse correction.
        They are repeated in reverse after it. ``Π (1 - weight λ)`` must stay within ±1 for λ up
        to 2, which keeps the cycle positive.
    adjust, adjust_from
        Corrects the coarse links of every halving from that one on, and always those of the last.
        The packed cycle that CG uses has only the last corrected, since more saves no steps.
    """

    smoothing: tuple[tuple[float, ...], ...] = ((0.56, 1.39), (0.56, 1.39), (0.8,))
    adjust: Adjust | None = None
    adjust_from: int = 0


def level_kinds(halvings: Sequence[Halving]) -> list[int]:
    """A level is `MAIN` if it halves an axis again, and so begins a new round of the axes."""
    halved: set[int] = set()
    kinds = []
    for halving in halvings:
        kinds.append(FINEST if not halved else MAIN if halving.axis in halved else BETWEEN)
        halved = halved | {halving.axis} if kinds[-1] == BETWEEN else {halving.axis}
    return kinds


def visited_twice(size: int, halvings: Sequence[Halving]) -> tuple[int, ...]:
    """The levels on which the K-cycle takes two steps of CG, for a finest graph of this size.

    The last two need none, since the exact solve is so close below them.
    """
    levels = []
    for level, kind in enumerate(level_kinds(halvings)[:-2]):
        if kind == MAIN and _SHRINKING * halvings[level - 1].size <= size:
            levels.append(level)
            size = halvings[level - 1].size
    return tuple(levels)


class Cycle:
    """The levels of one graph. Threads may share it; each takes its own `preconditioner`."""

    def __init__(self, graph: Graph, halvings: Iterable[Halving], tuning: Tuning) -> None:
        self.graphs, self.halvings = [graph], list(halvings)
        self.transfers: list[Transfer] = []
        self._inverses: list[Array] = []
        records = []
        for level, halving in enumerate(self.halvings):
            is_adjusted = halving.is_last or (level >= tuning.adjust_from and not graph.is_packed)
            coarse, transfer = coarser(graph, halving, tuning.adjust if is_adjusted else None)
            inverse = converted(graph.inverse_diagonal(), graph.links.dtype)
            records.append(graph_record(graph, inverse) + transfer_record(halving.layout, transfer))
            self.graphs.append(graph := coarse)
            self.transfers.append(transfer)
            self._inverses.append(inverse)
        self.smoothing = tuple(tuning.smoothing[kind] for kind in level_kinds(self.halvings))
        self.factors = Factors(graph)
        self._records = [*records, [graph.size]]

    @property
    def nbytes(self) -> int:
        """The memory that it holds, apart from the finest graph."""
        parts: list[Any] = [*self.graphs[1:], *self.transfers, *self._inverses, self.factors]
        return sum(part.nbytes for part in parts)

    def preconditioner(self, linear: bool = False, share: bool = True) -> Program:
        """The K-cycle, or the V-cycle, which is linear, symmetric and positive.

        Each has memory of its own. It runs on one core, whatever ``share`` says.
        """
        twice = () if linear else visited_twice(self.graphs[0].size, self.halvings)
        script = _cycle_script(self.smoothing, twice)
        return Program(script, self.graphs, self._records, self.factors, keep=self)


@functools.lru_cache(maxsize=256)
def _cycle_script(smoothing: tuple[tuple[float, ...], ...], twice: tuple[int, ...]) -> Script:
    return Script(lambda passes, b: run_cycle(passes, smoothing, twice, 0, b))


def smoother(graph: Graph, factors: Factors) -> Program:
    """Jacobi steps alone, which need no coarse levels. Any ``factors`` will do."""
    inverse = converted(graph.inverse_diagonal(), graph.links.dtype)
    records = [graph_record(graph, inverse)]
    return Program(_smoothing_script(), [graph], records, factors, keep=(graph, inverse))


@functools.cache
def _smoothing_script() -> Script:
    """Chebyshev's weights for λ from 0.003 to 2, in an order that keeps rounding from growing."""
    order = [0]
    while len(order) < _SMOOTHER_STEPS:
        order = [j for k in order for j in (k, 2 * len(order) - 1 - k)]
    weights = 1 / (1.0015 + 0.9985 * np.cos(np.pi * (np.array(order) + 0.5) / len(order)))

    def smooth(passes: Script, b: int) -> int:
        x = passes.relax(0, b, None, weights[0])
        for weight in weights[1:]:
            x = passes.relax(0, b, x, weight)
        return x

    return Script(smooth)
