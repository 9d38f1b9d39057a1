"""A compressed operator of the graph form, in NumPy and float64. docs/formats.md has its layout."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ._forms import indices
from ._wire import Array

_NOTHING = np.empty(0)


class _Level:
    """A graph: ``(L u)_i = Σ_j w_ij (u_i - u_j) + g_i u_i``."""

    def __init__(self, arrays: Mapping[str, Array], i: int) -> None:
        self._ground, self._links = (
            arrays.get(f"{name}{i}", _NOTHING).astype(np.float64) for name in ("ground", "links")
        )
        self.size = len(self._ground)
        ends = indices(arrays.get(f"ends{i}", _NOTHING).ravel(), self.size).reshape(-1, 2)
        self._first, self._second = ends.T.copy()
        diagonal = self._ground + np.bincount(ends.ravel(), self._links.repeat(2), self.size)
        self.inverse = np.divide(1.0, diagonal, out=np.zeros(self.size), where=diagonal > 0)

    def __matmul__(self, u: Array) -> Array:
        flows = self._links * (u[self._first] - u[self._second])
        leaving, entering = (np.bincount(x, flows, self.size) for x in (self._first, self._second))
        return self._ground * u + leaving - entering


class _Interpolation:
    """Each entry adds to a fine node its share of the step from one coarse node to another."""

    def __init__(self, arrays: Mapping[str, Array], i: int, fine: int, coarse: int) -> None:
        nodes, starts, stops = arrays.get(f"entries{i}", _NOTHING).reshape(-1, 3).T
        self._nodes, self._sizes = indices(nodes, fine), (fine, coarse + 1)
        self._starts, self._stops = indices(starts, coarse + 1), indices(stops, coarse + 1)
        self._shares = arrays.get(f"shares{i}", _NOTHING).astype(np.float64)

    def up(self, e: Array) -> Array:
        e = np.append(e, 0.0)
        steps = e[self._stops] - e[self._starts]
        return np.bincount(self._nodes, self._shares * steps, self._sizes[0])

    def down(self, r: Array) -> Array:
        parts, size = self._shares * r[self._nodes], self._sizes[1]
        return (np.bincount(self._stops, parts, size) - np.bincount(self._starts, parts, size))[:-1]


class _Elimination:
    """Solves on the coarsest graph, from its banded factors."""

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self._band, self._pivots = arrays["coarse_band"], arrays["coarse_pivots"]
        self.size, self._width = self._band.shape
        self._places = indices(arrays["coarse_places"], self.size)

    def __call__(self, b: Array) -> Array:
        x, width = np.zeros(self.size + self._width), self._width
        x[self._places] = b
        for k, row in enumerate(self._band):
            x[k + 1 : k + 1 + width] += x[k] * self._pivots[k] * row
        for k in reversed(range(self.size)):
            x[k] = self._pivots[k] * (x[k] + self._band[k] @ x[k + 1 : k + 1 + width])
        return x[self._places]


class GraphForm:
    """The map on stacks of sources, less its gain. Raises if the arrays do not fit the form."""

    def __init__(
        self, form: Mapping[str, Any], arrays: Mapping[str, Array], shape: tuple[int, ...]
    ) -> None:
        self._smoothing = form["smoothing"]
        self._steps = form["steps"]
        self._coarse = _Elimination(arrays)
        self._levels = [_Level(arrays, i) for i in range(max(1, len(self._smoothing)))]
        sizes = [level.size for level in self._levels] + [self._coarse.size]
        if sizes[0] != math.prod(shape) or len(self._steps) > 1000:
            raise ValueError("shape does not match the arrays")
        self._spreads = [
            _Interpolation(arrays, i, *sizes[i : i + 2]) for i in range(len(self._smoothing))
        ]
        self._volumes = arrays.get("volumes", np.ones(sizes[0]))
        self._floating = indices(arrays.get("floating", np.zeros(sizes[0])), sizes[0] + 1)

    def _cycle(self, i: int, b: Array) -> Array:
        if i == len(self._smoothing):
            return self._coarse(b)
        level, (first, *others) = self._levels[i], self._smoothing[i]
        x = first * level.inverse * b
        for weight in others:
            x += weight * level.inverse * (b - level @ x)
        x += self._spreads[i].up(self._cycle(i + 1, self._spreads[i].down(b - level @ x)))
        for weight in (*others[::-1], first):
            x += weight * level.inverse * (b - level @ x)
        return x

    def _centred(self, x: Array) -> Array:
        totals, volumes = (
            np.bincount(self._floating, y) for y in (self._volumes * x, self._volumes)
        )
        totals[0] = 0.0
        return x - (totals / np.where(volumes > 0, volumes, 1.0))[self._floating]

    def __call__(self, f: Array) -> Array:
        out = np.empty((len(f), self._levels[0].size))
        for source, u in zip(f, out, strict=True):
            b = self._volumes * self._centred(source.ravel())
            x, direction = np.zeros(len(b)), np.zeros(len(b))
            for kept, length in self._steps:
                direction = self._cycle(0, b - self._levels[0] @ x) + kept * direction
                x += length * direction
            u[:] = self._centred(x)
        return out.reshape(f.shape)
