"""The right side that is left once an answer is known, summed in twice the precision.

float64 holds 16 digits of u. That is too few where a flow rests on the last of them, as behind a
very poor conductor, or where f all but cancels the reaction. So the answer so far becomes the base
of a new `Load`, and what is solved for next adds up to 16 digits more.
"""

import math
from typing import Any

import numpy as np

from ..._support.arrays import Array
from ...solvers.elliptic import EPSILON, VOID, norm
from ...solvers.elliptic.proof import ROUNDING
from .conduction import layer
from .faces import Faces
from .load import Load


def _halves(mantissa: Any) -> tuple[Any, Any]:
    """A number as the sum of two that have 26 bits each, so that their products are exact."""
    spread = mantissa * (2.0**27 + 1)
    high = spread - (spread - mantissa)
    return high, mantissa - high


def _product(a: Any, b: Any, exponent: int = 0) -> tuple[Any, Any]:
    """``a b 2**exponent``, and what rounding dropped from it (Dekker)."""
    (a, a_exponent), (b, b_exponent) = np.frexp(a), np.frexp(b)
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    lost = a_high * b_high - a * b + a_high * b_low + a_low * b_high + a_low * b_low
    exponents = a_exponent + b_exponent + exponent
    return np.ldexp(a * b, exponents), np.ldexp(lost, exponents)


class _Sum:
    """A field that keeps what rounding drops from it in a second one, ``lost``."""

    def __init__(self, first: Array) -> None:
        self.total, self.lost, self.terms = first, np.zeros(first.shape), np.abs(first)

    def add(self, term: Any, where: Any = ...) -> None:
        """Knuth's two-sum."""
        old = self.total[where]
        new = old + term
        shifted = new - old
        self.lost[where] += (old - (new - shifted)) + (term - shifted)
        self.total[where] = new
        self.terms[where] += np.abs(term)

    def scale(self, factor: Any) -> None:
        self.total, lost = _product(self.total, factor)
        self.lost, self.terms = self.lost * factor + lost, self.terms * factor

    def clear(self, where: Array) -> None:
        self.total[where] = self.lost[where] = self.terms[where] = 0.0


class RebasedLoad(Load):
    """The same problem as ``load``, with its answer v moved into the base.

    With ``shake``, every flow is changed at random by about its rounding. The effect of that
    rounding is then seen in the answer, and is left out of ``noise``.

    Attributes
    ----------
    supply : float array
        The sum of b over each connected part, before b is rounded.
    """

    is_rebased = True

    def __init__(self, load: Load, v: Array, shake: np.random.Generator | None) -> None:
        vars(self).update(vars(load))
        conduction, parts = self.conduction, self.conduction.parts
        self.base, self.is_shaken = np.empty(len(v)), shake is not None
        load.answer(v, self.base)
        parts.centre(self.base)
        side, energy = self._exact_sources(), 0.0
        for axis in conduction.axes:
            faces = Faces(conduction, axis)
            falls = base_falls(self, faces, axis)
            flows = faces.flows(falls.copy())
            energy += float(np.vdot(flows, falls))
            if shake is not None:
                flows += flows * (8 * EPSILON) * shake.standard_normal(flows.shape)
            if faces.wraps:
                flows[layer(axis, 0)] = flows[layer(axis, -1)]
            side.add(flows[layer(axis, slice(None, -1))])
            side.add(-flows[layer(axis, slice(1, None))])
        if conduction.fixed is not None:
            side.clear(conduction.fixed)
        self.b = (side.total + side.lost).ravel()
        self.supply = parts_sums(self, self.b)
        if parts.labels is None:
            self.supply[1] = math.fsum(np.append(side.total, side.lost.sum()))
        self.noise = ROUNDING * math.sqrt(energy)
        self.source_noise = ROUNDING * (
            EPSILON * norm(side.terms.ravel())
            + sum(norm(np.ravel(flux / self.unit)) for flux in self.given.fluxes.values())
        )
        if shake is not None:
            self.b += self.b * (8 * EPSILON) * shake.standard_normal(len(self.b))
            self.noise = self.source_noise = 0.0
        parts.balance(self.b)

    def _exact_sources(self) -> _Sum:
        """What f and the given fluxes put into each cell, less what the reaction draws."""
        conduction, parts, shape = self.conduction, self.conduction.parts, self.conduction.shape
        volumes = np.ones(len(self.base)) if conduction.volumes is None else conduction.volumes
        side = _Sum(self.f / self.unit)
        if conduction.given_reaction is not None:
            exponent = 1 - math.frexp(self.unit)[1]
            for part in _product(conduction.given_reaction, self.base.reshape(shape), exponent):
                side.add(-part)
        for (axis, end), flux in self.given.fluxes.items():
            where = layer(axis, -end)
            side.add(flux / self.unit / volumes.reshape(shape)[where], where)
        if parts.labels is not None:
            side.clear(parts.labels.reshape(shape) == VOID)
        if parts.floating_count:
            floating = parts.floating_labels()
            for _ in range(2):  # the second pass takes out the rounding of the first mean
                totals = np.bincount(floating, volumes * (side.total + side.lost).ravel())
                means = totals / np.maximum(np.bincount(floating, volumes), np.finfo(float).tiny)
                side.add(-(means[floating] * (floating > 0)).reshape(shape))
        if conduction.volumes is not None:
            for axis in conduction.axes:  # the caller's own widths, which are not rounded
                side.scale(conduction.along(axis, conduction.grid.widths(axis)))
                side.scale(1 / conduction.grid.h)
        return side


def base_falls(load: Load, faces: Faces, axis: int) -> Array:
    """How much the base, with the walls' values, falls across each face; in the units of v."""
    field = np.broadcast_to(load.base_at(...), load.conduction.shape)
    return faces.falls(field, lambda end: load.given.values[axis, end]) / load.step


def parts_sums(load: Load, x: Array) -> Array:
    """The sum of a flat field over each connected part, by its label."""
    parts = load.conduction.parts
    if parts.labels is None:
        return np.array([0.0, x.sum()])
    return np.bincount(parts.labels, x, len(parts.grounded))
