"""The change of u at several times at once, by Lanczos's method on one implicit step.

Let Z be an implicit step with no sources, and v the change of u in the first true step. Z is
symmetric if cells are weighted by their capacity, and its eigenvalues lie in [0, 1]. After a time
of τ steps, which need not be a whole number, u has changed by exactly ``v + growth(τ, Z) Z v``.

Lanczos's recurrence gives ``Z Q = Q T + R``. The columns of R are the errors of the solves, and the
last one also holds the vector that would come next. Taking ``Q growth(T)`` for ``growth(Z) Q``
then leaves an error of ``Σ g_j(Z) R_j``, where each ``g_j`` is a known function of one variable.
Their largest values bound the error. That does not need the columns of Q to stay orthogonal.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._errors import ToleranceNotMet
from .._support.arrays import Array

_MOST_VECTORS = 150
_POINTS = (1 + np.cos(np.pi * (np.arange(1024) + 0.5) / 1024)) / 2
_MARGIN = 1.1
"""To within rounding, each g is a polynomial of degree 256. By Ehlich and Zeller's inequality, it
is nowhere larger than this times its largest value on those Chebyshev points."""
_ROUNDING = 16 * float(np.finfo(float).eps)
_SHARE = 0.03
"""Of the error that is allowed, about how much one solve may bring."""

Solve = Callable[[Array, float], tuple[Array, float]]
"""Applies Z to a tolerance. Returns the result, and a bound on the norm of its error."""


def weighted_norm(x: Array, weights: Array | float | None = None) -> float:
    """``√(Σ weights x²)``, even where the squares would leave the range of float64."""
    with np.errstate(over="ignore"):
        square = float(np.vdot(x if weights is None else weights * x, x))
    if 1e-200 < square < 1e200 or not 0 < (peak := float(np.abs(x).max())) != 1:
        return square**0.5
    return peak * weighted_norm(x / peak, weights)


def growth(steps: Array, x: Array) -> Array:
    """``(x - exp(-τ (1 - x) / x)) / (x (1 - x))``, with a row for each τ. It is smooth in x."""
    positive, tau = np.maximum(x, 1e-4), steps[:, None]
    rate = np.where(x == 1, 1e-100, 1 - positive) / positive
    with np.errstate(over="ignore", invalid="ignore"):
        slow = (-np.expm1(-tau * rate) / (rate * positive) - 1) / positive
        fast = (1 - np.exp(-tau * rate) / positive) / (1 - np.minimum(x, 0.5))
    return np.where(x < 0.5, fast, slow)


@dataclass(frozen=True)
class Changes:
    """The change at each time as a sum of fields, and bounds on the norms of their errors."""

    first: Array
    basis: list[Array]
    coefficients: Array
    bounds: Array

    def at(self, index: int) -> Array:
        """The change at one of the times."""
        change = self.first.copy()
        for coefficient, vector in zip(self.coefficients[index], self.basis, strict=True):
            change += coefficient * vector
        return change


class _Projection:
    """Functions of T, whose first column is scaled by the length of ``Z v``."""

    def __init__(self, diagonal: list[float], lengths: list[float], steps: Array) -> None:
        values, self._vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(lengths[1:-1], -1))
        self._shares = lengths[0] * self._vectors[0]
        self._at_values, self._inverse = growth(steps, values), 1 / (values[:, None] - _POINTS)
        self.coefficients = (self._at_values * self._shares) @ self._vectors.T

    def effect(self, column: int, at_points: Array) -> Array:
        """For each time, the most that a unit error in one column of R can do."""
        weights = self._vectors[column] * self._shares
        g = (self._at_values * weights) @ self._inverse - at_points * (weights @ self._inverse)
        return _MARGIN * np.abs(g).max(axis=1)


def changes(
    solve: Solve,
    capacity: Array,
    first: tuple[Array, float],
    steps: Array,
    allowed: Callable[[Array], Array],
) -> Changes:
    """The changes after each number of ``steps``, from v and the bound on its error.

    ``allowed`` gives the error that each may have from the norms of the changes. A solve's error
    matters less the later it comes, so each is given a looser tolerance than the last.
    """
    norm = functools.partial(weighted_norm, weights=capacity)
    (v, v_error), at_points = first, growth(steps, _POINTS)
    if not (size := norm(v)):
        return Changes(v, [], np.zeros((len(steps), 0)), v_error * (1 + steps))
    most = _MARGIN * np.abs(at_points).max(axis=1)
    goal = allowed(size * np.minimum(steps, np.sqrt(steps)))
    z, z_error = solve(v, _SHARE * float((goal / most).min()) / size)
    inherited = (1 + most) * (v_error + _ROUNDING * size) + most * z_error
    basis, diagonal, lengths, errors, overlaps = list[Array](), [], [norm(z)], [], []
    remainder, coefficients = lengths[0] * most, np.zeros((len(steps), 0))
    bounds = inherited + remainder
    while ((bounds > 0.95 * goal) & (remainder > 0.05 * goal)).any():
        if len(basis) == _MOST_VECTORS:
            raise ToleranceNotMet("The steps in time did not converge. Raise tol.", "tol")
        basis.append(q := z / lengths[-1])
        z, error = solve(q, _SHARE / float((remainder / goal).max()))
        if len(basis) > 1:
            z -= lengths[-1] * basis[-2]
        weighted = capacity * q
        diagonal.append(float(np.vdot(weighted, z)))
        z -= diagonal[-1] * q
        lengths.append(norm(z))
        errors.append(error + _ROUNDING)
        overlaps.append(np.vdot(weighted, v) / size)
        projection = _Projection(diagonal, lengths, steps)
        remainder = lengths[-1] * projection.effect(-1, at_points)
        coefficients = projection.coefficients
        relative = coefficients / size
        goal = allowed(size * np.sqrt(abs(1 + 2 * relative @ overlaps + (relative**2).sum(axis=1))))
        bounds = inherited + remainder
        if (remainder <= goal).all():
            bounds += sum(error * projection.effect(j, at_points) for j, error in enumerate(errors))
    return Changes(v, basis, coefficients, bounds)
