"""The plane's kernel: ``K[i,j] = w(i-j) exp(-τ[i,j])``, with a diagonal that conserves particles.

For a few sources it is held by offset, each pair of cells once. That takes half of the dense
matrix's memory, and it is written in order, which is several times quicker.
"""

import math

import numpy as np
from scipy import fft

from ..._support.arrays import Array
from ..._support.jit import fast_kernel
from ..._support.lazy import lazy
from ..._support.threads import on_all
from ...solvers.transport import Kernel
from . import lattice
from .chord_rows import octant_sums, transmitted_rows
from .chords import (
    chord_depths,
    chord_depths_adjoint,
    offsets,
    run_depths,
    running_sums,
    running_sums_adjoint,
    spread_run,
)

_FEW_PAIRS = 8
"""For more pairs of fields than this, a dense kernel gives their attenuation sooner."""


@fast_kernel
def _exponents(sums: Array, runs: Array, out: Array) -> None:
    """``-τ`` for each offset in turn, row by row."""
    _, rows, n = sums.shape
    total, at = np.empty(rows * n), 0
    for a, b in runs:
        run_depths(sums, a, b, total)
        stretch, width = -math.hypot(a, b) / b, n - abs(b)
        for i in range(rows - a):
            line, depths = out[at:], total[i * n :]
            for j in range(width):
                line[j] = stretch * depths[j]
            at += width


@fast_kernel
def _product(decay: Array, runs: Array, weights: Array, x: Array) -> Array:
    count, rows, n = x.shape
    out, at = np.zeros(x.shape), 0
    for a, b in runs:
        weight, width = weights[a, abs(b)], np.uint64(n - abs(b))
        for k in range(count):
            given, got = x[k].ravel(), out[k].ravel()
            for i in range(rows - a):
                line, start = np.uint64(at + i * (n - abs(b))), i * n + max(0, -b)
                near, far = np.uint64(start), np.uint64(start + a * n + b)
                for j in range(width):
                    got[near + j] += weight * decay[line + j] * given[far + j]
                for j in range(width):
                    got[far + j] += weight * decay[line + j] * given[near + j]
        at += (rows - a) * (n - abs(b))
    return out


@fast_kernel
def _attenuation(decay: Array, runs: Array, weights: Array, x: Array, y: Array) -> Array:
    """The gradient by `running_sums` of ``-sum(y * _product(x))``."""
    count, rows, n = x.shape
    sums, total, at = np.zeros((3, rows, n)), np.empty(rows * n), 0
    for a, b in runs:
        weight, width = weights[a, abs(b)] * math.hypot(a, b) / b, n - abs(b)
        near, far = max(0, -b), max(0, b)
        total[: (rows - a) * n] = 0.0
        for i in range(rows - a):
            line, pairs = decay[at:], total[i * n :]
            for k in range(count):
                x_near, x_far = x[k, i, near:], x[k, i + a, far:]
                y_near, y_far = y[k, i, near:], y[k, i + a, far:]
                for j in range(width):
                    pairs[j] += weight * line[j] * (x_near[j] * y_far[j] + y_near[j] * x_far[j])
            at += width
        spread_run(total, a, b, sums)
    return sums


def _turned(fields: Array, steep: bool) -> Array:
    """Steep chords see the last two axes swapped."""
    return np.ascontiguousarray(fields.swapaxes(-1, -2) if steep else fields)


class PlaneKernel(Kernel):
    """K for a 2D field of optical thicknesses."""

    def __init__(self, depth: Array) -> None:
        super().__init__(depth)
        # An optical depth is a sum, over the rows crossed, of differences of sums along whole rows.
        self.rounding = 2e-15 + 2e-16 * max(depth.sum(axis).max() for axis in (0, 1))
        roundings = 20 * (min(depth.shape) + 1) * max(depth.shape) * depth.max()
        # A product adds one rounding for each cell. The constant covers the quadratures.
        self.allowance = 1e-13 + 2.0**-53 * (roundings + depth.size)

    def _own_terms(self) -> tuple[Array, Array]:
        return lattice.self_interaction(self.depth.ravel())

    def own_slopes(self) -> tuple[Array, Array]:
        slope, leak_slope = lattice.self_interaction_slopes(self.depth.ravel())
        return slope, self.leak - self.depth.ravel() * leak_slope

    def _assemble(self) -> Array:
        vars(self).pop("_decays", None)
        between = chord_depths(self.depth)
        np.exp(np.negative(between, out=between), out=between)
        blocks = between.reshape(self.depth.shape * 2)
        blocks *= lattice.offset_matrix(lattice.cell_weights(*self.depth.shape))
        return between

    def _runs(self, steep: bool) -> tuple[Array, Array]:
        """The offsets of one orientation, and the table of their weights."""
        weights = _turned(lattice.cell_weights(*self.depth.shape), steep).copy()
        return offsets(*weights.shape, steep), weights

    @lazy
    def _decays(self) -> tuple[Array, ...]:
        """``exp(-τ)`` along the shallow chords, and along the steep ones."""

        def build(steep: bool) -> Array:
            sums, runs = running_sums(_turned(self.depth, steep)), self._runs(steep)[0]
            out = np.empty((sums.shape[1:] - np.abs(runs)).prod(axis=1).sum())
            _exponents(sums, runs, out)
            return np.exp(out, out=out)

        return tuple(on_all(build, (False, True)))

    def _gather(self, emitted: Array) -> Array:
        decays, fields = self._decays, emitted.reshape(-1, *self.depth.shape)

        def half(steep: bool) -> Array:
            got = _product(decays[steep], *self._runs(steep), _turned(fields, steep))
            return _turned(got, steep)

        return np.add(*on_all(half, (False, True))).reshape(emitted.shape)

    def attenuation(self, emitted: Array, detected: Array) -> Array:
        shape = self.depth.shape
        if self.is_dense or len(emitted) > _FEW_PAIRS:
            pairs = detected.T @ emitted
            pairs *= self.between
            return chord_depths_adjoint(pairs, shape).ravel()
        decays = self._decays

        def half(steep: bool) -> Array:
            x, y = (_turned(stack.reshape(-1, *shape), steep) for stack in (emitted, detected))
            sums = _attenuation(decays[steep], *self._runs(steep), x, y)
            return _turned(running_sums_adjoint(sums), steep)

        return np.add(*on_all(half, (False, True))).ravel()

    @lazy
    def _octants(self) -> tuple[Array, Array]:
        return octant_sums(self.depth)

    def rows(self, cells: Array) -> Array:
        """These rows of K, diagonal included, in float32."""
        out = transmitted_rows(self._octants, self.depth.shape, cells)
        out[np.arange(len(cells)), cells] = lattice.self_interaction(self.depth.flat[cells])[0]
        return out

    def unshaded(self, emitted: Array) -> Array:
        """K at depth 0, on a stack, in float32."""
        rows, columns = self.depth.shape
        fields = emitted.reshape(-1, rows, columns).astype(np.float32)
        waves = fft.rfft2(fields, (2 * rows, 2 * columns))
        waves *= lattice.free_space_spectrum(rows, columns)
        return fft.irfft2(waves)[:, :rows, :columns].reshape(emitted.shape)

    def conductivity(self) -> Array:
        """The field with which smooth light diffuses. Clear cells count as a little hazy."""
        return lattice.conductivity(self.depth.clip(0.5 / max(self.depth.shape), 30))
