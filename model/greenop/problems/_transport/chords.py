"""Exact optical depths along the chords between cell centres, in cell units.

Let ``V_r(x)`` be the integral of eta along row r up to x. A chord that crosses ``a`` rows and
``b`` columns, with ``a <= |b|``, has depth

    (length / b) [V_last(end) - V_first(start) + Σ_crossings (V_r - V_(r+1))(x)],

which costs one term for each row crossed. Steeper chords use the transposed field. All chords
with one offset ``(a, b)`` are summed at once, as a flat run over their start cells.
"""

import functools
import math

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import fast_kernel


def _row_sums(x: Array) -> Array:
    """``cumsum`` along rows with one rounding: the leading digits of x add up exactly."""
    large = 4 * np.abs(x).sum(axis=1, keepdims=True)
    leading = (x + large) - large
    return leading.cumsum(axis=1) + (x - leading).cumsum(axis=1)


def running_sums(eta: Array) -> Array:
    """V at the cell centres, then the jumps in V and in eta from each row to the next."""
    eta = np.ascontiguousarray(eta, dtype=np.float64)
    jump = eta - np.roll(eta, -1, axis=0)
    return np.stack([_row_sums(eta) - eta / 2, _row_sums(jump) - jump, jump])


def _orientations(shape: tuple[int, ...]) -> list[tuple[bool, int, int]]:
    """For shallow, then steep chords: whether to transpose, and the flat index's strides."""
    return [(False, shape[1], 1), (True, 1, shape[1])]


@fast_kernel
def _crossing(k: int, a: int, b: int) -> tuple[int, float]:
    """The column offset, and the fraction of that cell, where a chord leaves its k-th row."""
    x = 0.5 + (k + 0.5) * b / a
    whole = math.floor(x)
    return whole, x - whole


@functools.lru_cache(maxsize=16)
def offsets(rows: int, columns: int, steep: bool) -> Array:
    """Each ``(a, b)`` of one orientation. Diagonals go with the shallow chords."""
    a, b = np.indices((rows, 2 * columns - 1)).reshape(2, -1)
    b = b + 1 - columns
    return np.stack([a, b], axis=1)[(np.abs(b) >= a + steep) & ((a > 0) | (b > 0))]


@fast_kernel
def run_depths(sums: Array, a: int, b: int, total: Array) -> None:
    """Depths over ``length / b``. ``total[i * n + j]`` is from row i and the j-th start in it."""
    _, rows, n = sums.shape
    centre, edge, jump = sums[0].ravel(), sums[1].ravel(), sums[2].ravel()
    first, count = max(0, -b), (rows - a) * n - abs(b)
    start, end = centre[first:], centre[first + a * n + b :]
    for p in range(count):
        total[p] = end[p] - start[p]
    for k in range(a):
        whole, part = _crossing(k, a, b)
        before, within = edge[first + k * n + whole :], jump[first + k * n + whole :]
        for p in range(count):
            total[p] += before[p] + part * within[p]


@fast_kernel
def spread_run(total: Array, a: int, b: int, sums: Array) -> None:
    """Add the transpose of `run_depths`."""
    _, rows, n = sums.shape
    centre, edge, jump = sums[0].ravel(), sums[1].ravel(), sums[2].ravel()
    first, count = max(0, -b), (rows - a) * n - abs(b)
    start, end = centre[first:], centre[first + a * n + b :]
    for p in range(count):
        end[p] += total[p]
    for p in range(count):
        start[p] -= total[p]
    for k in range(a):
        whole, part = _crossing(k, a, b)
        before, within = edge[first + k * n + whole :], jump[first + k * n + whole :]
        for p in range(count):
            before[p] += total[p]
            within[p] += part * total[p]


def running_sums_adjoint(sums: Array) -> Array:
    """The transpose of `running_sums`."""
    onward = sums[:2, :, ::-1].cumsum(axis=2)[:, :, ::-1]
    jump = onward[1] - sums[1] + sums[2]
    return onward[0] - sums[0] / 2 + jump - np.roll(jump, 1, axis=0)


@fast_kernel
def _fill(sums: Array, runs: Array, row_step: int, column_step: int, out: Array) -> None:
    _, rows, n = sums.shape
    total = np.empty(rows * n)
    for a, b in runs:
        run_depths(sums, a, b, total)
        stretch, shift = math.hypot(a, b) / b, a * row_step + b * column_step
        for i in range(rows - a):
            for j in range(n - abs(b)):
                cell = i * row_step + (max(0, -b) + j) * column_step
                out[cell, cell + shift] = out[cell + shift, cell] = stretch * total[i * n + j]


@fast_kernel
def _spread(weights: Array, runs: Array, row_step: int, column_step: int, sums: Array) -> None:
    """The transpose of `_fill`."""
    _, rows, n = sums.shape
    total = np.empty(rows * n)
    for a, b in runs:
        total[: (rows - a) * n] = 0.0
        stretch, shift = math.hypot(a, b) / b, a * row_step + b * column_step
        for i in range(rows - a):
            for j in range(n - abs(b)):
                cell = i * row_step + (max(0, -b) + j) * column_step
                both = weights[cell, cell + shift] + weights[cell + shift, cell]
                total[i * n + j] = stretch * both
        spread_run(total, a, b, sums)


def chord_depths(eta: Array) -> Array:
    """The optical depth between every two cell centres; shape (cells, cells)."""
    out = np.zeros((eta.size, eta.size))
    for steep, *steps in _orientations(eta.shape):
        sums = running_sums(eta.T if steep else eta)
        _fill(sums, offsets(*sums.shape[1:], steep), steps[0], steps[1], out)
    return out


def chord_depths_adjoint(weights: Array, shape: tuple[int, ...]) -> Array:
    """The gradient of ``sum(weights * chord_depths(eta))`` by eta."""
    gradient = np.zeros(shape)
    for steep, *steps in _orientations(shape):
        sums = np.zeros((3, *(shape[::-1] if steep else shape)))
        _spread(weights, offsets(*sums.shape[1:], steep), steps[0], steps[1], sums)
        part = running_sums_adjoint(sums)
        gradient += part.T if steep else part
    return gradient
