"""Direct solves for the reference, which keep their accuracy at any contrast."""

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

MOST_WORK = 1e10
"""Cells times the square of the bandwidth."""


@numba.njit(cache=True)
def _eliminate(band, ground):
    """Gaussian elimination that never subtracts: a pivot is the sum of its cell's links."""
    size, width = band.shape
    pivots = np.empty(size)
    for i in range(size):
        pivots[i] = ground[i] + band[i].sum()
        for j in range(1, min(width, size - i)):
            share = band[i, j] / pivots[i]
            if share > 0:
                ground[i + j] += share * ground[i]
                target, source = band[i + j, 1 : width - j], band[i, j + 1 :]
                for k in range(len(source)):
                    target[k] += share * source[k]
    return pivots


@numba.njit(cache=True)
def _substitute(band, pivots, x):
    size, width = band.shape
    for i in range(size):
        for j in range(1, min(width, size - i)):
            x[i + j] += band[i, j] / pivots[i] * x[i]
    for i in range(size - 1, -1, -1):
        for j in range(1, min(width, size - i)):
            x[i] += band[i, j] * x[i + j]
        x[i] /= pivots[i]
    return x


def factor(links, ground):
    """A function that solves for these links between cells, and from each cell to the ground.

    SuperLU's pivots cancel where a region is only weakly tied down. That shows in its answer to
    the ground as a source, which should be 1 everywhere.
    """
    matrix = (sparse.diags_array(links.sum(axis=1) + ground) - links).tocsc()
    try:
        solve = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
        if np.abs(solve(ground) - 1).max() < 1e-4:
            return solve
    except RuntimeError:
        pass
    order = reverse_cuthill_mckee(links, symmetric_mode=True)
    upper, back = sparse.triu(links[order][:, order], 1, "coo"), np.argsort(order)
    width = 1 + int((upper.col - upper.row).max(initial=0))
    if len(order) * width**2 > MOST_WORK:
        raise ArithmeticError("the reference has no accurate factor of this size")
    band = np.zeros((len(order), width))
    band[upper.row, upper.col - upper.row] = upper.data
    pivots = _eliminate(band, ground[order])
    return lambda source: _substitute(band, pivots, source[order])[back]
