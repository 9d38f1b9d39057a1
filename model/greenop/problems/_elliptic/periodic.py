"""Flow through a medium that repeats: along which axes it is connected, and with what energy."""

import math

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import lean_kernel
from ..._support.pointers import at
from ...solvers.elliptic import Graph, label
from .conduction import Conduction


def winding_axes(conduction: Conduction) -> list[bool]:
    """For each axis, whether some path leads from a cell to its copy in a later period of that
    axis.
    """
    graph, count = conduction.graph, len(conduction.shape)
    first, second, _ = graph.listed
    if conduction.is_solid:
        return [True] * count
    # Tying each end of a seam to itself keeps it from being void, and joins nothing.
    ends = np.concatenate([first, second])
    labels = label(graph.pattern(), graph.strides, ends, ends)[0]
    crossings = np.unique(
        np.stack([labels[first], labels[second], conduction.seam_axes], 1), axis=0
    )
    neighbours: dict[int, list[tuple[int, Array]]] = {}
    for high, low, axis in crossings.tolist():
        step = np.eye(count, dtype=int)[axis]
        neighbours.setdefault(high, []).append((low, step))
        neighbours.setdefault(low, []).append((high, -step))
    periods: dict[int, Array] = {}
    winds = np.zeros(count, bool)
    for root in neighbours:
        waiting = [] if root in periods else [root]
        periods.setdefault(root, np.zeros(count, int))
        while waiting:
            part = waiting.pop()
            for other, step in neighbours[part]:
                if other not in periods:
                    periods[other] = periods[part] + step
                    waiting.append(other)
                winds |= periods[other] != periods[part] + step
    return winds.tolist()


@lean_kernel
def _row_energy(links: Array, step: int, x: Array, y: Array) -> float:
    total, w, a, b = 0.0, at(links, 0), at(x, 0), at(y, 0)
    for low in range(0, len(links), 1024):  # short sums round less
        part = 0.0
        for i in range(low, min(low + 1024, len(links))):
            part += w[i] * (a[i] - a[i + step]) * (b[i] - b[i + step])
        total += part
    return total


def mutual_energy(
    graph: Graph, x: Array, y: Array, x_jumps: Array | float = 0.0, y_jumps: Array | float = 0.0
) -> float:
    """``Σ w Δx Δy`` over the links, where each field falls by its jumps across the listed ones."""
    first, second, weights = graph.listed
    seams = weights * (x[first] - x[second] + x_jumps) * (y[first] - y[second] + y_jumps)
    return float(seams.sum()) + math.fsum(
        _row_energy(row[: graph.size - step - nodes.start], step, x[nodes], y[nodes])
        for nodes, links in graph.slabs()
        for row, step in zip(links[:-1], graph.strides, strict=False)
    )
