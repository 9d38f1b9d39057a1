"""A cycle's levels as plain lists of links, for code that has no compiled kernels."""

import math
from dataclasses import dataclass

import numpy as np

from ..._support.arrays import Array
from ..._support.pointers import unpacked
from .coarsening import Halving
from .features import ACROSS, ALONG, LISTED
from .graph import Graph
from .halves import slot_of
from .levels import Transfer

NEVER, ALWAYS, IF_STRONG = range(3)


def _grid_slots(halving: Halving) -> Array:
    return np.asarray(slot_of(halving.layout, np.arange(math.prod(halving.layout))))  # type: ignore[arg-type]


def interpolation(halving: Halving, transfer: Transfer) -> tuple[Array, Array]:
    """The whole of a `Transfer` as its ``entries`` and ``weights``."""
    slots = _grid_slots(halving)
    nodes, pairs, halves = np.arange(len(slots)), slots >> 1, slots & 1
    beyond = pairs + (2 * halves - 1) * halving.layout[2]
    own, pulled = [nodes, np.full(len(nodes), halving.size), pairs], [nodes, pairs, beyond]
    entries = np.concatenate([np.stack(own, 1), np.stack(pulled, 1), transfer.entries])
    grid = unpacked(transfer.grid)
    weights = np.concatenate([1 - grid[halves, pairs], grid[3 - halves, pairs], transfer.weights])
    return entries[weights != 0].astype(np.int32), weights[weights != 0]


@dataclass(frozen=True)
class Wiring:
    """How the `Graph.edges` of one level make those of the next.

    Attributes
    ----------
    ends : (links, 2)
        The nodes of each link, with the lower pair's first.
    slots, tethers
        For each node: its slot or -1, and the link that it hangs on or -1.
    joins, pulls
        For each link: the joined link that it is part of or -1, and when it interpolates.
    pairs : (joined links, 2), directions, edges
        For each joined link: its two pairs, its direction as a feature, and the coarse edge that it
        adds to.
    """

    ends: Array
    slots: Array
    tethers: Array
    joins: Array
    pulls: Array
    pairs: Array
    directions: Array
    edges: Array


def wiring(graph: Graph, halving: Halving, coarse: Graph) -> Wiring:
    """The wiring from a graph to the one that `coarser` made of it."""
    off_grid, places, coarse_places = (
        halving.off_grid,
        graph.grid_links()[2],
        coarse.grid_links()[2],
    )
    ends = np.stack(graph.edges()[:2], 1).astype(np.int64)
    listed = np.concatenate(
        [len(places) + np.arange(len(graph.listed[2])), places.searchsorted(off_grid.moved)]
    )
    ends[listed] = off_grid.ends
    slots, tethers = np.zeros(graph.size, np.int64), np.full(graph.size, -1)
    slots[: graph.cells] = _grid_slots(halving)
    slots[off_grid.nodes] = off_grid.targets
    tethers[off_grid.nodes[off_grid.tethers >= 0]] = listed[off_grid.tethers[off_grid.tethers >= 0]]
    pairs, on_grid = slots[ends] >> 1, len(coarse.shape) * coarse.size
    axes = np.append(places // graph.size, np.zeros(len(graph.listed[2]), int))
    keys, pulls = axes * coarse.size + pairs[:, 0], np.where(axes == halving.axis, ALWAYS, NEVER)
    keys[listed], pulls[listed] = on_grid + off_grid.joins, IF_STRONG
    is_joined = (pairs[:, 0] != pairs[:, 1]) & (pairs[:, 0] >= 0)
    kept, first, which = np.unique(keys[is_joined], return_index=True, return_inverse=True)
    joins = np.full(len(ends), -1)
    joins[is_joined] = which
    grid_keys = kept[kept < on_grid]
    beside = len(coarse_places) + np.cumsum(off_grid.folds < 0) - 1
    edges = [
        coarse_places.searchsorted(grid_keys),
        np.where(off_grid.folds < 0, beside, coarse_places.searchsorted(off_grid.folds)),
    ]
    directions = np.where(
        kept >= on_grid, LISTED, np.where(kept // coarse.size == halving.axis, ALONG, ACROSS)
    )
    return Wiring(
        ends,
        slots,
        tethers,
        joins,
        pulls,
        pairs[is_joined][first],
        directions,
        np.concatenate(edges),
    )
