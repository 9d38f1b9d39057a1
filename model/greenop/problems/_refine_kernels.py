"""The sweeps of one CG iteration, each fused into one pass over memory.

Each takes the rows from ``first`` to ``last``, so that cores can share a field. A sweep that
needs L of its own result keeps the last three rows of that in a ring.
"""

import numpy as np

from .._arrays import Array
from .._jit import fast_kernel
from ._stencil import Operator, row_product


@fast_kernel
def _ring_product(operator: Operator, ring: Array, i: int, out: Array) -> None:
    row_product(operator, i, ring[(i - 1) % 3], ring[i % 3], ring[(i + 1) % 3], out)


@fast_kernel
def before_network(
    operator: Operator,
    relax: Array,
    f: Array,
    u: Array,
    unit: float,
    r: Array,
    t: Array,
    first: int,
    last: int,
) -> tuple[float, float]:
    """``r = f - L u``, t (what a Jacobi step leaves of r, over ``unit``); ``rᵀr`` and ``uᵀu``."""
    rows, n = u.shape
    ring, line, inverse, size_r, size_u = np.empty((3, n)), np.empty(n), 1 / unit, 0.0, 0.0
    for i in range(first - 1, last + 1):
        row, x = i % rows, ring[i % 3]
        residual = r[i] if first <= i < last else line
        row_product(operator, row, u[row - 1], u[row], u[(row + 1) % rows], residual)
        for j in range(n):
            residual[j] = f[row, j] - residual[j]
            x[j] = relax[row, j] * residual[j]
        if i > first:
            _ring_product(operator, ring, i - 1, line)
            residual, here, out = r[i - 1], u[i - 1], t[i - 1]
            for j in range(n):
                out[j] = (residual[j] - line[j]) * inverse
                size_r += residual[j] * residual[j]
                size_u += here[j] * here[j]
    return size_r, size_u


@fast_kernel
def after_network(
    operator: Operator,
    relax: Array,
    r: Array,
    y: Array,
    unit: float,
    q: Array,
    z: Array,
    first: int,
    last: int,
) -> tuple[float, float, float]:
    """z, from the first Jacobi step, the network's y and a second step; Σz, ``zᵀz`` and ``zᵀq``."""
    rows, n = r.shape
    ring, line, total, square, overlap = np.empty((3, n)), np.empty(n), 0.0, 0.0, 0.0
    for i in range(first - 1, last + 1):
        row, x = i % rows, ring[i % 3]
        for j in range(n):
            x[j] = relax[row, j] * r[row, j] + unit * y[row, j]
        if i > first:
            row, x = i - 1, ring[(i - 1) % 3]
            _ring_product(operator, ring, row, line)
            for j in range(n):
                z[row, j] = value = x[j] + relax[row, j] * (r[row, j] - line[j])
                total += value
                square += value * value
                overlap += value * q[row, j]
    return total, square, overlap


@fast_kernel
def jacobi(
    operator: Operator,
    relax: Array,
    weight: float,
    r: Array,
    x: Array,
    out: Array,
    first: int,
    last: int,
) -> None:
    """``out = x + weight relax (r - L x)``."""
    rows, n = x.shape
    for i in range(first, last):
        line = out[i]
        row_product(operator, i, x[i - 1], x[i], x[(i + 1) % rows], line)
        for j in range(n):
            line[j] = x[i, j] + weight * relax[i, j] * (r[i, j] - line[j])


@fast_kernel
def direction(
    operator: Operator,
    r: Array,
    z: Array,
    mean: float,
    beta: float,
    old: Array,
    p: Array,
    q: Array,
    first: int,
    last: int,
) -> tuple[float, float]:
    """``p = z - mean + beta old`` and ``q = L p``; ``pᵀq`` and ``pᵀr``."""
    rows, n = r.shape
    ring, energy, descent = np.empty((3, n)), 0.0, 0.0
    for i in range(first - 1, last + 1):
        row, x = i % rows, ring[i % 3]
        for j in range(n):
            x[j] = z[row, j] - mean + beta * old[row, j]
        if i > first:
            row, x = i - 1, ring[(i - 1) % 3]
            _ring_product(operator, ring, row, q[row])
            for j in range(n):
                p[row, j] = x[j]
                energy += x[j] * q[row, j]
                descent += x[j] * r[row, j]
    return energy, descent


@fast_kernel
def move(u: Array, step: float, p: Array, first: int, last: int) -> None:
    """``u += step p``."""
    here, along = u[first:last].ravel(), p[first:last].ravel()
    for k in range(len(here)):
        here[k] += step * along[k]
