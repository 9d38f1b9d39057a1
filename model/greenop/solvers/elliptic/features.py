"""What a network sees of each coarse link: ratios of conductances, free of units and of size."""

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import fast_kernel
from ..._support.pointers import Pointer, at, inlined
from .coarsening import Halving, Joined
from .graph import Strides
from .halves import reciprocal

FEATURES = 14
"""Six for the near end, six for the far end, the link's direction, and whether the grid is 3D."""
ALONG, LISTED, ACROSS = 1.0, 0.5, 0.0
"""The direction of a link: along the halved axis, off the grid, or along another axis."""


@inlined
def _describe_end(
    out: Pointer,
    count: int,
    link: float,
    skew: float,
    inner: float,
    total: float,
    skewed: float,
    share: float,
    one: float,
) -> None:
    out[0] = skew
    out[count] = link * reciprocal(link + inner, one)
    out[2 * count] = link * reciprocal(total, one)
    out[3 * count] = inner * reciprocal(inner + total, one)
    out[4 * count] = skewed * reciprocal(total, one)
    out[5 * count] = abs(share + share - one)


@fast_kernel
def _features(
    links: Array,
    skews: Array,
    strides: Strides,
    axis: int,
    ends: Array,
    listed: Array,
    listed_skews: Array,
    inner: Array,
    shares: Array,
    sums: Array,
    out: Array,
) -> None:
    (rows, size), count, one = links.shape, out.shape[1], links.dtype.type(1)
    total, skewed, inside, share = at(sums, 0), at(sums, size), at(inner, 0), at(shares, 0)
    g, near = at(links, (rows - 1) * size), at(skews, (rows - 1) * size)
    for i in range(size):
        total[i], skewed[i] = g[i], g[i] * near[i]
    for row in range(rows - 1):
        w, step = at(links, row * size), strides[row]
        for end in range(2):
            skew, shift = at(skews, (end * rows + row) * size), end * step
            for i in range(size - step):
                total[i + shift] += w[i]
                skewed[i + shift] += w[i] * skew[i]
    for link in range(len(listed)):
        for end in range(2):
            total[ends[link, end]] += listed[link]
            skewed[ends[link, end]] += listed[link] * listed_skews[end, link]
    for row in range(rows - 1):
        w, step = at(links, row * size), strides[row]
        for end in range(2):
            skew, shift = at(skews, (end * rows + row) * size), end * step
            column = at(out, 6 * end * count + row * size)
            for i in range(size - step):
                j = i + shift
                _describe_end(
                    at(column, i),
                    count,
                    w[i],
                    skew[i],
                    inside[j],
                    total[j],
                    skewed[j],
                    share[j],
                    one,
                )
        direction = at(out, 12 * count + row * size)
        for i in range(size):
            direction[i] = ALONG if row == axis else ACROSS
    for link in range(len(listed)):
        column = at(out, (rows - 1) * size + link)
        for end in range(2):
            j, skew_of = ends[link, end], listed_skews[end, link]
            _describe_end(
                at(column, 6 * end * count),
                count,
                listed[link],
                skew_of,
                inside[j],
                total[j],
                skewed[j],
                share[j],
                one,
            )
        column[12 * count] = LISTED


def link_features(halving: Halving, joined: Joined) -> Array:
    """Shape (`FEATURES`, links), in float32: first each row of the grid's links,
    then the listed.
    """
    graph, axes = joined.graph, len(halving.shape)
    out = np.zeros((FEATURES, axes * graph.size + len(joined.listed)), np.float32)
    out[-1] = axes - 2
    listed = halving.loose.coarse, joined.listed, joined.listed_skews
    _features(
        graph.links,
        joined.skews,
        graph.strides,
        halving.axis,
        *listed,
        joined.inner,
        halving.shares,
        np.empty((2, graph.size), graph.dtype),
        out,
    )
    return out
