"""What a call wants of a transport solve: u, flows and derivatives, and the error of each."""

import math
from collections.abc import Callable, Generator, Iterator
from typing import TypeAlias

import numpy as np

from greenop_client import Solution

from ..._checks import LEAST_TOL
from ..._support.arrays import Array, binary_scales, norms, peaks, ratio, relative_bound
from ...solvers.transport import Candidate, Sources, derivative_bounds, derivatives
from .._sides import side_name
from .._units import pair_shares, restore, restore_derivative
from .._work import Request, Work
from .problem import TransportSystem

Answers: TypeAlias = Callable[["TransportWork"], Iterator[tuple[str, Candidate]]]
"""Gives ever better answers, each with the method that made it."""
_VANISHES = (
    "The derivative by eta is zero to within rounding, so its error is measured against the terms "
    "that cancel in it."
)


class TransportWork(Work[Solution]):
    """u for a stack of sources and, if asked for, the flows.

    Attributes
    ----------
    sources
        In cell units, each divided by a unit of its own.
    target
        The error in u at which the other results are likely to be within ``tol``.
    needs_cells
        Whether those need the error of u in each cell.
    """

    def __init__(
        self,
        system: TransportSystem,
        gain: float,
        answers: Answers,
        f: Array,
        request: Request,
        unlit: Array | None = None,
    ) -> None:
        super().__init__(request)
        self._system, self._gain, self._answers, self._count = system, gain, answers, len(f)
        self._light = light = system.problem.light(system.equation.kernel, request.statement)
        stack = f if unlit is None else np.concatenate([f, unlit])
        stack = stack.reshape(len(stack), -1)
        lit = np.arange(len(stack)) < len(f) * bool(light and light.entering.any())
        unscattered = light.unscattered if light and lit.any() else np.zeros(1)
        sizes = np.stack([peaks(stack), lit * unscattered.max() / gain], axis=1)
        self._units = binary_scales(sizes)
        self._brightness = np.divide(1 / gain, self._units, np.zeros(len(lit)), where=lit)[:, None]
        scaled = stack / self._units[:, None]
        scaled[: len(f)] *= system.widths
        self.sources = Sources(system.equation, scaled, self._brightness * unscattered)
        self.needs_cells = "flows" in request.outputs
        self.target = request.tol

    def _rounding(self, found: Candidate) -> float:
        kernel = self._system.equation.kernel
        return kernel.allowance if found.proved else kernel.rounding

    def _emitted(self, u: Array) -> Array:
        return self._system.equation.eta * u[: self._count] + self.sources.f[: self._count]

    def _flows(self, u: Array) -> Array:
        """The net flux into each face; shape (m, 2)."""
        assert self._light is not None
        light, brightness = self._light, self._brightness[: self._count]
        return brightness * (light.entering - light.crossing) - self._emitted(u) @ light.escape

    def _flow_error(self, found: Candidate) -> float:
        assert self._light is not None and found.miss is not None
        escape, rounding = self._light.escape, self._rounding(found)
        entering = self._brightness[: self._count, 0] * self._light.entering.sum()
        f, eta = np.abs(self.sources.f[: self._count]), self._system.equation.eta
        cells = eta * (found.miss + rounding * np.abs(found.u))[: self._count] + rounding * f
        miss = (cells @ escape).max(axis=1) + rounding * entering
        net = np.maximum(np.abs(self._flows(found.u)).sum(axis=1) - 2 * miss, 0)
        # A slab that is bathed in light has no net flows to measure against.
        least = entering * LEAST_TOL / self.request.tol
        return float(ratio(miss, np.maximum(net + 4 * np.pi * f.sum(axis=1), least)).max())

    def _error(self, found: Candidate) -> float:
        """The worst relative error of the results from this u."""
        error = float(found.error.max())
        if error <= self.request.tol and "flows" in self.request.outputs:
            error = max(error, self._flow_error(found))
        if 0 < error < 1:
            self.request.report(min(1.0, math.log(error) / math.log(self.request.tol)))
        return error

    def one_pass(self) -> None:
        self._found = next(self._answers(self))[1]

    def routes(self) -> Generator[float, None, None]:
        for method, found in self._answers(self):
            self.method, self._found = method, found
            self.proved, self.iterations = found.proved, found.iterations
            yield self._error(found)

    def _gradients(self) -> dict[str, Array]:
        return {}

    def result(self, error: float | None) -> Solution:
        flows, count, found = None, self._count, self._found
        if "flows" in self.request.outputs:
            both = restore(self._flows(found.u), self._gain, self._units[:count])
            flows = {side_name(0, end): both[:, end] for end in (0, 1)}
        u = restore(found.u[:count].copy(), self._gain, self._units[:count])
        self.warnings += self._system.warnings(u)
        u = u.reshape(-1, *self._system.eta.shape)
        return self.solution(error, u, flows, None, **self._gradients())


class GradientWork(TransportWork):
    """The same, with the derivatives of ``sum(weights * u)``. The weights follow the sources."""

    def __init__(
        self,
        system: TransportSystem,
        gain: float,
        answers: Answers,
        f: Array,
        request: Request,
        weights: Array,
    ) -> None:
        super().__init__(system, gain, answers, f, request, weights)
        self.needs_cells, self.target = True, request.tol / 300
        self._names = ["eta_gradient"]
        self._names += ["absorption_gradient"] * (request.statement.absorption is not None)
        live = (peaks(self.sources.f) > 0) | (self._brightness[:, 0] > 0)
        units, weight_units = np.split(self._units, 2)
        shares, self._top = pair_shares(units, weight_units, np.logical_and(*np.split(live, 2)))
        self._shares = np.stack([shares, np.ones(len(f))])[:, :, None]
        self._latest: tuple[Array, Array] | None = None
        self._vanishes = False

    def _paired(self, stack: Array) -> Array:
        """The sources' half, each times its share, and the weights' half."""
        return self._shares * stack.reshape(2, self._count, -1)

    def _shade(self, detected: Array) -> Array | float:
        brightness = self._paired(self._brightness)[0, :, 0]
        return self._light.shade(brightness @ detected) if self._light and brightness.any() else 0.0

    def _derivatives(self, u: Array) -> Array:
        if self._latest is None or self._latest[0] is not u:
            given, equation = self._paired(self.sources.f), self._system.equation
            self._latest = u, derivatives(equation, given, self._paired(u), self._shade)
        return self._wanted(self._latest[1])

    def _wanted(self, both: Array) -> Array:
        return both[: len(self._names)] * self._system.widths

    def _bounds(self, u: Array, miss: Array, rounding: float) -> Array:
        given, u, miss = map(self._paired, (self.sources.f, u, miss))
        equation = self._system.equation
        return self._wanted(derivative_bounds(equation, given, u, miss, self._shade, rounding))

    def _derivative_miss(self, found: Candidate) -> Array:
        """A bound from the error in each cell, or else how far the next correction moves them."""
        if found.correction is not None:
            return self._derivatives(found.u + found.correction) - self._derivatives(found.u)
        assert found.miss is not None
        return self._bounds(found.u, found.miss, self._rounding(found))

    def _error(self, found: Candidate) -> float:
        error, tol = super()._error(found), self.request.tol
        if self._system.grid.uneven is not None and found.miss is not None:
            by_f = (x[self._count :] * self._system.widths for x in (found.miss, found.u))
            error = max(error, float(relative_bound(*map(norms, by_f)).max()))
        is_last = found.correction is not None
        # A derivative costs as much as the kernel, and its bound is well above that of u.
        if not error <= (tol if is_last else tol / 4):
            return error if is_last else 4 * error
        miss, values = self._derivative_miss(found), self._derivatives(found.u)
        unit = binary_scales(np.hstack([values, miss]))[:, None]
        miss, size = norms(miss / unit), norms(values / unit)
        errors = relative_bound(miss, size)
        if is_last and not errors[0] <= tol and self._brightness.any():
            # In uniform light with no absorption, eta changes nothing.
            terms = norms(self._bounds(found.u, np.abs(found.u), 0.0) / unit)[0]
            self._vanishes = bool(size[0] + miss[0] <= LEAST_TOL * terms)
            errors[0] = (size[0] + miss[0]) / terms if self._vanishes else errors[0]
        return max(error, float(errors.max()))

    def _gradients(self) -> dict[str, Array]:
        u, shape, count = self._found.u, self._system.eta.shape, self._count
        self.warnings += [_VANISHES] * self._vanishes
        by_f = restore(u[count:] * self._system.widths, self._gain, self._units[count:])
        return {"f_gradient": by_f.reshape(-1, *shape)} | {
            name: restore_derivative(values, self._gain, self._gain, self._top).reshape(shape)
            for name, values in zip(self._names, self._derivatives(u), strict=True)
        }
