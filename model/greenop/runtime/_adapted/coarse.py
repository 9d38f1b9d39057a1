"""Factoring the coarse block, which stays outside ONNX. `greenop.nn` holds its torch twins."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from ..._architecture import Architecture
from ..._support.arrays import Array
from ..._support.neighbours import Ends, neighbour_table
from .coarse_transport import plane_matrix, slab_matrix
from .local_coarse import LocalCoarse
from .moments import MomentsCoarse


class DenseCoarse:
    """An explicit matrix."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = np.ascontiguousarray(matrix.T, dtype=np.float32)
        self.nbytes = self._matrix.nbytes

    def __call__(self, v: Array) -> Array:
        return v @ self._matrix

    def arrays(self) -> dict[str, Array]:
        return {"coarse": self._matrix.T}


Coarse: TypeAlias = DenseCoarse | LocalCoarse | MomentsCoarse
"""Each maps float32 of shape (sources, cells), and has ``arrays`` for a compressed operator."""


def _band_inverse(rows: Array, architecture: Architecture, ends: Ends) -> Array:
    cells, signs = neighbour_table(rows.shape[1:], architecture.reach, ends)
    size = cells.shape[1]
    matrix = np.zeros((size, size))
    np.add.at(matrix, (np.arange(size), cells), rows.reshape(cells.shape) * signs)
    return np.linalg.inv((matrix + matrix.T) / 2 if architecture.symmetric else matrix)


def factor_coarse(
    architecture: Architecture, part: Array, arrays: Mapping[str, Array], ends: Ends, singular: bool
) -> Coarse:
    """The coarse block from its ``part`` of C_eta. Raises `LinAlgError` if it is unusable."""
    gain = architecture.gains[-1]
    match architecture.coarse:
        case "local":
            return LocalCoarse(part, architecture, ends, singular)
        case "band":
            return DenseCoarse(_band_inverse(part, architecture, ends))
        case "slab":
            return DenseCoarse(gain * slab_matrix(part, arrays["offset_terms"]))
        case "plane":
            return DenseCoarse(gain * plane_matrix(part, arrays))
        case "moments":
            return MomentsCoarse(part, arrays["near_factors"], gain)
