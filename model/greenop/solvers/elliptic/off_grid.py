"""What becomes of the nodes that are not in a pair of the grid, and of their links.

A node is *off the grid* if it is an extra node, or had to leave its pair. It becomes a *satellite*
of its strongest neighbour, its *host*, on which it hangs by a *tether*. Or it pairs off with
another such node, or stays alone. If the ground holds it more than its links do, it is *dropped*: a
satellite of the ground. There are few such nodes, so these kernels work on lists.
"""

from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import lean_kernel
from ..._support.pointers import at
from .graph import Strides
from .halves import Layout, is_weak, reciprocal, skew, slot_of, stretch

DROPPED, UNTETHERED = -1, -1
INSIDE = -1
_FREE, _HOST = -2, -3
_SURE_SATELLITE = 1.5
"""A node hangs on its strongest link at once, if its others are at most this many times that."""


class OffGrid(NamedTuple):
    """One halving's nodes off the grid, and its listed links.

    Attributes
    ----------
    nodes, targets, tethers
        Each node, its slot or `DROPPED`, and for a satellite the link that it hangs on.
    moved
        The flat places in `Graph.links` of those nodes' grid links. They follow the graph's
        listed links.
    ends, slots, owners : (links, 2)
        At each end of those links: the fine node, its slot, and its place in ``nodes`` or -1.
    joins
        The coarse link that each is part of, or `INSIDE` for one within a pair or from a
        dropped node.
    coarse : (coarse links, 2)
        The two pairs that each coarse link joins, in the order of its ``ends``.
    folds
        Each coarse link's flat place in the coarse `Graph.links`, or -1 if it is off the grid.
    """

    nodes: Array
    targets: Array
    tethers: Array
    moved: Array
    ends: Array
    slots: Array
    owners: Array
    joins: Array
    coarse: Array
    folds: Array


@lean_kernel
def add_listed(
    layout: Layout, cells: int, first: Array, second: Array, weights: Array, out: Array
) -> None:
    """Add the listed links to `outer_links`."""
    for e in range(len(weights)):
        for node in (first[e], second[e]):
            if node < cells:
                slot = slot_of(layout, node)
                out[slot & 1, slot >> 1] += weights[e]


@lean_kernel
def list_nodes(
    links: Array,
    strides: Strides,
    first: Array,
    second: Array,
    layout: Layout,
    marked: Array,
    leaving: Array,
    index: Array,
) -> tuple[Array, Array, Array, Array]:
    """`OffGrid`'s nodes, moved, ends and owners. ``index`` is scratch: a 0 for each node."""
    size, cells, axes = links.shape[1], layout[0] * layout[1] * layout[2], len(links) - 1
    nodes, count = np.empty(2 * len(marked) + size - cells, np.int32), 0
    for pair in marked:
        for half in range(2):
            if leaving[pair] >> half & 1:
                nodes[count] = stretch(layout, pair, pair + 1)[0] + half * layout[2]
                count += 1
    evicted = count
    for node in range(cells, size):
        nodes[count] = node
        count += 1
    for k in range(count):
        index[nodes[k]] = k + 1
    moved, taken = np.empty(2 * axes * evicted, np.int64), 0
    for k in range(evicted):
        for axis in range(axes):
            before = nodes[k] - strides[axis]
            for start in (nodes[k] + 0, before if before >= 0 and not index[before] else -1):
                if start >= 0 and links[axis, start] > 0:
                    moved[taken] = axis * size + start
                    taken += 1
    ends = np.empty((len(first) + taken, 2), np.int32)
    owners = np.empty(ends.shape, np.int32)
    for e in range(len(ends)):
        if e < len(first):
            ends[e, 0], ends[e, 1] = first[e], second[e]
        else:
            axis, node = divmod(moved[e - len(first)], size)
            ends[e, 0], ends[e, 1] = node, node + strides[axis]
        owners[e, 0], owners[e, 1] = index[ends[e, 0]] - 1, index[ends[e, 1]] - 1
    return nodes[:count], moved[:taken], ends, owners


@lean_kernel
def _tether(
    owners: Array,
    weights: Array,
    total: Array,
    best: Array,
    most: float,
    targets: Array,
    tethers: Array,
) -> None:
    """Make satellites of the free nodes that hang mostly on one neighbour, which is then a host."""
    for k in range(len(targets)):
        e = best[k]
        if targets[k] == _FREE and tethers[k] < 0 and total[k] <= (1 + most) * weights[e]:
            host = owners[e, 0] + owners[e, 1] - k
            if host < 0 or (tethers[host] < 0 and targets[host] != DROPPED):
                tethers[k] = e
                if host >= 0 and targets[host] == _FREE:
                    targets[host] = _HOST


@lean_kernel
def place_nodes(
    nodes: Array,
    ends: Array,
    owners: Array,
    weights: Array,
    grounds: Array,
    layout: Layout,
    pairs: int,
    limit: float,
    shares: Array,
) -> tuple[Array, Array, int]:
    """`OffGrid`'s targets and tethers, and the number of pairs. It weighs the new ones' halves."""
    count, cells = len(nodes), layout[0] * layout[1] * layout[2]
    total, diagonal, best = np.zeros(count), np.empty(count), np.empty(count, np.int32)
    targets, tethers = np.empty(count, np.int32), np.empty(count, np.int32)
    for e in range(len(weights)):
        for end in range(2):
            k = owners[e, end]
            if k >= 0:
                if total[k] == 0 or weights[e] > weights[best[k]]:
                    best[k] = e
                total[k] += weights[e]
    for k in range(count):
        targets[k], tethers[k] = _FREE if total[k] > grounds[k] else DROPPED, UNTETHERED
        diagonal[k] = total[k] + grounds[k]
        if nodes[k] < cells:
            slot = slot_of(layout, nodes[k])
            shares[slot & 1, slot >> 1] = 0
    _tether(owners, weights, diagonal, best, _SURE_SATELLITE, targets, tethers)
    for stage in range(3):
        most = limit * 2**stage / 4
        for e in range(len(weights)):
            a, b, w = owners[e, 0], owners[e, 1], weights[e]
            if (
                min(a, b) < 0
                or max(targets[a], targets[b]) > _FREE
                or max(tethers[a], tethers[b]) >= 0
            ):
                continue
            if not is_weak(w, total[a] - w, total[b] - w, grounds[a], grounds[b], most):
                targets[a], targets[b], pairs = 2 * pairs, 2 * pairs + 1, pairs + 1
    _tether(owners, weights, diagonal, best, limit / 2, targets, tethers)
    for k in range(count):
        if targets[k] <= _FREE and tethers[k] < 0:
            targets[k], shares[1, pairs], pairs = 2 * pairs, 0, pairs + 1
        if targets[k] >= 0:
            shares[targets[k] & 1, targets[k] >> 1] = diagonal[k]
    for k in range(count):
        tether = tethers[k]
        if tether >= 0:
            far = 1 if owners[tether, 0] == k else 0
            host = owners[tether, far]
            targets[k] = targets[host] if host >= 0 else slot_of(layout, ends[tether, far])
    return targets, tethers, pairs


@lean_kernel
def link_nodes(
    ends: Array,
    owners: Array,
    targets: Array,
    layout: Layout,
    shape: Array,
    size: int,
    index: Array,
) -> tuple[Array, Array, Array, Array]:
    """`OffGrid`'s slots, joins, coarse and folds, for a coarse grid of this shape and size.

    It turns each link, in ``ends`` and ``owners``, to run from the lower pair to the higher.
    ``index`` comes in as zeros, and keeps one more than the latest coarse link to each pair.
    """
    slots, joins = np.empty(ends.shape, np.int32), np.empty(len(ends), np.int32)
    coarse, following, count = np.empty(ends.shape, np.int32), np.empty(len(ends), np.int32), 0
    for e in range(len(ends)):
        for end in range(2):
            k = owners[e, end]
            slots[e, end] = targets[k] if k >= 0 else slot_of(layout, ends[e, end])
        if slots[e, 0] > slots[e, 1]:
            for pair in (ends, owners, slots):
                pair[e, 0], pair[e, 1] = pair[e, 1], pair[e, 0]
        low, high = slots[e, 0] >> 1, slots[e, 1] >> 1
        link = index[high] - 1 if low >= 0 else INSIDE
        while link >= 0 and coarse[link, 0] != low:
            link = following[link]
        if link < 0 and 0 <= low < high:
            coarse[count, 0], coarse[count, 1], following[count] = low, high, index[high] - 1
            link, count = count, count + 1
            index[high] = count
        joins[e] = link
    folds, cells = np.empty(count, np.int64), 1
    for n in shape:
        cells *= n
    for link in range(count):
        low, high, step = coarse[link, 0], coarse[link, 1], cells
        folds[link] = -1
        for axis in range(len(shape) if high < cells else 0):
            step //= shape[axis]
            if high - low == step and low // step % shape[axis] < shape[axis] - 1:
                folds[link] = axis * size + low
    return slots, joins, coarse[:count], folds


@lean_kernel
def move_links(
    off_grid: OffGrid,
    weights: Array,
    grounds: Array,
    layout: Layout,
    axis: int,
    size: int,
    detour: float,
    shares: Array,
    halves: Array,
) -> tuple[Array, Array, Array, Array]:
    """Take the nodes' links and ground out of the halves, and add them where they now belong.

    What a satellite has besides its tether is put in series with that tether. With a ``detour``
    of 1 that can only weaken the graph. Returns each node's diagonal, each link's weight, and the
    sum and the two skews of each coarse link. ``size`` is that of the fine graph.
    """
    cells, axes = layout[0] * layout[1] * layout[2], halves.shape[1] - 1
    one, slack = halves.dtype.type(1), halves.dtype.type(1e-6)
    for place in off_grid.moved:
        slot = slot_of(layout, place % size)
        halves[slot & 1, place // size, slot >> 1] = 0
    others, factors = np.zeros(len(off_grid.nodes)), np.zeros(len(off_grid.nodes) + 1)
    for e in range(len(weights)):
        for k in (off_grid.owners[e, 0], off_grid.owners[e, 1]):
            if k >= 0 and off_grid.tethers[k] != e:
                others[k] += weights[e]
    for k in range(len(off_grid.nodes)):
        node, target = off_grid.nodes[k], off_grid.targets[k]
        if target == DROPPED and others[k] > 0:
            factors[k] = detour * others[k] / grounds[k]
        others[k] += grounds[k]
        if off_grid.tethers[k] >= 0:
            factors[k] = detour * others[k] / weights[off_grid.tethers[k]]
            others[k] += weights[off_grid.tethers[k]]
        if node < cells:
            slot = slot_of(layout, node)
            halves[slot & 1, axes, slot >> 1] = 0
        if target >= 0:
            halves[target & 1, axes, target >> 1] += grounds[k] / (1 + factors[k])
    rewired, on = np.empty(len(weights)), np.zeros((len(off_grid.coarse), 2, 2), halves.dtype)
    for e in range(len(weights)):
        rewired[e] = weights[e] / (
            1 + factors[off_grid.owners[e, 0]] + factors[off_grid.owners[e, 1]]
        )
        if off_grid.joins[e] != INSIDE:
            for end in range(2):
                on[off_grid.joins[e], end, off_grid.slots[e, end] & 1] += rewired[e]
        elif off_grid.slots[e, 0] != off_grid.slots[e, 1]:
            slot = off_grid.slots[e, 1]
            if off_grid.slots[e, 0] == DROPPED:
                halves[slot & 1, axes, slot >> 1] += rewired[e]
            else:
                halves[0, axis, slot >> 1] += rewired[e]
    sums, skews = np.empty(len(on), halves.dtype), np.empty((2, len(on)), halves.dtype)
    for link in range(len(on)):
        sums[link] = on[link, 0, 0] + on[link, 0, 1]
        for end in range(2):
            pair, inverse = off_grid.coarse[link, end], reciprocal(sums[link], one)
            a, b = on[link, end, 0], on[link, end, 1]
            share = at(shares, pair)
            skews[end, link] = skew(a, b, share[0], share[shares.shape[1]], inverse, slack)
    return others, rewired, sums, skews


@lean_kernel
def fold(off_grid: OffGrid, weights: Array, links: Array) -> tuple[Array, Array, Array]:
    """Add the coarse links that lie along the grid to ``links``, and list the rest."""
    first, second = np.empty(len(weights), np.int32), np.empty(len(weights), np.int32)
    kept, count, size = np.empty(len(weights), weights.dtype), 0, links.shape[1]
    for link in range(len(weights)):
        place = off_grid.folds[link]
        if place >= 0:
            links[place // size, place % size] += weights[link]
        else:
            first[count], second[count] = off_grid.coarse[link, 0], off_grid.coarse[link, 1]
            kept[count], count = weights[link], count + 1
    return first[:count], second[:count], kept[:count]
