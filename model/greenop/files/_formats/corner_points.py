"""The cells of an Eclipse grid, where they are boxes in rows, columns and flat layers."""

import numpy as np

from ..._support.arrays import Array, Shape

_ROUNDING = 2e-3
"""Decks are written with few digits, so a corner may be off by this share of a cell."""


def _tidy(widths: Array) -> Array:
    return np.full_like(widths, widths.mean()) if np.ptp(widths) < 1e-4 * widths.min() else widths


def from_corners(pillars: Array, depths: Array, shape: Shape) -> list[Array] | None:
    """The widths along z, y and x from COORD and ZCORN. The grid may be turned on the map."""
    nz, ny, nx = shape
    ends = pillars.reshape(ny + 1, nx + 1, 2, 3)[..., :2] - pillars[:2]
    lines = ends[:, 0, 0], ends[0, :, 0]
    dy, dx = (np.hypot(*np.diff(line, axis=0).T) for line in lines)
    faces = depths.reshape(nz, 2, -1)
    levels = np.r_[faces[:, 0, 0], faces[-1, 1, 0]]
    dz = np.diff(levels) * np.sign(levels[-1] - levels[0])
    if not all((widths > 0).all() for widths in (dz, dy, dx)):
        return None
    north, east = (line[-1] / np.hypot(*line[-1]) for line in lines)
    lattice = np.r_[0, dy.cumsum()][:, None, None] * north + np.r_[0, dx.cumsum()][:, None] * east
    sideways = np.abs(ends - lattice[:, :, None]).max() / min(dy.min(), dx.min())
    upward = np.abs(faces - np.c_[levels[:-1], levels[1:]][..., None]).max() / dz.min()
    is_boxes = max(sideways, upward, abs(north @ east)) <= _ROUNDING
    return [_tidy(widths) for widths in (dz, dy, dx)] if is_boxes else None


def from_sizes(sizes: Array, axis: int, shape: Shape) -> Array | None:
    """The widths along one axis from DZ, DY or DX, which may be given for the top layer alone."""
    rows = np.moveaxis(sizes.reshape(-1, *shape[1:]), axis, -1)
    widths = rows[0, 0]
    is_boxes = len(widths) in (1, shape[axis]) and np.allclose(rows, widths, _ROUNDING, 0)
    return widths if is_boxes and (widths > 0).all() else None
