"""The plane's coarse block, with the light's angular moments. `greenop.nn` has it plainly.

The moment of order m sums ``K[i, j] exp(i m θ) e[j]`` over the emission e, with θ the direction
from cell j to cell i. With the cells' positions z as complex numbers, that is a sum of
``K / r^m`` times ``(z[i] - z[j])^m``, whose binomial expansion needs one matrix for each order.
"""

import functools

import numpy as np
from scipy.linalg import lapack

from ..._support.arrays import Array, Shape
from ..._support.jit import fast_kernel
from ..._support.lanes import LANES, clamp, exp, fma, load, splat, splat_from, store
from ...problems._transport.lattice import free_weights, harmonics, offset_matrix
from .depths import smooth_depths

FIELDS = 13
"""A cell's scattering, its shade on itself, its four quarters, and seven harmonics of the depth
that a chord gains as it leaves."""
NEAR = 6
"""Offsets of fewer cells than this have a learned factor on their weight."""
SCALE = 0.1
"""On every channel but the first: the moments are large, and the detail that they give is small."""


@functools.lru_cache(maxsize=8)
def _binomials(shape: Shape) -> list[tuple[Array, Array]]:
    """For orders 1 and 2: the powers of z[j], (terms, cells), and their factors, (2, terms, cells).

    The products add up to the real and the imaginary part of ``(z[i] - z[j])^m``.
    """
    x, y = (index.ravel() - index.mean() for index in np.indices(shape))
    one, zero, real, imaginary = np.ones(len(x)), np.zeros(len(x)), x * x - y * y, 2 * x * y
    first = [[x, -one, zero], [y, zero, -one]]
    second = [[real, -2 * x, 2 * y, one, zero], [imaginary, -2 * y, -2 * x, zero, one]]
    powers = np.array([one, x, y, real, imaginary], np.float32)
    return [(powers[: len(rows[0])], np.array(rows, np.float32)) for rows in (first, second)]


@functools.lru_cache(maxsize=8)
def _signed_tables(shape: Shape) -> Array:
    """``1 / r``, then cos kθ and sin kθ for k to 3, for offsets of either sign."""
    i, j = np.mgrid[1 - shape[0] : shape[0], 1 - shape[1] : shape[1]]
    tables, distance = harmonics(np.arctan2(i, j)), np.hypot(i, j)
    tables[0] = 1 / np.where(distance, distance, np.inf)
    return tables


@fast_kernel
def _fill(fields: Array, tables: Array, free: Array, roots: Array, out: tuple[Array, ...]) -> None:
    """Turn the first matrix from `smooth_depths` into K.

    The others become ``K / r``, ``K / r²``, and ``I - S K S`` with S the ``roots``.
    """
    (_, rows, n), (kernel, first, second, system) = fields.shape, out
    size, table = rows * n, tables[0].size
    for i in range(size):
        for j in range(0, size, n):
            offset = (j // n - i // n + rows - 1) * (2 * n - 1) + n - 1 - i % n
            for k in range(0, n, LANES):
                at, o, left = i * size + j + k, offset + k, n - k
                depth = load(kernel, at, left) + splat_from(fields, 6 * size + i)
                depth = depth + load(fields, 6 * size + j + k, left)
                for m in range(6):  # seen from the far end, the odd harmonics change sign
                    near = splat_from(fields, (7 + m) * size + i)
                    far = load(fields, (7 + m) * size + j + k, left)
                    both = near + far if m // 2 == 1 else near - far
                    depth = fma(both, load(tables, (1 + m) * table + o, left), depth)
                value = load(free, at, left) * exp(clamp(splat(0) - depth, 40))
                inverse = load(tables, o, left)
                store(kernel, at, left, value)
                store(first, at, left, value * inverse)
                store(second, at, left, value * inverse * inverse)
                store(system, at, left, value * splat(-roots[i]) * load(roots, j + k, left))
        kernel[i, i] = free[i, i] * np.exp(-0.2 * fields[1, i // n, i % n])
        system[i, i] = 1 - roots[i] ** 2 * kernel[i, i]


@functools.lru_cache(maxsize=4)
def _free_space(shape: Shape, near_factors: bytes) -> Array:
    """The kernel of free space with its learned factors, which all eta on a grid share."""
    weights = free_weights(*shape)
    near = weights[:NEAR, :NEAR]
    near *= np.frombuffer(near_factors, np.float32).reshape(NEAR, NEAR)[: shape[0], : shape[1]]
    return offset_matrix(weights).reshape(weights.size, -1)


class MomentsCoarse:
    """By a Cholesky factor, which fails only if the coarse medium multiplies light for ever."""

    def __init__(self, fields: Array, near_factors: Array, gain: float) -> None:
        shape, fields = fields.shape[1:], np.ascontiguousarray(fields)
        if len(fields) != FIELDS:
            raise ValueError(f"fields of shape {fields.shape} do not fit a block with moments")
        self._scatter, self._roots = fields[0], np.sqrt(fields[0]).ravel()
        self._scales = np.float32(gain**0.5) * np.array([1] + [SCALE] * 5, np.float32)
        self._free, self._binomials = _free_space(shape, near_factors.tobytes()), _binomials(shape)
        self._kernel = smooth_depths(fields[2:6])
        *self._matrices, system = (np.empty_like(self._kernel) for _ in range(3))
        matrices = (self._kernel, *self._matrices, system)
        _fill(fields, _signed_tables(shape), self._free, self._roots, matrices)
        self._factor, failed = lapack.spotrf(system.T, lower=1, clean=0, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("the coarse transport problem has no positive answer")
        self.nbytes = 4 * system.nbytes

    def __call__(self, v: Array) -> Array:
        v = v.reshape(len(v), len(self._scales), -1) * self._scales[:, None]
        out, size = np.empty_like(v), v.shape[2]
        orders = list(zip((2, 4), self._matrices, self._binomials, strict=True))
        direct = np.zeros_like(v[:, 0])
        for k, matrix, (powers, factors) in orders:
            terms = np.einsum("mcn,ctn->mtn", v[:, k : k + 2], factors)
            terms = (terms.reshape(-1, size) @ matrix).reshape(terms.shape)
            direct += np.einsum("mtn,tn->mn", terms, powers)
        source = v[:, 0] + v[:, 1] + self._scatter.ravel() * direct
        arrived = self._roots * (source @ self._kernel)
        emitted = source + self._roots * lapack.spotrs(self._factor, arrived.T, lower=1)[0].T
        out[:, 1] = emitted @ self._kernel + direct
        out[:, 0] = out[:, 1] - v[:, 0] @ self._free
        for k, matrix, (powers, factors) in orders:
            terms = emitted[:, None] * powers
            terms = (terms.reshape(-1, size) @ matrix).reshape(terms.shape)
            out[:, k : k + 2] = np.einsum("mtn,ctn->mcn", terms, factors)
        return np.asarray(out * self._scales[:, None]).reshape(len(v), -1)

    def arrays(self) -> dict[str, Array]:
        """Its part of a compressed operator."""
        return {
            "coarse_kernel": self._kernel,
            "coarse_scatter": self._scatter,
            "coarse_free": self._free[0].reshape(self._scatter.shape),
            "coarse_scales": self._scales,
        }
