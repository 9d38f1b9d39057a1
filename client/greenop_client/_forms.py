"""The mathematics of a compressed operator, in NumPy and float64.

Stacks are (sources, channels, *cells). The layout of the arrays is in docs/formats.md.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ._wire import Array

LinearMap = Callable[[Array], Array]
_MIRROR = {"neumann": 1.0, "dirichlet": -1.0, "open": 0.0}


def _halo(n: int, width: int, boundary: str) -> tuple[Array, Array]:
    """The cell that is seen at each position from ``-width`` to ``n + width``, and its sign."""
    positions = np.arange(-width, n + width)
    if boundary == "periodic":
        return positions % n, np.ones(len(positions))
    inside = (positions >= 0) & (positions < n)
    return np.pad(np.arange(n), width, "symmetric"), np.where(inside, 1.0, _MIRROR[boundary])


def _extended(x: Array, axis: int, width: int, boundary: str) -> Array:
    """x with ``width`` more cells at each end of one axis."""
    cells, signs = _halo(x.shape[axis], width, boundary)
    return (x.swapaxes(axis, -1)[..., cells] * signs).swapaxes(axis, -1)


def _convolve(x: Array, filters: Array, stride: int, boundary: Sequence[str]) -> Array:
    """Cross-correlate with filters of shape (out, in, *window)."""
    window, axes = filters.shape[2], range(2, x.ndim)
    for axis, word in zip(axes, boundary, strict=True):
        x = _extended(x, axis, (window - stride) // 2, word)
    views = sliding_window_view(x, filters.shape[2:], tuple(axes))
    views = views[:, :, *[slice(None, None, stride)] * len(axes)]
    summed = [1, *range(x.ndim, views.ndim)], range(1, filters.ndim)
    return np.moveaxis(np.tensordot(views, filters, summed), -1, 1)


def _transposed(z: Array, filters: Array, boundary: Sequence[str]) -> Array:
    """The transpose of `_convolve` with stride 2."""
    width, cells = filters.shape[2] // 2 - 1, z.shape[2:]
    taps = np.tensordot(filters, z, (0, 1))
    x = np.zeros((filters.shape[1], len(z), *(2 * (n + width) for n in cells)))
    for tap in np.ndindex(filters.shape[2:]):
        x[:, :, *(slice(t, t + 2 * n, 2) for t, n in zip(tap, cells, strict=True))] += taps[:, *tap]
    for axis, word in enumerate(boundary, start=2):
        x = x.swapaxes(0, axis)
        seen, signs = _halo(len(x) - 2 * width, width, word)
        for position in (*range(width), *range(-width, 0)):
            x[width + seen[position]] += signs[position] * x[position]
        x = x[width:-width].swapaxes(0, axis)
    return x.swapaxes(0, 1)


def indices(values: Array, size: int) -> Array:
    """Whole numbers below ``size``, from the floats that they travel as."""
    if values.ndim != 1 or not ((values >= 0) & (values < size) & (values % 1 == 0)).all():
        raise ValueError("an array of indices is out of range")
    return values.astype(np.intp)


class _BandedInverse:
    """Solves with a band matrix, as a block tridiagonal one. ``places`` are the unknowns' rows."""

    def __init__(self, places: Array, rows: Array, columns: Array, values: Array) -> None:
        self._places, width = places, max(int(abs(rows - columns).max()), 16)
        size = int(rows.max()) + 1
        blocks = np.zeros((3, -(-size // width), width, width))
        band = 1 + columns // width - rows // width
        blocks[band, rows // width, rows % width, columns % width] = values
        spare = np.arange(size % width or width, width)
        blocks[1, -1, spare, spare] = 1
        self._before, self._inverses, self._after = blocks
        for k, block in enumerate(self._inverses):
            if k:
                block -= self._before[k] @ self._inverses[k - 1] @ self._after[k - 1]
            block[...] = np.linalg.inv(block)

    def __call__(self, v: Array) -> Array:
        count, width, _ = self._inverses.shape
        flat = np.zeros((count * width, len(v)))
        flat[self._places] = v.T
        x = flat.reshape(count, width, -1)
        for k in range(count):
            x[k] = self._inverses[k] @ (x[k] - self._before[k] @ x[k - 1] if k else x[k])
        for k in range(count - 2, -1, -1):
            x[k] -= self._inverses[k] @ (self._after[k] @ x[k + 1])
        return flat[self._places].T


def _symmetric_inverse(arrays: Mapping[str, Array]) -> _BandedInverse:
    """For a symmetric matrix that is given by its lower diagonals."""
    diagonals = arrays["coarse_diagonals"]
    size = diagonals.shape[1]
    rows = indices(arrays["coarse_offsets"], size)[:, None] + np.arange(size)
    inside = rows < size
    lower = rows[inside], np.nonzero(inside)[1]
    both = np.concatenate(lower), np.concatenate(lower[::-1]), np.tile(diagonals[inside], 2)
    return _BandedInverse(indices(arrays["coarse_places"], size), *both)


def _stencil_inverse(arrays: Mapping[str, Array], boundary: Sequence[str]) -> _BandedInverse:
    """For a stencil of shape (parts, parts, taps, *cells)."""
    stencil = arrays["stencil"]
    places = indices(arrays["coarse_places"], stencil[0, :, 0].size)
    rows = places.reshape(stencil[0, :, 0].shape)
    around = rows + 1  # 0 is then a cell beyond a wall
    for axis, word in enumerate(boundary, start=1):
        around = _extended(around, axis, 1, word).clip(0).astype(np.intp)
    columns = sliding_window_view(around - 1, rows.shape).reshape(-1, *rows.shape).swapaxes(0, 1)
    rows, columns = np.broadcast_arrays(rows[:, None, None], columns)
    inside = columns >= 0
    return _BandedInverse(places, rows[inside], columns[inside], stencil[inside])


class _PlaneTransport:
    """The plane problem on the coarse grid, for stacks (sources, 6 channels times the cells)."""

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self._kernel, self._scales = arrays["coarse_kernel"], arrays["coarse_scales"][:, None]
        self._scatter, free = arrays["coarse_scatter"].ravel(), arrays["coarse_free"]
        if self._kernel.shape != (free.size, free.size):
            raise ValueError("the coarse kernel does not match its grid")
        rows, columns = (x[:, None] - x for x in np.indices(free.shape).reshape(2, -1))
        self._free, angle = free[abs(rows), abs(columns)], np.arctan2(columns, rows)
        between = self._kernel * (1 - np.eye(free.size))
        self._moments = [between * wave(m * angle) for m in (1, 2) for wave in (np.cos, np.sin)]
        self._emission = np.linalg.inv(np.eye(free.size) - self._kernel * self._scatter)

    def __call__(self, v: Array) -> Array:
        v = v.reshape(len(v), 6, -1) * self._scales
        direct = sum(v[:, 2 + k] @ moment for k, moment in enumerate(self._moments))
        emitted = (v[:, 0] + v[:, 1] + self._scatter * direct) @ self._emission
        u = emitted @ self._kernel + direct
        seen = [emitted @ moment.T for moment in self._moments]
        return np.asarray(np.stack([u - v[:, 0] @ self._free, u, *seen], axis=1) * self._scales)


def _coarse_block(arrays: Mapping[str, Array], boundary: Sequence[str]) -> tuple[LinearMap, int]:
    """The coarse block, and its channels."""
    if "stencil" in arrays:
        return _stencil_inverse(arrays, boundary), len(arrays["stencil"])
    if "coarse_kernel" in arrays:
        return _PlaneTransport(arrays), 6
    if "coarse" in arrays:
        return (lambda v: v @ arrays["coarse"].T), 1
    return _symmetric_inverse(arrays), 1


def _adapted(form: Mapping[str, Any], arrays: Mapping[str, Array]) -> LinearMap:
    """The levels of the adapted form, or of the element form, which names its way up ``r``."""
    boundary = form["boundary"]
    coarse, channels = _coarse_block(arrays, boundary)

    def level(i: int, v: Array) -> Array:
        if i == form["levels"]:
            return coarse(v.reshape(len(v), -1)).reshape(v.shape)
        d, scale = arrays[f"d{i}"], arrays.get(f"s{i}", 1.0)
        beta = arrays[f"down{i + 1}"].shape[1] if i + 1 < form["levels"] else channels
        q = arrays[f"q{i}"].reshape(-1, beta, *d.shape)
        r = arrays[f"r{i}"].reshape(beta, *d.shape) if form["kind"] == "element" else q[-1]
        z = _convolve(scale * v, arrays[f"down{i}"], 2, boundary)
        u = level(i + 1, np.einsum("ba...,ma...->mb...", q[0], z))
        mixed = d * z + np.einsum("ba...,mb...->ma...", r, u)
        return scale * _transposed(mixed, arrays[f"up{i}"], boundary)

    def apply(f: Array) -> Array:
        u = level(0, f)
        if "free_space" in arrays:
            rows, columns = f.shape[2:]
            spectrum = np.fft.rfft2(f, (2 * rows, 2 * columns)) * arrays["free_space"]
            u += np.fft.irfft2(spectrum)[..., :rows, :columns]
        return u

    return apply


def _paper(form: Mapping[str, Any], arrays: Mapping[str, Array]) -> LinearMap:
    boundary = form["boundary"]
    types = 2 ** len(boundary)
    pairs = list(zip(*np.triu_indices(types), strict=True))[:-1]

    def level(i: int, v: Array) -> Array:
        if i == form["levels"]:
            flat = v.reshape(*v.shape[:2], -1)
            return np.einsum("aij,maj->mai", arrays["coarse"], flat).reshape(v.shape)
        parts = np.split(_convolve(v, arrays[f"down{i}"], 2, boundary), types, axis=1)
        out = [np.zeros(parts[0].shape) for _ in parts[1:]] + [level(i + 1, parts[-1])]
        for (a, b), block in zip(pairs, np.split(arrays[f"blocks{i}"], len(pairs)), strict=True):
            out[a] += block * parts[b]
            if a != b:
                out[b] += block * parts[a]
        z = _convolve(np.concatenate(out, axis=1), arrays[f"up{i}"], 1, boundary)
        u = np.empty((*parts[0].shape[:2], *v.shape[2:]))
        for k, phase in enumerate(np.ndindex((2,) * len(boundary))):
            u[:, :, *(slice(p, None, 2) for p in phase)] = z[:, k::types]
        return u

    return lambda f: level(0, f).mean(axis=1, keepdims=True)


def _centred(x: Array, form: Mapping[str, Any]) -> Array:
    return x - x.mean(tuple(range(2, x.ndim)), keepdims=True) if form["zero_mean"] else x


def _padded(levels: LinearMap, f: Array, finest: Array, places: Sequence[Array]) -> Array:
    """Apply the levels to f at these places of a grid with twice the cells of ``finest``."""
    cells: Any = (..., *np.ix_(*places))
    padded = np.zeros((*f.shape[:2], *(2 * n for n in finest.shape[1:])))
    padded[cells] = f
    return levels(padded)[cells]


def wavelet_form(
    form: Mapping[str, Any], arrays: Mapping[str, Array], shape: tuple[int, ...]
) -> LinearMap:
    """The adapted or the paper form, less its gain. Raises if the arrays do not fit it."""
    build, finest = {"adapted": (_adapted, "d0"), "paper": (_paper, "blocks0")}[form["kind"]]
    if [2 * n for n in arrays[finest].shape[1:]] != form["padded"]:
        raise ValueError("the grid does not match the arrays")
    places = [indices(arrays[f"places{k}"], n) for k, n in enumerate(form["padded"])]
    if shape != tuple(map(len, places)):
        raise ValueError("shape does not match the arrays")
    levels = build(form, arrays)
    return lambda f: _centred(_padded(levels, _centred(f, form), arrays[finest], places), form)


def element_form(
    form: Mapping[str, Any], arrays: Mapping[str, Array], shape: tuple[int, ...]
) -> LinearMap:
    """The element form, less its gain. f and u each have their own channels."""
    levels, places = _adapted(form, arrays), [np.arange(n) for n in shape]
    f_units, u_units = (
        np.array(form[key], float).reshape(-1, *(1,) * len(shape)) for key in ("f_units", "u_units")
    )
    return lambda f: _centred(u_units * _padded(levels, f / f_units, arrays["d0"], places), form)
