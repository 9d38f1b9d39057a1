"""Factoring the coarse block, which stays outside ONNX. `greenop.nn` holds its torch twins."""

import functools
from collections.abc import Mapping
from typing import Protocol

import numpy as np
from scipy.linalg import lapack, toeplitz
from scipy.special import exp1

from ..._architecture import Architecture
from ..._support.arrays import Array
from ..._support.neighbours import Ends, neighbour_table
from ..._support.threads import one_blas_thread
from ...problems._transport.chords import chord_depths
from ...problems._transport.lattice import direction_harmonics, offset_matrix
from .local_coarse import LocalCoarse
from .moments import MomentsCoarse

_KNOTS = 2048
_FARTHEST = 16


class Coarse(Protocol):
    """The coarse block of one eta."""

    @property
    def nbytes(self) -> int:
        """The memory that it holds so far."""

    def __call__(self, v: Array) -> Array:
        """Apply it to (m, cells), giving contiguous float32."""

    def arrays(self) -> dict[str, Array]:
        """Its part of a compressed operator."""


class DenseCoarse:
    """An explicit matrix."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = np.ascontiguousarray(matrix.T, dtype=np.float32)
        self.nbytes = self._matrix.nbytes

    def __call__(self, v: Array) -> Array:
        return v @ self._matrix

    def arrays(self) -> dict[str, Array]:
        return {"coarse": self._matrix.T}


class PlaneCoarse:
    """The coarse plane transport problem less its free space, by LU."""

    def __init__(self, fields: Array, constants: Mapping[str, Array], gain: float) -> None:
        scatter, shade, attenuate, directed = fields[:4]
        size, shape = scatter.size, scatter.shape
        self._gain, self._free = (
            gain,
            offset_matrix(constants["offset_weights"]).reshape(size, size),
        )
        anisotropy = offset_matrix(constants["offset_anisotropy"]).reshape(size, size)
        leaving = (fields[4:].reshape(-1, size).T[:, None] @ direction_harmonics(*shape))[:, 0]
        depths = chord_depths(directed, np.float32) * anisotropy
        depths += chord_depths(attenuate, np.float32)
        depths += leaving
        depths += leaving.T
        np.fill_diagonal(depths, 0.2 * shade.ravel())
        self._kernel = self._free * np.exp(-depths)
        matrix = self._kernel * -scatter.ravel()
        matrix.flat[:: len(matrix) + 1] += 1
        self._lu, self._pivots, _ = lapack.sgetrf(matrix.T, overwrite_a=True)
        self.nbytes = 3 * matrix.nbytes

    def __call__(self, v: Array) -> Array:
        with one_blas_thread:
            emitted = lapack.sgetrs(self._lu, self._pivots.copy(), v.T)[0].T
            return self._gain * (emitted @ self._kernel - v @ self._free)

    def arrays(self) -> dict[str, Array]:
        return {"coarse": self(np.eye(len(self._free), dtype=np.float32)).T}


def _band_inverse(rows: Array, architecture: Architecture, ends: Ends) -> Array:
    cells, signs = neighbour_table(rows.shape[1:], architecture.reach, ends)
    size = cells.shape[1]
    matrix = np.zeros((size, size))
    np.add.at(matrix, (np.arange(size), cells), rows.reshape(cells.shape) * signs)
    return np.linalg.inv((matrix + matrix.T) / 2 if architecture.symmetric else matrix)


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


class SlabCoarse:
    """The coarse slab transport problem, by LU."""

    def __init__(self, fields: Array, offset_terms: Array, gain: float) -> None:
        depth, scatter, own = fields.astype(np.float64)
        apart = np.sqrt(np.square(depth[:, None] - depth) + 1e-8)
        np.fill_diagonal(apart, own)
        kernel = exponential_integral(apart) / 2 + toeplitz(offset_terms)
        matrix = kernel * -scatter
        matrix.flat[:: len(matrix) + 1] += 1
        self._lu, self._pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
        self._kernel, self.nbytes = gain * kernel, 2 * kernel.nbytes

    def __call__(self, v: Array) -> Array:
        with one_blas_thread:
            emitted = lapack.dgetrs(self._lu, self._pivots.copy(), v.T)[0].T
            return np.ascontiguousarray(emitted @ self._kernel, dtype=np.float32)

    def arrays(self) -> dict[str, Array]:
        return {"coarse": self(np.eye(len(self._kernel), dtype=np.float32)).T}


def factor_coarse(
    architecture: Architecture,
    code: Mapping[str, Array],
    constants: Mapping[str, Array],
    ends: Ends,
    singular: bool,
) -> Coarse:
    """The coarse block from the encoder's output. Raises `LinAlgError` if it is unusable."""
    part, gain = code["coarse"], architecture.gains[-1]
    if architecture.coarse == "local":
        return LocalCoarse(part, architecture, ends, singular)
    with one_blas_thread:
        match architecture.coarse:
            case "band":
                return DenseCoarse(_band_inverse(part, architecture, ends))
            case "slab":
                return SlabCoarse(part, constants["offset_terms"], gain)
            case "plane":
                return PlaneCoarse(part, constants, gain)
            case "moments":
                return MomentsCoarse(part, constants["near_factors"], architecture)
