"""The ways to solve on one graph. Each yields ever better answers, with bounds on their errors."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import TypeAlias

import numpy as np

from ..._support.arrays import Array
from .bound import Bound
from .comparison import BorrowedBound
from .cycle import Tuning, smoother
from .descent import Descent, ListedSources, Preconditioner
from .proof import EPSILON, ROUNDING, AnyBound, Estimate, from_energy, norm, prove, stiffness
from .setup import Precision, Setup

_MOST_STEPS, _PATIENCE, _MOST_ROUNDS = 400, 30, 12
_CheckStep: TypeAlias = tuple[Preconditioner, AnyBound]
StoppingTest: TypeAlias = Callable[[Estimate], bool]
"""Is shown a cheap guess at each step, and says whether a bound as good as that would do."""


class Solver(Setup):
    """Conjugate gradients and elimination on one graph. Threads may share it."""

    def iterate(
        self,
        b: Array | ListedSources,
        u: Array,
        tuning: Tuning,
        watch: StoppingTest,
        share: bool = False,
        dtype: Precision | None = None,
        keep_guess: bool = False,
        borrowed: BorrowedBound | None = None,
    ) -> Iterator[Estimate]:
        """CG with the K-cycle, from u and in place.

        With ``keep_guess``, the first few steps serve to bound the error of u as it came. The
        first two use the ``borrowed`` bound, so that this graph's own may never be built.
        It runs on one core, whatever ``share`` says.
        """
        rounded = self._rounded(dtype := self._storage(dtype))
        program = cache(lambda: self.cycle(tuning, dtype).preconditioner())
        if not keep_guess:
            self.cycle(tuning, dtype)  # now, so that its scratch is freed before CG takes memory
        descent = Descent(self.graph, rounded, b, u)

        def precondition(r: Array, z: Array) -> None:
            program()(r, z)

        def checks() -> Iterator[_CheckStep]:
            # A network's error is mostly rough, so smoothing often shows it without a cycle.
            first = borrowed or self._bound(dtype)
            smooth = smoother(rounded, first.factors)
            yield from [(smooth, first)] * 2
            for step in [smooth] * bool(borrowed) + [precondition] * 2:
                yield step, self._bound(dtype)

        if keep_guess:
            yield from self._check_guess(descent, checks(), watch)
        bound, best, waited = self._bound(dtype), math.inf, 0
        ratio = 3.0 if len(self.graph.shape) == 2 else 6.0  # a guess at the bound over the error
        while descent.steps < _MOST_STEPS and waited < _PATIENCE:
            if descent.steps or not descent.residual:
                energy, softness = ratio * descent.expected, bound.softness
                error = softness * energy
                rough = Estimate(u, descent.size, error, energy, False, descent.steps, softness)
                if watch(rough) or descent.change <= 1e3 * EPSILON * descent.energy:
                    estimate, is_at_floor = prove(self, descent, bound, descent.steps)
                    yield estimate
                    if is_at_floor or not descent.expected:
                        return
                    ratio = estimate.energy / descent.expected
            descent.advance(precondition)
            if not math.isfinite(descent.residual + descent.change):
                u[:] = 0.0
                yield Estimate(u, 0.0, math.inf, math.inf, True, descent.steps)
                return
            best, waited = (descent.change, 0) if descent.change < best / 3 else (best, waited + 1)
        yield prove(self, descent, bound, descent.steps)[0]

    def _check_guess(
        self, descent: Descent, steps: Iterable[_CheckStep], watch: StoppingTest
    ) -> Iterator[Estimate]:
        """The error of a guess is at most its distance from a later iterate, plus that one's."""
        guess, moved = descent.u.copy(), 0.0
        self.parts.centre(guess)
        size = norm(guess)
        for precondition, bound in steps:
            descent.advance(precondition)
            later, moved = prove(self, descent, bound, 0)[0], moved + descent.change
            apart = Estimate(guess, size, norm(descent.u - guess), moved, False, 0)
            if not watch(apart):
                return
            error, energy = apart.error + later.error, 1.01 * moved + later.energy
            yield Estimate(guess, size, error, energy, True, 0, later.softness)

    def assess(self, b: Array, u: Array) -> Estimate:
        """The bound for any u, as it is."""
        rounded, padded = self._rounded(self._storage(None)), self.graph.vector()
        padded[:] = u
        return prove(self, Descent(self.graph, rounded, b, padded), self._bound(), 0)[0]

    def check(self, b: Array, u: Array, watch: StoppingTest) -> Iterator[Estimate]:
        """Bounds on the error of a guess u on a small graph, after a few Jacobi steps on a copy."""
        inverse, bound = self.graph.inverse_diagonal(), self._whole

        def jacobi(r: Array, z: Array) -> None:
            np.multiply(r, inverse, out=z)

        descent = Descent(self.graph, self.graph, b, u)
        yield prove(self, descent, bound, 0)[0]
        yield from self._check_guess(descent, [(jacobi, bound)] * 3, watch)

    def eliminate(self, b: Array, u: Array, watch: StoppingTest) -> Iterator[Estimate]:
        """The direct solve, with `_polish`."""
        bound, graph = self._whole, self.graph

        def correct(r: Array) -> Estimate:
            z = bound.factors.solve(r)
            left = graph.exact_residual(r, z)
            energy = bound.energy(left) + 2 * EPSILON * bound.gain * (norm(r) + norm(left))
            return from_energy(self, z, energy, bound, 0)

        u[:] = 0.0
        return self._polish(b, u, correct, bound, watch)

    def polish(
        self,
        b: Array,
        u: Array,
        tuning: Tuning,
        watch: StoppingTest,
        dtype: Precision | None = None,
    ) -> Iterator[Estimate]:
        """`_polish`, with `iterate` to find each correction to three digits."""
        bound = self._bound(dtype)

        def correct(r: Array) -> Estimate | None:
            def is_close(z: Estimate) -> bool:
                watch(replace(z, u=u, error=math.inf, energy=math.inf))
                return z.error <= 1e-3 * z.size

            last = None
            for last in self.iterate(r, self.graph.vector(), tuning, is_close, dtype=dtype):
                if is_close(last):
                    return last
            if last and last.error < 0.5 * last.size and math.isclose(last.size, norm(last.u)):
                return last
            return None

        return self._polish(b, u, correct, bound, watch)

    def _with_exact_level(self, b: Array, u: Array, z: Estimate) -> Estimate:
        """The correction z, with the constant that makes what drains equal what the sources give.

        With hardly any ground, rounding is magnified into that constant. Choosing it so can only
        lower the energy of the error.
        """
        ground = self.graph.ground
        if self.parts.labels is not None or not 0 < ground.sum() < 1e-3 * self.strongest:
            return z
        moved = z.u + math.fsum(np.concatenate([b, -ground * (u + z.u)])) / ground.sum()
        return replace(z, u=moved, size=norm(moved))

    def _polish(
        self,
        b: Array,
        u: Array,
        correct: Callable[[Array], Estimate | None],
        bound: Bound,
        watch: StoppingTest,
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
            if turn or u.any():
                self.parts.balance(r)
            if (found := correct(r)) is None:
                return
            z = self._with_exact_level(b, u, found)
            u += z.u
            steps += z.steps
            given = ROUNDING * (math.sqrt(abs(np.einsum("i,i", u, b))) + sources)
            estimate = from_energy(self, u, z.energy + given, bound, steps)
            yield estimate
            watch(estimate)
            if (turn and z.size <= 4 * EPSILON * estimate.size) or (turn > 2 and z.size > last / 2):
                break
            last = z.size
        energy = 2 * math.sqrt(abs(np.einsum("i,i", z.u, r)))
        energy += 2 * EPSILON * stiffness(self) * estimate.size
        error = 2 * z.size + 4 * EPSILON * estimate.size
        yield Estimate(u, estimate.size, error, energy, False, steps)
