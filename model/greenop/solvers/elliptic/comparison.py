"""A bound that needs no coarsening of its own: that of a weaker graph on the same nodes.

If every conductance is at least c times the other graph's, then so is every energy, and the other
graph's bound holds once it is divided by the root of c.
"""

import math

import numpy as np

from ..._support.arrays import Array
from .bound import MARGIN, Bound
from .graph import Graph


def least_ratio(graph: Graph, other: Graph) -> float:
    """The c above, or 0 if the two graphs do not have the same nodes and listed links."""
    same_ends = all(map(np.array_equal, graph.listed[:2], other.listed[:2]))
    if (graph.shape, graph.size) != (other.shape, other.size) or not same_ends:
        return 0.0
    pairs = (graph.links, other.links), (graph.listed[2], other.listed[2])
    with np.errstate(all="ignore"):  # a link that the other lacks gives inf or NaN, and is skipped
        return min(float(np.fmin.reduce(a / b, axis=None, initial=np.inf)) for a, b in pairs)


class BorrowedBound:
    """Another graph's `Bound`, scaled. Both graphs must have the same floating parts."""

    def __init__(self, bound: Bound, ratio: float) -> None:
        self._bound, self._scale, self.factors = bound, MARGIN / math.sqrt(ratio), bound.factors
        self.softness, self.gain = self._scale * bound.softness, self._scale * bound.gain

    def energy(self, r: Array, share: bool = True) -> float:
        """As `Bound.energy`."""
        return self._scale * self._bound.energy(r)
