"""A medium of radiative transfer, and the route that its answers take."""

from collections.abc import Generator, Iterator
from functools import partial

import numpy as np

from .._checks import check_deadline
from .._support.arrays import Array, LinearMap
from ..problems import Statement
from ..problems._transport.problem import Transport
from ..runtime import Runner
from ..solvers import transport as solvers
from ..solvers.transport import Candidate, SampledKernel, Sources
from .base import Answer, OnePass, Request
from .equation import EquationMedium
from .promise import first_within
from .transport_results import Derivatives, Results
from .wavelets import WaveletPass

_MOST_PROVED_CELLS = 2500
"""On a plane of up to this many cells, a proof costs little more than a sample."""
_MOST_SAMPLED_SOURCES = 4
_THICKEST_CELL, _THICKEST_LINE = 2.0, 16.0
"""In a plane whose cells or lines are optically thicker, the network is no help."""


class TransportMedium(EquationMedium):
    """``is_accurate`` says whether the network is good enough to iterate and estimate with."""

    def __init__(
        self,
        problem: Transport,
        eta: Array,
        statement: Statement,
        runner: Runner,
        is_accurate: bool,
    ) -> None:
        super().__init__(problem, eta, statement)
        self._is_accurate = is_accurate
        self.system = system = problem.stated_system(self.scale * self.eta, statement)
        self._depth = system.equation.kernel.depth
        absorption = system.absorption if system.absorption.any() else None
        self.network = WaveletPass(runner, system.eta, self.grid, self.gain, absorption=absorption)

    @property
    def nbytes(self) -> int:
        return self.eta.nbytes + self.network.nbytes + self.system.nbytes

    def learned(self) -> OnePass:
        self.network.required()
        return self.network

    def check_source(self, f: Array, name: str) -> None:
        self.problem.check_source(self._depth, f, name)

    def source_cells(self) -> Array | bool:
        return self.problem.source_cells(self._depth)

    def solve(self, f: Array, request: Request) -> Answer:
        return self._answer(Results(self.system, self.gain, f, request), request)

    def gradient(self, f: Array, weights: Array, request: Request) -> Answer:
        self.problem.check_gradient(self._depth, f, weights)
        return self._answer(Derivatives(self.system, self.gain, f, weights, request), request)

    def _answer(self, results: Results, request: Request) -> Answer:
        if request.method == "learned":
            check_deadline(request.deadline)
            u = self._one_pass(results.sources, self._flat(lambda f: self.network(f) / self.gain))
            return results.answer("learned", Candidate(u, np.zeros(len(u))), None)
        route = self._route(results, request)
        (method, found), error = first_within(
            route, request.tol, request.deadline, lambda step: results.error(step[1])
        )
        return results.answer(method, found, error)

    def _route(
        self, results: Results, request: Request
    ) -> Generator[tuple[str, Candidate], None, None]:
        """Ever better answers: one pass, refinement of it, and then the classical solvers."""
        sources, pause = results.sources, partial(check_deadline, request.deadline)
        if request.method == "auto" and (green := self.green()) is not None:
            u = self._one_pass(sources, green)
            if self.network.covers:
                for found in self._checks(results, u, green):
                    yield "learned", found
            if self._is_accurate and self.system.iterates_well(len(u)):
                near = solvers.around(sources.equation, green)
                for found in solvers.iterate(sources, near, results.target, u, pause):
                    yield "refined", found
        for found in self.system.candidates(sources, results.target, pause):
            yield "classical", found

    def _checks(self, results: Results, u: Array, green: LinearMap) -> Iterator[Candidate]:
        """One pass, with an estimate where that saves assembling K, and then with a bound."""
        sources, equation = results.sources, self.system.equation
        if not np.isfinite(u).all():
            return
        is_worth_it = self.grid.size > _MOST_PROVED_CELLS and len(u) <= _MOST_SAMPLED_SOURCES
        can_sample = self._is_accurate and not results.needs_cells
        if is_worth_it and can_sample and isinstance(equation.kernel, SampledKernel):
            yield from solvers.sampled(equation.kernel, sources, u, green, results.target)
        r = sources.residual(u)
        if equation.barrier is None:
            ones = np.ones((1, self.grid.size))
            guesses = [solvers.around(equation, green)(ones)] + [ones] * (not self._is_accurate)
            solvers.offer_barriers(equation, np.vstack(guesses))
        yield from solvers.bounded(sources, u, r)

    def _one_pass(self, sources: Sources, green: LinearMap) -> Array:
        """The light from outside is a source where it first scatters."""
        return green(sources.f + sources.equation.eta * sources.light) + sources.light

    def green(self) -> LinearMap | None:
        """The network on flat stacks in cell units, if it is worth trying on this medium."""
        network, depth = self.network, self._depth
        worth_trying = network.covers
        if depth.ndim == 2:
            line = max(depth.sum(axis).max() for axis in (0, 1))
            is_thin = depth.max() <= _THICKEST_CELL and line <= _THICKEST_LINE
            worth_trying = is_thin and (network.covers or (network.runs and self._is_accurate))
        return self._flat(network.map) if worth_trying and network.map is not None else None

    def _flat(self, network: LinearMap) -> LinearMap:
        return lambda f: network(f.reshape(-1, *self.grid.shape)).reshape(f.shape)
