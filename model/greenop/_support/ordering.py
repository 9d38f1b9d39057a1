"""Numbering the cells of a grid so that a local operator has a narrow band."""

from collections.abc import Sequence

import numpy as np

from .arrays import Array, Shape


def band_positions(shape: Shape, periodic: Sequence[bool]) -> Array:
    """Each cell's place in the order.

    A periodic axis is folded, 0, n-1, 1, n-2, ..., which brings its two ends together.
    """
    places = []
    for n, wraps in zip(shape, periodic, strict=True):
        i = np.arange(n)
        places.append(np.where(2 * i < n, 2 * i, 2 * (n - i) - 1) if wraps else i)
    if shape[1] * (1 + periodic[0]) <= shape[0] * (1 + periodic[1]):
        return places[0][:, None] * shape[1] + places[1]
    return places[0][:, None] + places[1] * shape[0]
