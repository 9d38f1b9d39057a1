"""One level of the adapted form on the CPU, each direction fused into one pass.

Fields are (channels, rows, columns), with one row in 1D. A *line* is one row of one channel of
a filter's window: 8 values, so one vector. ``lines`` holds each line's offset in the padded
field. alpha is padded to a multiple of 16 and stored last. All arrays are float32 and
contiguous; `Level` sees to that and to their shapes.

Each call takes one strip of coarse rows, from row ``first``, so that cores can share a level.
"""

import numpy as np

from .._arrays import Array
from .._jit import fast_kernel
from ._lanes import fma, load, splat, store, total

Halo = tuple[Array, Array, Array, Array]
"""The cell and sign at each padded row, then at each padded column."""
SLACK = 8
"""Spare columns in the padded field, since cells are taken four at a time."""


@fast_kernel
def _extend(v: Array, scale: Array, halo: Halo, padded: Array) -> None:
    rows, row_signs, columns, column_signs = halo
    n = v.shape[2]
    for c in range(len(v)):
        for p in range(len(rows)):
            source, factor, sign = v[c, rows[p]], scale[rows[p] % len(scale)], row_signs[p]
            line = padded[c, p]
            inner = line[3:]
            for j in range(n):
                inner[j] = sign * factor[j] * source[j]
            for k in range(3):
                line[k] = column_signs[k] * inner[columns[k]]
                inner[n + k] = column_signs[n + 3 + k] * inner[columns[n + 3 + k]]


@fast_kernel
def fold(padded: Array, scale: Array, halo: Halo, u: Array) -> None:
    """Add a strip from `ascend` to u, times ``scale``."""
    rows, row_signs, columns, column_signs = halo
    n = u.shape[2]
    for c in range(len(u)):
        for p in range(len(rows)):
            target, factor, sign = u[c, rows[p]], scale[rows[p] % len(scale)], row_signs[p]
            line = padded[c, p]
            inner = line[3:]
            for k in range(3):
                inner[columns[k]] += column_signs[k] * line[k]
                inner[columns[n + 3 + k]] += column_signs[n + 3 + k] * inner[n + k]
            for j in range(n):
                target[j] += sign * factor[j] * inner[j]


@fast_kernel
def descend(
    v: Array,
    scale: Array,
    halo: Halo,
    lines: Array,
    filters: Array,
    q: Array,
    first: int,
    out: Array,
) -> Array:
    """Return ``z = Wᵀ (scale v)``, and set ``out = Q z``. ``filters`` is (lines, 8, alpha)."""
    rows, columns, beta, alpha = q.shape
    width = len(halo[2]) + SLACK
    padded = np.zeros((len(v), len(halo[0]), width), np.float32)
    _extend(v, scale, halo, padded)
    x, z, zero = padded.ravel(), np.empty((rows * columns + 3) * alpha, np.float32), splat(0)
    for i in range(rows):
        for j in range(0, columns, 4):
            for block in range(0, alpha, 16):
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero
                for line in range(len(filters)):
                    at = 2 * (i * width + j) + lines[line]
                    for tap in range(8):
                        w = (8 * line + tap) * alpha + block
                        low, high = load(filters, w), load(filters, w + 8)
                        value = splat(x[np.uint64(at + tap)])
                        a0, b0 = fma(value, low, a0), fma(value, high, b0)
                        value = splat(x[np.uint64(at + tap + 2)])
                        a1, b1 = fma(value, low, a1), fma(value, high, b1)
                        value = splat(x[np.uint64(at + tap + 4)])
                        a2, b2 = fma(value, low, a2), fma(value, high, b2)
                        value = splat(x[np.uint64(at + tap + 6)])
                        a3, b3 = fma(value, low, a3), fma(value, high, b3)
                # Spare cells spill into the next row, which is written later, or into z's tail.
                at = (i * columns + j) * alpha + block
                for low, high in ((a0, b0), (a1, b1), (a2, b2), (a3, b3)):
                    store(z, at, low)
                    store(z, at + 8, high)
                    at += alpha
        for j in range(columns):
            cell = i * columns + j
            for b in range(beta):
                sums, at = zero, (cell * beta + b) * alpha
                for c in range(0, alpha, 8):
                    sums = fma(load(q, at + c), load(z, cell * alpha + c), sums)
                out[b, first + i, j] = total(sums)
    return z


@fast_kernel
def ascend(
    u: Array,
    z: Array,
    d: Array,
    q: Array,
    first: int,
    lines: Array,
    filters: Array,
    shape: tuple[int, int, int],
) -> Array:
    """``W (D z + Qᵀ u)`` as a padded strip. ``filters`` is (lines / 8, alpha, 8, 8)."""
    rows, columns, beta, alpha = q.shape
    padded, width = np.zeros(shape, np.float32), shape[2]
    mixed, zero = np.empty(columns * alpha, np.float32), splat(0)
    for i in range(rows):
        for j in range(columns):
            cell = i * columns + j
            for c in range(0, alpha, 8):
                sums = fma(load(d, cell * alpha + c), load(z, cell * alpha + c), zero)
                for b in range(beta):
                    sums = fma(
                        load(q, (cell * beta + b) * alpha + c), splat(u[b, first + i, j]), sums
                    )
                store(mixed, j * alpha + c, sums)
        for group in range(len(filters)):
            # Every fourth cell in turn, so that no window overlaps the one just stored.
            for phase in range(4):
                for j in range(phase, columns, 4):
                    a0 = a1 = a2 = a3 = a4 = a5 = a6 = a7 = zero
                    for c in range(alpha):
                        value, w = splat(mixed[np.uint64(j * alpha + c)]), 64 * (group * alpha + c)
                        a0 = fma(value, load(filters, w), a0)
                        a1 = fma(value, load(filters, w + 8), a1)
                        a2 = fma(value, load(filters, w + 16), a2)
                        a3 = fma(value, load(filters, w + 24), a3)
                        a4 = fma(value, load(filters, w + 32), a4)
                        a5 = fma(value, load(filters, w + 40), a5)
                        a6 = fma(value, load(filters, w + 48), a6)
                        a7 = fma(value, load(filters, w + 56), a7)
                    window = (a0, a1, a2, a3, a4, a5, a6, a7)
                    for k in range(8):
                        at = 2 * (i * width + j) + lines[np.uint64(8 * group + k)]
                        store(padded, at, fma(window[k], splat(1), load(padded, at)))
    return padded
