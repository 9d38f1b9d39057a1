"""The cycle's coarse graphs, and the interpolation from each to the one above.

A coarse link is the sum of the fine ones, in series with the inside of the pair at each end. The
*drop* at an end is the part of the fall in u that happens inside that pair, over the part on the
link itself. A node follows each of its links by that link's *pull*.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import inlined, lean_kernel
from ..._support.pointers import at
from .coarsening import Halving, halves_of
from .features import link_features
from .graph import Graph, Strides
from .halves import reciprocal
from .off_grid import INSIDE, OffGrid, fold

DETOUR = 0.5
"""How much of the worst case the links of a satellite lose on their way through its tether."""
LEAST_PULL = 0.03
"""A listed link with less pull than this is left out of the interpolation."""

Adjust: TypeAlias = Callable[[Array], Array]
"""Takes `link_features` to factors of shape (4, links): on the near and the far drop, and then on
the near and the far pull."""


@dataclass(frozen=True)
class Transfer:
    """Interpolation: a node takes its pair's value, less the share that it loses to the ground,
    plus its pull times the step to the next pair.

    Attributes
    ----------
    grid : (4, pairs) array
        For each pair of the grid: the loss of halves 0 and 1, the pull on half 1 by the pair after
        it along the halved axis, and that on half 0 by the pair before.
    entries : (count, 3) int32, and weights
        Each adds to a fine node its weight times the step from one coarse node to another. The
        coarse node that is one past the last holds 0.
    """

    grid: Array
    entries: Array
    weights: Array

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return sum(array.nbytes for array in vars(self).values())


@inlined
def drop(link: Any, skew: Any, inner: Any, one: Any) -> Any:
    """The formula. It is exact for a chain, and of second order for a link that runs alongside."""
    return link * reciprocal(inner, one) * skew * min(skew + skew, one)


@inlined
def follows(other_share: Any, skew: Any, one: Any) -> Any:
    """How far a half follows a link. If it has most of its pair's weight, it must keep the pair's
    value, or a cluster of strong links would be torn apart.
    """
    return other_share / skew if other_share < skew else one


@lean_kernel
def _series(
    links: Array,
    skews: Array,
    strides: Strides,
    axis: int,
    inner: Array,
    shares: Array,
    factors: Array,
    grid: Array,
) -> None:
    """Put the grid's links in series, in place, and fill the ``grid`` of a `Transfer`.

    The ground's far end in ``skews`` becomes each pair's loss for each unit of ground.
    """
    (rows, size), cells, pitch = links.shape, grid.shape[1], skews.shape[2]
    one, inside, count = links.dtype.type(1), at(inner, 0), factors.shape[1]
    pull_b, pull_a = at(grid, 2 * cells), at(grid, 3 * cells)
    for row in range(rows - 1):
        near, far = at(skews, row * pitch), at(skews, (rows + row) * pitch)
        w, step, factor = at(links, row * size), strides[row], at(factors, row * size)
        for i in range(cells - step):
            near[i] = drop(w[i], near[i], inside[i], one)
            far[i] = drop(w[i], far[i], inside[i + step], one)
        for i in range(cells - step if count else 0):
            near[i], far[i] = near[i] * factor[i], far[i] * factor[count + i]
        for i in range(cells - step):
            scale = one / (one + near[i] + far[i])
            w[i], near[i], far[i] = w[i] * scale, near[i] * scale, far[i] * scale
        for i in range(cells - step if count else 0):
            near[i], far[i] = near[i] * factor[2 * count + i], far[i] * factor[3 * count + i]
        for i in range(cells - step if row == axis else 0):
            pull_b[i], pull_a[i + step] = near[i], far[i]
    g, near = at(links, (rows - 1) * size), at(skews, (rows - 1) * pitch)
    far, share_a, share_b = at(skews, (2 * rows - 1) * pitch), at(shares, 0), at(shares, size)
    for half in range(2):
        loss, on_b = at(grid, half * cells), links.dtype.type(half)
        share, other = (share_b, share_a) if half else (share_a, share_b)
        for i in range(cells):
            fall = drop(g[i], near[i], inside[i], one)
            lost = abs(on_b - far[i]) * fall / (one + fall) * follows(other[i], near[i], one)
            loss[i] = lost if share[i] > 0 else one
    for i in range(size):
        fall = drop(g[i], near[i], inside[i], one)
        far[i], g[i] = fall / (one + fall) * reciprocal(g[i], one), g[i] / (one + fall)


@lean_kernel
def _listed_series(
    off_grid: OffGrid,
    shares: Array,
    sums: Array,
    skews: Array,
    inner: Array,
    factors: Array,
    rewired: Array,
    weights: Array,
    diagonal: Array,
    grounds: Array,
    falls: Array,
) -> tuple[Array, Array]:
    """Put the listed links in series, in place. Returns the lists of a `Transfer`."""
    pulls, start = np.empty((2, len(sums)), sums.dtype), factors.shape[1] - len(sums)
    share, pairs, one = at(shares, 0), len(inner), inner.dtype.type(1)
    for link in range(len(sums)):
        for end in range(2):
            inside = inner[off_grid.coarse[link, end]]
            pulls[end, link] = drop(sums[link], skews[end, link], inside, one)
            if factors.size:
                pulls[end, link] *= factors[end, start + link]
        series = 1 + pulls[0, link] + pulls[1, link]
        for end in range(2):
            pulls[end, link] *= (factors[2 + end, start + link] if factors.size else 1) / (
                series * sums[link]
            )
        sums[link] /= series
    most, count = len(off_grid.nodes) + 2 * len(weights), 0
    entries, amounts = np.empty((most, 3), np.int32), np.empty(most, sums.dtype)
    for k in range(len(off_grid.nodes)):
        node, pair, is_satellite = (
            off_grid.nodes[k],
            off_grid.targets[k] >> 1,
            off_grid.tethers[k] >= 0,
        )
        if pair >= 0:
            entries[count, 0], entries[count, 1], entries[count, 2] = node, pairs, pair
            part = follows(
                share[(~off_grid.targets[k] & 1) * pairs + pair], falls[0, -1, pair], one
            )
            fall = 1 / diagonal[k] if is_satellite else part * falls[1, -1, pair]
            amounts[count] = 1 - grounds[k] * fall
            count += 1
    for e in range(len(weights)):
        for end in range(2):
            k = off_grid.owners[e, end]
            pair = off_grid.slots[e, end] >> 1
            other = off_grid.slots[e, 1 - end] >> 1
            if pair != other and k >= 0 and (pair < 0 or off_grid.tethers[k] >= 0):
                amounts[count] = weights[e] / diagonal[k]
            elif off_grid.joins[e] != INSIDE:
                link = off_grid.joins[e]
                mate = share[(~off_grid.slots[e, end] & 1) * pairs + pair]
                amounts[count] = (
                    follows(mate, skews[end, link], one) * rewired[e] * pulls[end, link]
                )
            else:
                continue
            entries[count, 0], entries[count, 1] = (
                off_grid.ends[e, end],
                pair if pair >= 0 else pairs,
            )
            entries[count, 2] = other if other >= 0 else pairs
            count += amounts[count] > LEAST_PULL
    return entries[:count], amounts[:count]


def coarser(graph: Graph, halving: Halving, adjust: Adjust | None) -> tuple[Graph, Transfer]:
    """The next level, by the formula unless ``adjust`` corrects it. It is packed if this one is."""
    joined = halving.join(graph, halves_of(graph, halving.layout), DETOUR)
    coarse, off_grid, shares = joined.graph, halving.off_grid, halving.shares
    factors = np.empty((4, 0)) if adjust is None else adjust(link_features(halving, joined))
    factors = np.ascontiguousarray(factors, graph.dtype)
    # Restriction reads one line past the end.
    padded = np.zeros(4 * coarse.cells + halving.layout[2], graph.links.dtype)
    grid = padded[: 4 * coarse.cells].reshape(4, -1)
    inner, skews, sums = joined.inner, joined.skews, joined.listed
    _series(coarse.links, skews, coarse.strides, halving.axis, inner, shares, factors, grid)
    parts = joined.rewired, joined.weights, joined.diagonal, joined.grounds, skews
    lists = _listed_series(off_grid, shares, sums, joined.listed_skews, inner, factors, *parts)
    del joined, skews, parts  # to make room for the packed copy
    coarse.listed = fold(off_grid, sums, coarse.links)
    return coarse.packed_like(graph), Transfer(grid, *(array.copy() for array in lists))
