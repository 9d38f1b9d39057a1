"""Solving with a block stencil on a small grid, by LAPACK's banded LU."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from ._support.arrays import Array, Shape


def _ranks(n: int, periodic: bool) -> Array:
    """The cells' order along an axis. A ring is folded, so that its two ends are close."""
    cells = np.arange(n)
    return np.minimum(2 * cells, 2 * (n - cells) - 1) if periodic else cells


class Band:
    """Where the entries of a stencil go in a band matrix.

    A stencil has the shape (parts, parts, taps, *grid). Entry ``[p, q, t]`` of a cell multiplies
    part q of its neighbour t in the equation for part p. The taps are the offsets -1, 0 and 1 on
    each axis, in C order.
    """

    def __init__(self, grid: Shape, periodic: Sequence[bool], parts: int) -> None:
        # The band is narrowest if the axis that spans the most cells varies slowest.
        strides, stride = [0] * len(grid), parts
        for axis in sorted(range(len(grid)), key=lambda k: grid[k] / (1 + periodic[k])):
            strides[axis], stride = stride, stride * grid[axis]
        ranks = (
            _ranks(n, wraps) * step for n, wraps, step in zip(grid, periodic, strides, strict=True)
        )
        first = sum(np.meshgrid(*ranks, indexing="ij"))
        rows = np.add.outer(np.arange(parts), first)
        cells = np.ix_(np.arange(parts), *(np.arange(-1, n + 1) % n for n in grid))
        around = rows[cells]
        for axis in np.flatnonzero(np.logical_not(periodic)).tolist():
            np.moveaxis(around, axis + 1, 0)[[0, -1]] = -1
        windows = itertools.product(*([slice(k, k + n) for k in range(3)] for n in grid))
        columns = np.stack([around[:, *window] for window in windows], 1)
        row, column = (x.ravel() for x in np.broadcast_arrays(rows[:, None, None], columns))
        self.inside = np.flatnonzero(column >= 0)
        row, column = row[self.inside], column[self.inside]
        self.order, self.size = rows.ravel(), parts * math.prod(grid)
        self.width = int(np.abs(row - column).max())
        self.places = column * (3 * self.width + 1) + 2 * self.width + row - column


class Factors:
    """The LU factors of one stencil, in float32. A singular one gives answers that are NaN."""

    def __init__(self, band: Band, stencil: Array) -> None:
        stored = np.zeros((band.size, 3 * band.width + 1), np.float32)
        stored.ravel()[band.places] = stencil.ravel()[band.inside]
        self._lu, self._pivots, _ = lapack.sgbtrf(stored.T, band.width, band.width, overwrite_ab=1)
        self._band, self.nbytes = band, stored.nbytes

    def solve(self, v: Array, transposed: bool = False) -> Array:
        """The answers for a stack of shape (sources, parts, *grid)."""
        band, flat = self._band, np.empty((len(v), self._band.size), np.float32)
        flat[:, band.order] = v.reshape(flat.shape)
        x, _ = lapack.sgbtrs(
            self._lu, band.width, band.width, flat.T, self._pivots, int(transposed), overwrite_b=1
        )
        return np.asarray(x.T.take(band.order, 1).reshape(v.shape))
