"""Coarsening: each step halves one axis, and joins the nodes in pairs that are well connected.

A `Halving` says which nodes are joined. How strong the coarse links are is left to its two users:
the bound needs links that are certainly weak enough, and the cycle links that are about right.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._support.arrays import Array, Shape
from ..._support.pointers import unpacked
from .graph import Graph
from .halves import Layout, join_links, judge_pairs, normalise, outer_links, split
from .off_grid import OffGrid, add_listed, link_nodes, list_nodes, move_links, place_nodes

WEAK = 6.0
"""A pair is not joined if its outer links, in series, are this many times its inner one."""
_SAMPLE = np.arange(512) * 0.6180339887498949 % 1
"""Places from 0 to 1 that fall in step with no pattern of a grid."""


@dataclass(frozen=True)
class Joined:
    """A coarse graph whose links are plain sums, and what is needed to weaken them.

    Attributes
    ----------
    inner
        The conductance inside each pair.
    skews : (2, rows, pitch) array
        The `skew` at the near and the far end of each of the graph's links. The ground has no far
        end, and there it holds the share of the ground that is on half 0.
    listed, listed_skews
        The sum for each link of `OffGrid.coarse`, and its two skews.
    weights, rewired
        Each link of `OffGrid.ends` as it was, and as it enters its sum.
    grounds, diagonal
        Of each node that is off the grid.
    """

    graph: Graph
    inner: Array
    skews: Array
    listed: Array
    listed_skews: Array
    weights: Array
    rewired: Array
    grounds: Array
    diagonal: Array


@dataclass(frozen=True)
class Halving:
    """One step from a graph to a coarser one, of ``size`` nodes on a grid of ``shape``.

    A coarse node's value is the mean of its pair's two, weighted by ``shares``, of shape (2, size).
    """

    axis: int
    layout: Layout
    shape: Shape
    size: int
    shares: Array
    off_grid: OffGrid
    is_last: bool

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return self.shares.nbytes + sum(array.nbytes for array in self.off_grid)

    def join(self, graph: Graph, halves: Array, detour: float) -> Joined:
        """Sum the links of ``graph``. Its ``halves`` are overwritten, and become the skews."""
        cells, off_grid = math.prod(self.shape), self.off_grid
        coarse = Graph(self.shape, self.size - cells, graph.dtype)
        weights, grounds = _off_grid_weights(graph, off_grid.moved, off_grid.nodes)
        halves[:, :, cells : self.size] = 0
        sizes = self.layout, self.axis, graph.size
        diagonal, rewired, sums, skews = move_links(
            off_grid, weights, grounds, *sizes, detour, self.shares, halves
        )
        inner = np.empty(self.size, graph.dtype)
        join_links(halves, self.shares, self.axis, coarse.strides, cells, coarse.links, inner)
        return Joined(coarse, inner, halves, sums, skews, weights, rewired, grounds, diagonal)


def halves_of(graph: Graph, layout: Layout) -> Array:
    """The graph's links as halves, with room for as many pairs as it has nodes."""
    halves = np.empty((2, len(graph.links), graph.size + 16), graph.dtype)
    split(graph.links, layout, halves)
    return halves


def _off_grid_weights(graph: Graph, moved: Array, nodes: Array) -> tuple[Array, Array]:
    weights = np.concatenate([graph.listed[2], unpacked(graph.links.take(moved))])
    return weights, unpacked(graph.ground.take(nodes))


def _strongest_axis(graph: Graph) -> int:
    """The axis with the largest share of a sample of the nodes' links.

    Near ties go to the earlier axis, which leaves the longer runs in memory.
    """
    links = unpacked(graph.links[:-1].take((_SAMPLE * graph.cells).astype(int), axis=1))
    totals = links.sum(axis=0)
    strengths = (links / (totals + (totals == 0))).sum(axis=1).tolist()
    scores = [
        (strength * n / max(n - 1, 1) * 0.8**axis, n)
        for axis, (strength, n) in enumerate(zip(strengths, graph.shape, strict=True))
    ]
    return scores.index(max(scores))


def plan_halving(graph: Graph, limit: float, coarsest: int) -> tuple[Halving, Array]:
    """Choose the pairs. It also returns the graph's `halves_of`.

    ``limit`` is as `WEAK`. The last halving is the first to leave at most ``coarsest`` nodes.
    """
    axis = _strongest_axis(graph)
    before, length, after = graph.shape[:axis], graph.shape[axis], graph.shape[axis + 1 :]
    layout = (math.prod(before), length, math.prod(after))
    shape = (*before, (length + 1) // 2, *after)
    cells, halves = math.prod(shape), halves_of(graph, layout)
    weights, leaving = np.empty((2, graph.size + 1), graph.dtype), np.empty(cells, np.uint8)
    outer_links(halves, axis, Graph.strides_of(shape), cells, weights)
    add_listed(layout, graph.cells, *graph.listed, weights)
    judge_pairs(halves, axis, limit, weights, leaving)
    marked, index = np.flatnonzero(leaving != 0), np.zeros(graph.size + 1, np.int32)
    nodes, moved, ends, owners = list_nodes(
        graph.links, graph.strides, *graph.listed[:2], layout, marked, leaving, index
    )
    targets, tethers, size = place_nodes(
        nodes, ends, owners, *_off_grid_weights(graph, moved, nodes), layout, cells, limit, weights
    )
    index[nodes] = 0
    slots, joins, coarse, folds = link_nodes(
        ends, owners, targets, layout, np.array(shape), size, index
    )
    shares = np.empty((2, size), graph.links.dtype)
    normalise(weights, shares)
    off_grid = OffGrid(nodes, targets, tethers, moved, ends, slots, owners, joins, coarse, folds)
    return Halving(axis, layout, shape, size, shares, off_grid, size <= coarsest), halves
