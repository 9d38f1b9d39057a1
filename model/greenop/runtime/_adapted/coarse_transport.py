"""The coarse blocks of the slab and the plane: each is its transport problem, on a small grid."""

import functools
from collections.abc import Mapping

import numpy as np
from scipy.linalg import lapack, toeplitz
from scipy.special import exp1

from ..._support.arrays import Array, Shape
from ...problems._transport import lattice
from ...problems._transport.chords import chord_depths
from .depths import smooth_depths

FIELDS = 13
"""With moments: a cell's scattering, its shade on itself, its four quarters, and seven harmonics
of the depth that a chord gains as it leaves."""
NEAR = 6
"""With moments, offsets of fewer cells than this have a learned factor on their weight."""
SCALE = 0.1
"""On every channel but the first: the moments are large, and the detail that they give is small."""
_KNOTS, _FARTHEST = 2048, 16


@functools.cache
def _smooth_part() -> Array:
    """``E1(x) + log(x)``, which is an entire function, at `_KNOTS` points to a unit of x."""
    x = np.arange(_FARTHEST * _KNOTS + 2).clip(1e-9) / _KNOTS
    return np.asarray(exp1(x) + np.log(x))


def exponential_integral(x: Array) -> Array:
    """E1 of positive x from a table, within 2e-8. It is many times quicker than SciPy's."""
    table, capped = _smooth_part(), np.fmin(x, _FARTHEST).astype(np.float64)
    place = capped * _KNOTS
    knot = place.astype(np.intp)
    below = table[knot]
    return np.asarray(below + (place - knot) * (table[knot + 1] - below) - np.log(capped), x.dtype)


def _scattered(kernel: Array, scatter: Array) -> Array:
    """``(I - K diag(scatter))⁻¹ K``."""
    return np.linalg.solve(np.eye(len(kernel)) - kernel * scatter.ravel(), kernel)


def slab_matrix(fields: Array, offset_terms: Array) -> Array:
    """The slab's block, from each cell's depth, scattering and distance from itself."""
    depth, scatter, own = fields.astype(np.float64)
    apart = np.sqrt(np.square(depth[:, None] - depth) + 1e-8)
    np.fill_diagonal(apart, own)
    return _scattered(exponential_integral(apart) / 2 + toeplitz(offset_terms), scatter)


def _attenuated(free: Array, depths: Array, fields: Array) -> Array:
    """The plane's kernel, in place of ``depths``. The last seven fields add to those."""
    harmonics = lattice.direction_harmonics(*fields.shape[1:])
    leaving = (fields[-7:].reshape(7, -1).T[:, None].copy() @ harmonics)[:, 0]
    depths += leaving
    depths += leaving.T
    np.fill_diagonal(depths, 0.2 * fields[1].ravel())
    np.exp(np.negative(depths, out=depths).clip(-40, 40, out=depths), out=depths)
    depths *= free
    return depths


def plane_matrix(fields: Array, constants: Mapping[str, Array]) -> Array:
    """The plane's block without moments, less its free space."""
    tables = constants["offset_weights"], constants["offset_anisotropy"]
    free, anisotropy = (lattice.offset_matrix(x).reshape(x.size, -1) for x in tables)
    depths = chord_depths(fields[2]) + anisotropy * chord_depths(fields[3])
    return _scattered(_attenuated(free, depths, fields), fields[0]) - free


@functools.lru_cache(maxsize=32)
def moment_weights(shape: Shape) -> Array:
    """cos θ, sin θ, cos 2θ and sin 2θ of the direction from cell j to i; shape (4, *i, *j)."""

    def waves(down: Array, right: Array) -> Array:
        angle, is_apart = np.arctan2(-right, -down), (down != 0) | (right != 0)
        return lattice.harmonics(angle)[1:5] * is_apart

    return lattice.by_offset(waves, *shape)


@functools.lru_cache(maxsize=4)
def _free_space(shape: Shape, near_factors: bytes) -> Array:
    """The kernel of free space with its learned factors, which all eta on a grid share."""
    weights = lattice.free_weights(*shape)
    near = weights[:NEAR, :NEAR]
    near *= np.frombuffer(near_factors, np.float32).reshape(NEAR, NEAR)[: shape[0], : shape[1]]
    return lattice.offset_matrix(weights).reshape(weights.size, -1)


class MomentsCoarse:
    """The plane's block with the light's angular moments, which weigh K by `moment_weights`.

    Its Cholesky factor fails only if the coarse medium multiplies light for ever.
    """

    def __init__(self, fields: Array, near_factors: Array, gain: float) -> None:
        shape, size = fields.shape[1:], fields[0].size
        if len(fields) != FIELDS:
            raise ValueError(f"fields of shape {fields.shape} do not fit a block with moments")
        self._scatter, self._roots = fields[0], np.sqrt(fields[0]).ravel()
        self._scales = np.float32(gain**0.5) * np.array([1] + [SCALE] * 5, np.float32)
        self._free = _free_space(shape, near_factors.tobytes())
        self._kernel = kernel = _attenuated(self._free, smooth_depths(fields[2:6]), fields)
        weighted = np.multiply(moment_weights(shape), kernel.reshape(shape * 2), order="C")
        self._moments, system = weighted.reshape(-1, size), kernel * self._roots
        system *= -self._roots[:, None]
        system.flat[:: size + 1] += 1
        self._factor, failed = lapack.spotrf(system.T, lower=1, clean=0, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("the coarse transport problem has no positive answer")
        self.nbytes = 6 * system.nbytes

    def __call__(self, v: Array) -> Array:
        v = v.reshape(len(v), len(self._scales), -1) * self._scales[:, None]
        direct = v[:, 2:].reshape(len(v), -1) @ self._moments
        source = v[:, 0] + v[:, 1] + self._scatter.ravel() * direct
        arrived = self._roots * (source @ self._kernel)
        emitted = source + self._roots * lapack.spotrs(self._factor, arrived.T, lower=1)[0].T
        u = emitted @ self._kernel + direct
        seen = np.hstack([u - v[:, 0] @ self._free, u, emitted @ self._moments.T])
        return (seen.reshape(v.shape) * self._scales[:, None]).reshape(len(v), -1)

    def arrays(self) -> dict[str, Array]:
        """Its part of a compressed operator."""
        return {
            "coarse_kernel": self._kernel,
            "coarse_scatter": self._scatter,
            "coarse_free": self._free[0].reshape(self._scatter.shape),
            "coarse_scales": self._scales,
        }
