"""The conductance graph: ``(L u)_i = Σ_j w_ij (u_i - u_j) + g_i u_i``, with w and g >= 0.

Differences are taken before products everywhere, so a large constant in u costs no accuracy.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from ..._support.arrays import Array, Shape, positive_range
from ..._support.jit import exact_kernel, inlined, lean_kernel
from ..._support.lazy import lazy
from ..._support.pointers import PACKED, Pointer, at, unpacked

Strides: TypeAlias = tuple[int, int, int]
Listed: TypeAlias = tuple[Array, Array, Array]
"""Links as a list: the node at each end, in int32, and the conductance."""

NO_NODES = np.empty(0, np.int32)


class Graph:
    """Nodes on a grid of two or three axes, in C order, and then ``extras`` off the grid.

    Attributes
    ----------
    links : (axes + 1, size) array
        Row k holds each node's link to the next along axis k, which is 0 at the end of the axis
        and for an extra node. The last row is the ground g. With a ``dtype`` of `PACKED`, they take
        two bytes each, and all else is in float32.
    listed : Listed
        Every other link: those of the extra nodes, and those across a periodic seam.
    """

    def __init__(self, shape: Shape, extras: int = 0, dtype: DTypeLike = np.float64) -> None:
        """The caller fills ``links``."""
        self._lay_out(shape, extras, dtype)
        memory = np.empty(self.margin + (len(shape) + 1) * self.size, dtype)
        memory[: self.margin] = 0
        self.links: Array = memory[self.margin :].reshape(-1, self.size)

    def _lay_out(self, shape: Shape, extras: int, dtype: DTypeLike) -> None:
        self.shape, self.is_packed = shape, np.dtype(dtype) == PACKED
        self.dtype = np.dtype(np.float32 if self.is_packed else dtype)
        self.cells = math.prod(shape)
        self.size = self.cells + extras
        self.strides = self.strides_of(shape)
        self.margin = max(*self.strides, 1)
        self.listed: Listed = NO_NODES, NO_NODES, np.empty(0, self.dtype)

    @staticmethod
    @functools.lru_cache(maxsize=256)
    def strides_of(shape: Shape) -> Strides:
        """How far apart neighbours are along each axis; 0 where the axis has none."""
        steps = [math.prod(shape[k + 1 :]) * (n > 1) for k, n in enumerate(shape)]
        return steps[0], steps[1], steps[2] if len(steps) > 2 else 0

    @property
    def ground(self) -> Array:
        """g."""
        return self.links[-1]

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        arrays = [*vars(self).values(), *self.listed]
        return sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))

    def slabs(self) -> Iterator[tuple[slice, Array]]:
        """The columns of ``links`` in runs, each with its nodes. Each may overwrite the last."""
        yield slice(0, self.size), self.links

    def vector(self, dtype: DTypeLike = np.float64) -> Array:
        """Zeros, one for each node, with the margins that the kernels read past either end."""
        return np.zeros(self.size + 3 * self.margin, dtype)[self.margin : -2 * self.margin]

    def rounded(self, dtype: DTypeLike, least_ground: float) -> "Graph":
        """A copy in another precision, without any ground that is under ``least_ground``."""
        copy = Graph(self.shape, self.size - self.cells, dtype)
        for nodes, links in self.slabs():
            for row, least in enumerate([0.0] * len(self.shape) + [least_ground]):
                _copy(links[row], least, copy.links[row, nodes])
        copy.listed = *self.listed[:2], self.listed[2].astype(copy.dtype)
        return copy

    def packed_like(self, other: "Graph") -> "Graph":
        """A packed copy if the other graph is packed, and otherwise this one."""
        return self.rounded(PACKED, 0.0) if other.is_packed else self

    def pattern(self) -> Array:
        """``links > 0``, with the margin that `label` reads."""
        pattern = Graph(self.shape, self.size - self.cells, np.bool_).links
        for nodes, links in self.slabs():
            np.greater(links, 0, out=pattern[:, nodes])
        return pattern

    @lazy
    def ranges(self) -> tuple[tuple[float, float], ...]:
        """For the links and then for the ground: the least that is not 0, and the greatest."""
        found: tuple[list[Any], ...] = [positive_range(self.listed[2])], []
        for _, links in self.slabs():
            for row, values in enumerate(links):
                found[row == len(self.shape)].append(positive_range(values))
        return tuple((min(x[0] for x in part), max(x[1] for x in part)) for part in found)

    def grid_links(self) -> tuple[Array, Array, Array]:
        """The grid's links that conduct: their two nodes, and their flat place in ``links``."""
        places = np.flatnonzero(self.links[:-1] > 0)
        axes, first = np.divmod(places, self.size)
        return first, first + np.array(self.strides)[axes], places

    def edges(self) -> Listed:
        """All links, as one list: those of `grid_links`, and then the listed ones."""
        first, second, places = self.grid_links()
        return (
            np.concatenate([first, self.listed[0]], dtype=np.int32),
            np.concatenate([second, self.listed[1]], dtype=np.int32),
            np.concatenate([unpacked(self.links.take(places)), self.listed[2]]),
        )

    def inverse_diagonal(self) -> Array:
        """One over the diagonal of L, and 0 for a node with no link and no ground."""
        out = np.empty(self.size, self.dtype)
        _inverse_diagonal(self.links, self.strides, *self.listed, out)
        return out

    def flow_norm(self, u: Array) -> float:
        """The 2-norm of the flows on all links."""
        first, second, weights = self.listed
        on_listed = float(np.square(weights * (u[first] - u[second])).sum())
        return math.sqrt(on_listed + grid_sum(self, u, u, of_flows=True))

    def exact_residual(self, b: Array, u: Array) -> Array:
        """``b - L u``, summed with compensation, so that what leaves one node enters the next."""
        return _exact_residual(self.links, self.strides, *self.listed, b, u)


@lean_kernel
def _row_sum(links: Array, step: int, x: Array, y: Array, of_flows: bool) -> float:
    total, w, a, b = 0.0, at(links, 0), at(x, 0), at(y, 0)
    for low in range(0, len(links), 1024):  # short sums round less
        part = 0.0
        for i in range(low, min(low + 1024, len(links))):
            flow = w[i] * (a[i] - a[i + step])
            part += flow * (flow if of_flows else b[i] - b[i + step])
        total += part
    return total


def grid_sum(graph: Graph, x: Array, y: Array, of_flows: bool = False) -> float:
    """``Σ w Δx Δy`` over the grid's links, or with ``of_flows`` the sum of ``(w Δx)²``."""
    x, y = np.ascontiguousarray(x), np.ascontiguousarray(y)
    return math.fsum(
        _row_sum(row[: graph.size - step - nodes.start], step, x[nodes], y[nodes], of_flows)
        for nodes, links in graph.slabs()
        for row, step in zip(links[:-1], graph.strides, strict=False)
    )


@lean_kernel
def _copy(values: Array, least: float, out: Array) -> None:
    source, target = at(values, 0), at(out, 0)
    for i in range(len(values)):
        target[i] = source[i] if source[i] >= values.dtype.type(least) else values.dtype.type(0)


def converted(values: Array, dtype: DTypeLike) -> Array:
    """A vector with no negative value, in a precision that may be `PACKED`."""
    if values.dtype == dtype:
        return values
    _copy(values, 0.0, out := np.empty(len(values), dtype))
    return out


@inlined
def along(w: Pointer, x: Pointer, i: int, step: int) -> Any:
    """What flows out of node i through its two links on one axis."""
    return w[i] * (x[i] - x[i + step]) + w[i - step] * (x[i] - x[i - step])


@inlined
def outflow(links: Pointer, size: int, strides: Strides, axes: int, x: Pointer, i: int) -> Any:
    """``(L x)_i`` without the listed links. Give ``axes`` as a constant, 2 or 3."""
    total = links[axes * size + i] * x[i] + along(links, x, i, strides[0])
    total += along(at(links, size), x, i, strides[1])
    if axes == 3:
        total += along(at(links, 2 * size), x, i, strides[2])
    return total


@lean_kernel
def _inverse_diagonal(
    links: Array, strides: Strides, first: Array, second: Array, weights: Array, out: Array
) -> None:
    (rows, size), total, zero = links.shape, at(out, 0), out.dtype.type(0)
    ground = at(links, (rows - 1) * size)
    a, b, c = at(links, 0), at(links, size), at(links, 2 * size)
    for i in range(size):
        total[i] = ground[i] + a[i] + a[i - strides[0]] + b[i] + b[i - strides[1]]
    for i in range(size if rows == 4 else 0):
        total[i] += c[i] + c[i - strides[2]]
    for e in range(len(weights)):
        total[first[e]] += weights[e]
        total[second[e]] += weights[e]
    for i in range(size):
        total[i] = out.dtype.type(1) / total[i] if total[i] > 0 else zero


@exact_kernel
def _add(total: Array, lost: Array, i: int, term: float) -> None:
    """Knuth's two-sum: add a term, and keep what rounding drops."""
    new = total[i] + term
    shifted = new - total[i]
    lost[i] += (total[i] - (new - shifted)) + (term - shifted)
    total[i] = new


@exact_kernel
def _exact_residual(
    links: Array, strides: Strides, first: Array, second: Array, weights: Array, b: Array, u: Array
) -> Array:
    total, lost = b.copy(), np.zeros(len(b))
    for i in range(len(b)):
        _add(total, lost, i, -links[-1, i] * u[i])
        for axis in range(len(links) - 1):
            if links[axis, i] > 0:
                flow = links[axis, i] * (u[i] - u[i + strides[axis]])
                _add(total, lost, i, -flow)
                _add(total, lost, i + strides[axis], flow)
    for e in range(len(weights)):
        flow = weights[e] * (u[first[e]] - u[second[e]])
        _add(total, lost, first[e], -flow)
        _add(total, lost, second[e], flow)
    for i in range(len(b)):
        total[i] += lost[i]
    return total
