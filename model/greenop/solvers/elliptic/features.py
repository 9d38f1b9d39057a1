"""What a network sees of each coarse link: ratios of conductances, free of units and of size."""

import numpy as np

from ..._support.arrays import Array
from ..._support.pointers import unpacked
from .coarsening import Halving, Joined

FEATURES = 14
"""Six for the near end, six for the far end, the link's direction, and whether the grid is 3D."""
ALONG, LISTED, ACROSS = 1.0, 0.5, 0.0
"""The direction of a link: along the halved axis, off the grid, or along another axis."""


def link_features(halving: Halving, joined: Joined) -> Array:
    """Shape (`FEATURES`, links), in float32: each row of the grid's links, and then the listed."""
    graph, axes, size = joined.graph, len(halving.shape), halving.size
    steps = np.array([(0, 0, 0), graph.strides])[:, :axes, None]
    ends = np.hstack([((steps + np.arange(size)) % size).reshape(2, -1), halving.off_grid.coarse.T])
    links = np.append(graph.links[:-1], joined.listed)
    skews = np.hstack([joined.skews[:, :axes, :size].reshape(2, -1), joined.listed_skews])

    def over(top: Array, bottom: Array) -> Array:
        return top / (bottom + (bottom == 0))

    total = graph.ground + np.bincount(ends.ravel(), np.tile(links, 2), size)
    skewed = np.bincount(ends.ravel(), (links * skews).ravel(), size)
    skewed += graph.ground * joined.skews[0, axes, :size]
    tilt = np.abs(2 * unpacked(halving.shares[0]) - 1)
    of_pairs = over(joined.inner, joined.inner + total), over(skewed, total), tilt
    seen = [skews, over(links, links + joined.inner[ends]), over(links, total[ends])]
    out = np.full((FEATURES, len(links)), ACROSS, np.float32)
    for row, feature in enumerate([*seen, *(values[ends] for values in of_pairs)]):
        out[row], out[6 + row] = feature
    out[12, halving.axis * size : (halving.axis + 1) * size] = ALONG
    out[12, axes * size :], out[13] = LISTED, axes - 2
    return out
