"""The passes that a cycle is made of.

They read a level through its *record*, a row of whole numbers that holds its sizes and the
addresses of its arrays, so that one compiled loop can run a whole cycle. ``like`` is any pointer
with the type of the level's links, and ``zero`` has that of its vectors.
"""

from typing import Any

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import inlined
from ..._support.pointers import Pointer, at, pointer_to
from .graph import Graph, outflow
from .halves import BLOCK, Layout, stretch
from .levels import Transfer

SIZE, AXES, STRIDES, LISTED_COUNT = 0, 1, 2, 5
LINKS, FIRST, SECOND, WEIGHTS, INVERSE = range(6, 11)
LAYOUT, PAIRS, ENTRY_COUNT, GRID, ENTRIES, AMOUNTS = 11, 14, 15, 16, 17, 18
RECORD = 19
_INT32 = np.empty(0, np.int32)


def addresses(*arrays: Array) -> list[int]:
    """Where each array's values begin in memory."""
    return [array.__array_interface__["data"][0] for array in arrays]


def graph_record(graph: Graph, inverse: Array) -> list[int]:
    """The part of a record that describes a graph. The caller keeps its arrays alive."""
    sizes = [graph.size, len(graph.shape), *graph.strides, len(graph.listed[2])]
    return sizes + addresses(graph.links, *graph.listed, inverse)


def transfer_record(layout: Layout, transfer: Transfer) -> list[int]:
    """The rest of a record, which describes the way to the next level."""
    sizes = [*layout, transfer.grid.shape[1], len(transfer.weights)]
    return sizes + addresses(*vars(transfer).values())


@inlined
def sweep(
    record: Pointer,
    like: Pointer,
    kept: Any,
    plain: Any,
    weight: Any,
    length: Any,
    b: Pointer,
    x: Pointer,
    y: Pointer,
) -> None:
    """``y = kept x + (plain + weight / diagonal) (b - length L x)``, a Jacobi step or residual."""
    links, inverse = pointer_to(record[LINKS], like), pointer_to(record[INVERSE], like)
    size, strides = record[SIZE], (record[STRIDES], record[STRIDES + 1], record[STRIDES + 2])
    if record[AXES] == 2:
        for i in range(size):
            rest = b[i] - length * outflow(links, size, strides, 2, x, i)
            y[i] = kept * x[i] + (plain + weight * inverse[i]) * rest
    else:
        for i in range(size):
            rest = b[i] - length * outflow(links, size, strides, 3, x, i)
            y[i] = kept * x[i] + (plain + weight * inverse[i]) * rest
    first, second = pointer_to(record[FIRST], _INT32), pointer_to(record[SECOND], _INT32)
    weights = pointer_to(record[WEIGHTS], x)
    for e in range(record[LISTED_COUNT]):
        i, j = first[e], second[e]
        flow = length * weights[e] * (x[i] - x[j])
        y[i] -= (plain + weight * inverse[i]) * flow
        y[j] += (plain + weight * inverse[j]) * flow


@inlined
def products(
    record: Pointer, like: Pointer, z: Pointer, r: Pointer, p: Pointer, zero: Any
) -> tuple[float, float, float]:
    """``zᵀ L z``, ``zᵀ r`` and ``zᵀ L p``: all that a step of CG needs."""
    links, size, axes = pointer_to(record[LINKS], like), record[SIZE], record[AXES]
    ground, energy, descent, crossed = at(links, axes * size), 0.0, 0.0, 0.0
    for low in range(0, size, BLOCK):
        high, zz, zr, zp = min(low + BLOCK, size), zero, zero, zero
        for i in range(low, high):
            flow = ground[i] * z[i]
            zz, zr, zp = zz + flow * z[i], zr + z[i] * r[i], zp + flow * p[i]
        for axis in range(axes):
            w, step = at(links, axis * size), record[STRIDES + axis]
            for i in range(low, high):
                flow = w[i] * (z[i] - z[i + step])
                zz, zp = zz + flow * (z[i] - z[i + step]), zp + flow * (p[i] - p[i + step])
        energy, descent, crossed = energy + zz, descent + zr, crossed + zp
    first, second = pointer_to(record[FIRST], _INT32), pointer_to(record[SECOND], _INT32)
    for e in range(record[LISTED_COUNT]):
        i, j = first[e], second[e]
        flow = pointer_to(record[WEIGHTS], z)[e] * (z[i] - z[j])
        energy, crossed = energy + flow * (z[i] - z[j]), crossed + flow * (p[i] - p[j])
    return energy, descent, crossed


@inlined
def _gathered(grid: Pointer, pairs: int, r: Pointer, k: int, i: int, gap: int) -> Any:
    """What pair k takes from its own halves, i and ``i + gap``, and from the two beside them."""
    pull_b, pull_a = at(grid, 2 * pairs), at(grid, 3 * pairs)
    from_a = r[i] - (grid[k] + pull_a[k]) * r[i]
    from_b = r[i + gap] - (grid[pairs + k] + pull_b[k]) * r[i + gap]
    return from_a + from_b + pull_a[k + gap] * r[i + 2 * gap] + pull_b[k - gap] * r[i - gap]


@inlined
def restrict(record: Pointer, like: Pointer, r: Pointer, out: Pointer) -> None:
    """The transpose of `prolong`."""
    layout = record[LAYOUT], record[LAYOUT + 1], record[LAYOUT + 2]
    pairs, gap, pair = record[PAIRS], layout[2], 0
    while pair < pairs:
        node, count, _ = stretch(layout, pair, pairs)
        grid, x, y = at(pointer_to(record[GRID], like), pair), at(r, node), at(out, pair)
        if gap == 1:
            for k in range(count):
                y[k] = _gathered(grid, pairs, x, k, 2 * k, 1)
        else:
            for k in range(count):
                y[k] = _gathered(grid, pairs, x, k, k, gap)
        pair += count
    for pair in range(pairs, record[RECORD + SIZE] + 1):
        out[pair] = 0
    entries, amounts = pointer_to(record[ENTRIES], _INT32), pointer_to(record[AMOUNTS], r)
    for e in range(record[ENTRY_COUNT]):
        amount = amounts[e] * r[entries[3 * e]]
        out[entries[3 * e + 1]] -= amount
        out[entries[3 * e + 2]] += amount


@inlined
def _spread(loss: Pointer, pull: Pointer, e: Pointer, k: int, step: int) -> Any:
    return e[k] - loss[k] * e[k] + pull[k] * (e[k + step] - e[k])


@inlined
def prolong(record: Pointer, like: Pointer, e: Pointer, x: Pointer) -> None:
    """Add to x the vector e of the next level, interpolated by the level's `Transfer`."""
    layout = record[LAYOUT], record[LAYOUT + 1], record[LAYOUT + 2]
    pairs, gap, pair = record[PAIRS], layout[2], 0
    while pair < pairs:
        node, count, whole = stretch(layout, pair, pairs)
        loss_a = at(pointer_to(record[GRID], like), pair)
        loss_b, pull_b, pull_a = at(loss_a, pairs), at(loss_a, 2 * pairs), at(loss_a, 3 * pairs)
        coarse, y = at(e, pair), at(x, node)
        if gap == 1 and whole:
            for k in range(count):
                a, b = _spread(loss_a, pull_a, coarse, k, -1), _spread(loss_b, pull_b, coarse, k, 1)
                y[2 * k], y[2 * k + 1] = y[2 * k] + a, y[2 * k + 1] + b
        else:
            for k in range(count):
                y[k] = y[k] + _spread(loss_a, pull_a, coarse, k, -gap)
            for k in range(count if whole else 0):
                y[k + gap] = y[k + gap] + _spread(loss_b, pull_b, coarse, k, gap)
        pair += count
    entries, amounts = pointer_to(record[ENTRIES], _INT32), pointer_to(record[AMOUNTS], x)
    e[record[RECORD + SIZE]] = 0
    for k in range(record[ENTRY_COUNT]):
        x[entries[3 * k]] += amounts[k] * (e[entries[3 * k + 2]] - e[entries[3 * k + 1]])
