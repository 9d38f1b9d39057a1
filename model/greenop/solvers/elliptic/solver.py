"""The ways to solve on one graph. Each yields ever better answers, with bounds on their errors."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from queue import SimpleQueue
from typing import Any, TypeAlias

import numpy as np

from ..._support.arrays import Array, positive_range
from ..._support.lazy import lazy
from ..._support.threads import Task, core_count
from .bound import Bound
from .coarsening import Halving
from .comparison import BorrowedBound, least_ratio
from .cycle import Cycle, Tuning, smoother
from .descent import Descent, Preconditioner
from .graph import Graph
from .parts import Parts

Precision: TypeAlias = np.dtype[Any]
AnyBound: TypeAlias = Bound | BorrowedBound
EPSILON = 2.0**-53
_ROUNDING = 20 * EPSILON
"""The relative error of a conductance or a source as computed, with that of a sum of flows."""
_SINGLE_RANGE = 1e-11, 1e11
"""Conductances in this range are coarsened in float32."""
_CHEAP_WORK, _CHEAP_BAND, _LARGEST_BAND = 6e6, 8, 140_000_000
_SIDE_BY_SIDE = range(50_000, 5_000_000)
"""The sizes at which the bound and the cycle are built at once. It takes twice the scratch."""
_MOST_STEPS, _PATIENCE, _MOST_ROUNDS = 400, 30, 12


@dataclass(frozen=True)
class Estimate:
    """An answer u, and how far it is from the exact one.

    Attributes
    ----------
    size : float
        ``||u||_2``.
    error, energy : float
        ``||u - exact||_2`` and ``||u - exact||_L``, at most.
    proved : bool
        Whether those two are proved bounds.
    steps : int
        The steps of CG that made u. It is 0 for the first guess, and for a direct solve.
    """

    u: Array
    size: float
    error: float
    energy: float
    proved: bool
    steps: int


Watch: TypeAlias = Callable[[Estimate], bool]
"""Is shown a cheap guess at each step, and says whether a bound as good as that would do."""


def norm(x: Array) -> float:
    """The 2-norm of a vector, without waking BLAS's threads."""
    return math.sqrt(np.einsum("i,i", x, x))


def _coarsest_size(graph: Graph) -> int:
    """The size at which the factors cost about as much as one sweep of the fine graph.

    Each halving loosens the bound, so it pays to stop early.
    """
    axes, work = len(graph.shape), graph.size * (6 if len(graph.listed[2]) else 24)
    return max(1, min(graph.size // 8, int(max(work, 45_000) ** (axes / (3 * axes - 2)))))


class Solver:
    """What is kept for one graph: its coarsening, its cycles and its factors.
    Threads may share it.
    """

    def __init__(self, graph: Graph, parts: Parts, coarsest: int | None = None) -> None:
        """Coarsening stops at ``coarsest`` nodes, by default where elimination becomes cheap."""
        self.graph, self.parts = graph, parts
        self._coarsest = coarsest or _coarsest_size(graph)
        self._graphs: dict[Precision, Graph] = {np.dtype(np.float64): graph}
        self._bounds: dict[Precision, Bound] = {}
        self._cycles: dict[tuple[Tuning, Precision], Cycle] = {}
        ranges = positive_range(graph.links[:-1]), positive_range(graph.listed[2])
        self._weakest, self._strongest = min(x[0] for x in ranges), max(x[1] for x in ranges)
        self._noise = EPSILON * math.sqrt(4 * len(graph.shape) * self._strongest + self._grounds[1])
        """The energy norm of the rounding of u, over ``||u||_2``."""
        self._band = graph.cells // max(graph.shape) * (2 if len(graph.listed[2]) else 1)

    @lazy
    def _grounds(self) -> tuple[float, float]:
        return positive_range(self.graph.ground)[:2]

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
        (least, most), (weakest_ground, strongest_ground) = _SINGLE_RANGE, self._grounds
        fits = least <= self._weakest and max(self._strongest, strongest_ground) <= most
        # Where there is only one part, its faintest ground can be left out, but not all of it.
        is_held = self.parts.labels is None and strongest_ground >= 1e3 * least
        return np.dtype(np.float32 if fits and (is_held or weakest_ground >= least) else np.float64)

    def _rounded(self, dtype: Precision | None) -> Graph:
        dtype = self.precision if dtype is None else np.dtype(dtype)
        if dtype not in self._graphs:
            self._graphs.setdefault(dtype, self.graph.rounded(dtype, _SINGLE_RANGE[0]))
        return self._graphs[dtype]

    def levels(
        self, dtype: Precision | None = None, wanted: Tuning | None = None
    ) -> tuple[Graph, Bound]:
        """The graph in a precision, and its coarsening. ``wanted`` names a cycle that is next."""
        graph = self._rounded(dtype)
        if graph.dtype not in self._bounds:
            if wanted and core_count() > 1 and graph.size in _SIDE_BY_SIDE:
                self._build_side_by_side(graph, wanted)
            else:
                self._bounds[graph.dtype] = Bound(graph, self.parts.all_float, self._coarsest)
        return graph, self._bounds[graph.dtype]

    def borrow(self, other: "Solver") -> BorrowedBound | None:
        """The other's bound, if it holds here. Each graph must be one connected part."""
        whole = self.parts.labels is None and other.parts.labels is None
        if not whole or self.parts.all_float != other.parts.all_float:
            return None
        ratio = least_ratio(self.graph, other.graph)
        return BorrowedBound(other.levels()[1], ratio) if 0 < ratio < math.inf else None

    def _build_side_by_side(self, graph: Graph, tuning: Tuning) -> None:
        """A spare core builds the cycle from the halvings as they are planned."""
        planned: SimpleQueue[Halving | None] = SimpleQueue()

        def build() -> Cycle | None:
            # After a failure `cycle` builds it again, and raises on the caller's thread.
            with suppress(Exception):
                return Cycle(graph, iter(planned.get, None), tuning)
            return None

        task = Task(build)
        try:
            bound = Bound(graph, self.parts.all_float, self._coarsest, planned=planned.put)
        finally:
            planned.put(None)
        if cycle := task.result():
            self._cycles[tuning, graph.dtype] = cycle
        self._bounds[graph.dtype] = bound

    def cycle(self, tuning: Tuning, dtype: Precision | None = None) -> Cycle:
        """The cycle for a tuning."""
        graph, bound = self.levels(dtype, tuning)
        if (tuning, graph.dtype) not in self._cycles:
            self._cycles[tuning, graph.dtype] = Cycle(graph, bound.halvings, tuning)
        return self._cycles[tuning, graph.dtype]

    @lazy
    def _whole(self) -> Bound:
        """The bound with no coarsening, whose factors are those of the whole graph."""
        return Bound(self.graph, self.parts.all_float, self.graph.size)

    def _estimate(
        self, u: Array, energy: float, bound: AnyBound, steps: int, size: float | None = None
    ) -> Estimate:
        """From the energy norm of the error, before u's floating means are removed."""
        before = norm(u) if size is None else size
        size = before
        if self.parts.floating_count:
            self.parts.centre(u)
            size = norm(u)
        error = self.parts.obliqueness * bound.softness * energy + 4 * EPSILON * before
        return Estimate(u, size, error, energy + 2 * self._noise * before, True, steps)

    def _proved(
        self, descent: Descent, bound: AnyBound, steps: int, share: bool
    ) -> tuple[Estimate, bool]:
        """The bound for where CG stands, and whether rounding is most of it."""
        routed = descent.unit * bound.energy(descent.r, share)
        # Each node's sum of flows is rounded. The energy bounds the flows, if only roughly.
        for_each_flow = _ROUNDING * bound.gain * math.sqrt(4 * len(self.graph.shape))
        flows = math.sqrt(self._strongest) * descent.energy
        if for_each_flow * flows > routed / 4:
            flows = self.graph.flow_norm(descent.u)
        rounding = 2 * _ROUNDING * descent.energy + for_each_flow * flows
        stored = bound.gain * float(np.finfo(descent.r.dtype).eps) * 2 * descent.residual
        estimate = self._estimate(descent.u, routed + stored + rounding, bound, steps, descent.size)
        return estimate, routed < rounding

    def iterate(
        self,
        b: Array,
        u: Array,
        tuning: Tuning,
        watch: Watch,
        share: bool,
        dtype: Precision | None = None,
        keep_guess: bool = False,
        borrowed: BorrowedBound | None = None,
    ) -> Iterator[Estimate]:
        """CG with the K-cycle, from u and in place.

        With ``keep_guess``, the first few steps serve to bound the error of u as it came. The
        first two use the ``borrowed`` bound, so that this graph's own may never be built.
        """
        rounded = self._rounded(dtype) if keep_guess else self.levels(dtype, tuning)[0]
        descent = Descent(self.graph, rounded, b, u, share)
        program = cache(lambda: self.cycle(tuning, dtype).preconditioner(share=share))

        def precondition(r: Array, z: Array) -> None:
            program()(r, z)

        def checks() -> Iterator[tuple[Preconditioner, AnyBound]]:
            # A network's error is mostly rough, so smoothing often shows it without a cycle.
            first = borrowed or self.levels(dtype)[1]
            smooth = smoother(rounded, first.factors, share)
            yield from [(smooth, first)] * 2
            for step in [smooth] * bool(borrowed) + [precondition] * 2:
                yield step, self.levels(dtype)[1]

        if keep_guess:
            yield from self._check_guess(descent, checks(), watch, share)
        bound, ratio, best, waited = self.levels(dtype)[1], 3.0, math.inf, 0
        while descent.steps < _MOST_STEPS and waited < _PATIENCE:
            if descent.steps or not descent.residual:
                guess = ratio * descent.expected
                rough = Estimate(
                    u, descent.size, bound.softness * guess, guess, False, descent.steps
                )
                if watch(rough) or descent.change < 1e3 * EPSILON * descent.energy:
                    estimate, is_at_floor = self._proved(descent, bound, descent.steps, share)
                    yield estimate
                    if is_at_floor or not descent.expected:
                        return
                    ratio = estimate.energy / descent.expected
            descent.advance(precondition)
            if not math.isfinite(descent.residual + descent.change):
                u[:] = 0.0
                return
            best, waited = (descent.change, 0) if descent.change < best / 3 else (best, waited + 1)

    def _check_guess(
        self,
        descent: Descent,
        steps: Iterable[tuple[Preconditioner, AnyBound]],
        watch: Watch,
        share: bool,
    ) -> Iterator[Estimate]:
        """The error of a guess is at most its distance from a later iterate, plus that one's."""
        guess, moved = descent.u.copy(), 0.0
        self.parts.centre(guess)
        size = norm(guess)
        for precondition, bound in steps:
            descent.advance(precondition)
            later, moved = self._proved(descent, bound, 0, share)[0], moved + descent.change
            apart = Estimate(guess, size, norm(descent.u - guess), moved, False, 0)
            if not watch(apart):
                return
            yield Estimate(
                guess, size, apart.error + later.error, 1.01 * moved + later.energy, True, 0
            )

    def assess(self, b: Array, u: Array) -> Estimate:
        """The bound for any u, as it is."""
        (rounded, bound), padded = self.levels(), self.graph.vector()
        padded[:] = u
        return self._proved(Descent(self.graph, rounded, b, padded, True), bound, 0, True)[0]

    def check(self, b: Array, u: Array, watch: Watch) -> Iterator[Estimate]:
        """Bounds on the error of a guess u on a small graph, after a few Jacobi steps on a copy."""
        inverse, bound = self._inverse_diagonal, self._whole

        def jacobi(r: Array, z: Array) -> None:
            np.multiply(r, inverse, out=z)

        descent = Descent(self.graph, self.graph, b, u, False)
        yield self._proved(descent, bound, 0, False)[0]
        yield from self._check_guess(descent, [(jacobi, bound)] * 3, watch, False)

    @lazy
    def _inverse_diagonal(self) -> Array:
        return self.graph.inverse_diagonal()

    def eliminate(self, b: Array, u: Array, watch: Watch) -> Iterator[Estimate]:
        """The direct solve, with `_polish`."""
        bound, graph = self._whole, self.graph

        def correct(r: Array) -> Estimate:
            z = bound.factors.solve(r)
            left = graph.exact_residual(r, z)
            energy = bound.energy(left) + 2 * EPSILON * bound.gain * (norm(r) + norm(left))
            return self._estimate(z, energy, bound, 0)

        u[:] = 0.0
        return self._polish(b, u, correct, bound, watch)

    def polish(
        self, b: Array, u: Array, tuning: Tuning, watch: Watch, dtype: Precision | None = None
    ) -> Iterator[Estimate]:
        """`_polish`, with `iterate` to find each correction to three digits."""
        bound = self.levels(dtype)[1]

        def correct(r: Array) -> Estimate | None:
            def is_close(z: Estimate) -> bool:
                watch(replace(z, u=u, error=math.inf, energy=math.inf))
                return z.error <= 1e-3 * z.size

            last = None
            for last in self.iterate(r, self.graph.vector(), tuning, is_close, True, dtype):
                if is_close(last):
                    return last
            return (
                last
                if last is not None
                and last.error < 0.5 * last.size
                and math.isclose(last.size, norm(last.u))
                else None
            )

        return self._polish(b, u, correct, bound, watch)

    def _with_exact_level(self, b: Array, u: Array, z: Estimate) -> Estimate:
        """The correction z, with the constant that makes what drains equal what the sources give.

        With hardly any ground, rounding is magnified into that constant. Choosing it so can only
        lower the energy of the error.
        """
        ground = self.graph.ground
        if self.parts.labels is not None or not 0 < ground.sum() < 1e-3 * self._strongest:
            return z
        drained = np.einsum("i,i", ground, u) + np.einsum("i,i", ground, z.u)
        moved = z.u + (math.fsum(b) - drained) / ground.sum()
        return replace(z, u=moved, size=norm(moved))

    def _polish(
        self,
        b: Array,
        u: Array,
        correct: Callable[[Array], Estimate | None],
        bound: Bound,
        watch: Watch,
    ) -> Iterator[Estimate]:
        """Iterative refinement, with residuals that are summed in twice the precision.

        What is left is the rounding of the equations' own numbers. Where its worst case keeps the
        bound too high, the last answer comes without that term, as an estimate.
        """
        softest = 1 / bound.gain**2 if bound.gain else 1.0
        sources = math.sqrt(2 * float(np.einsum("i,i", b, b / (self.graph.ground + softest))))
        last, steps = math.inf, 0
        for turn in range(_MOST_ROUNDS):
            r = self.graph.exact_residual(b, u)
            if turn:
                self.parts.balance(r)
            if (found := correct(r)) is None:
                return
            z = self._with_exact_level(b, u, found)
            u += z.u
            steps += z.steps
            given = _ROUNDING * (math.sqrt(abs(np.einsum("i,i", u, b))) + sources)
            estimate = self._estimate(u, z.energy + given, bound, steps)
            yield estimate
            watch(estimate)
            if (turn and z.size <= 4 * EPSILON * estimate.size) or (turn > 2 and z.size > last / 2):
                break
            last = z.size
        energy = 2 * math.sqrt(abs(np.einsum("i,i", z.u, r))) + 2 * self._noise * estimate.size
        error = 2 * z.size + 4 * EPSILON * estimate.size
        yield Estimate(u, estimate.size, error, energy, False, steps)
