"""``-∇·(k ∇u) + reaction u = f`` by finite volumes, as a conductance graph.

It is in cell units: lengths are over the grid's h, and k is over the middle of its range.
"""

import copy
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InvalidValue, LimitExceeded
from ..._supervision import need_memory
from ..._support.arrays import Array, positive_range
from ..._support.jit import inlined, lean_kernel
from ..._support.pointers import at
from ...solvers.elliptic import Graph, Parts
from ...solvers.elliptic.streamed import StreamedGraph
from .._sides import Side
from .._statement import Statement

_WIDEST, _MOST_CELLS = 1e100, 2_000_000_000
MOST_STORED = 1_500_000
"""The links of a grid with more cells than this are not kept, unless some cells are fixed."""


@inlined
def _in_series(k_here: float, k_next: float, h_here: float, h_next: float) -> float:
    both = h_here * k_next + h_next * k_here
    return 2 * k_here * k_next / both if both > 0 else 0.0


@lean_kernel
def _face_links(k: Array, factor: float, axis: int, widths: tuple[Array, ...], out: Array) -> None:
    """Fill ``out`` as `Conduction.face_links` does. k may have one plane more."""
    (_, rows, n), (hz, hy, hx) = k.shape, widths
    step = 1 if axis == 2 else n if axis else rows * n
    for line in range(len(out) // n):
        z, y = divmod(line, rows)
        here, link, h = at(k, line * n), at(out, line * n), at(hx, 0)
        after, count = at(here, step), n - 1 if axis == 2 else 0
        area = hz[z] * hy[y]
        for x in range(count):
            link[x] = area * _in_series(factor * here[x], factor * after[x], h[x], h[x + 1])
        side, across, j = (hz[z], hy, y) if axis else (hy[y], hz, z)
        if axis < 2 and j + 1 < len(across):
            count, near, far = n, across[j], across[j + 1]
            for x in range(n):
                link[x] = side * h[x] * _in_series(factor * here[x], factor * after[x], near, far)
        for x in range(count, n):
            link[x] = 0.0


def layer(axis: int, index: int | slice) -> Any:
    """The index that picks some layers of cells, or of faces, across an axis."""
    return (*[slice(None)] * axis, index, ...)


class Ties(NamedTuple):
    """The faces between free cells and fixed ones: both cells, and the conductance."""

    cells: Array
    holders: Array
    conductances: Array


class Conduction:
    """The discrete equation for one eta and the linear part of a statement.

    ``conductivity`` and ``reaction`` are in the caller's units.

    Attributes
    ----------
    scale, gain : float
        k times ``scale`` is in cell units, and there ``G`` is the caller's over ``gain``.
    volumes : flat array, or None if every cell's is 1
    walls : dict
        For each (axis, end) that has a value, the conductance of its faces.
    """

    def __init__(self, conductivity: Array, reaction: Array | None, statement: Statement) -> None:
        self.statement, self.grid = statement, statement.grid
        grid, self._conductivity, self.shape = statement.grid, conductivity, statement.grid.shape
        if grid.size > _MOST_CELLS:  # they are numbered in 32 bits
            raise LimitExceeded(f"The solver takes at most {_MOST_CELLS:,} cells.", "eta")
        self.axes = range(len(grid.shape))
        self.widths = [grid.widths(axis) / grid.h for axis in self.axes]
        self.volumes = None if grid.uneven is None else self._product(self.axes).ravel()
        self.scale, self.is_solid = self._choose_scale()
        self.gain = grid.h**2 * self.scale
        held = statement.fixed
        self.fixed = None if held is None else np.broadcast_to(held.where, self.shape)
        self.reaction = None if reaction is None else self._scaled_reaction(reaction)
        self.given_reaction = reaction
        self.walls = {
            (axis, end): self._wall(axis, end)
            for axis, pair in enumerate(statement.sides)
            for end, side in enumerate(pair)
            if side.kind == "value"
        }
        self.graph = self._graph()
        self.parts = Parts(self.graph, self.is_solid and self.fixed is None, self.volumes)

    @property
    def nbytes(self) -> int:
        """The memory that it holds, apart from the graph."""
        arrays = self.volumes, self.reaction, *self.walls.values(), *(self.ties or ())
        return sum(array.nbytes for array in arrays if array is not None)

    def _choose_scale(self) -> tuple[float, bool]:
        """One over the middle of k's range, and whether every cell conducts."""
        least, most, is_solid = positive_range(self._conductivity)
        if not most:
            return 1.0, False
        factors = [positive_range(factor) for factor in self.statement.anisotropy or ()]
        lows, highs, _ = zip(*factors or [(1.0, 1.0, True)], strict=True)
        ends = least, min(lows), most, max(highs)
        low, high = (math.log(k) + math.log(factor) for k, factor in (ends[:2], ends[2:]))
        if high - low > 2 * math.log(_WIDEST) or abs(low + high) > 1380:
            raise InvalidValue(
                "The conductivity spans over 200 decades, or lies outside 1e-300 to 1e300, where "
                "float64 cannot solve for it. Check its units, and set negligible values to 0.",
                "eta",
            )
        return 1 / math.prod(map(math.sqrt, ends)), is_solid

    def _scaled_reaction(self, reaction: Array) -> Array:
        with np.errstate(over="ignore"):
            scaled = np.asarray(reaction * self.gain)
        if reaction.any() and not 1 / _WIDEST < scaled.max() < _WIDEST:
            name = "eta" if self.statement.reaction is None else "reaction"
            raise InvalidValue(
                f"In units of the cell size, {name} is outside 1e-100 to 1e100, where float64 can "
                f"solve for it. Check the units of {name} and extent.",
                name,
            )
        return scaled

    def part_labels(self) -> Array:
        """The label of each cell's connected part, in the grid's shape."""
        labels = self.parts.labels
        return np.broadcast_to(1, self.shape) if labels is None else labels.reshape(self.shape)

    def along(self, axis: int, values: Array) -> Array:
        """One value for each place along an axis, shaped to broadcast over the grid."""
        return values.reshape([-1 if k == axis else 1 for k in self.axes])

    def _product(self, axes: Any) -> Array:
        widths = (self.along(axis, self.widths[axis]) for axis in axes)
        return functools.reduce(np.multiply, widths, np.ones((1,) * len(self.shape)))

    def areas(self, axis: int) -> Array:
        """The area of the faces across an axis, shaped to broadcast over the grid."""
        return self._product(other for other in self.axes if other != axis)

    def conductivity(self, axis: int, where: Any = ...) -> Array:
        """k along an axis, in cell units."""
        k = np.multiply(self._conductivity[where], self.scale, dtype=np.float64)
        if self.statement.anisotropy is not None:
            k = k * np.broadcast_to(self.statement.anisotropy[axis], self.shape)[where]
        return np.asarray(k)

    def open_faces(self, axis: int, end: int, side: Side) -> Array:
        """The area of each face of a side that its condition holds on, and 0 for the others."""
        where = layer(axis, -end)
        is_open = self._conductivity[where] > 0
        if side.where is not None:
            is_open = is_open & side.where
        if self.fixed is not None:
            is_open = is_open & ~self.fixed[where]
        return np.asarray(self.areas(axis)[where] * is_open)

    def _wall(self, axis: int, end: int) -> Array:
        k, side = self.conductivity(axis, layer(axis, -end)), self.statement.sides[axis][end]
        link = 2 * k / self.widths[axis][-end]
        if side.transfer is not None:
            with np.errstate(all="ignore"):
                link = 1 / (1 / link + 1 / (side.transfer * self.grid.h * self.scale))
        return np.asarray(self.open_faces(axis, end, side) * link)

    def face_links(self, axis: int, out: Array, planes: slice = slice(None)) -> None:
        """Fill a flat array with the conductance from each cell to the next along an axis.

        It is 0 at the end of the axis. ``planes`` picks some places along the first axis.
        """
        start, stop, _ = planes.indices(self.shape[0])
        with_next = slice(start, stop + 1)
        factors, k, factor = self.statement.anisotropy, self._conductivity[with_next], self.scale
        if factors is not None and factors[axis].ndim:
            k, factor = self.conductivity(axis, with_next), 1.0
        elif factors is not None:
            factor *= float(factors[axis])
        k, spare = np.ascontiguousarray(k, np.float64), 3 - len(self.shape)
        widths = (*[np.ones(1)] * spare, self.widths[0][with_next], *self.widths[1:])
        _face_links(k.reshape((1, 1, *k.shape)[-3:]), factor, axis + spare, widths, out)

    def seam(self, axis: int) -> tuple[Array, Array]:
        """The cells at the high and at the low end of an axis."""
        n, step = self.shape[axis], math.prod(self.shape[axis + 1 :])
        starts = np.arange(0, self.grid.size, n * step, dtype=np.int32)
        low = np.add.outer(starts, np.arange(step, dtype=np.int32)).ravel()
        return low + np.int32((n - 1) * step), low

    def _fill(self, planes: slice, links: Array) -> None:
        """Write the links and the ground of some planes, as if no cell were fixed."""
        shape = (planes.stop - planes.start, *self.shape[1:])
        ground = links[-1].reshape(shape)
        ground[...] = 0.0
        if self.reaction is not None:
            ground += np.broadcast_to(self.reaction, self.shape)[planes]
            ground *= 1.0 if self.volumes is None else self.volumes.reshape(self.shape)[planes]
        has_end = planes.start == 0, planes.stop == self.shape[0]
        for (axis, end), wall in self.walls.items():
            if axis or has_end[end]:
                ground[layer(axis, -end)] += wall[planes] if axis else wall
        links[: -1 - len(shape)] = 0.0
        for axis, row in enumerate(links[-1 - len(shape) : -1]):
            self.face_links(axis, row, planes)

    def end_links(self, axis: int) -> tuple[Array | float, Array | float]:
        """The conductance of the faces at the two ends of an axis: of its walls, or of its seam."""
        if self.statement.sides[axis][0].kind != "periodic":
            return self.walls.get((axis, 0), 0.0), self.walls.get((axis, 1), 0.0)
        high, low = (self.conductivity(axis, layer(axis, end)) for end in (-1, 0))
        both = self.widths[axis][-1] * low + self.widths[axis][0] * high
        seam = self.areas(axis)[layer(axis, 0)] * (2 * high * low / (both + (both == 0)))
        return seam, seam

    def _graph(self) -> Graph:
        """The graph, with ``seam_axes`` and ``ties``. A link to a fixed cell becomes ground."""
        if self.fixed is None and len(self.shape) > 1 and self.grid.size > MOST_STORED:
            # The copy has no graph, so no circle of references keeps this memory from being freed.
            graph: Graph = StreamedGraph(self.shape, copy.copy(self)._fill)
        else:
            need_memory(32 * max(self.grid.size - MOST_STORED, 0))
            graph = Graph((1, *self.shape)[-max(2, len(self.shape)) :])
            self._fill(slice(0, self.shape[0]), graph.links)
        seams: list[Any] = [graph.listed]
        ties, self.seam_axes = [], np.empty(0, int)
        for axis in self.axes:
            wraps = self.statement.sides[axis][0].kind == "periodic" and self.shape[axis] > 1
            weights = np.ravel(self.end_links(axis)[1]) if wraps else np.zeros(1)
            if self.fixed is not None:
                links = graph.links[axis - len(self.shape) - 1].reshape(self.shape)
                last = links[layer(axis, -1)]
                last.flat = weights
                ties.append(self._cut_fixed(axis, links))
                weights, last[...] = last.flatten(), 0.0
            if wraps:
                seams.append(tuple(x[weights > 0] for x in (*self.seam(axis), weights)))
                self.seam_axes = np.append(self.seam_axes, np.full(len(seams[-1][2]), axis))
        first, second, weights = map(np.concatenate, zip(*seams, strict=True))
        graph.listed = first, second, weights
        self.ties = Ties(*map(np.concatenate, zip(*ties, strict=True))) if ties else None
        if self.fixed is not None and self.ties is not None:
            graph.ground[self.fixed.ravel()] = 0.0
            np.add.at(graph.ground, self.ties.cells, self.ties.conductances)
        return graph

    def _cut_fixed(self, axis: int, links: Array) -> tuple[Array, Array, Array]:
        assert self.fixed is not None
        here, after = self.fixed, np.roll(self.fixed, -1, axis)
        first = np.flatnonzero((here != after) & (links > 0))
        n, step = self.shape[axis], math.prod(self.shape[axis + 1 :])
        second = np.where(first // step % n == n - 1, first - (n - 1) * step, first + step)
        weights, holds = links.ravel()[first], here.ravel()[first]
        links[here | after] = 0.0
        return np.where(holds, second, first), np.where(holds, first, second), weights
