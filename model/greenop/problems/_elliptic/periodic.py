"""Flow through a medium that repeats: along which axes it is connected, and with what energy."""

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import fast_kernel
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
    labels = label(graph.links, graph.strides, ends, ends)[0]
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


@fast_kernel
def _grid_energy(links: Array, strides: tuple[int, int, int], x: Array, y: Array) -> float:
    total, size, a, b = 0.0, len(x), at(x, 0), at(y, 0)
    for axis in range(len(links) - 1):
        w, step = at(links, axis * size), strides[axis]
        for low in range(0, size - step, 1024):  # short sums round less
            part = 0.0
            for i in range(low, min(low + 1024, size - step)):
                part += w[i] * (a[i] - a[i + step]) * (b[i] - b[i + step])
            total += part
    return total


def mutual_energy(
    graph: Graph, x: Array, y: Array, x_jumps: Array | float = 0.0, y_jumps: Array | float = 0.0
) -> float:
    """``Σ w Δx Δy`` over the links, where each field falls by its jumps across the listed ones."""
    first, second, weights = graph.listed
    seams = weights * (x[first] - x[second] + x_jumps) * (y[first] - y[second] + y_jumps)
    return _grid_energy(graph.links, graph.strides, x, y) + float(seams.sum())
