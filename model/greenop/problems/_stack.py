"""One pass of a network on a whole stack, checked for the price of a few solves.

For a Gaussian field g, the number ``g·(u - û)`` is normal, and its variance is ``||u - û||²``. G is
symmetric, so ``g·u = z·f`` with ``z = G g``, whatever the source f (Smetana, Zahm and Patera).
"""

import math
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from greenop_client import Solution

from .._checks import check_deadline
from .._errors import NotCovered
from .._supervision import need_memory
from .._support.arrays import (
    Array,
    LinearMap,
    binary_scales,
    checksum,
    dots,
    norms,
    relative_bound,
    relative_errors,
)
from .._support.threads import on_all, one_blas_thread
from ._learned import LearnedOperator
from ._work import METHOD_ORDER, Request, Work

Solve = Callable[[Array, Request], Solution]
_PROBES, _SAFETY, _CHANCE = 16, 5.0, 2e-9
"""With this many fields, the root mean square is this many times too small with this chance."""
_SEED = 0x6772_6565_6E6F_7021
"""With eta, it seeds a generator that is greenop's own, so that no caller's f is made of the g."""
_TRIAL_SOURCES, _PART_VALUES = 3, 1 << 16
_LEAST_SQUARE = 1e-250
"""A sum of squares below this may have lost terms to underflow."""


class Probes:
    """The fields g of one eta and, once they are solved for, their answers z.

    ``about_mean`` says that errors are relative to the variation of u, and not to u itself.
    """

    def __init__(self, eta: Array, about_mean: bool) -> None:
        need_memory(8 * _PROBES * 5 * eta.size)
        rng = np.random.default_rng([_SEED, checksum(eta) % 2**64])
        self._fields, self._about_mean = rng.standard_normal((_PROBES, *eta.shape)), about_mean
        self.nbytes = 2 * self._fields.nbytes
        self.answers: Solution | None = None

    def prepare(self, solve: Solve, request: Request) -> Solution:
        """Solve for z so accurately that its own error is a small part of the check."""
        tol, known = request.tol / 100 / math.sqrt(self._fields[0].size), self.answers
        if known is None or not (known.error_estimate or 0.0) <= tol:
            quiet = Request(request.statement, "classical", tol, deadline=request.deadline)
            known = solve(self._fields, quiet)
            unit = binary_scales(known.u[:1])
            self.answers, self._length = known, unit * norms(known.u / unit)
        return known

    def errors(self, answers: Solution, f: Array, u: Array) -> Array:
        """For each source, a bound on the relative error of u. It is infinite where the squares
        of these units leave the range of float64.
        """
        g, z, f, u = (x.reshape(len(x), -1) for x in (self._fields, answers.u, f, u))
        error, f_squares = answers.error_estimate or 0.0, dots(f, f)
        z_miss = error / (1 - error) * self._length
        apart = np.abs(f @ z.T - u @ g.T) + np.sqrt(f_squares)[:, None] * z_miss
        squares = dots(u, u)
        if self._about_mean:
            squares = squares * (1 - 1e-12) - np.einsum("ij->i", u) ** 2 / u.shape[1]
        errors = relative_bound(_SAFETY * norms(apart) / math.sqrt(_PROBES), np.sqrt(squares))
        is_in_range = np.minimum(squares, f_squares) > _LEAST_SQUARE
        return np.where(is_in_range, errors, np.inf)


class StackWork(Work[Solution]):
    """For sources with no given values. Those whose pass is not good enough go on to ``solve``."""

    def __init__(
        self,
        operator: LearnedOperator,
        probes: Callable[[], Probes],
        solve: Solve,
        f: Array,
        request: Request,
    ) -> None:
        super().__init__(request)
        self._operator, self._probes, self._solve, self._f = operator, probes, solve, f
        self._chance = 0.0

    def one_pass(self) -> None:
        self._u = self._operator.apply(self._f)

    def _is_promising(self) -> bool:
        """Whether the pass is well within tol on most of a few sources, which are solved to see."""
        request, few = self.request, self._f[:: -(-len(self._f) // _TRIAL_SOURCES)]
        quiet = Request(request.statement, "auto", request.tol / 20, deadline=request.deadline)
        with suppress(NotCovered):
            errors = relative_errors(self._operator.apply(few), self._solve(few, quiet).u)
            return bool(np.median(errors) <= request.tol / (1.5 * _SAFETY))
        return False

    def _pass(self) -> LinearMap:
        """The pass is linear. So for more sources than cells, it is quicker to find its matrix."""
        shape, cells = self._f.shape[1:], self._f[0].size
        if len(self._f) < 2 * cells:
            return self._operator.apply
        matrix = self._operator.apply(np.eye(cells).reshape(-1, *shape)).reshape(cells, cells)
        return lambda f: (f.reshape(-1, cells) @ matrix).reshape(f.shape)

    def _checked_pass(self) -> Array:
        """Set u to the pass, and return the bound on each source's error."""
        f, probes, request = self._f, self._probes(), self.request
        answers = probes.prepare(self._solve, request)
        self._u, errors = np.zeros(f.shape), np.full(len(f), np.inf)
        step, one_pass = max(1, _PART_VALUES // f[0].size), self._pass()

        def check(first: int) -> None:
            """A part of the stack is checked while it is still in the processor's cache."""
            check_deadline(request.deadline)
            part = slice(first, first + step)
            with suppress(NotCovered), np.errstate(all="ignore"):
                u = self._u[part] = one_pass(f[part])
                errors[part] = probes.errors(answers, f[part], u)
            request.report(first / len(f))

        with one_blas_thread:
            on_all(check, range(0, len(f), step))
        self.proved = answers.proved
        for k in np.flatnonzero(errors == np.inf):
            errors[k] = np.inf if f[k].any() else 0.0  # a source of 0 has the exact answer 0
        return errors

    def routes(self) -> Generator[float, None, None]:
        f, request = self._f, replace(self.request, is_stack=True)
        if self._is_promising():
            errors = self._checked_pass()
        else:
            self._u, errors, self.proved = np.empty(f.shape), np.full(len(f), np.inf), True
        missed = np.flatnonzero(~(errors <= request.tol))
        self._chance = _CHANCE * (len(f) - len(missed))
        # A source on its own gets a closer check of its pass, which a few are worth.
        for group in missed[:, None] if len(missed) <= len(f) / 50 else [missed]:
            rest = self._solve(f if len(group) == len(f) else f[group], request)
            self._u[group], errors[group] = rest.u, rest.error_estimate
            self.method = max(self.method, rest.method, key=METHOD_ORDER.index)
            self.iterations = max(self.iterations, rest.iterations)
            self.proved = self.proved and rest.proved
            self.warnings += [text for text in rest.warnings if " removed" not in text]
        yield float(errors.max())

    def result(self, error: float | None) -> Solution:
        return replace(self.solution(error, self._u), chance_of_miss=float(self._chance) or None)
