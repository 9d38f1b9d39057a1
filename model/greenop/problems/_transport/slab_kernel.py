"""The slab's kernel, ``E1(τ) / 2`` averaged over both cells.

Since ``E1(τ) = ∫_1^∞ exp(-s τ) ds / s``, the average over cells of thickness a and b, a gap
apart, is ``∫ φ(s a) exp(-s gap) φ(s b) ds / (2 s)`` with ``φ(x) = (1 - exp(-x)) / x``. This
equals the second difference of E3, but every term is positive: thin cells lose no digits.
Each node s of the quadrature is a ray, and one sweep along the rays applies the kernel.
"""

import math

import numpy as np
from scipy.special import roots_legendre

from ..._support.arrays import Array
from ..._support.jit import fast_kernel
from ..._support.lazy import lazy
from ...solvers.transport import Kernel

_STEP = 0.25
_NODES, _WEIGHTS = roots_legendre(8)


def rays(thickness: Array) -> tuple[Array, Array]:
    """Nodes s and weights for ``∫_1^∞ ds / (2 s)``: trapezoids in t, ``s = 1 + exp(t - exp(-t))``.

    They reach from the thickest stretch to the thinnest cell, with rounding error only.
    """
    thinnest = thickness[thickness > 0].min(initial=1.0)
    shift = math.log1p(thickness.sum())
    t = np.arange(-4, 36 + shift - math.log(thinnest), _STEP)
    excess = np.exp(t - np.exp(-t) - shift)
    return 1 + excess, _STEP * (1 + np.exp(-t)) * excess / (2 * (1 + excess))


def mean_decay(x: Array) -> Array:
    """``φ(x)``, the mean of ``exp(-x p)`` for p from 0 to 1."""
    return np.divide(np.expm1(-x), -x, out=np.ones_like(x), where=x > 0)


def moment(x: Array, order: int, power: int) -> Array:
    """``∫_0^1 (1 - p)^order p^power exp(-x p) dp``, for order and power 0 or 1."""
    p, weights = (_NODES + 1) / 2, _WEIGHTS
    out, small = np.empty_like(x), x < 1
    out[small] = np.exp(-x[small, None] * p) @ (weights / 2 * (1 - p) ** order * p**power)
    y = x[~small]
    decay = np.exp(-y)
    powers = [(1 - decay) / y]
    for k in (1, 2):
        powers.append((k * powers[-1] - decay) / y)
    out[~small] = powers[power] - order * powers[power + 1]
    return out


@fast_kernel
def _fill(mean: Array, decay: Array, weights: Array) -> Array:
    n, rays = mean.shape
    out, beam = np.zeros((n, n)), np.empty(rays)
    for i in range(n):
        for q in range(rays):
            beam[q] = weights[q] * mean[i, q]
        live = rays
        for j in range(i + 1, n):
            total = left = 0.0
            for q in range(live):
                total += beam[q] * mean[j, q]
                beam[q] *= decay[j, q]
                left += beam[q]
            out[i, j] = out[j, i] = total
            while live and beam[live - 1] < 1e-20 * left:
                live -= 1
    return out


@fast_kernel
def _incoming(emitted: Array, decay: Array) -> Array:
    """What reaches each cell from the cells before it, on each ray."""
    out = np.zeros(emitted.shape)
    for i in range(1, len(out)):
        for q in range(emitted.shape[1]):
            out[i, q] = out[i - 1, q] * decay[i - 1, q] + emitted[i - 1, q]
    return out


@fast_kernel
def _sweep(emitted: Array, mean: Array, decay: Array, weights: Array) -> Array:
    n, rays = mean.shape
    out, beam = np.zeros(emitted.shape), np.empty(rays)
    for k in range(len(emitted)):
        for backward in (False, True):
            beam[:] = 0.0
            for step in range(n):
                i = n - 1 - step if backward else step
                total, source = 0.0, emitted[k, i]
                for q in range(rays):
                    total += weights[q] * mean[i, q] * beam[q]
                    beam[q] = beam[q] * decay[i, q] + source * mean[i, q]
                out[k, i] += total
    return out


class SlabKernel(Kernel):
    """K for a row of optical thicknesses. Nothing may be emitted in a clear cell."""

    rounding = 2e-15

    def __init__(self, depth: Array) -> None:
        super().__init__(depth)
        self.rays, self.weights = rays(depth)
        # A ray takes three roundings in each cell. The constant covers the quadratures.
        self.allowance = 1e-13 + 2.0**-53 * (4 * depth.size + self.rays.size)

    @lazy
    def _crossings(self) -> tuple[Array, Array]:
        """For each cell and ray, the mean of the decay within the cell, and the decay across it."""
        x = self.depth[:, None] * self.rays
        return mean_decay(x), np.exp(-x)

    def _own_terms(self) -> tuple[Array, Array]:
        # The true entries between clear cells are infinite, but nothing is emitted there.
        clear = self.depth == 0
        diagonal = 2 * moment(self.depth[:, None] * self.rays, 1, 0) @ self.weights
        leak = self._crossings[0] @ (2 * self.weights / self.rays)
        return np.where(clear, 0.0, diagonal), np.where(clear, 1.0, leak)

    def _assemble(self) -> Array:
        return _fill(*self._crossings, self.weights)

    def _gather(self, emitted: Array) -> Array:
        return _sweep(emitted, *self._crossings, self.weights)

    @lazy
    def _mean_slopes(self) -> Array:
        return -self.rays * moment(self.depth[:, None] * self.rays, 0, 1)

    def own_slopes(self) -> tuple[Array, Array]:
        slope = -2 * moment(self.depth[:, None] * self.rays, 1, 1) @ (self.rays * self.weights)
        leak_slope = self._mean_slopes @ (2 * self.weights / self.rays)
        return slope, self.leak - self.depth * leak_slope

    def attenuation(self, emitted: Array, detected: Array) -> Array:
        (mean, decay), total = self._crossings, np.zeros(self.depth.size)
        back = decay[::-1].copy()
        for pair in zip(emitted[:, :, None], detected[:, :, None], strict=True):
            left = [_incoming(mean * v, decay) for v in pair]
            right = [_incoming((mean * v)[::-1].copy(), back)[::-1] for v in pair]
            ends = pair[1] * (left[0] + right[0]) + pair[0] * (left[1] + right[1])
            through = left[0] * right[1] + left[1] * right[0]
            total += (self.rays * decay * through - self._mean_slopes * ends) @ self.weights
        return total
