"""The ways to solve on one graph. Each yields ever better answers, with bounds on their errors."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import TypeAlias

import numpy as np

from ..._support.arrays import Array
from ..._support.lazy import lazy
from .bound import Bound
from .comparison import BorrowedBound
from .cycle import Tuning, smoother
from .descent import Descent, Preconditioner
from .proof import EPSILON, ROUNDING, AnyBound, Estimate, from_energy, norm, prove, stiffness
from .setup import Precision, Setup

_MOST_STEPS, _PATIENCE, _MOST_ROUNDS = 400, 30, 12
Watch: TypeAlias = Callable[[Estimate], bool]
"""Is shown a cheap guess at each step, and says whether a bound as good as that would do."""


class Solver(Setup):
    """Conjugate gradients and elimination on one graph. Threads may share it."""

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
                guess, softness = ratio * descent.expected, bound.softness
                rough = Estimate(
                    u, descent.size, softness * guess, guess, False, descent.steps, softness
                )
                if watch(rough) or descent.change <= 1e3 * EPSILON * descent.energy:
                    estimate, is_at_floor = prove(self, descent, bound, descent.steps, share)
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
        yield prove(self, descent, bound, descent.steps, share)[0]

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
            later, moved = prove(self, descent, bound, 0, share)[0], moved + descent.change
            apart = Estimate(guess, size, norm(descent.u - guess), moved, False, 0)
            if not watch(apart):
                return
            error, energy = apart.error + later.error, 1.01 * moved + later.energy
            yield Estimate(guess, size, error, energy, True, 0, later.softness)

    def assess(self, b: Array, u: Array) -> Estimate:
        """The bound for any u, as it is."""
        (rounded, bound), padded = self.levels(), self.graph.vector()
        padded[:] = u
        return prove(self, Descent(self.graph, rounded, b, padded, True), bound, 0, True)[0]

    def check(self, b: Array, u: Array, watch: Watch) -> Iterator[Estimate]:
        """Bounds on the error of a guess u on a small graph, after a few Jacobi steps on a copy."""
        inverse, bound = self._inverse_diagonal, self._whole

        def jacobi(r: Array, z: Array) -> None:
            np.multiply(r, inverse, out=z)

        descent = Descent(self.graph, self.graph, b, u, False)
        yield prove(self, descent, bound, 0, False)[0]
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
            return from_energy(self, z, energy, bound, 0)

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
        energy = (
            2 * math.sqrt(abs(np.einsum("i,i", z.u, r)))
            + 2 * EPSILON * stiffness(self) * estimate.size
        )
        error = 2 * z.size + 4 * EPSILON * estimate.size
        yield Estimate(u, estimate.size, error, energy, False, steps)
