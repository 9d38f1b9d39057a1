"""The levels of the adapted form, laid out for the compiled kernels."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._architecture import HALO, WINDOW
from .._arrays import Array, Shape
from .._cpu import core_count, on_all
from .._neighbours import Ends, halo_map
from ._kernels import SLACK, Halo, ascend, descend, fold

_STRIP_CELLS = 4096
"""The fewest coarse cells that are worth a thread."""


def _widen(x: Array, axis: int, multiple: int) -> Array:
    """A contiguous float32 copy, with zeros added along an axis up to a multiple."""
    extra = -x.shape[axis] % multiple
    if extra:
        x = np.pad(x, [(0, extra * (k == axis)) for k in range(x.ndim)])
    return np.require(x, np.float32, ["C", "W"])


class Filters:
    """One level's filters, from two arrays of shape (alpha, channels, *window)."""

    def __init__(self, down: Array, up: Array) -> None:
        self.alpha, self.channels, self.ndim = down.shape[0], down.shape[1], down.ndim - 2
        if down.shape != up.shape or down.shape[2:] != (WINDOW,) * self.ndim:
            raise ValueError(f"filters of shapes {down.shape} and {up.shape} do not fit")
        down, up = (_widen(w.reshape(self.alpha, -1, WINDOW), 0, 16) for w in (down, up))
        self.down = np.ascontiguousarray(down.transpose(1, 2, 0))
        self.up = _widen(up, 1, 8).reshape(len(up), -1, 8, WINDOW).swapaxes(0, 1).copy()


@dataclass(frozen=True)
class Strip:
    """Some coarse rows, and how the fine field is padded for them."""

    rows: slice
    halo: Halo
    lines: Array
    shape: tuple[int, int, int]


@functools.lru_cache(maxsize=64)
def _strips(fine: Shape, ndim: int, ends: tuple[tuple[float, float], ...]) -> list[Strip]:
    channels, rows, halo = fine[0], fine[1] // ndim, HALO * (ndim - 1)
    cells, signs = halo_map(fine[1], halo, *ends[0])
    columns, width = halo_map(fine[2], HALO, *ends[-1]), fine[2] + 2 * HALO + SLACK
    count, strips = max(1, min(core_count(), rows, rows * fine[2] // 2 // _STRIP_CELLS)), []
    for k in range(count):
        first, last = rows * k // count, rows * (k + 1) // count
        seen = slice(2 * first, 2 * (last + halo))
        height = len(cells[seen])
        starts = np.arange(channels)[:, None] * height + np.arange(WINDOW ** (ndim - 1))
        lines = np.pad(starts.ravel() * width, (0, -starts.size % 8))
        strips.append(
            Strip(
                slice(first, last),
                (cells[seen], signs[seen], *columns),
                lines,
                (channels, height, width),
            )
        )
    return strips


class Level:
    """``S W (D + Qᵀ · Q) Wᵀ S`` for one eta. d is (alpha, *cells), and q is a multiple of it."""

    def __init__(self, filters: Filters, d: Array, q: Array, symmetric: bool, ends: Ends) -> None:
        if len(d) != filters.alpha or d.shape[1:] != q.shape[1:] or d.ndim != filters.ndim + 1:
            raise ValueError(f"D of shape {d.shape} does not fit Q of shape {q.shape}")
        self._filters, self._cells = filters, d.shape[1:]
        cells = (1, *self._cells)[-2:]
        self._d = _widen(d.reshape(-1, *cells).transpose(1, 2, 0), 2, 16)
        directions = q.reshape(2 - symmetric, -1, filters.alpha, *cells)
        mixers = [_widen(part.transpose(2, 3, 0, 1), 3, 16) for part in directions]
        self._down, self._up = mixers[0], mixers[-1]
        self.fine: Shape = (filters.channels, cells[0] * filters.ndim, 2 * cells[1])
        self.coarse: Shape = (directions.shape[1], *cells)
        self._scale = np.ones((1, self.fine[2]), dtype=np.float32)
        self._strips, self._scaled = _strips(self.fine, filters.ndim, tuple(ends)), False

    @property
    def nbytes(self) -> int:
        """The memory that this level holds."""
        mixers = self._down.nbytes * (1 + (self._up is not self._down))
        return self._d.nbytes + mixers + self._scale.nbytes

    def normalise(self, ends: Ends) -> None:
        """Choose S so that the scaling functions sum to a constant. Walls mirror evenly here."""
        strips = _strips(self.fine, self._filters.ndim, tuple((a, abs(b)) for a, b in ends))
        zeros = [np.zeros(self._d[strip.rows].size, np.float32) for strip in strips]
        total = self._up_with(strips, zeros, np.ones(self.coarse, np.float32))
        nominal = np.float32(0.5 ** (self._filters.ndim / 2))
        self.set_scale(nominal / np.maximum(total, nominal / 8))

    def set_scale(self, scale: Array) -> None:
        """Set S, one value for each cell of the fine grid."""
        self._scale, self._scaled = (
            np.require(scale.reshape(self.fine[1:]), np.float32, ["C", "W"]),
            True,
        )

    def arrays(self) -> dict[str, Array]:
        """D, Q and S in the layout of the ONNX graphs, channels first."""
        alpha, cells = self._filters.alpha, self._cells
        mixers = [self._down] if self._up is self._down else [self._down, self._up]
        q = np.concatenate(mixers, axis=2)[..., :alpha].transpose(2, 3, 0, 1).reshape(-1, *cells)
        arrays = {"d": self._d[..., :alpha].transpose(2, 0, 1).reshape(-1, *cells), "q": q}
        if self._scaled:
            arrays["s"] = self._scale.reshape(1, *(2 * n for n in cells))
        return arrays

    def down(self, v: Array) -> tuple[list[Array], Array]:
        """The coefficients z of one field, strip by strip, and its restriction."""
        out, v, filters = (
            np.empty(self.coarse, np.float32),
            v.reshape(self.fine),
            self._filters.down,
        )

        def work(strip: Strip) -> Array:
            q, first = self._down[strip.rows], strip.rows.start
            return descend(v, self._scale, strip.halo, strip.lines, filters, q, first, out)

        return on_all(work, self._strips), out

    def up(self, z: list[Array], u: Array) -> Array:
        """The answer on this level's fine grid, from z and the coarser answer u."""
        return self._up_with(self._strips, z, u.reshape(self.coarse))

    def _up_with(self, strips: list[Strip], z: list[Array], u: Array) -> Array:
        def work(k: int) -> Array:
            strip, rows = strips[k], strips[k].rows
            d, q, filters = self._d[rows], self._up[rows], self._filters.up
            return ascend(u, z[k], d, q, rows.start, strip.lines, filters, strip.shape)

        out = np.zeros(self.fine, np.float32)
        for strip, padded in zip(strips, on_all(work, range(len(strips))), strict=True):
            fold(padded, self._scale, strip.halo, out)
        return out


def cycle(levels: Sequence[Level], v: Array, coarse: Callable[[Array], Array]) -> Array:
    """Apply the whole form to one contiguous float32 field."""
    kept = []
    for level in levels:
        z, v = level.down(v)
        kept.append(z)
    u = coarse(v.reshape(1, -1))
    for level in reversed(levels):
        u = level.up(kept.pop(), u)
    return u
