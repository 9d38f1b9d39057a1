"""One source's answer while it improves, and what its error is measured against."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import lean_kernel
from ...solvers.elliptic import EPSILON, VOID, BorrowedBound, Estimate, Solver, Tuning, norm
from ...solvers.elliptic.solver import StoppingTest
from .load import Load
from .rebased import RebasedLoad, parts_sums

_FORMULA = Tuning()
_ONE_PART = np.empty(0, np.int32)


@dataclass(frozen=True)
class Route:
    """One way to solve: by elimination, or by conjugate gradients with the multigrid cycle.

    Attributes
    ----------
    tuning
        The graph network's changes to the cycle, if it is used.
    precision
        That of the cycle, if not the solver's own choice.
    network, borrowed
        One pass of a wavelet network, to be checked first, and a cheap bound to try on it.
    """

    is_direct: bool
    tuning: Tuning | None = None
    precision: np.dtype[Any] | None = None
    network: Callable[[Array], Array] | None = None
    borrowed: BorrowedBound | None = None


def relative(miss: float, size: float) -> float:
    """``miss / size``. It is 0 if there is no miss, and infinite if it is undefined."""
    if miss == 0:
        return 0.0
    return miss / size if size > 0 and not math.isnan(miss) else math.inf


@lean_kernel
def _variation(u: Array, labels: Array, count: int) -> float:
    """The 2-norm of u less its mean in each part. Without labels there is one part."""
    firsts, sums, cells = np.zeros(count), np.zeros(count), np.zeros(count)
    squares, start = 0.0, 0
    while start < len(u):
        part, stop = 1, len(u)
        if len(labels):
            part, stop = labels[start], start + 1
            while stop < len(u) and labels[stop] == part:
                stop += 1
        if part != VOID:
            # Measuring from one of the part's own values keeps a large mean from cancelling.
            firsts[part] = first = firsts[part] if cells[part] else u[start]
            total, run = 0.0, u[start:stop]
            for i in range(len(run)):
                total += run[i] - first
                squares += (run[i] - first) ** 2
            sums[part] += total
            cells[part] += len(run)
        start = stop
    for part in range(count):
        squares -= sums[part] ** 2 / max(cells[part], 1.0)
    return math.sqrt(max(squares, 0.0))


class Source:
    """The answer ``u = load.base + load.step * v`` to one source. Norms are in the units of v.

    Attributes
    ----------
    error, energy : float
        Bounds on the 2-norm and the energy norm of v's error.
    moved : float
        For a shaken load, what is added to ``error`` for the rounding of the equations.
    aim : float
        The share of u's variation that ``error`` is to be within.
    most_energy : float
        What the results that are derived from u need of ``energy``.
    is_stuck : bool
        Whether the last route can do no better with this load.
    is_trusted : bool
        Whether it at least came close, so that only rounding stands in the way.
    """

    def __init__(self, load: Load, solver: Solver, aim: float, start: Array | None = None) -> None:
        self._solver, self.aim, self._start = solver, aim, start
        self.method: str | None = None
        self.steps, self.most_energy = 0, math.inf
        self._remainder: Array | None = None
        self._begin(load)

    def _begin(self, load: Load) -> None:
        self.load, self.v, self._base_size = load, self._solver.graph.vector(), load.base_size()
        self.error = self.energy = math.inf
        self.size = self.scale = self.moved = 0.0
        self.is_stuck, self.is_trusted, self._is_fresh = False, True, True
        self._base_spread = self._base_less_its_levels() if load.is_rebased else None
        if not (load.noise or load.source_noise or load.b.any()):
            self.error = self.energy = 0.0
            self.scale, self.is_stuck = self._scale(self.v), True

    def _base_less_its_levels(self) -> Array:
        load, labels = self.load, self.load.conduction.parts.labels
        if labels is None:
            return (load.base - load.base[0]) / load.step
        levels = np.zeros(len(load.conduction.parts.grounded))
        levels[labels] = load.base
        return (load.base - levels[labels]) / load.step

    def _scale(self, v: Array) -> float:
        """What the tolerance is relative to: the variation of u."""
        parts = self.load.conduction.parts
        field = v if self._base_spread is None else v + self._base_spread
        labels = _ONE_PART if parts.labels is None else parts.labels
        return _variation(field, labels, len(parts.grounded))

    def rounding(self, size: float) -> float:
        """The most that is lost in adding a v of this size to the base."""
        if not (size or self.load.is_rebased):
            return 0.0
        floats = self.load.conduction.parts.floating_count and self.load.is_rebased
        return EPSILON * ((8 if floats else 1.01) * self._base_size + 3 * size)

    def _is_enough(self, error: float, energy: float, size: float, scale: float) -> bool:
        """Where rounding alone would miss the aim, v is wanted far better than u can show."""
        rounding = self.rounding(size)
        allowed = max(self.aim * scale - rounding, 1e-6 * min(rounding, size))
        return error <= allowed and energy <= self.most_energy

    @property
    def is_done(self) -> bool:
        """Whether the answer is as good as it was asked to be."""
        return self._is_enough(self.error, self.energy, self.size, self.scale)

    def _noise(self, estimate: Estimate) -> float:
        return self.load.noise + estimate.softness * self.load.source_noise

    def improve(self, route: Route, pause: Callable[[float], None]) -> None:
        """Carry on along a route until the answer is done, or the route is.

        ``pause`` is told the error after each step.
        """
        if self.is_done or self.is_stuck:
            return

        def would_do(rough: Estimate) -> bool:
            """Whether a bound as good as this guess at it would end the route."""
            noise = self._noise(rough)
            error, energy = rough.error + rough.softness * noise, rough.energy + noise
            pause(relative(error, self.scale or rough.size + self._base_size))
            # Measuring the variation costs a pass, so first try a cheap value that is above it.
            most = rough.size + self._base_size * self.load.is_rebased
            if self._is_enough(error, energy, rough.size, most):
                self.scale = self.scale if error < self.scale / 10 else self._scale(rough.u)
                if self._is_enough(error, energy, rough.size, self.scale):
                    return True
            return rough.energy <= noise / 4

        steps, last = self.steps, None
        for method, last in self._estimates(route, would_do):
            self.method, self.steps, noise = method, steps + last.steps, self._noise(last)
            self.error, self.energy = last.error + last.softness * noise, last.energy + noise
            self.size, self.scale = last.size, self._scale(last.u)
            if self.is_done or last.energy <= noise / 4:
                break
        assert last is not None
        if last.u is not self.v:
            self.v[:] = last.u
        self.is_stuck = not self.is_done
        is_close = last.error <= 1e-3 * last.size or last.energy <= self._noise(last) / 4
        self.is_trusted = self.is_done or is_close or (route.is_direct and last.size < math.inf)
        if self._remainder is not None and self.is_trusted:
            self._measure_error(self._remainder)

    def _estimates(self, route: Route, would_do: StoppingTest) -> Iterator[tuple[str, Estimate]]:
        """The solver's ever better answers, each with the method that made it."""
        solver, b, v = self._solver, self.load.b, self.v
        has_guess = self._is_fresh and self._set_first_guess(route)
        if route.is_direct:
            if has_guess:
                yield from (("learned", x) for x in solver.check(b, v, would_do))
            yield from (("classical", x) for x in solver.eliminate(b, v, would_do) if x.proved)
            return
        tuning = route.tuning or _FORMULA
        how: dict[str, Any] = {"dtype": route.precision, "borrowed": route.borrowed}
        for x in solver.iterate(b, v, tuning, would_do, keep_guess=has_guess, **how):
            if has_guess:
                yield "refined" if x.steps else "learned", x
            else:
                yield "refined" if route.tuning and x.steps + self.steps else "classical", x

    def _set_first_guess(self, route: Route) -> bool:
        """Set v from the caller's start, a network or the level. Says if it was the network."""
        load, self._is_fresh = self.load, False
        if self._start is not None and not load.is_rebased:
            self._start_from(self._start)
        elif route.network and not load.is_rebased:
            guess = route.network(load.b.reshape(1, *load.conduction.shape)).ravel()
            if np.isfinite(guess).all():
                self.v[:] = guess
                return True
        if load.conduction.reaction is not None and not route.is_direct:
            self._level(parts_sums(load, load.b))
        return False

    def _start_from(self, start: Array) -> None:
        """A start that is further from the answer than 0 is, in energy, is passed over."""
        load, v, parts = self.load, self.v, self.load.conduction.parts
        v[:] = (start.ravel() - load.base) / load.step
        if parts.labels is not None:
            v[parts.labels == VOID] = 0.0
        parts.centre(v)
        if not np.vdot(v, load.b + self._solver.graph.exact_residual(load.b, v)) > 0:
            v[:] = 0.0

    def _level(self, supply: Array) -> None:
        """Shift v in each part, so that what drains from it equals its supply.

        No other constant leaves an error of less energy. So a time step does not depend on the
        datum, and a part that hardly drains does not magnify rounding into its level.
        """
        ground, labels = self._solver.graph.ground, self.load.conduction.parts.labels
        drains = parts_sums(self.load, ground)
        excess = supply - parts_sums(self.load, ground * self.v)
        shifts = np.divide(excess, drains, out=np.zeros(len(drains)), where=drains > 0)
        self.v += shifts[1] if labels is None else shifts[labels]

    def _measure_error(self, remainder: Array) -> None:
        """For a shaken load: how far u has moved since the last one, which is what rounding does.

        Where the solver's own bound has stopped falling, that distance stands in for it too.
        """
        assert isinstance(self.load, RebasedLoad)
        if self.is_stuck:
            self.error = self.energy = 0.0
        self._level(self.load.supply)
        self.moved = 2 * norm(self.v - remainder)
        self.size, self.scale = norm(self.v), self._scale(self.v)

    def rebase(self, shake: np.random.Generator | None) -> None:
        """Move the answer so far into the base, so that the next route adds digits to it."""
        old, v = self.load, self.v
        self._level(old.supply if isinstance(old, RebasedLoad) else parts_sums(old, old.b))
        self._begin(RebasedLoad(old, v, shake))
        self._remainder = None if shake is None else v - (self.load.base - old.base) / old.step

    def accept(self, network: Callable[[Array], Array]) -> None:
        """Take one pass, unchecked. The level of a time step is found first, as its datum is."""
        load = self.load
        if load.conduction.statement.reaction is not None:
            self._level(parts_sums(load, load.b))
        left = load.b - self._solver.graph.ground * self.v
        self.v += network(left.reshape(1, *load.conduction.shape)).ravel()
        self.method, self.error, self.energy = "learned", 0.0, 0.0

    def relative_error(self, goal: float, is_last: bool) -> tuple[float, float | None]:
        """The error over the variation of u.

        Where rounding hides that variation, or no route is left, it is over the size of u instead.
        The error over the variation then comes second, unless u is uniform.
        """
        load, miss = self.load, self.error + self.moved + self.rounding(self.size)
        error = relative(miss, self.scale)
        if error <= goal or not (load.is_rebased or is_last):
            return error, None
        size = self._base_size + self.size
        if size <= 4 * miss:  # u is 0 to within rounding, which is that of the given values
            size = load.given.peak / load.step * math.sqrt(len(self.v))
        if goal * self.scale <= 16 * EPSILON * size and miss <= 1000 * EPSILON * size:
            is_uniform = self.error == self.moved == self.scale == 0 or load.has_uniform_answer()
            return relative(miss, size), None if is_uniform else error
        if is_last:
            return relative(miss, norm(self.v + (load.base - load.given.centre) / load.step)), error
        return error, None


class Adjoint(Source):
    """The answer to the weights of a gradient. Times the cells' volumes, it is that by f."""

    def _scale(self, v: Array) -> float:
        """What the tolerance is relative to: the size of that gradient."""
        load, volumes = self.load, self.load.conduction.volumes
        field = v + load.base / load.step if load.is_rebased else v
        return norm(field) if volumes is None else norm(field * volumes) / float(volumes.max())

    def relative_error(self, goal: float, is_last: bool) -> tuple[float, float | None]:
        return relative(self.error + self.moved + self.rounding(self.size), self.scale), None
