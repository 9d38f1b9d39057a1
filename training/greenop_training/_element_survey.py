"""Looking at a user's data to design element forms for it: scales, walls, levels and sizes."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from greenop.nn import build
from greenop.toolkit import Array, ElementDesign, Layout, Role, Scaling, Shape

from ._dataset import Dataset
from ._recipe import Recipe, Schedule
from ._survey import _DEFAULT_MINUTES, _is_periodic

_SURVEY_VALUES = 1 << 21
_LEAST_COARSE_CELLS = {1: 96, 2: 48**2, 3: 12**3}
"""The grid is halved once, and then again for as long as that leaves this many cells."""
_SWEEPS = 2


def _eta_scalings(data: Dataset, cases: Sequence[int], eta: Array) -> tuple[Scaling, ...]:
    """A field that is positive throughout, and varies by a large factor, is seen by its log."""
    axes, scalings = tuple(range(1, eta.ndim - 1)), []
    lows = np.min([data.plain(index)[0].min(axes) for index in cases], 0)
    for low, field in zip(lows, eta.swapaxes(0, 1), strict=True):
        log = bool(low > 0 and field.max() > 3 * low)
        values = np.log(field) if log else field
        size = float(np.abs(values).max()) or 1.0
        spread = size * float((values / size).std())
        scalings.append(
            Scaling(float(values.mean()), spread if spread > 1e-9 * size else size, log)
        )
    return tuple(scalings)


def _scalings(layout: Layout, role: Role, x: Array, centres: Array) -> tuple[Scaling, ...]:
    """Parts of about one size share their unit, as the components of a vector should."""
    channels = layout.channels(role)
    sizes = np.array([np.sqrt(np.mean((x[:, :, k] - c) ** 2)) for k, c in enumerate(centres)])
    sizes = np.array([sizes[[part is other for other in channels]].max() for part in channels])
    largest = sizes.max(initial=0) or 1.0
    sizes = np.where((sizes > largest / 10) | (sizes == 0), largest, sizes)
    return tuple(map(Scaling, centres.tolist(), sizes.tolist()))


def _wall_values(u: Array, periodic: Sequence[bool]) -> Array:
    """The mean of each part next to the walls, where the form's answer starts out near zero."""
    ends = [u.take([0, -1], 3 + axis) for axis, wraps in enumerate(periodic) if not wraps]
    return np.asarray(np.mean([x.mean((0, 1, *range(3, u.ndim))) for x in ends or [u]], 0))


def _levels(shape: Shape, periodic: Sequence[bool]) -> int:
    """A periodic axis is not halved past its factors of 2, since padding would open a seam."""
    levels, rings = 1, [n for n, wraps in zip(shape, periodic, strict=True) if wraps]
    while True:
        cells, enough = (
            math.prod(shape) >> (levels + 1) * len(shape),
            _LEAST_COARSE_CELLS[len(shape)],
        )
        if cells < enough or (cells < 2 * enough and any(n % (2 << levels) for n in rings)):
            return levels
        levels += 1


def _roughness(u: Tensor) -> float:
    """The size of the differences between neighbouring cells, over that of u."""
    steps = torch.cat([u.diff(dim=axis).flatten() for axis in range(3, u.dim())])
    return float((steps.std() / u.std()).nan_to_num(1.0).clamp(1e-3, 1.0))


@torch.no_grad()
def _with_starts(design: ElementDesign, eta: Tensor, f: Tensor, u: Tensor) -> list[ElementDesign]:
    """The design with each start, and with the size of A that makes u as large as the data's."""
    coarse_f, coarse_u = map(build(design).coarsened, (f, u))
    roughness = _roughness(coarse_u)
    design = replace(design, softness=min(1.0, roughness * (3 if design.sweeps > 1 else 1)))
    answer = build(replace(design, sweeps=1))(eta[:4], f[:4])
    sign = -1 if (answer * u[:4]).sum() < 0 else 1
    ratio = coarse_f.norm() / coarse_u.norm() / roughness**2 / 2**design.ndim
    sizes = (sign * answer.norm() / u[:4].norm(), ratio)
    laplacian, fitted = (float(size.nan_to_num(1.0, 1.0, -1.0)) or 1.0 for size in sizes)
    return [replace(design, size=laplacian), replace(design, start="fitted", size=fitted)]


def element_schedule(data: Dataset, design: ElementDesign) -> Schedule:
    """Many small steps learn fastest. An A that need not be positive wants steadier ones."""
    is_nonlinear, is_fitted = data.layout.dependence == "nonlinear", design.start == "fitted"
    etas = int(np.clip((9000 if is_fitted else 6000) // math.prod(data.shape), 1, 8))
    return Schedule(
        minutes=_DEFAULT_MINUTES,
        etas=etas,
        sources=1 if is_nonlinear else min(data.sources, 4),
        rate=4e-3 if is_nonlinear or is_fitted else 6e-3,
        head_rate=0.25,
        smoothness=0.0,
        augment=False,
    )


def element_recipes(data: Dataset, cases: Sequence[int], boundary: str | None) -> dict[str, Recipe]:
    """The element forms that are worth a trial, each under its description."""
    layout, ndim = data.layout, len(data.shape)
    count = min(128, max(4, _SURVEY_VALUES // (data.sources * math.prod(data.shape))))
    some = cases[:: max(1, len(cases) // count)][:count]
    eta, f, u = (np.stack(column) for column in zip(*map(data.plain, some), strict=True))
    lines = (
        np.moveaxis(u - u.mean(), 3 + k, -1).reshape(-1, 1, n) for k, n in enumerate(data.shape)
    )
    periodic = tuple(boundary == "periodic" if boundary else _is_periodic(x) for x in lines)
    centres = _wall_values(u, periodic) * (layout.dependence != "linear")
    grid, parts = tuple(range(3, u.ndim)), u.shape[2]
    zero_mean = bool((np.abs(u.mean(grid)) <= 1e-5 * u.std(grid)).all())
    levels, width = _levels(data.shape, periodic), 16 if ndim == 3 else 24
    design = ElementDesign(
        shape=data.shape,
        periodic=periodic,
        eta=_eta_scalings(data, cases, eta),
        f=_scalings(layout, "f", f, np.zeros(f.shape[2])),
        u=_scalings(layout, "u", u, centres * (not zero_mean)),
        dependence=layout.dependence,
        widths=tuple(max(8, width >> k) for k in reversed(range(levels))),
        alpha=max(16, 4 * parts, 2 * f.shape[2]),
        sweeps=_SWEEPS if layout.dependence == "nonlinear" and layout.f else 1,
        zero_mean=zero_mean,
    )
    standard = design.standard("eta", eta), design.standard("f", f), design.standard("u", u)
    designs = _with_starts(design, *(torch.from_numpy(x).float() for x in standard))
    return {
        f"the element form with a {x.start} start": Recipe(None, x, element_schedule(data, x))
        for x in designs
    }
