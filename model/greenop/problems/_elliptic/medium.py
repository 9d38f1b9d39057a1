"""One eta of an elliptic problem: its graph, its solver, its networks and the choice of routes."""

import functools
import math
from collections.abc import Collection, Iterator

import numpy as np

from greenop_client import Solution

from ..._errors import NotCovered
from ..._support.arrays import Array, LinearMap, Shape, positive_range
from ..._support.lazy import lazy
from ...solvers.elliptic import BorrowedBound, Solver, Tuning
from .._grid import Grid
from .._learned import LearnedOperator, Networks
from .._medium import Medium
from .._statement import Statement
from .._work import Request, Work
from .conduction import Conduction
from .equation import EllipticEquation
from .graph_operator import GraphOperator
from .load import Given, Load, least_balanced
from .source import Route
from .work import EllipticGradientWork, EllipticWork

_MOST_CONTRAST = 1e3
"""Past this, one pass of a wavelet network misses too often to be worth checking."""
_MOST_GUESSED_VALUES, _MOST_GUESSED_SOURCES = 8000, 4
"""Past these, checking each source's pass takes noticeably longer than solving without it."""
_LEAST_STACK, _STACK_MARGIN = 100, 10
"""A stack is checked at once from this many sources, if tol is this far above the usual error."""
_MILD_JUMP, _MILD_POTENTIAL = 2.5, 0.1
"""The most ratio between neighbours of a mild conductivity, and a mild potential in cell units."""
_NO_NETWORK = (
    "This model's network takes no anisotropy, reaction or fixed cells, and no eta of 0. Solve "
    "with method auto, which takes them all."
)


@functools.lru_cache(maxsize=16)
def _uniform(shape: Shape, boundary: tuple[str, ...], reaction: float) -> Solver:
    """Unit cells of conductivity 1."""
    statement = Statement.on(Grid(shape, tuple(map(float, shape)), boundary))
    conduction = Conduction(np.ones(shape), np.array(reaction) if reaction else None, statement)
    return Solver(conduction.graph, conduction.parts)


def uniform_bound(solver: Solver, grid: Grid) -> BorrowedBound | None:
    """The bound of a uniform medium, if one is weaker throughout. Each axis must have one word.

    The reaction is rounded down to a power of two, so that many eta share each bound.
    """
    least = float(solver.graph.ground.min())
    reaction = math.ldexp(0.5, math.frexp(least)[1]) if least >= 2.0**-30 else 0.0
    return solver.borrow(_uniform(grid.shape, grid.boundary, reaction))


class EllipticMedium(Medium):
    """Solves on the conductance graph, with a proved bound on every result."""

    measures_variation = True

    def __init__(
        self, problem: EllipticEquation, eta: Array, statement: Statement, networks: Networks
    ) -> None:
        super().__init__(problem, eta, statement, networks)
        self._equation = problem

    @lazy
    def conduction(self) -> Conduction:
        """The discrete equation."""
        return self._equation.conduction(self.eta, self.statement)

    @lazy
    def solver(self) -> Solver:
        """The work that is kept for its graph."""
        return Solver(self.conduction.graph, self.conduction.parts)

    @lazy
    def wavelets(self) -> LearnedOperator | None:
        """The wavelet form, unless the problem has keys or zeros that it does not take."""
        given = self.statement.anisotropy, self.statement.reaction, self.statement.fixed
        if self.networks.wavelets is None or any(key is not None for key in given):
            return None
        if self._equation.eta_conducts and not self.eta.all():
            return None
        return self.networks.wavelets(self.scale * self.eta, self.grid, self.gain, None)

    @lazy
    def _graph_operator(self) -> GraphOperator:
        return self.graph_operator(None)

    @property
    def nbytes(self) -> int:
        built = [vars(self).get(name) for name in ("conduction", "solver", "wavelets", "_probes")]
        graph = built[0].graph.nbytes if built[0] and not built[1] else 0
        held = sum(part.nbytes for part in built if part)
        return 2 * self.eta.nbytes + self.statement.nbytes + graph + held

    def learned(self) -> LearnedOperator:
        wavelets = self.wavelets
        if self.networks.tuning and not (wavelets and wavelets.covers and wavelets.encode()):
            return self._graph_operator
        if wavelets is None:
            raise NotCovered(_NO_NETWORK, "eta")
        wavelets.require()
        return wavelets

    def _work(self, f: Array, request: Request, weights: Array | None = None) -> Work[Solution]:
        wants_u_alone = weights is None and not request.outputs
        may_guess = wants_u_alone and request.start is None and f.size <= _MOST_GUESSED_VALUES
        routes = self.routes(request, may_guess and len(f) <= _MOST_GUESSED_SOURCES)
        if weights is None:
            return EllipticWork(self.conduction, self.solver, routes, self.learned, f, request)
        work = EllipticGradientWork(self.conduction, self.solver, routes, self.learned, f, request)
        conducts = self._equation.eta_conducts
        work.add_weights(weights, (self.scale * self.eta, self.scale) if conducts else None)
        return work

    def _stack_form(self, f: Array, request: Request) -> LearnedOperator | None:
        if request.method == "learned":
            return self.wavelets if self.learned() is self.wavelets else None
        is_long = request.method == "auto" and request.start is None and len(f) >= _LEAST_STACK
        return self.wavelets if is_long and self._network(request.tol / _STACK_MARGIN) else None

    def _stack_warnings(self, f: Array) -> list[str]:
        floats = self._equation.eta_conducts and "dirichlet" not in self.grid.boundary
        if not floats:
            return []
        return Load(Given(self.conduction, self.statement), least_balanced(f)).warnings()

    def _is_mild(self) -> bool:
        if self.learned() is not self.wavelets:
            return False
        if not self._equation.eta_conducts:
            return bool(self.scale * self.eta.max() <= _MILD_POTENTIAL)
        ratios = (self.eta / np.roll(self.eta, 1, axis) for axis in range(self.eta.ndim))
        return all(x.min() >= 1 / _MILD_JUMP and x.max() <= _MILD_JUMP for x in ratios)

    def operators(self, tol: float, versions: Collection[int] | None) -> Iterator[LearnedOperator]:
        wavelets = self.wavelets
        if wavelets and wavelets.covers and wavelets.encode():
            yield wavelets
            if versions is not None and 2 not in versions:
                return
        for aim in tol / 4 / 30.0 ** np.arange(4):
            yield self.graph_operator(float(aim))

    def graph_operator(self, aim: float | None) -> GraphOperator:
        """The graph form, with the degree that an aim needs. In 1D it is the exact factors."""
        graph, parts = self.conduction.graph, self.conduction.parts
        solver = Solver(graph, parts, graph.size) if self.eta.ndim == 1 else self.solver
        return GraphOperator(self.conduction, solver, self.networks.tuning or Tuning(), aim)

    def routes(self, request: Request, may_guess: bool = False) -> Iterator[Route]:
        """The ways to solve, the quickest first."""
        solver, is_auto = self.solver, request.method == "auto"
        network = self._network(request.tol) if is_auto and may_guess else None
        if solver.is_small:
            yield Route(is_direct=True, network=network)
            return
        tuning = self.networks.tuning if is_auto else None
        yield Route(False, tuning, None, network, self._borrowed if network else None)
        if solver.precision != np.float64:
            yield Route(False, tuning, np.dtype(np.float64))
        if solver.can_eliminate:
            yield Route(is_direct=True)

    @lazy
    def _borrowed(self) -> BorrowedBound | None:
        return uniform_bound(self.solver, self.grid)

    def _network(self, tol: float) -> LinearMap | None:
        """One pass of the wavelet form, if it stands a chance of meeting ``tol``."""
        if tol < self.networks.usual_error:
            return None
        least, most, _ = positive_range(self.eta)
        if self._equation.eta_conducts and most > _MOST_CONTRAST * least:
            return None
        return self.wavelets.encode() if self.wavelets and self.wavelets.covers else None
