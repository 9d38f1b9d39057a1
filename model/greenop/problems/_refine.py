"""Conjugate gradients in float64, with the network as preconditioner.

The preconditioner M is a Jacobi step, the network, and another Jacobi step. It is close to the
inverse of L, so ``z = M r`` is close to the error: the next search direction is the estimate.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._arrays import Array, each, ratio
from .._jit import fast_kernel
from ._base import Iterate, Network
from ._stencil import Stencil, row_product

JACOBI_WEIGHT = 0.7
_MOST_ITERATIONS = 60
_PATIENCE = 10
"""The estimate must fall tenfold in this many iterations."""

Operator = tuple[Array, Array, Array]


@fast_kernel
def _residual(operator: Operator, f: Array, u: Array, r: Array) -> tuple[float, float]:
    """``r = f - L u``, and the squared norms of r and u."""
    size, size_u = 0.0, 0.0
    for i in range(len(u)):
        line, source, here = r[i], f[i], u[i]
        row_product(operator[0], operator[1], operator[2], u, i, line)
        for j in range(len(line)):
            line[j] = source[j] - line[j]
            size += line[j] * line[j]
            size_u += here[j] * here[j]
    return size, size_u


@fast_kernel
def _before(operator: Operator, relax: Array, r: Array, unit: float, x: Array, t: Array) -> None:
    """The first Jacobi step x, and what is left of r for the network, over ``unit``."""
    line, inverse = np.empty(r.shape[1]), 1 / unit
    for i in range(len(r)):
        for j in range(len(line)):
            x[i, j] = relax[i, j] * r[i, j]
    for i in range(len(r)):
        row_product(operator[0], operator[1], operator[2], x, i, line)
        for j in range(len(line)):
            t[i, j] = (r[i, j] - line[j]) * inverse


@fast_kernel
def _after(
    operator: Operator, relax: Array, r: Array, unit: float, x: Array, y: Array, z: Array
) -> tuple[float, float]:
    """Add the network's y to x and take the second Jacobi step, to z; its sum and square."""
    line, total, square = np.empty(r.shape[1]), 0.0, 0.0
    for i in range(len(r)):
        for j in range(len(line)):
            x[i, j] += unit * y[i, j]
    for i in range(len(r)):
        row_product(operator[0], operator[1], operator[2], x, i, line)
        for j in range(len(line)):
            value = x[i, j] + relax[i, j] * (r[i, j] - line[j])
            z[i, j] = value
            total += value
            square += value * value
    return total, square


@fast_kernel
def _advance(
    operator: Operator, r: Array, z: Array, mean: float, p: Array, q: Array, u: Array, last: float
) -> tuple[float, float]:
    """One flexible CG step, in place. Takes and returns ``pᵀ L p``; also returns the step."""
    flat_z, flat_p, flat_q, flat_u = z.ravel(), p.ravel(), q.ravel(), u.ravel()
    beta = 0.0
    if last > 0:
        for k in range(len(flat_z)):
            beta -= (flat_z[k] - mean) * flat_q[k]
        beta /= last
    for k in range(len(flat_z)):
        flat_p[k] = flat_z[k] - mean + beta * flat_p[k]
    energy, descent = 0.0, 0.0
    for i in range(len(p)):
        row_product(operator[0], operator[1], operator[2], p, i, q[i])
        for j in range(p.shape[1]):
            energy += p[i, j] * q[i, j]
            descent += p[i, j] * r[i, j]
    step = descent / energy if energy > 0 else 0.0
    for k in range(len(flat_u)):
        flat_u[k] += step * flat_p[k]
    return energy, step


@fast_kernel
def local_contrast(field: Array, floor: float) -> float:
    """The greatest ratio of ``field + floor`` within any 8 x 8 window at even offsets of 4."""
    rows, n = field.shape
    low = np.full(((rows + 3) // 4, (n + 3) // 4), np.inf)
    high = np.zeros(low.shape)
    for i in range(rows):
        for j in range(n):
            low[i >> 2, j >> 2] = min(low[i >> 2, j >> 2], field[i, j])
            high[i >> 2, j >> 2] = max(high[i >> 2, j >> 2], field[i, j])
    worst = 1.0
    for i in range(len(low)):
        for j in range(low.shape[1]):
            least = min(low[i, j], low[i - 1, j], low[i, j - 1], low[i - 1, j - 1])
            most = max(high[i, j], high[i - 1, j], high[i, j - 1], high[i - 1, j - 1])
            worst = max(worst, (most + floor) / (least + floor))
    return worst


def refine(
    stencil: Stencil, relax: Array, singular: bool, network: Network, f: Array, safety: float
) -> Iterator[Iterate]:
    """Yield the network's answer and then CG's, until they stop improving.

    The arrays of an iterate are reused by the next. ``safety`` multiplies ``||z||``. So does
    ``doubt``, which grows with any sign that M is far from the inverse: a step longer than 1,
    or a z that falls less than eightfold in an iteration.
    """
    operator, count, cells = stencil.arrays, len(f), f[0].size
    u = network(f)
    if singular:  # the network has removed the mean, but only to float32
        u -= u.mean(axis=(1, 2), keepdims=True)
    r, z, p, q = (np.zeros(f.shape) for _ in range(4))
    x, t = np.empty(f.shape[1:]), np.empty((1, *f.shape[1:]), dtype=np.float32)
    size_u, size_z, mean, energy = (np.zeros(count) for _ in range(4))
    doubt, history = np.ones(count), []

    def correction() -> Array:
        return each(safety * doubt, z) * (z - each(mean, z))

    for iteration in range(_MOST_ITERATIONS + 1):
        for k in range(count):
            size_r, size_u[k] = _residual(operator, f[k], u[k], r[k])
            unit = math.sqrt(size_r / cells) or 1.0  # the network rounds in float32
            _before(operator, relax, r[k], unit, x, t[0])
            total, square = _after(operator, relax, r[k], unit, x, network.single(t)[0], z[k])
            mean[k] = total / cells if singular else 0.0
            before, size_z[k] = size_z[k] or size_u[k], abs(square - total * mean[k])
            if before > 0:
                doubt[k] = max(doubt[k], 8 * min(math.sqrt(size_z[k] / before), 30))
        miss = safety * doubt * np.sqrt(size_z)
        error = ratio(miss, np.maximum(np.sqrt(size_u) - miss, 0))
        yield Iterate(u, error, "refined" if iteration else "learned", iteration, correction)
        history.append(ratio(size_z, size_u).max())
        stalled = iteration >= _PATIENCE and history[-1] > history[-1 - _PATIENCE] / 100
        if stalled or not 1e-32 < history[-1] < np.inf:
            return
        for k in range(count):
            energy[k], step = _advance(operator, r[k], z[k], mean[k], p[k], q[k], u[k], energy[k])
            doubt[k] = max(doubt[k], step)
