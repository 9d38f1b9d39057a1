"""The coarse blocks of the slab and the plane: each is its transport problem, on a small grid."""

import functools
from collections.abc import Mapping

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import exp1

from ..._support.arrays import Array
from ...problems._transport.chords import chord_depths
from ...problems._transport.lattice import direction_harmonics, offset_matrix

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


def plane_matrix(fields: Array, constants: Mapping[str, Array]) -> Array:
    """The plane's block without moments, less its free space. The first release trained these."""
    tables = constants["offset_weights"], constants["offset_anisotropy"]
    free, anisotropy = (offset_matrix(table).reshape(table.size, -1) for table in tables)
    harmonics = direction_harmonics(*fields.shape[1:])
    leaving = (fields[4:].reshape(7, -1).T[:, None] @ harmonics)[:, 0]
    depths = chord_depths(fields[2]) + anisotropy * chord_depths(fields[3]) + leaving + leaving.T
    np.fill_diagonal(depths, 0.2 * fields[1].ravel())
    return _scattered(free * np.exp(-depths), fields[0]) - free
