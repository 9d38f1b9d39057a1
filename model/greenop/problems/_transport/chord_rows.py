"""Single rows of the plane's kernel in float32, by the formula of `chords`.

From one cell, the chords to neighbouring targets leave each row within a few cells of each other.
So one vector load serves a whole vector of chords. The eight octants are mirror images of one.
"""

import functools
import itertools

import numpy as np

from ..._support.arrays import Array, Shape
from ..._support.jit import fast_kernel
from ..._support.lanes import LANES, clamp, exp, fma, interpolate, load, splat, splat_from, store
from .chords import running_sums
from .lattice import cell_weights

_MIRRORS = list(itertools.product((1, -1), repeat=2))


def _padded(tables: Array) -> Array:
    """In float32, with room after each row to load a vector from its last cell."""
    out = np.zeros((*tables.shape[:-1], tables.shape[-1] + LANES), np.float32)
    out[..., :-LANES] = tables
    return out


def octant_sums(depth: Array) -> tuple[Array, Array]:
    """`running_sums` of the four mirror images of the field, and of its transpose."""
    shallow, steep = (
        _padded(np.stack([running_sums(field[::down, ::right]) for down, right in _MIRRORS]))
        for field in (depth, depth.T)
    )
    return shallow, steep


@functools.lru_cache(maxsize=8)
def _offset_tables(rows: int, columns: int) -> Array:
    """``-length / b`` and the weight w, for each offset ``(a, b)``."""
    a, b = np.indices((rows, columns))
    return _padded(np.stack([-np.hypot(a, b) / np.maximum(b, 1), cell_weights(rows, columns)]))


@fast_kernel
def _octant(sums: Array, tables: Array, starts: Array, steps: Array, out: Array) -> None:
    """The targets at offsets ``0 <= a <= b``. ``steps`` are the strides of a and b in ``out``."""
    _, rows, pitch = sums.shape
    centre, edge, jump, stretch, weights = sums[0], sums[1], sums[2], tables[0], tables[1]
    lanes, line = load(np.arange(LANES).astype(np.float32), 0, LANES), np.empty(pitch, np.float32)
    for s in range(len(starts)):
        i, j, cell = starts[s]
        room, row = pitch - LANES - j, out[s]
        for a in range(min(rows - i, room)):
            rise = np.float32(1 / max(a, 1))
            for b in range(a, room, LANES):
                total = load(centre, (i + a) * pitch + j + b, LANES)
                total = total - splat_from(centre, i * pitch + j)
                for k in range(a):
                    share = (np.float32(k) + np.float32(0.5)) * rise
                    x = np.float32(0.5) + share * np.float32(b)
                    whole = np.int32(x)
                    at = (i + k) * pitch + j + whole
                    places = fma(lanes, splat(share), splat(x - np.float32(whole)))
                    before, within = load(edge, at, LANES), load(jump, at, LANES)
                    total = total + interpolate(before, within, places)
                decay = exp(clamp(total * load(stretch, a * pitch + b, LANES), np.float32(80)))
                store(line, b, LANES, decay * load(weights, a * pitch + b, LANES))
            for b in range(a, room):
                row[np.uint64(cell + a * steps[0] + b * steps[1])] = line[np.uint64(b)]


def transmitted_rows(sums: tuple[Array, Array], shape: Shape, cells: Array) -> Array:
    """The rows ``cells`` of ``w exp(-τ)``, from `octant_sums`. The diagonal is 0."""
    out = np.empty((len(cells), shape[0] * shape[1]), np.float32)
    places, strides = np.array(np.unravel_index(cells, shape)), np.array([shape[1], 1])
    for images, turn in zip(sums, (1, -1), strict=True):
        (i, j), (rows, columns) = places[::turn], shape[::turn]
        for image, (down, right) in zip(images, _MIRRORS, strict=True):
            start = i if down > 0 else rows - 1 - i, j if right > 0 else columns - 1 - j
            starts, steps = np.stack([*start, cells], axis=1), strides[::turn] * (down, right)
            _octant(image, _offset_tables(rows, columns), starts, steps, out)
    return out
