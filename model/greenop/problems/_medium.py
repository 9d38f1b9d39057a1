"""The work that is kept for one eta, whatever its family of equations."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from greenop_client import Solution

from .._errors import InvalidValue
from .._support.arrays import Array, relative_errors
from .._support.lazy import lazy
from ._base import Problem
from ._fields import SOURCE_KINDS
from ._learned import LearnedOperator, Networks
from ._stack import Probes, StackWork
from ._statement import Statement
from ._work import Request, Work

_MARGIN = 2.0
"""An operator is chosen to be this many times better than tol on the probes, if one is."""
_DOUBTFUL = 0.03
"""One pass that is further off than this on probe sources gets a warning."""
_OUT_OF_RANGE = (
    "This medium is outside the range in which one pass of the network is accurate, so it may be "
    "far off. Use method auto, which meets a tolerance."
)


class Medium(ABC):
    """Everything that depends on eta and on G's keys, but not on f. The cache holds these.

    The costly parts are built on first use, and threads may share them. ``scale`` and ``gain``
    are those of `Problem.units`.
    """

    measures_variation = False
    """Whether the error of u is relative to its variation, and not to u itself."""

    def __init__(
        self, problem: Problem, eta: Array, statement: Statement, networks: Networks
    ) -> None:
        self.problem, self.statement, self.grid = problem, statement, statement.grid
        self.eta, self.networks = eta.copy(), networks
        self._pass_error: float | None = None
        problem.check_eta(eta, self.grid)
        self.scale, self.gain = problem.units(eta, self.grid)
        peak = float(eta.max())
        if peak and not 1e-100 < self.scale * peak < 1e100:
            raise InvalidValue(
                "In units of the cell size, eta is outside 1e-100 to 1e100, where float64 can "
                "solve for it. Check the units of eta and extent.",
                "eta",
            )

    @property
    def nbytes(self) -> int:
        """The memory of its arrays, and of all that it has built so far."""
        parts = list(vars(self).values())
        return self.eta.nbytes + sum(getattr(part, "nbytes", 0) for part in parts)

    @abstractmethod
    def learned(self) -> LearnedOperator:
        """The form that the method ``learned`` uses. Raises `NotCovered` if there is none."""

    @abstractmethod
    def _work(self, f: Array, request: Request, weights: Array | None = None) -> Work[Solution]:
        """`work`, by the family's own routes."""

    def _stack_form(self, f: Array, request: Request) -> LearnedOperator | None:
        """The form that answers all of these sources at once, where that is quicker."""
        return None

    def _stack_warnings(self, f: Array) -> list[str]:
        return []

    @lazy
    def _probes(self) -> Probes:
        return Probes(self.eta, self.measures_variation)

    def work(self, f: Array, request: Request, weights: Array | None = None) -> Work[Solution]:
        """The solve for a stack of sources and, with ``weights``, for the gradients too."""
        is_plain = weights is None and not request.outputs and request.statement == self.statement
        if is_plain and (form := self._stack_form(f, request)):
            work: Work[Solution] = StackWork(form, lambda: self._probes, self._solve, f, request)
            work.warnings += self._stack_warnings(f)
        else:
            work = self._work(f, request, weights)
        if request.method == "learned" and not self._is_mild():
            if self._pass_error is None:
                probes, form = self._probe_sources(("bump",)), self.learned()
                exact = self._exact(probes, _DOUBTFUL / 4, request)
                self._pass_error = float(relative_errors(form.apply(probes), exact).max())
            work.warnings += [_OUT_OF_RANGE] * (not self._pass_error <= _DOUBTFUL)
        return work

    def _solve(self, f: Array, request: Request) -> Solution:
        return self._work(f, request).finish()

    def _is_mild(self) -> bool:
        """Whether one pass is known to suit this eta. Any other is tried on probe sources once."""
        return True

    @property
    def thickness(self) -> Array:
        """The field that says where a source has a finite answer."""
        return self.eta

    def check_source(self, f: Array, name: str) -> None:
        """Refuse a source, or a stack of them, that has no finite answer."""
        self.problem.check_source(self.thickness, f, name)

    def operators(self, tol: float, versions: Collection[int] | None) -> Iterator[LearnedOperator]:
        """The forms that might meet ``tol``, the cheapest first."""
        yield self.learned()

    def best_operator(
        self, request: Request, versions: Collection[int] | None
    ) -> tuple[LearnedOperator, float]:
        """The first form that is well within ``tol`` on probe sources, or else the best one, and
        its worst error on them.
        """
        probes = self._probe_sources(SOURCE_KINDS)
        exact, best, least = None, None, math.inf
        # The paper's networks are there to be studied, so by default they need no margin.
        is_exempt = self.networks.wavelets and not (self.networks.is_accurate or request.asked_tol)
        for operator in self.operators(request.tol, versions):
            if exact is None:
                exact = self._exact(probes, min(request.tol / 100, 1e-5), request)
            error = float(relative_errors(operator.apply(probes), exact).max())
            if best is None or error < least:
                best, least = operator, error
            if error <= request.tol / (1 if is_exempt else _MARGIN):
                break
        assert best is not None
        return best, least

    def _probe_sources(self, kinds: Sequence[str]) -> Array:
        """A source of each kind, and a point at the least eta and at the greatest."""
        rng, shape = np.random.default_rng(0), self.grid.shape
        probes = np.zeros((len(kinds) + 2, *shape))
        probes[0].flat[np.where(self.eta > 0, self.eta, np.inf).argmin()] = 1
        probes[1].flat[self.eta.argmax()] = 1
        probes[2:] = [self.problem.draw_source(rng, kind, shape) for kind in kinds]
        return probes * self.problem.source_cells(self.thickness)

    def _exact(self, probes: Array, tol: float, request: Request) -> Array:
        """Answers to measure a form against. They are never its own pass."""
        quiet = Request(self.statement, "auto", tol, deadline=request.deadline)
        result = self._solve(probes, quiet)
        if result.method == "learned":
            result = self._solve(probes, replace(quiet, method="classical"))
        return result.u
