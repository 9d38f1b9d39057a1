"""Flows through the faces of an elliptic problem, which give its flux and its derivatives."""

from collections.abc import Callable

import numpy as np

from ..._support.arrays import Array
from ..._support.lazy import lazy
from .conduction import Conduction, layer


class Faces:
    """The faces across one axis, with one more along it than there are cells.

    Their conductances, those of fixed cells included, are not kept: on a large grid the memory
    is worth more than the time.
    """

    def __init__(self, conduction: Conduction, axis: int) -> None:
        self._conduction, self._axis = conduction, axis
        self._low, self._high = layer(axis, slice(None, -1)), layer(axis, slice(1, None))
        self.wraps = conduction.statement.sides[axis][0].kind == "periodic"

    def _links(self) -> tuple[Array, Array | float]:
        """The conductance of the face after each cell, and of those before the first cells."""
        onward = np.empty(self._conduction.shape)
        self._conduction.face_links(self._axis, onward.reshape(-1))
        first, onward[layer(self._axis, -1)] = self._conduction.end_links(self._axis)
        return onward, first

    @lazy
    def strongest(self) -> float:
        """The greatest conductance over the square of its face's area."""
        onward, first = self._links()
        peaks = np.maximum(onward.max(self._axis), first)
        areas = self._conduction.areas(self._axis)[layer(self._axis, 0)]
        return float((peaks / areas**2).max())

    def falls(self, field: Array, wall_value: Callable[[int], Array | float]) -> Array:
        """How much a field falls across each face. ``wall_value`` gives it at an end with one."""
        axis = self._axis
        falls = np.empty([n + (k == axis) for k, n in enumerate(field.shape)])
        np.subtract(field[self._low], field[self._high], out=falls[layer(axis, slice(1, -1))])
        first, last = field[layer(axis, 0)], field[layer(axis, -1)]
        walls = self._conduction.walls
        before = last if self.wraps else wall_value(0) if (axis, 0) in walls else first
        after = first if self.wraps else wall_value(1) if (axis, 1) in walls else last
        falls[layer(axis, 0)], falls[layer(axis, -1)] = before - first, last - after
        return falls

    def flows(self, falls: Array) -> Array:
        """The flow towards higher indices that some `falls` drive, in place."""
        onward, first_links = self._links()
        falls[self._high] *= onward
        falls[layer(self._axis, 0)] *= first_links
        return falls

    def cell_products(self, first: Array, second: Array) -> Array:
        """For each cell, the product of two `flows` through its faces, times its resistance."""
        conduction, axis, products = self._conduction, self._axis, first * second
        per_k = 2 * conduction.areas(axis) / conduction.along(axis, conduction.widths[axis])
        to_face = conduction.conductivity(axis) * per_k
        total = products[self._low] + products[self._high]
        return np.asarray(np.divide(total, to_face, out=to_face, where=to_face > 0))
