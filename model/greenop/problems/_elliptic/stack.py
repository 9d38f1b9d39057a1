"""One pass of a wavelet network on a whole stack, checked for the price of a few solves.

For a Gaussian field g, the number ``g·(u - û)`` is normal, and its variance is ``||u - û||²``. G is
symmetric, so ``g·u = z·f`` with ``z = G g``, whatever the source f (Smetana, Zahm and Patera).
"""

import math
from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from greenop_client import Solution

from ..._errors import NotCovered
from ..._supervision import need_memory
from ..._support.arrays import Array, binary_scales, checksum, norms, per_field, relative_bound
from ..._support.threads import one_blas_thread
from .._learned import LearnedOperator
from .._work import Request, Work
from .load import mean_warnings

Solve = Callable[[Array, Request], Solution]
_PROBES, _SAFETY, _CHANCE = 16, 5.0, 2e-9
"""With this many fields, the root mean square is this many times too small with this chance."""
_SEED = 0x6772_6565_6E6F_7021
"""With eta, it seeds a generator that is greenop's own, so that no caller's f is made of the g."""


class Probes:
    """The fields g of one eta and, once they are solved for, their answers z."""

    def __init__(self, eta: Array) -> None:
        need_memory(8 * _PROBES * 5 * eta.size)
        rng = np.random.default_rng([_SEED, checksum(eta) % 2**64])
        self.fields = rng.standard_normal((_PROBES, *eta.shape))
        self.nbytes = 2 * self.fields.nbytes
        self._solved: Solution | None = None

    def solved(self, solve: Solve, request: Request) -> Solution:
        """The answers, so accurately that their own error is a small part of the check."""
        tol, known = request.tol / 100 / math.sqrt(self.fields[0].size), self._solved
        if known is None or not (known.error_estimate or 0.0) <= tol:
            quiet = Request(request.statement, "classical", tol, deadline=request.deadline)
            known = self._solved = solve(self.fields, quiet)
        return known


class StackWork(Work[Solution]):
    """For sources with no given values. Those whose pass is not good enough go on to ``solve``.

    ``floats`` says that no wall holds a value, so that the mean of f is removed.
    """

    def __init__(
        self,
        operator: LearnedOperator,
        probes: Callable[[], Probes],
        solve: Solve,
        floats: bool,
        f: Array,
        request: Request,
    ) -> None:
        super().__init__(request)
        self._operator, self._probes, self._solve, self._f = operator, probes, solve, f
        self._chance = 0.0
        self.warnings += mean_warnings(f) if floats else []

    def one_pass(self) -> None:
        self._u = self._operator.apply(self._f)

    def routes(self) -> Generator[float, None, None]:
        try:
            self.one_pass()
            errors = self._errors()
        except NotCovered:  # the network has no finite answer
            self._u, errors = np.empty(self._f.shape), np.full(len(self._f), np.inf)
        missed = ~(errors <= self.request.tol)
        self._chance = _CHANCE * np.count_nonzero(~missed)
        if missed.any():
            rest = self._solve(self._f[missed], replace(self.request, is_stack=True))
            self._u[missed], errors[missed] = rest.u, rest.error_estimate
            self.method, self.iterations = rest.method, rest.iterations
            self.proved = rest.proved and (self.proved or bool(missed.all()))
            self.warnings += [text for text in rest.warnings if " removed" not in text]
        yield float(errors.max())

    def _errors(self) -> Array:
        """For each source, a bound on the error of the pass over the variation of u."""
        probes = self._probes()
        answers = probes.solved(self._solve, self.request)
        self.proved, error = answers.proved, answers.error_estimate or 0.0
        g, z = (x.reshape(_PROBES, -1) for x in (probes.fields, answers.u))
        z_unit = float(binary_scales(z).max())
        z = z / z_unit
        z_misses, errors = error / (1 - error) * norms(z), np.empty(len(self._f))
        step = max(1, 100_000 // g.shape[1])
        with one_blas_thread:
            for part in (slice(k, k + step) for k in range(0, len(errors), step)):
                f, u = (x[part].reshape(-1, g.shape[1]) for x in (self._f, self._u))
                units = per_field(1 / binary_scales(f), f)
                f, u = f * units, u * (units / z_unit)
                apart = np.abs(f @ z.T - u @ g.T) + norms(f)[:, None] * z_misses
                u -= u.mean(axis=1, keepdims=True)
                errors[part] = relative_bound(_SAFETY * norms(apart) / math.sqrt(_PROBES), norms(u))
        return errors

    def result(self, error: float | None) -> Solution:
        return replace(self.solution(error, self._u), chance_of_miss=self._chance or None)
