"""Flow through a medium that repeats: along which axes it is connected."""

import numpy as np

from ..._support.arrays import Array
from ...solvers.elliptic import label
from .conduction import Conduction


def winding_axes(conduction: Conduction) -> list[bool]:
    """For each axis, whether some path leads from a cell to its copy in a later period of it."""
    graph, count = conduction.graph, len(conduction.shape)
    first, second, _ = graph.listed
    if conduction.is_solid:
        return [True] * count
    # Tying each end of a seam to itself keeps it from being void, and joins nothing.
    ends = np.concatenate([first, second])
    labels = label(graph.pattern(), graph.strides, ends, ends)[0]
    crossings = np.stack([labels[first], labels[second], conduction.seam_axes], 1)
    neighbours: dict[int, list[tuple[int, Array]]] = {}
    for high, low, axis in np.unique(crossings, axis=0).tolist():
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
