"""Optical depths between the points of a coarse grid, through a smooth field that is twice as fine.

A sum over the coarse points resolves a shadow that is half as wide as any field that they could
hold, so the field has four values in each cell. Taken as constant there, it would cast shadows
with sharp edges. So a shallow chord takes the midpoint rule over the field's columns, and reads
each column between its rows by interpolation. Steep chords use the transposed field. This is
Joseph's projector, from tomography.
"""

import functools
import math

import numpy as np

from ..._support.arrays import Array, Shape
from ..._support.jit import fast_kernel
from ...problems._transport.chords import offsets

_PHASES = 32
"""The places between two coarse rows at which a column can be read."""
_LOBES = 3


@functools.lru_cache(maxsize=32)
def _interpolation(rows: int) -> Array:
    """Lanczos's, from the field to each phase of each coarse row; (phases * rows, 2 * rows)."""
    places = 2 * (np.arange(_PHASES)[:, None, None] / _PHASES + np.arange(rows)[:, None]) + 0.5

    def weights(x: Array) -> Array:
        return np.sinc(x) * np.sinc(x / _LOBES) * (np.abs(x) < _LOBES)

    total = weights(places % 1 + np.arange(-_LOBES, _LOBES)).sum(axis=2, keepdims=True)
    return (weights(places - np.arange(2 * rows)) / total).reshape(-1, 2 * rows).astype(np.float32)


@fast_kernel
def _reading(x: int, a: int, b: int, rows: int, n: int) -> int:
    """Where the first chord of offset (a, b) reads the x-th column that it crosses."""
    row, phase = divmod((_PHASES * a * (2 * x + 1) + 2 * abs(b)) // (4 * abs(b)), _PHASES)
    cell, half = divmod(x + 1 if b > 0 else -2 * b - x, 2)
    return ((half * _PHASES + phase) * rows + row) * n + cell


@fast_kernel
def _fill(field: Array, runs: Array, steps: Array, out: Array) -> None:
    (_, rows, n), flat = field.shape, field.ravel()
    total = np.empty(rows * n, np.float32)
    for a, b in runs:  # all chords with this offset at once, as one flat run over their starts
        count, shift = (rows - a) * n - abs(b), a * steps[0] + b * steps[1]
        total[:count], length = 0, np.float32(math.hypot(a, b) / abs(2 * b))
        for x in range(abs(2 * b)):
            column = flat[_reading(x, a, b, rows, n) :]
            for p in range(count):
                total[p] += column[p]
        for i in range(rows - a):
            for j in range(n - abs(b)):
                cell = i * steps[0] + (max(0, -b) + j) * steps[1]
                near, far = np.uint64(cell), np.uint64(cell + shift)
                out[near, far] = out[far, near] = length * total[np.uint64(i * n + j)]


@fast_kernel
def _spread(weights: Array, runs: Array, steps: Array, field: Array) -> None:
    """The transpose of `_fill`."""
    (_, rows, n), flat = field.shape, field.ravel()
    total = np.empty(rows * n, np.float32)
    for a, b in runs:
        count, shift = (rows - a) * n - abs(b), a * steps[0] + b * steps[1]
        total[:count], length = 0, np.float32(math.hypot(a, b) / abs(2 * b))
        for i in range(rows - a):
            for j in range(n - abs(b)):
                cell = i * steps[0] + (max(0, -b) + j) * steps[1]
                near, far = np.uint64(cell), np.uint64(cell + shift)
                total[np.uint64(i * n + j)] = length * (weights[near, far] + weights[far, near])
        for x in range(abs(2 * b)):
            column = flat[_reading(x, a, b, rows, n) :]
            for p in range(count):
                column[p] += total[p]


def _orientations(shape: Shape) -> list[tuple[bool, Shape, Array]]:
    """For shallow, then steep chords: whether to transpose, that shape, and a cell's strides."""
    return [(False, shape, np.array([shape[1], 1])), (True, shape[::-1], np.array([1, shape[1]]))]


def _halves(quarters: Array, steep: bool) -> Array:
    """A view of the field as (half of the cell's column, row, half of the row, column)."""
    return quarters.reshape(2, 2, *quarters.shape[1:]).transpose(
        (0, 3, 1, 2) if steep else (1, 2, 0, 3)
    )


def smooth_depths(quarters: Array) -> Array:
    """The depth between every two cells' centres; shape (cells, cells).

    ``quarters`` is float32, (4, rows, columns): the field in each quarter of a cell, in C order.
    """
    out = np.zeros((quarters[0].size,) * 2, np.float32)
    for steep, shape, steps in _orientations(quarters.shape[1:]):
        read = _interpolation(shape[0]) @ _halves(quarters, steep).reshape(2, -1, shape[1])
        _fill(read.reshape(-1, *shape), offsets(*shape, steep), steps, out)
    return out


def smooth_depths_adjoint(weights: Array, shape: Shape) -> Array:
    """The gradient of ``sum(weights * smooth_depths(quarters))``, for quarters of this shape."""
    gradient = np.zeros(shape, np.float32)
    for steep, turned, steps in _orientations(shape[1:]):
        read = np.zeros((2 * _PHASES, *turned), np.float32)
        _spread(weights, offsets(*turned, steep), steps, read)
        halves = _halves(gradient, steep)
        halves += (_interpolation(turned[0]).T @ read.reshape(2, -1, turned[1])).reshape(
            halves.shape
        )
    return gradient
