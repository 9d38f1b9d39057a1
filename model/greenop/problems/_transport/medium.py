"""One eta of radiative transfer, and the routes that its answers take."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from greenop_client import Solution

from ..._checks import check_deadline
from ..._support.arrays import Array, LinearMap
from ...solvers import transport as solvers
from ...solvers.transport import Candidate, SampledKernel, Sources
from .._learned import LearnedOperator, Networks
from .._medium import Medium
from .._statement import Statement
from .._work import Request, Work
from .problem import Transport
from .work import GradientWork, TransportWork

_MOST_PROVED_CELLS = 2500
"""On a plane of up to this many cells, a proof costs little more than a sample."""
_FEW_SOURCES, _LEAST_STACK = 4, {1: 600, 2: 48}
"""A slab and a plane check a stack at once from these counts. Between a few sources and that, a
slab's factors are quicker than its network."""
_THICKEST_CELL, _THICKEST_LINE = 2.0, 16.0
"""In a plane whose cells or lines are optically thicker, the network is no help."""


class TransportMedium(Medium):
    """The kernel and the network of one eta."""

    def __init__(
        self, problem: Transport, eta: Array, statement: Statement, networks: Networks
    ) -> None:
        super().__init__(problem, eta, statement, networks)
        self.system = system = problem.stated_system(self.scale * self.eta, statement)
        absorption = system.absorption if system.absorption.any() else None
        assert networks.wavelets is not None
        self.network = networks.wavelets(system.eta, self.grid, self.gain, absorption)

    @property
    def thickness(self) -> Array:
        return self.system.equation.kernel.depth

    def learned(self) -> LearnedOperator:
        self.network.require()
        return self.network

    def _stack_form(self, f: Array, request: Request) -> LearnedOperator | None:
        is_long = len(f) >= _LEAST_STACK[self.eta.ndim]
        takes_probes = np.all(self.problem.source_cells(self.thickness)) and self.network.covers
        is_suited = self.networks.is_accurate and request.tol >= 10 * self.networks.usual_error
        if request.method == "auto" and is_long and takes_probes and is_suited and self._is_mild():
            return self.network
        return None

    def _stack_warnings(self, f: Array) -> list[str]:
        return self.system.warnings(f)

    def _work(self, f: Array, request: Request, weights: Array | None = None) -> Work[Solution]:
        if weights is None:
            return TransportWork(self.system, self.gain, self._answers, f, request)
        self.problem.check_gradient(self.thickness, f, weights)
        return GradientWork(self.system, self.gain, self._answers, f, request, weights)

    def _answers(self, work: TransportWork) -> Iterator[tuple[str, Candidate]]:
        """Ever better answers: one pass, refinement of it, and then the classical solvers."""
        sources, request = work.sources, work.request
        pause = partial(check_deadline, request.deadline)
        if request.method == "learned":
            u = _one_pass(sources, self._flat(lambda f: self.network.apply(f) / self.gain))
            yield "learned", Candidate(u, np.zeros(len(u)))
        is_quicker = self.eta.ndim == 2 or len(sources.f) <= _FEW_SOURCES
        if request.method == "auto" and is_quicker and (green := self.green()) is not None:
            u = _one_pass(sources, green)
            if self.network.covers:
                for found in self._checks(work, u, green):
                    yield "learned", found
            if self.networks.is_accurate and self.system.iterates_well(len(u)):
                near = solvers.around(sources.equation, green)
                for found in solvers.iterate(sources, near, work.target, u, pause):
                    yield "refined", found
        for found in self.system.candidates(sources, work.target, pause):
            yield "classical", found

    def _checks(self, work: TransportWork, u: Array, green: LinearMap) -> Iterator[Candidate]:
        """One pass, with an estimate where that saves assembling K, and then with a bound."""
        sources, equation, is_accurate = (
            work.sources,
            self.system.equation,
            self.networks.is_accurate,
        )
        if not np.isfinite(u).all():
            return
        is_worth_it = self.grid.size > _MOST_PROVED_CELLS and len(u) <= _FEW_SOURCES
        can_sample = is_accurate and not work.needs_cells
        if is_worth_it and can_sample and isinstance(equation.kernel, SampledKernel):
            yield from solvers.sampled(equation.kernel, sources, u, green, work.target)
        r = sources.residual(u)
        if equation.barrier is None:
            ones = np.ones((1, self.grid.size))
            guesses = [solvers.around(equation, green)(ones)] + [ones] * (not is_accurate)
            solvers.offer_barriers(equation, np.vstack(guesses))
        yield from solvers.bounded(sources, u, r)

    def _is_mild(self) -> bool:
        depth = self.thickness
        line = max(depth.sum(axis).max() for axis in range(depth.ndim))
        return bool(depth.max() <= _THICKEST_CELL and line <= _THICKEST_LINE)

    def green(self) -> LinearMap | None:
        """The network on flat stacks in cell units, if it is worth trying on this medium."""
        network = self.network
        is_worth_trying = network.covers
        if self.eta.ndim == 2:
            is_usable = network.covers or (network.runs and self.networks.is_accurate)
            is_worth_trying = is_usable and self._is_mild()
        return self._flat(network.encode()) if is_worth_trying and network.encode() else None

    def _flat(self, network: LinearMap) -> LinearMap:
        return lambda f: network(f.reshape(-1, *self.grid.shape)).reshape(f.shape)


def _one_pass(sources: Sources, green: LinearMap) -> Array:
    """The light from outside is a source where it first scatters."""
    return green(sources.f + sources.equation.eta * sources.light) + sources.light
