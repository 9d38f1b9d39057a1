"""Solving with a local, positive definite matrix on a large grid, in time in proportion to it."""

import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from ..._support.arrays import Array, Shape
from ..._support.neighbours import Ends, halo_map

_TOLERANCE = 1e-6
"""The residual at which to stop, which is near the network's own rounding."""
_MOST_ITERATIONS = 40
_DIRECT_CELLS = 300
_SMOOTHING = 1.9
"""Over the sum of a row's magnitudes. Any weight under 2 keeps the cycle positive definite."""


def _interpolation(n: int, end: tuple[float, float]) -> sparse.csr_array:
    """Linear interpolation along one axis, from half as many cells unless the axis is short."""
    fine, m = np.arange(n), n // 2 if n >= 10 else n
    left, share = np.divmod((fine + 0.5) * m / n + 0.5, 1)
    parents, signs = (x[np.stack([left, left + 1]).astype(int)] for x in halo_map(m, 1, *end))
    weights = signs * np.stack([1 - share, share])
    return sparse.csr_array((weights.ravel(), (np.tile(fine, 2), parents.ravel())), (n, m))


class Multigrid:
    """Conjugate gradients with a Galerkin V-cycle. If that stalls, a sparse LU takes over."""

    def __init__(self, matrix: sparse.csr_array, shape: Shape, ends: Ends) -> None:
        self._matrix, self._levels = matrix, []
        while matrix.shape[0] > _DIRECT_CELLS:
            axes = list(map(_interpolation, shape, ends))
            up = functools.reduce(sparse.kron, axes).tocsr()
            self._levels.append((matrix, _SMOOTHING / abs(matrix).sum(axis=1), up, up.T))
            matrix, shape = (up.T @ (matrix @ up)).tocsr(), tuple(x.shape[1] for x in axes)
        self._inverse = np.linalg.inv(matrix.toarray())
        self._factors: Any = None

    @property
    def nbytes(self) -> int:
        """The memory that it holds so far."""
        held = [x for matrix, _, up, _ in self._levels for x in (matrix, up)] + [self._factors]
        return self._inverse.nbytes + 12 * sum(x.nnz for x in held if x is not None)

    def _cycle(self, b: Array, level: int = 0) -> Array:
        if level == len(self._levels):
            return self._inverse @ b
        matrix, relax, up, down = self._levels[level]
        u = relax * b
        u += up @ self._cycle(down @ (b - matrix @ u), level + 1)
        return u + relax * (b - matrix @ u)

    def __call__(self, b: Array) -> Array:
        """The answer for one flat source, in float64."""
        if self._factors is None:
            cycle = LinearOperator(self._matrix.shape, self._cycle, dtype=np.float64)
            x, stalled = cg(self._matrix, b, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS, M=cycle)
            if not stalled or not np.isfinite(x).all():
                return x
            self._factors = splu(self._matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        return self._factors.solve(b)
