"""The levels of the adapted form on the CPU, as compiled kernels.

A field and its halo are copied into *planes*, one for each channel and phase of the stride. Each
tap of a filter is then a fixed offset in one flat array, and a convolution is a matrix product
along it. A row of a plane is `HALO` longer than a row of the coarser grid. Those spare positions
are computed too, and D and Q are 0 there. A 1D grid is a single row.

Every array is contiguous float32. `Level` sees to the shapes; the kernels do not check them.
"""

import functools
import math

import numpy as np

from ..._architecture import HALO, WINDOW
from ..._support.arrays import Array, Shape
from ..._support.jit import fast_kernel
from ..._support.lanes import LANES, fma, load, splat, splat_from, store
from ..._support.neighbours import Ends, halo_map

_TILE = 3 * LANES
"""With four outputs at a time, twelve sums: as many as leave AVX2 the registers to feed them."""
Halos = tuple[Array, ...]
"""For the padded rows and then the padded columns: the cell that each one shows beside its place
in the planes, and its sign."""


@fast_kernel
def _products(weights: Array, offsets: Array, x: Array, count: int, out: Array) -> None:
    """``out[o, p] = Σ_k weights[o, k] x.flat[offsets[k] + p]``, for whole tiles of p."""
    (groups, taps, _), length = weights.shape, out.shape[1]
    for p in range(0, count, _TILE):
        for group in range(groups):
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = splat(0)
            for k in range(taps):
                at, w = p + offsets[np.uint64(k)], 4 * (group * taps + k)
                x0, x1 = load(x, at, LANES), load(x, at + LANES, LANES)
                x2 = load(x, at + 2 * LANES, LANES)
                weight = splat_from(weights, w)
                a0, a1, a2 = fma(weight, x0, a0), fma(weight, x1, a1), fma(weight, x2, a2)
                weight = splat_from(weights, w + 1)
                b0, b1, b2 = fma(weight, x0, b0), fma(weight, x1, b1), fma(weight, x2, b2)
                weight = splat_from(weights, w + 2)
                c0, c1, c2 = fma(weight, x0, c0), fma(weight, x1, c1), fma(weight, x2, c2)
                weight = splat_from(weights, w + 3)
                d0, d1, d2 = fma(weight, x0, d0), fma(weight, x1, d1), fma(weight, x2, d2)
            at = 4 * group * length + p
            for s0, s1, s2 in ((a0, a1, a2), (b0, b1, b2), (c0, c1, c2), (d0, d1, d2)):
                store(out, at, LANES, s0)
                store(out, at + LANES, LANES, s1)
                store(out, at + 2 * LANES, LANES, s2)
                at += length


@fast_kernel
def _descend(v: Array, halos: Halos, filters: Array, offsets: Array, q: Array, z: Array) -> Array:
    """Set ``z = Wᵀ v``, and return ``Q z``."""
    (beta, alpha, count), (rows, row_signs, columns, signs) = q.shape, halos
    (_, outputs, length), phases = z.shape, 2 if len(rows) == 1 else 4
    planes = np.zeros((v.shape[1], phases * length), np.float32)
    coarse = np.empty((len(v), beta, count), np.float32)
    for m in range(len(v)):
        for c in range(v.shape[1]):
            for y in range(len(rows)):
                line, plane, sign = v[m, c, rows[y, 0]], planes[c, rows[y, 1] :], row_signs[y]
                for x in range(len(columns)):
                    plane[columns[x, 1]] = sign * signs[x] * line[columns[x, 0]]
        _products(filters, offsets, planes, count, z[m])
        for p in range(0, count, LANES):
            for b in range(beta):
                total = splat(0)
                for a in range(alpha):
                    weight = load(q, (b * alpha + a) * count + p, count - p)
                    total = fma(weight, load(z, (m * outputs + a) * length + p, LANES), total)
                store(coarse, (m * beta + b) * count + p, count - p, total)
    return coarse


@fast_kernel
def _ascend(
    u: Array, halos: Halos, filters: Array, offsets: Array, d: Array, q: Array, z: Array, out: Array
) -> None:
    """Add ``W (D z + Qᵀ u)`` to ``out``."""
    (beta, alpha, count), (rows, row_signs, columns, signs) = q.shape, halos
    (_, outputs, length), phases = z.shape, 2 if len(rows) == 1 else 4
    mixed, margin = np.zeros((alpha, length), np.float32), offsets[0]
    planes = np.empty((4 * len(filters), length), np.float32)
    for m in range(len(u)):
        for a in range(alpha):
            for p in range(0, count, LANES):
                total = load(z, (m * outputs + a) * length + p, count - p)
                total = total * load(d, a * count + p, count - p)
                for b in range(beta):
                    weight = load(q, (b * alpha + a) * count + p, count - p)
                    total = fma(weight, load(u, (m * beta + b) * count + p, count - p), total)
                store(mixed, a * length + margin + p, LANES, total)
        _products(filters, offsets, mixed, count + margin, planes)
        for c in range(out.shape[1]):
            channel = planes[c * phases :].ravel()
            for y in range(len(rows)):
                line, plane, sign = out[m, c, rows[y, 0]], channel[rows[y, 1] :], row_signs[y]
                for x in range(len(columns)):
                    line[columns[x, 0]] += sign * signs[x] * plane[columns[x, 1]]


def _packed(weights: Array) -> Array:
    """(outputs, *taps) as `_products` takes it: (outputs / 4, taps, 4), filled up with zeros."""
    matrix = np.pad(weights.reshape(len(weights), -1), ((0, -len(weights) % 4), (0, 0)))
    return np.array(matrix.reshape(-1, 4, matrix.shape[1]).swapaxes(1, 2), np.float32, order="C")


class Filters:
    """One level's filters, from two arrays of shape (alpha, channels, *window)."""

    def __init__(self, down: Array, up: Array) -> None:
        self.alpha, self.channels, self.ndim = down.shape[0], down.shape[1], down.ndim - 2
        if down.shape != up.shape or down.shape[2:] != (WINDOW,) * self.ndim:
            raise ValueError(f"filters of shapes {down.shape} and {up.shape} do not fit")
        # Going up, each phase of the fine grid is a plain convolution of the coarse one.
        split = up.reshape(*up.shape[:2], -1, self.ndim, WINDOW // 2, 2)
        by_phase = split.transpose(1, 3, 5, 0, 2, 4).reshape(self.channels * 2**self.ndim, -1)
        self.down, self.up = _packed(down), _packed(by_phase)


@functools.lru_cache(maxsize=64)
def _layout(cells: Shape, channels: int, alpha: int, ends: Ends) -> tuple[int, Halos, Array, Array]:
    """A plane's length, the halos, and the offsets of the taps for going down and for going up."""
    ndim, pitch = len(cells), cells[-1] + HALO
    # An odd number of cache lines, or the planes would evict each other.
    length = 16 * ((math.prod(n + WINDOW for n in cells) + _TILE) // 16 + 1 | 1)
    halos = [np.zeros((1, 2), np.uint32), np.ones(1, np.float32)] * (2 - ndim)
    down, up = np.arange(channels) * 2**ndim * length, np.arange(alpha) * length
    steps = [(2 * length, pitch), (length, 1)][-ndim:]
    for n, end, (phase_step, step) in zip(cells, ends, steps, strict=True):
        (seen, signs), position = halo_map(2 * n, HALO, *end), np.arange(2 * (n + HALO))
        places = position % 2 * phase_step + position // 2 * step
        halos += np.stack([seen, places], axis=1).astype(np.uint32), signs
        down, up = np.add.outer(down, places[:WINDOW]), np.add.outer(up, places[2 * HALO :: -2])
    return length, tuple(halos), down.ravel(), up.ravel()


def _spaced(x: Array) -> Array:
    """(a, b, *cells) as (a, b, positions), with zeros in the spare positions."""
    out = np.zeros((*x.shape[:-1], x.shape[-1] + HALO), np.float32)
    out[..., :-HALO] = x
    return out.reshape(*x.shape[:2], -1)


class Level:
    """``S W (D + Qᵀ · Q) Wᵀ S`` for one eta. d is (alpha, *cells), and q is a multiple of it.

    ``scale`` is S, with one value for each cell of the fine grid, or None for 1.
    """

    def __init__(
        self, filters: Filters, d: Array, q: Array, scale: Array | None, symmetric: bool, ends: Ends
    ) -> None:
        if len(d) != filters.alpha or d.shape[1:] != q.shape[1:] or d.ndim != filters.ndim + 1:
            raise ValueError(f"D of shape {d.shape} does not fit Q of shape {q.shape}")
        self._filters, self._ends, self._cells, self._scale = filters, ends, d.shape[1:], scale
        self._d = _spaced(d[None])
        self._q = _spaced(q[None]).reshape(2 - symmetric, -1, *self._d.shape[1:])
        self._fine = (filters.channels, *(1, *(2 * n for n in self._cells))[-2:])
        self.coarse: Shape = (self._q.shape[1], *self._cells)

    def _layout(self, ends: Ends) -> tuple[int, Halos, Array, Array]:
        return _layout(self._cells, self._filters.channels, self._filters.alpha, ends)

    def _on_cells(self, x: Array) -> Array:
        """The inverse of `_spaced`."""
        return x.reshape(-1, *self._cells[:-1], self._cells[-1] + HALO)[..., :-HALO]

    def normalise(self) -> None:
        """Choose S so that the scaling functions sum to a constant. Walls mirror evenly here."""
        even = tuple((around, abs(mirror)) for around, mirror in self._ends)
        z = np.zeros((1, self._filters.alpha, self._layout(even)[0]), np.float32)
        total = self.up(z, np.ones(self.coarse, np.float32), even)
        nominal = np.float32(0.5 ** (self._filters.ndim / 2))
        total = total.reshape(1, *(2 * n for n in self._cells))
        self._scale = nominal / np.maximum(total, nominal / 8)

    def arrays(self) -> dict[str, Array]:
        """D, Q and S in the layout of the ONNX graphs."""
        arrays = {"d": self._on_cells(self._d), "q": self._on_cells(self._q)}
        return arrays if self._scale is None else arrays | {"s": self._scale}

    def down(self, v: Array) -> tuple[Array, Array]:
        """For a stack v, its transform z and its restriction ``Q z``."""
        (length, halos, offsets, _), filters = self._layout(self._ends), self._filters.down
        v = v.reshape(len(v), *self._fine)
        v = np.ascontiguousarray(v if self._scale is None else v * self._scale, np.float32)
        z = np.empty((len(v), 4 * len(filters), length), np.float32)
        coarse = _descend(v, halos, filters, offsets, self._q[0], z)
        return z, self._on_cells(coarse).reshape(len(v), -1)

    def up(self, z: Array, u: Array, ends: Ends | None = None) -> Array:
        """The answer on this level's fine grid, from z and the coarser answer u."""
        _, halos, _, offsets = self._layout(ends or self._ends)
        u = _spaced(u.reshape(len(z), *self.coarse))
        fine = np.zeros((len(z), *self._fine), np.float32)
        _ascend(u, halos, self._filters.up, offsets, self._d, self._q[-1], z, fine)
        return fine if self._scale is None else np.multiply(fine, self._scale, out=fine)
