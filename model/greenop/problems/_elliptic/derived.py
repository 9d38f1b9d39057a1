"""What is derived from elliptic answers, each with a bound that follows from theirs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._support.arrays import Array
from ...solvers.elliptic import EPSILON, norm
from .._units import pair_shares, restore_derivative
from .conduction import layer
from .faces import Faces
from .rebased import base_falls
from .source import Source, relative


@dataclass
class Derived:
    """A result in the solver's units.

    Attributes
    ----------
    size, miss
        What its error is measured against, and the most that the error can be.
    sources
        The answers that it comes from.
    is_wish
        Whether ``tol`` does not cover it, so that a large error is only a warning.
    terms
        For a gradient, the size of the products that it is made of.
    """

    name: str
    arrays: list[Array]
    size: float
    miss: float
    sources: Sequence[Source]
    is_wish: bool = False
    terms: float = 0.0

    @property
    def error(self) -> float:
        """The miss over the size."""
        return relative(self.miss, self.size)

    def distance(self, other: "Derived") -> float:
        """How far it is from the same result of other answers."""
        return _norm([a - b for a, b in zip(self.arrays, other.arrays, strict=True)])


def _norm(arrays: Sequence[Array]) -> float:
    return math.hypot(*(norm(array.reshape(-1)) for array in arrays))


def flows(source: Source) -> list[Derived]:
    """The net inflow through all sides, and then through each that has an error of its own.

    By Cauchy and Schwarz, the flow of the error is at most its energy norm times the root of the
    side's conductance.
    """
    load = source.load
    inflows = load.inflows(source.v)
    totals = np.array([flow.sum() for flow, _ in inflows.values()])
    sizes = np.array([np.abs(flow).sum() for flow, _ in inflows.values()])
    conductances = np.array([links.sum() for _, links in inflows.values()])
    held, throughput = np.flatnonzero(conductances), load.source_size() + float(sizes.sum())
    misses = 50 * EPSILON * sizes
    misses[held] += np.sqrt(conductances[held]) * source.energy
    if len(held) == 1 and load.conduction.reaction is None and source.method != "learned":
        totals[held], held = -load.total, held[:0]  # all that goes in must leave here
    names, sources = list(inflows), [source]
    each = [
        Derived(f'flows["{names[k]}"]', [totals[k, None]], abs(totals[k]), misses[k], sources, True)
        for k in held
    ]
    return [Derived("flows", [totals], throughput, misses.max(initial=0.0), sources), *each]


def imbalance(source: Source) -> float:
    """How far what flows in is from what is taken out, as a share of all that flows.

    Errors at two walls can cancel in that, so the same is done with each flow weighted by u.
    """
    load, conduction, v = source.load, source.load.conduction, source.v
    total = load.source_size() + sum(abs(flow.sum()) for flow, _ in load.inflows(v).values())
    left = conduction.graph.exact_residual(load.b, v)
    weighted = relative(abs(float(np.vdot(left, v))), np.abs(v).max())
    return relative(max(abs(left.sum()), weighted), total)


def _face_flows(source: Source, faces: Sequence[Faces]) -> list[Array]:
    """The flows across each axis that u drives."""
    load, field, arrays = source.load, source.v.reshape(source.load.conduction.shape), []
    for axis, across in enumerate(faces):
        if load.is_rebased or load.conduction.fixed is not None:
            # The base then differs between neighbours, and its falls are found on their own.
            falls = across.falls(field, lambda end: 0.0) + base_falls(load, across, axis)
        else:
            falls = across.falls(field, partial(load.wall_value, axis))
        arrays.append(across.flows(falls))
    return arrays


def flux(source: Source, faces: Sequence[Faces]) -> Derived:
    """``-k ∂u`` on the faces. A periodic axis shows its seam twice."""
    load, arrays = source.load, _face_flows(source, faces)
    for (axis, end), given in load.given.fluxes.items():
        arrays[axis][layer(axis, -end)] = (1 - 2 * end) * given / load.unit
    most = max(across.strongest for across in faces)
    for axis, array in enumerate(arrays):
        array /= load.conduction.areas(axis)
    size = _norm(arrays)
    miss = math.sqrt(2 * most) * source.energy + 20 * EPSILON * size
    return Derived("flux", arrays, size, miss, [source])


class Derivatives:
    """The derivatives of ``Σ weights u`` over a stack, from each answer and its adjoint.

    Each pair is weighted by its two units.
    """

    def __init__(self, sources: Sequence[Source], adjoints: Sequence[Source]) -> None:
        self._conduction, self._all = sources[0].load.conduction, [*sources, *adjoints]
        loads = [(a.load, b.load) for a, b in zip(sources, adjoints, strict=True)]
        steps, units = np.array([(a.step, b.unit) for a, b in loads]).T
        live = [b.b.any() and (a.b.any() or not a.given.is_linear) for a, b in loads]
        shares, self._top = pair_shares(steps, units, np.array(live))
        shares = 2 * np.frexp(steps)[0] * shares  # a step is no power of two
        self._pairs = list(zip(sources, adjoints, shares.tolist(), strict=True))

    def by_conductivity(self, eta: Array, faces: Sequence[Faces]) -> Derived:
        """By eta, which must be scaled to the order of 1.

        A cell's entry is the product of two flows through its faces, times its resistance. So its
        error is at most the root of the cell's share of one energy, times the other's error.
        """
        inverse = np.divide(1.0, eta, out=np.zeros(eta.shape), where=eta > 0)

        def products(first: list[Array], second: list[Array]) -> Array:
            return np.asarray(inverse * sum(map(Faces.cell_products, faces, first, second)))

        total, miss, terms = np.zeros(eta.shape), 0.0, 0.0
        for source, adjoint, share in self._pairs:
            ours, theirs = _face_flows(source, faces), _face_flows(adjoint, faces)
            total -= share * products(ours, theirs)
            squares = [products(x, x) for x in (ours, theirs)]
            peaks = [math.sqrt((square * inverse).max()) for square in squares]
            terms += share * math.sqrt(squares[0].max()) * math.sqrt(squares[1].max())
            both = source.energy * adjoint.energy * inverse.max()
            miss += share * (source.energy * peaks[1] + adjoint.energy * peaks[0] + both)
        return Derived("eta_gradient", [total], _norm([total]), miss, self._all, terms=terms)

    def by_reaction(self, name: str) -> Derived:
        """By the reaction in cell units. A cell's entry is ``-volume u adjoint``."""
        volumes = 1.0 if self._conduction.volumes is None else self._conduction.volumes
        total, miss, terms = np.zeros(self._conduction.graph.size), 0.0, 0.0
        for source, adjoint, share in self._pairs:
            pair = source, adjoint
            u, p = (x.v + x.load.base / x.load.step for x in pair)
            # A floating part's mean spreads rounding over all its cells. Elsewhere it stays put.
            floats = self._conduction.parts.floating_count > 0
            u_error, p_error = (x.error + floats * x.rounding(x.size) for x in pair)
            sizes = np.prod([np.abs(x.v) + np.abs(x.load.base / x.load.step) for x in pair], axis=0)
            miss += share * 8 * EPSILON * norm(volumes * sizes)
            total -= share * volumes * u * p
            u_peak, p_peak = np.abs(volumes * u).max(), np.abs(volumes * p).max()
            miss += share * (u_error * p_peak + p_error * (u_peak + u_error * np.max(volumes)))
            terms += share * u_peak * norm(p)
        field = total.reshape(self._conduction.shape)
        return Derived(name, [field], _norm([total]), miss, self._all, terms=terms)

    def restored(self, derived: Derived, factor: float) -> Array:
        """In the caller's units. ``factor`` took their eta or reaction to what was varied."""
        return restore_derivative(derived.arrays[0], factor, 1.0, self._top)
