"""One eta of a problem that has a `System` of its own, and the routes to its answers."""

from collections.abc import Generator, Iterator

import numpy as np

from greenop_client import Solution

from ..._support.arrays import Array, binary_scales, norms, peaks, per_field, ratio
from ..._support.lazy import lazy
from .._base import Iterate, System
from .._learned import LearnedOperator
from .._medium import Medium
from .._units import pair_shares, restore, restore_derivative
from .._work import Request, Work


class SystemMedium(Medium):
    """The problem's system and its network, for one eta."""

    @lazy
    def system(self) -> System:
        """The discrete equation, in cell units."""
        return self.problem.system(self.scale * self.eta, self.grid)

    @lazy
    def network(self) -> LearnedOperator:
        """The wavelet form."""
        assert self.networks.wavelets is not None
        return self.networks.wavelets(self.scale * self.eta, self.grid, self.gain, None)

    def learned(self) -> LearnedOperator:
        self.network.require()
        return self.network

    def _work(self, f: Array, request: Request, weights: Array | None = None) -> Work[Solution]:
        if weights is not None:
            self.problem.check_gradient(self.eta, f, weights)
        return SystemWork(self, f, weights, request)

    def iterates(self, f: Array, method: str) -> Iterator[Iterate]:
        """Ever better answers in cell units: the network's where it helps, then classical ones."""
        system, network, is_accurate = self.system, self.network, self.networks.is_accurate
        is_usable = network.runs and system.suits_network(network.covers)
        if method == "auto" and is_usable and (is_accurate or network.covers) and network.encode():
            attempt = system.assisted if is_accurate else system.compared
            for iterate in attempt(f, network.encode()):
                if network.covers or iterate.method != "learned":
                    yield iterate
        yield from system.classical(f)


class SystemWork(Work[Solution]):
    """u for a stack of sources and, if there are weights, the derivatives.

    The derivative's error is how far it moves when the answers move by their own estimated
    errors or, failing that, how far it moved from the iterate before.
    """

    def __init__(
        self, medium: SystemMedium, f: Array, weights: Array | None, request: Request
    ) -> None:
        super().__init__(request)
        self._medium, self._count, self._has_weights = medium, len(f), weights is not None
        stack = f if weights is None else np.concatenate([f, weights])
        self._units = binary_scales(stack)
        stack = stack / per_field(self._units, stack)
        self._sources = medium.system.admissible(stack)
        self.warnings += medium.system.warnings(stack[: len(f)])

    def _derivative(self, u: Array) -> tuple[Array, int]:
        """The derivative by eta, and the power of two that it is to be multiplied by."""
        sources, adjoint_sources = np.split(self._sources, 2)
        live = (peaks(sources) > 0) & (peaks(adjoint_sources) > 0)
        shares, top = pair_shares(self._units[: self._count], self._units[self._count :], live)
        shares, (answers, adjoints) = per_field(shares, sources), np.split(u, 2)
        weighted = np.concatenate([shares * sources, adjoint_sources])
        return self._medium.system.sensitivity(weighted, shares * answers, adjoints)[None], top

    def one_pass(self) -> None:
        self._u = self._medium.learned().apply(self._sources) / self._medium.gain

    def routes(self) -> Generator[float, None, None]:
        before = None
        for iterate in self._medium.iterates(self._sources, self.request.method):
            self._u, self.method, self.iterations = iterate.u, iterate.method, iterate.iterations
            self.proved, error = iterate.proved and not self._has_weights, iterate.error.max()
            if not self._has_weights or error > self.request.tol:
                yield float(error)
            elif iterate.correction is not None or iterate.method != "learned":
                latest = self._derivative(iterate.u)[0]
                if iterate.correction is not None:
                    before = self._derivative(iterate.u + iterate.correction())[0]
                if before is not None:
                    yield float(max(error, ratio(norms(latest - before), norms(latest))[0]))
                before = latest

    def result(self, error: float | None) -> Solution:
        gain, count = self._medium.gain, self._count
        if not self._has_weights:
            return self.solution(error, restore(self._u, gain, self._units))
        derivative, top = self._derivative(self._u)
        by_eta = restore_derivative(derivative[0], gain, self._medium.scale, top)
        u = restore(self._u, gain, self._units)
        return self.solution(
            error, u[:count], None, None, eta_gradient=by_eta, f_gradient=u[count:]
        )
