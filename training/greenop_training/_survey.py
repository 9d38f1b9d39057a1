"""Looking at a user's data to choose a network for it: scales, boundary, symmetry and gains."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from greenop import InvalidValue
from greenop.toolkit import Architecture, Array, Shape, peaks, per_field

from ._dataset import Dataset
from ._recipe import Recipe, Schedule

_SURVEY_VALUES = 1 << 22
_DEFAULT_MINUTES = 5.0


def _pairs(data: Dataset, cases: Sequence[int]) -> tuple[Array, Array]:
    """f and u of some cases, each (cases, sources, *grid), with every f scaled to a peak of 1."""
    count = int(np.clip(_SURVEY_VALUES // (data.sources * math.prod(data.shape)), 2, 128))
    chosen = [data[index][1:] for index in cases[:: max(1, len(cases) // count)][:count]]
    f, u = (np.concatenate(column).astype(np.float64) for column in zip(*chosen, strict=True))
    peak = per_field(peaks(f), f)
    peak[peak == 0] = 1
    if not (f.any() and u.any()):
        raise InvalidValue(
            f"In {data.path}, f or u is zero throughout. There is nothing to learn.", "data"
        )
    shape = (len(chosen), data.sources, *data.shape)
    return (f / peak).reshape(shape), (u / peak).reshape(shape)


def _is_periodic(u: Array) -> bool:
    """Whether u is as smooth, and as large, across each seam as it is inside."""
    for axis in range(2, u.ndim):
        others = tuple(k for k in range(u.ndim) if k != axis)
        bend = ((np.roll(u, 1, axis) - 2 * u + np.roll(u, -1, axis)) ** 2).mean(others)
        size = (u**2).mean(others)
        if len(bend) < 4 or max(bend[0], bend[-1]) > 3 * np.median(bend):
            return False
        if min(size[0], size[-1]) < 0.3 * np.median(size):
            return False
    return True


def _is_symmetric(f: Array, u: Array) -> bool:
    """Whether ``f_i · u_j = f_j · u_i`` for the sources of each eta. One source cannot tell."""
    f, u = f.reshape(*f.shape[:2], -1), u.reshape(*f.shape[:2], -1)
    if all(np.linalg.matrix_rank(sources, rtol=1e-4) < 2 for sources in f):
        return False
    products = f @ u.swapaxes(1, 2) * (1 - np.eye(f.shape[1]))
    return bool(
        np.linalg.norm(products - products.swapaxes(1, 2)) < 1e-4 * np.linalg.norm(products)
    )


def _levels(shape: Shape, periodic: bool) -> tuple[int, Shape]:
    """How often to halve the grid, and the padded grid. Padding a periodic one costs accuracy."""
    levels = max(1, math.ceil(math.log2(max(shape) / (24 if len(shape) == 1 else 12))))
    for fewer in (levels, levels - 1):
        whole = fewer > 0 and all(n % 2**fewer == 0 and n >> fewer >= 2 for n in shape)
        if whole and (
            fewer == levels or (periodic and math.prod(n >> fewer for n in shape) <= 400)
        ):
            return fewer, shape
    return levels, tuple(max(2, -(-n // 2**levels)) * 2**levels for n in shape)


def _gains(f: Array, u: Array, levels: int, periodic: bool) -> tuple[list[float], float]:
    """The size of u over that of f in each octave, the finest first; and `Architecture.softest`."""
    shape, axes = f.shape[2:], tuple(range(2, f.ndim))
    tapers = [np.ones(n) if periodic else np.hanning(n + 2)[1:-1] for n in shape]
    window = math.prod(np.meshgrid(*tapers, indexing="ij"))
    power_f, power_u = (
        (np.abs(np.fft.fftn(x * window, axes=axes)) ** 2).mean((0, 1)) for x in (f, u)
    )
    k = np.abs(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")).max(axis=0)
    lowest = k <= 1 / max(shape)
    overall = float(np.linalg.norm(u) / np.linalg.norm(f))

    def gain(band: Array, otherwise: float) -> float:
        excited = band.any() and power_f[band].mean() > 1e-3 * power_f[lowest].mean()
        return (
            max(math.sqrt(power_u[band].sum() / power_f[band].sum()), 1e-9 * overall)
            if excited
            else otherwise
        )

    gains = [gain(lowest, overall)]
    for level in reversed(range(levels + 1)):
        # Where the sources say nothing about an octave, assume a second-order operator.
        gains.append(gain((k <= 0.5 ** (level + 1)) & (k > 0.5 ** (level + 2)), gains[-1] / 4))
    return gains[:0:-1], float(np.clip(gains[1] / gains[0], 1e-3, 1))


def _with_standard_eta(
    architecture: Architecture, data: Dataset, cases: Sequence[int]
) -> Architecture:
    lows, highs = zip(*((eta.min(), eta.max()) for eta in map(data.eta, cases)), strict=True)
    log = bool(min(lows) > 0 and max(highs) > 3 * min(lows))
    some = np.stack([data.eta(index) for index in cases[:: max(1, len(cases) // 64)]])
    values = np.log(some) if log else some
    spread = values.std() or np.abs(values).max() or 1.0
    return replace(architecture, log_eta=log, centre=float(values.mean()), spread=float(spread))


def schedule_for(data: Dataset) -> Schedule:
    """A batch of about as many values on any grid. Nothing is assumed about flips or shifts."""
    cells, sources = math.prod(data.shape), min(data.sources, 8 if len(data.shape) == 1 else 4)
    etas = int(np.clip(40_000 // (cells * (sources + 2)), 2, 8))
    return Schedule(minutes=_DEFAULT_MINUTES, etas=etas, sources=sources, augment=False)


def recipe_for(data: Dataset, cases: Sequence[int], boundary: str | None) -> Recipe:
    """A network and schedule for an operator that is known by its data alone."""
    f, u = _pairs(data, cases)
    size = float(np.abs(u).max())
    u /= size
    periodic = _is_periodic(u) if boundary is None else boundary == "periodic"
    levels, padded = _levels(data.shape, periodic)
    gains, softest = _gains(f, u, levels, periodic)
    flat = len(data.shape) == 1
    architecture = Architecture(
        shape=data.shape,
        padded=padded,
        periodic=periodic,
        inputs="generic",
        gains=tuple(gain / gains[-1] for gain in gains),
        alpha=(8 if flat else 16,) * levels,
        beta=(1,) * levels,
        widths=(24,) * levels if flat else (16, *(32,) * (levels - 1)),
        blocks=(*(1,) * (levels - 1), 2),
        coarse="band",
        reach=2,
        softest=softest,
        symmetric=_is_symmetric(f, u),
        output_scale=size * gains[-1],
    )
    return Recipe(None, _with_standard_eta(architecture, data, cases), schedule_for(data))
