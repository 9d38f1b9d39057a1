"""Integrals of the plane kernel ``1/(2π r)`` over the lattice of unit cells."""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import erfc, roots_legendre

from ..._support.arrays import Array

_OWN_WEIGHT = 2 * math.asinh(1) / math.pi
"""The integral over the cell at the origin, which is also g(0)."""
_RADIUS = 28
_THICK = 1.5
"""Above this thickness, the cells beyond `_RADIUS` add less than rounding to the sum."""


@functools.lru_cache(maxsize=8)
def cell_weights(rows: int, columns: int) -> Array:
    """``w(o)``, the integral of ``1/(2π r)`` over the cell at each offset; 0 at the origin.

    Gauss quadrature is exact to rounding here, while the closed form cancels far away.
    """
    weights = _gauss_average(rows, columns, 6)
    weights[:12, :12] = _gauss_average(min(rows, 12), min(columns, 12), 24)
    weights[0, 0] = 0.0
    weights.flags.writeable = False
    return weights


def _gauss_average(rows: int, columns: int, order: int) -> Array:
    nodes, weights = roots_legendre(order)
    x, y = (np.arange(n)[:, None] + nodes / 2 for n in (rows, columns))
    inverse = 1 / np.hypot(x[:, None, :, None], y[None, :, None, :])
    return np.asarray(inverse @ weights @ weights / (8 * np.pi))


def free_weights(rows: int, columns: int) -> Array:
    """K at eta = 0 for each offset, in float32."""
    table = cell_weights(rows, columns).astype(np.float32)
    table[0, 0] = _OWN_WEIGHT
    return table


def by_offset(function: Callable[[Array, Array], Array], rows: int, columns: int) -> Array:
    """A read-only view ``M[..., i, j, k, l] = function(k - i, l - j)``."""
    table = function(*np.mgrid[1 - rows : rows, 1 - columns : columns])
    return sliding_window_view(table, (rows, columns), (-2, -1))[..., ::-1, ::-1, :, :]


def offset_matrix(table: Array) -> Array:
    """A read-only view ``M[i, j, k, l] = table[|i - k|, |j - l|]``."""
    return by_offset(lambda down, right: table[abs(down), abs(right)], *table.shape)


@functools.lru_cache(maxsize=4)
def free_space_spectrum(rows: int, columns: int) -> Array:
    """K at eta = 0, as the real ``rfft2`` of its convolution kernel on a grid twice the size."""
    table = free_weights(rows + 1, columns + 1).astype(np.float64)
    i, j = (n - np.abs(np.arange(2 * n) - n) for n in (rows, columns))
    return np.fft.rfft2(table[i][:, j]).real.astype(np.float32)


def harmonics(angle: Array) -> Array:
    """1, then cos kθ and sin kθ for k to 3, along a new first axis."""
    waves = [wave(k * angle) for k in (1, 2, 3) for wave in (np.cos, np.sin)]
    return np.array([np.ones_like(angle), *waves], np.float32)


@functools.lru_cache(maxsize=2)
def direction_harmonics(rows: int, columns: int) -> Array:
    """The `harmonics` of the direction from cell i to cell j; shape (i, 7, j)."""
    waves = by_offset(lambda down, right: harmonics(np.arctan2(down, right)), rows, columns)
    return np.moveaxis(waves, 0, 2).reshape(rows * columns, 7, -1)


@functools.cache
def _shells() -> tuple[Array, Array]:
    """The distinct distances to lattice points within `_RADIUS`, and the weight at each."""
    offsets = np.abs(np.arange(-_RADIUS, _RADIUS + 1))
    squares = (offsets[:, None] ** 2 + offsets**2).ravel()
    weights = cell_weights(_RADIUS + 1, _RADIUS + 1)[offsets][:, offsets].ravel()
    totals = np.bincount(squares, weights)[: _RADIUS**2]
    occupied = np.flatnonzero(totals)
    return np.sqrt(occupied), totals[occupied]


def _panels(edges: Array) -> tuple[Array, Array]:
    """Gauss's rule on each interval. The weights of one long rule are good to only 1e-13."""
    (nodes, weights), halves = roots_legendre(16), np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


def _excess_coefficient(n: int) -> float:
    """The cell's mean of ``|x|^2n``, times the n-th coefficient of a circle's mean of ``1/r``."""
    terms = (math.comb(n, k) / ((2 * k + 1) * (2 * (n - k) + 1)) for k in range(n + 1))
    return sum(terms) / 4**n * (math.comb(2 * n, n) / 4**n) ** 2


@functools.cache
def _thin_expansion() -> tuple[Array, Array]:
    """Radii and weights such that ``g(t) = Σ weight exp(-t radius)`` for thin cells.

    A smooth cut-off splits the lattice sum. Outside it the sum equals its integral, by
    Poisson summation, and the leading term of that integral cancels the ``1/t``.
    """

    def inside(r: Array) -> Array:
        return np.asarray(erfc((r - _RADIUS / 2) / 2) / 2)

    near, near_weights = _panels(np.linspace(0, _RADIUS, 6))
    log_far, far_weights = _panels(np.array([0, 2, 4.5, 7.5, 11, 15, 21, 30]))
    far = _RADIUS * np.exp(log_far)
    r = np.concatenate([near, far])
    dr = np.concatenate([near_weights, far_weights * far])
    # The mean of 2π r w over a circle, less 1, in powers of 1/r.
    safe = np.maximum(r, 2.0)
    excess = sum(_excess_coefficient(n) / safe ** (2 * n) for n in range(1, 8))
    radii, totals = _shells()
    return (
        np.concatenate([r, radii]),
        np.concatenate([dr * (inside(r) - (1 - inside(r)) * excess), -totals * inside(radii)]),
    )


def _exponential_sum(t: Array, radii: Array, weights: Array) -> Array:
    return np.asarray(np.exp(-t[:, None] * radii) @ weights)


def self_interaction(t: Array) -> tuple[Array, Array]:
    """``g(t) = 1/t - Σ w(o) exp(-t |o|)`` and the leak ``1 - t g(t)``, for a flat array t.

    Each is computed in the form that does not cancel.
    """
    g, leak, thick = np.empty_like(t), np.empty_like(t), t > _THICK
    g[~thick] = _exponential_sum(t[~thick], *_thin_expansion())
    leak[~thick] = 1 - t[~thick] * g[~thick]
    leak[thick] = t[thick] * _exponential_sum(t[thick], *_shells())
    g[thick] = (1 - leak[thick]) / t[thick]
    return g, leak


def self_interaction_slopes(t: Array) -> tuple[Array, Array]:
    """The derivatives by t of both results of `self_interaction`."""
    g, leak = self_interaction(t)
    dg, dleak, thick = np.empty_like(t), np.empty_like(t), t > _THICK
    radii, weights = _thin_expansion()
    dg[~thick] = _exponential_sum(t[~thick], radii, -radii * weights)
    dleak[~thick] = -g[~thick] - t[~thick] * dg[~thick]
    radii, weights = _shells()
    slope = _exponential_sum(t[thick], radii, -radii * weights)
    dleak[thick] = leak[thick] / t[thick] + t[thick] * slope
    dg[thick] = -(dleak[thick] + g[thick]) / t[thick]
    return dg, dleak


def conductivity(t: Array) -> Array:
    """The coefficient of diffusion in a uniform medium of thickness t: ``t² Σ w e^(-t|o|) o² / 4``.

    It tends to ``1 / 2t`` in thin cells.
    """
    out, thick = 0.5 / t, t > _THICK
    radii, weights = _shells()
    out[thick] = t[thick] ** 2 * _exponential_sum(t[thick], radii, weights * radii**2) / 4
    return out
