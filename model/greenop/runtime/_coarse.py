"""Factoring the coarse block, which stays outside ONNX. `greenop.nn` holds its torch twins."""

import ctypes
import functools
from collections.abc import Mapping
from contextlib import suppress
from typing import Protocol

import numpy as np
from numba.extending import get_cython_function_address
from scipy.linalg import lapack, toeplitz
from scipy.special import exp1

from .._architecture import Architecture
from .._arrays import Array, Shape
from .._cpu import Task, one_blas_thread
from .._jit import fast_kernel
from .._neighbours import Ends, neighbour_table
from .._ordering import band_positions
from ..problems._chords import chord_depths
from ..problems._lattice import direction_harmonics, offset_matrix
from ._multigrid import Multigrid, normal_stencil

_WIDEST_BAND = 200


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


@fast_kernel
def _normal_band(filters: Array, places: Array, signs: Array, width: int) -> Array:
    """The lower band of ``FᵀF``: entry [j, i - j] for i >= j."""
    count, taps, cells = filters.shape
    band, products = np.zeros((cells, width + 1)), np.empty(cells)
    for a in range(taps):
        for b in range(a + 1):
            for x in range(cells):
                products[x] = 0.0
            for r in range(count):
                for x in range(cells):
                    products[x] += np.float64(filters[r, a, x]) * filters[r, b, x]
            for x in range(cells):
                i, j = places[a, x], places[b, x]
                twice = 2 if i == j and a != b else 1  # two taps that a wall folds onto one cell
                band[min(i, j), abs(i - j)] += twice * products[x] * signs[a, x] * signs[b, x]
    return band


@functools.lru_cache(maxsize=16)
def _band_layout(shape: Shape, reach: int, ends: Ends) -> tuple[Array, Array, Array, int]:
    """Each cell's place in the band; the place and sign of each tap; and the bandwidth."""
    cells, signs = neighbour_table(shape, reach, ends)
    wraps = (False, *(bool(around) for around, _ in ends))[-2:]
    order = band_positions((1, *shape)[-2:], wraps)[0].ravel()
    return order, order[cells], signs, int(np.ptp(order[cells], axis=0).max())


_DPBTRF = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6)(
    get_cython_function_address("scipy.linalg.cython_lapack", "dpbtrf")
)


def _cholesky(band: Array) -> bool:
    """Factor a lower band in place, if it is definite. SciPy's own wrapper would hold the GIL."""
    sizes = len(band), band.shape[1] - 1, band.shape[1], 0
    n, width, pitch, failed = (ctypes.pointer(ctypes.c_int(size)) for size in sizes)
    _DPBTRF(b"L", n, width, band.ctypes.data, pitch, failed)
    return not failed[0]


class LocalCoarse:
    """``(FᵀF)⁻¹``, by multigrid where the band is wide, and else by a banded Cholesky factor.

    The factor also takes over if multigrid stalls. It grounds one cell of a singular block.
    Either is built on a spare core while the levels are prepared. If it fails, the answer is NaN.
    """

    def __init__(self, rows: Array, architecture: Architecture, ends: Ends, singular: bool) -> None:
        self._shape, self._singular = rows.shape[1:], singular
        self._places, places, signs, width = _band_layout(self._shape, architecture.reach, ends)
        filters = np.ascontiguousarray(rows).reshape(architecture.filters, *places.shape)
        self._terms = filters, places, signs, width
        wide = width > _WIDEST_BAND and architecture.reach == 1
        self._solver = Task(functools.partial(self._multigrid, ends) if wide else self._factor)

    @property
    def nbytes(self) -> int:
        solver = self._solver.result()
        return self._terms[0].nbytes + (0 if solver is None else solver.nbytes)

    def _multigrid(self, ends: Ends) -> Multigrid | Array | None:
        filters = self._terms[0].reshape(-1, 3, 3, *self._shape)
        with one_blas_thread, np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            return Multigrid(normal_stencil(filters, ends), ends, self._singular)
        return self._factor()

    def _factor(self) -> Multigrid | Array | None:
        band = self._band()
        with one_blas_thread:
            return band.T if _cholesky(band) else None

    def _band(self) -> Array:
        band = _normal_band(*self._terms)
        if self._singular:
            band[band[:, 0].argmax(), 0] *= 2
        return band

    def __call__(self, v: Array) -> Array:
        solver = self._solver.result()
        if isinstance(solver, Multigrid):
            answers = solver(v.reshape(-1, *self._shape))
            if answers is not None:
                return answers.reshape(v.shape)
            self._solver = Task(self._factor)
            solver = self._solver.result()
        if solver is None:
            return np.full(v.shape, np.nan, np.float32)
        ordered = np.empty(v.shape)
        ordered[:, self._places] = v
        solved = lapack.dpbtrs(solver, ordered.T, lower=1, overwrite_b=1)[0].T
        return np.ascontiguousarray(solved[:, self._places], dtype=np.float32)

    def arrays(self) -> dict[str, Array]:
        band = self._band()
        offsets = np.flatnonzero(band.any(axis=0))
        return {
            "coarse_places": self._places.astype(np.float64),
            "coarse_offsets": offsets.astype(np.float64),
            "coarse_diagonals": band[:, offsets].T,
        }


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


def _slab_inverse(fields: Array, offset_terms: Array) -> Array:
    depth, scatter, own = fields.astype(np.float64)
    apart = np.hypot(depth[:, None] - depth, 1e-4)
    np.fill_diagonal(apart, own)
    kernel = exp1(apart) / 2 + toeplitz(offset_terms)
    return np.linalg.solve(np.eye(len(kernel)) - kernel * scatter, kernel)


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
                return DenseCoarse(gain * _slab_inverse(part, constants["offset_terms"]))
            case "plane":
                return PlaneCoarse(part, constants, gain)
