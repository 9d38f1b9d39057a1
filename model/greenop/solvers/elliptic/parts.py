"""The connected parts of a graph, and those among them that float."""

from typing import Any

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import exact_kernel, inlined, lean_kernel
from ..._support.pointers import Pointer, at
from .graph import NO_NODES, Graph, Strides

VOID = 0
"""The label that all nodes with no link and no ground share."""
_EVEN = np.empty(0)


@inlined
def _root(parents: Pointer, node: Any) -> Any:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = np.int64(parents[node])
    return node


@inlined
def _unite(parents: Pointer, a: Any, b: Any) -> None:
    a, b = _root(parents, a), _root(parents, b)
    parents[max(a, b)] = min(a, b)


@lean_kernel
def label(links: Array, strides: Strides, first: Array, second: Array) -> tuple[Array, Array]:
    """Each node's part, and whether each has ground. ``first`` and ``second`` are joined too."""
    (rows, size), labels = links.shape, np.empty(links.shape[1], np.int32)
    parents, along, start = at(labels, 0), at(links, (rows - 2) * size), 0
    ground, linked = at(links, (rows - 1) * size), np.empty(size, np.uint8)
    for i in range(size):
        start = start if along[i - 1] > 0 else i
        parents[i] = start
    for i in range(size):
        at(linked, 0)[i] = (ground[i] > 0) | (along[i] > 0)
    for axis in range(rows - 2):
        w, step = at(links, axis * size), strides[axis]
        for i in range(size - step):
            # Two runs side by side need joining only where they first touch.
            if (w[i] > 0) > ((w[i - 1] > 0) & (along[i - 1] > 0) & (along[i + step - 1] > 0)):
                _unite(parents, i, i + step)
                linked[i] = True
    for e in range(len(first)):
        _unite(parents, np.int64(first[e]), np.int64(second[e]))
        linked[first[e]] = linked[second[e]] = True
    count, grounded = 1, np.zeros(size + 1, np.bool_)
    for i in range(size):
        if parents[i] != i:
            parents[i] = parents[parents[i]]
        else:
            parents[i] = count * linked[i]
            count += linked[i]
        if ground[i] > 0:
            grounded[parents[i]] = True
    return labels, grounded[:count].copy()


@exact_kernel
def _centre(x: Array, volumes: Array, nodes: Array, labels: Array, count: int) -> float:
    """Remove each part's mean from x at ``nodes``. Returns the sum of the sizes of what went."""
    totals, weights, removed = np.zeros(count), np.zeros(count), 0.0
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    for k in range(len(nodes)):
        value, part, volume = x[nodes[k]], labels[k], volumes[nodes[k]] if volumes.size else 1.0
        totals[part] += volume * value
        weights[part] += volume
        low[part], high[part] = min(low[part], value), max(high[part], value)
    for part in range(count):
        removed += abs(totals[part])
        totals[part] = min(max(totals[part] / weights[part], low[part]), high[part])
    for k in range(len(nodes)):
        x[nodes[k]] -= totals[labels[k]]
    return removed


@lean_kernel
def _centre_all(x: Array) -> float:
    total, differs, values = 0.0, False, at(x, 0)
    for i in range(len(x)):
        total += values[i]
        differs |= values[i] != values[0]
    mean = total / len(x) if differs else x[0]
    for i in range(len(x)):
        values[i] -= mean
    return abs(total)


class Parts:
    """The parts of a graph. Say ``is_connected`` where that is known, to save the search.

    Attributes
    ----------
    labels : int32 array, or None if there is one part and no node is void
    grounded : bool array
        For each label. A part with no ground floats.
    volumes : array or None
        What each node weighs in a mean, if not the same.
    """

    def __init__(self, graph: Graph, is_connected: bool, volumes: Array | None = None) -> None:
        self.volumes, self.size = volumes, graph.size
        self.labels: Array | None = None
        if is_connected and graph.size > 1:
            self.grounded = np.array([False, graph.ranges[1][1] > 0])
        else:
            self.labels, self.grounded = label(graph.pattern(), graph.strides, *graph.listed[:2])
        floating = ~self.grounded
        floating[VOID] = False
        self.floating_count = int(np.count_nonzero(floating))
        self.all_float = self.labels is None and self.floating_count == 1
        self._nodes = self._labels = NO_NODES
        if self.labels is not None and self.floating_count:
            self._nodes = np.flatnonzero(floating[self.labels]).astype(np.int32)
            self._labels = (np.cumsum(floating, dtype=np.int32) - 1)[self.labels[self._nodes]]
        elif self.all_float and volumes is not None:
            self._nodes = np.arange(self.size, dtype=np.int32)
            self._labels = np.zeros(self.size, np.int32)
        spread = 1.0
        if volumes is not None and self.floating_count:
            spread = volumes.max() / volumes.min()
        self.centring_stretch = self.obliqueness = float((1 + spread) / (2 * np.sqrt(spread)))
        """The most that removing the means by volume can lengthen a vector by (Kantorovich)."""

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return 2 * self._nodes.nbytes + (0 if self.labels is None else self.labels.nbytes)

    def centre(self, x: Array) -> float:
        """Remove from x its mean over each floating part, so that a constant leaves exactly 0.

        Returns the sum of the sizes of the parts' totals.
        """
        if self.all_float and self.volumes is None:
            return _centre_all(x)
        if not self.floating_count:
            return 0.0
        volumes = _EVEN if self.volumes is None else self.volumes
        return _centre(x, volumes, self._nodes, self._labels, self.floating_count)

    def balance(self, b: Array) -> None:
        """Make sources sum to zero over each floating part, by a uniform source."""
        if self.volumes is None or not self.floating_count:
            self.centre(b)
        else:
            b /= self.volumes
            self.centre(b)
            b *= self.volumes

    def floating_labels(self) -> Array:
        """For each node, the number from 1 up of the floating part that it is in, or 0."""
        labels = np.full(self.size, self.all_float, np.int32)
        labels[self._nodes] = self._labels + 1
        return labels
