"""The coarse block of the elliptic models."""

import functools

import numpy as np
from scipy import linalg, sparse

from ..._architecture import Architecture
from ..._support.arrays import Array, Shape
from ..._support.neighbours import Ends, neighbour_table
from ..._support.ordering import band_positions
from .multigrid import Multigrid

_MOST_BAND_WORK = 5e8
"""Past this many cells times the square of the band's width, multigrid is the quicker."""


@functools.lru_cache(maxsize=16)
def _band_layout(shape: Shape, reach: int, ends: Ends) -> tuple[Array, Array, Array]:
    """Each cell's place in the band, and the place and sign of each tap; shape (cells, taps)."""
    cells, signs = neighbour_table(shape, reach, ends)
    wraps = (False, *(bool(around) for around, _ in ends))[-2:]
    order = band_positions((1, *shape)[-2:], wraps).ravel()
    return order, order[cells.T], signs.T


def _lower_diagonals(filters: Array, places: Array) -> tuple[Array, Array]:
    """The offsets and the diagonals of ``FᵀF``, from filters of shape (cells, count, taps)."""
    apart = places[:, :, None] - places[:, None]
    is_lower, size = apart >= 0, len(places)
    apart, columns = apart[is_lower], np.broadcast_to(places[:, None], apart.shape)[is_lower]
    is_used = np.bincount(apart) > 0
    entries = (is_used.cumsum() - 1)[apart] * size + columns
    sums = np.bincount(entries, (filters.mT @ filters)[is_lower], is_used.sum() * size)
    return np.flatnonzero(is_used), sums.reshape(-1, size)


class LocalCoarse:
    """``(FᵀF)⁻¹``, by a banded Cholesky factor, or by multigrid where the band is wide.

    One cell of a singular block is grounded.
    """

    def __init__(self, rows: Array, architecture: Architecture, ends: Ends, singular: bool) -> None:
        self._places, places, signs = _band_layout(rows.shape[1:], architecture.reach, ends)
        filters = rows.reshape(architecture.filters, *places.T.shape).transpose(2, 0, 1)
        self._offsets, self._diagonals = _lower_diagonals(filters * signs[:, None], places)
        if singular:
            self._diagonals[0, self._diagonals[0].argmax()] *= 2
        size, width = len(places), self._offsets[-1]
        if size * width**2 > _MOST_BAND_WORK:
            lower = sparse.dia_array((self._diagonals, -self._offsets), (size, size)).tocsr()
            matrix = (lower + sparse.triu(lower.T, 1))[self._places][:, self._places]
            self._solver: Multigrid | Array = Multigrid(matrix, rows.shape[1:], ends)
        else:
            band = np.zeros((width + 1, size), order="F")
            band[self._offsets] = self._diagonals
            self._solver = linalg.cholesky_banded(band, True, lower=True, check_finite=False)

    @property
    def nbytes(self) -> int:
        return self._diagonals.nbytes + self._solver.nbytes

    def __call__(self, v: Array) -> Array:
        if isinstance(self._solver, Multigrid):
            return np.array([self._solver(b) for b in v.astype(np.float64)], np.float32)
        ordered = np.empty(v.shape)
        ordered[:, self._places] = v
        solved = linalg.lapack.dpbtrs(self._solver, ordered.T, lower=1, overwrite_b=1)[0].T
        return np.ascontiguousarray(solved[:, self._places], dtype=np.float32)

    def arrays(self) -> dict[str, Array]:
        is_used = self._diagonals.any(axis=1)
        return {
            "coarse_places": self._places.astype(np.float64),
            "coarse_offsets": self._offsets[is_used].astype(np.float64),
            "coarse_diagonals": self._diagonals[is_used],
        }
