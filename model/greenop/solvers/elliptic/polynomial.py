"""A fixed polynomial in the V-cycle: a linear, symmetric operator that is close to ``L⁻¹``."""

import math
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ..._support.arrays import Array
from .cycle import Tuning
from .descent import Descent
from .lists import interpolation
from .solver import Solver

_AIM, _LANCZOS_STEPS, _LEAST_DEGREE, _MOST_DEGREE = 3e-3, 8, 3, 30
"""For one pass: the error in energy to reach on the cycle's spectrum, and what it may cost."""
_MOST_STEPS = 1000
"""The same limits, where an aim is given."""


def _chebyshev(low: float, high: float, degree: int) -> list[tuple[float, float]]:
    """For each step of Chebyshev's iteration, the share of the last direction and the length."""
    centre, radius = (high + low) / 2, (high - low) / 2
    steps = [(0.0, 1 / centre)]
    for k in range(1, degree):
        kept = (radius * steps[-1][1]) ** 2 / (2 if k == 1 else 4)
        steps.append((kept, 1 / (centre - kept / steps[-1][1])))
    return steps


class Polynomial:
    """Chebyshev's iteration, on an interval that is measured once for all sources.

    ``aim`` is the error in energy to reach, whatever the degree. Without one the degree is low.
    """

    def __init__(self, solver: Solver, tuning: Tuning, aim: float | None = None) -> None:
        self._solver, self._cycle = solver, solver.cycle(tuning)
        low, high = self._spectrum(_MOST_STEPS // 4 if aim else _LANCZOS_STEPS, aim or 1e-3)
        low = max(low, high / (1e5 if aim else 150))
        needed = math.acosh(1 / min(aim or _AIM, 0.5)) / math.acosh((high + low) / (high - low))
        degree = min(max(math.ceil(needed), _LEAST_DEGREE), _MOST_STEPS if aim else _MOST_DEGREE)
        self.steps = _chebyshev(low, high, degree)

    @property
    def nbytes(self) -> int:
        """The size of the links and of the interpolation."""
        return self._solver.graph.nbytes + self._cycle.nbytes

    def _descent(self, b: Array) -> Descent:
        graph = self._solver.graph
        return Descent(graph, self._cycle.graphs[0], b, graph.vector())

    def _spectrum(self, most_steps: int, aim: float) -> tuple[float, float]:
        """A little more than the span of the eigenvalues of the cycle times L, by Lanczos."""
        graph = self._solver.graph
        inverse = graph.inverse_diagonal()
        b = np.random.default_rng(0).standard_normal(graph.size) * (inverse > 0)
        b /= np.sqrt(inverse, out=inverse, where=inverse > 0) + (inverse == 0)
        self._solver.parts.balance(b)
        descent, precondition = self._descent(b), self._cycle.preconditioner(linear=True)
        diagonal: list[float] = []
        beside, last, first = [], math.inf, 0.0
        while len(diagonal) < most_steps and descent.change >= 1e-3 * aim * first:
            kept, length = descent.advance(precondition)
            if not length > 0:
                break
            diagonal.append(1 / length + abs(kept) / last)
            beside.append(math.sqrt(abs(kept)) / last)
            last, first = length, first or descent.change
        values = eigvalsh_tridiagonal(diagonal, beside[1:]) if diagonal else np.ones(1)
        return 0.8 * min(values[0], 0.8), 1.15 * max(values[-1], 1.0)

    def __call__(self, b: Array, share: bool = True) -> Array:
        """The answer to sources that sum to zero over each floating part."""
        descent, precondition = self._descent(b), self._cycle.preconditioner(linear=True)
        for kept, length in self.steps:
            descent.advance(precondition, (kept, length))
        self._solver.parts.centre(descent.u)
        return descent.u

    def describe(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Its part of a compressed operator: numbers, and arrays."""
        cycle, arrays = self._cycle, {}
        graphs = [self._solver.graph, *cycle.graphs[1:]]
        for i, (halving, transfer) in enumerate(zip(cycle.halvings, cycle.transfers, strict=True)):
            arrays[f"entries{i}"], arrays[f"shares{i}"] = interpolation(halving, transfer)
        for i, graph in enumerate(graphs[: max(1, len(cycle.halvings))]):
            first, second, arrays[f"links{i}"] = graph.edges()
            arrays[f"ends{i}"], arrays[f"ground{i}"] = np.stack([first, second], 1), graph.ground
        arrays["coarse_band"], arrays["coarse_pivots"], arrays["coarse_places"] = (
            cycle.factors.arrays
        )
        form = {
            "smoothing": [list(x) for x in cycle.smoothing],
            "steps": [list(x) for x in self.steps],
        }
        return form, {name: array for name, array in arrays.items() if array.size}
