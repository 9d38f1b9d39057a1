"""What is derived from elliptic answers, each with a bound that follows from theirs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._support.arrays import Array
from ..problems._elliptic.conduction import Conduction, layer
from ..problems._elliptic.faces import Faces
from ..problems._elliptic.load import Load
from ..solvers.elliptic import EPSILON, Estimate, norm
from .promise import pair_shares, restore_derivative


@dataclass(frozen=True)
class Derived:
    """A result in the solver's units. Its error, in the norm of its ``size``, is at
    most ``miss``.
    """

    name: str
    arrays: list[Array]
    size: float
    miss: float

    def distance(self, other: "Derived") -> float:
        """How far it is from the same result of other answers."""
        return _norm([a - b for a, b in zip(self.arrays, other.arrays, strict=True)])


def _norm(arrays: Sequence[Array]) -> float:
    return math.hypot(*(norm(array.reshape(-1)) for array in arrays))


def flows(load: Load, answer: Estimate) -> Derived:
    """The net inflow through each side. By Cauchy and Schwarz, that of the error is small."""
    inflows = load.inflows(answer.u).values()
    throughput = load.source_size() + sum(float(np.abs(flow).sum()) for flow, _ in inflows)
    miss = math.sqrt(sum(float(links.sum()) for _, links in inflows)) * answer.energy
    totals = np.array([flow.sum() for flow, _ in inflows])
    return Derived("flows", [totals], throughput, miss + 50 * EPSILON * throughput)


def _face_flows(load: Load, faces: Sequence[Faces], v: Array) -> tuple[list[Array], float]:
    """The flows across each axis that u drives, and the energy norm of their rounding."""
    given, shape, rounding = load.given, load.conduction.shape, 0.0
    field = v.reshape(shape)
    if given.held is not None and np.ndim(given.base):
        # A fixed cell has no part, so the faces of one need u itself.
        field = field + (given.base.reshape(shape) - given.centre) / load.step
        rounding = (
            4
            * EPSILON
            * math.sqrt(len(faces) * max(x.strongest[0] for x in faces))
            * norm(field.ravel())
            * bool(v.any())
        )

    def wall_value(axis: int, end: int) -> Array:
        if given.held is None:
            return load.wall_value(axis, end)
        return (given.values[axis, end] - given.centre) / load.step

    return [x.flows(field, partial(wall_value, axis)) for axis, x in enumerate(faces)], rounding


def flux(load: Load, faces: Sequence[Faces], answer: Estimate) -> Derived:
    """``-k ∂u`` on the faces. A periodic axis shows its seam twice."""
    conduction, (arrays, rounding) = load.conduction, _face_flows(load, faces, answer.u)
    for (axis, end), given in load.given.fluxes.items():
        arrays[axis][layer(axis, -end)] = (1 - 2 * end) * given / load.unit
    most = max(x.strongest[1] for x in faces)
    for axis, array in enumerate(arrays):
        array /= conduction.areas(axis)
    size = _norm(arrays)
    return Derived(
        "flux", arrays, size, math.sqrt(2 * most) * (answer.energy + rounding) + 8 * EPSILON * size
    )


class Derivatives:
    """The derivatives of ``Σ weights u`` over a stack, from each answer and its adjoint.

    Each pair is weighted by its two units.
    """

    def __init__(
        self, conduction: Conduction, loads: Sequence[Load], adjoint_loads: Sequence[Load]
    ) -> None:
        self._conduction, self._pairs = conduction, list(zip(loads, adjoint_loads, strict=True))
        steps, units = np.array([(a.step, b.unit) for a, b in self._pairs]).T
        live = [b.b.any() and (a.b.any() or not a.given.is_linear) for a, b in self._pairs]
        shares, self._top = pair_shares(steps, units, np.array(live))
        self._shares = (2 * np.frexp(steps)[0] * shares).tolist()  # a step is no power of two

    def by_conductivity(
        self, eta: Array, faces: Sequence[Faces], answers: Sequence[Estimate]
    ) -> Derived:
        """By eta, which must be scaled to the order of 1. ``answers`` holds the adjoints last.

        A cell's entry is the product of two flows through its faces, times its resistance. So its
        error is at most the root of the cell's share of one energy, times the other's error.
        """
        inverse = np.divide(1.0, eta, out=np.zeros(eta.shape), where=eta > 0)
        weights = [x.resistances() * inverse for x in faces]
        total, miss = np.zeros(eta.shape), 0.0
        for k, (pair, share) in enumerate(zip(self._pairs, self._shares, strict=True)):
            both = answers[k], answers[len(self._pairs) + k]
            (ours, rounding), (theirs, _) = (
                _face_flows(load, faces, x.u) for load, x in zip(pair, both, strict=True)
            )
            errors, peaks = (both[0].energy + rounding, both[1].energy), []
            for first, second in ((ours, theirs), (ours, ours), (theirs, theirs)):
                work = sum(
                    w * x.on_cells(a * b)
                    for w, x, a, b in zip(weights, faces, first, second, strict=True)
                )
                if first is not second:
                    total -= share * work
                else:
                    peaks.append(math.sqrt((work * inverse).max()))
            miss += share * (
                errors[0] * peaks[1] + errors[1] * peaks[0] + errors[0] * errors[1] * inverse.max()
            )
        return Derived("eta_gradient", [total], _norm([total]), miss)

    def by_reaction(self, name: str, answers: Sequence[Estimate]) -> Derived:
        """By the reaction in cell units. A cell's entry is ``-volume u adjoint``."""
        volumes = 1.0 if self._conduction.volumes is None else self._conduction.volumes
        total, miss = np.zeros(self._conduction.graph.size), 0.0
        for k, ((load, _), share) in enumerate(zip(self._pairs, self._shares, strict=True)):
            answer, adjoint = answers[k], answers[len(self._pairs) + k]
            u, error = answer.u + load.given.base / load.step, answer.error + load.rounding()
            total -= share * volumes * u * adjoint.u
            sizes = np.abs(volumes * adjoint.u).max(), np.abs(volumes * u).max()
            miss += share * (
                error * sizes[0] + adjoint.error * (sizes[1] + error * np.max(volumes))
            )
        return Derived(name, [total.reshape(self._conduction.shape)], _norm([total]), miss)

    def restored(self, derived: Derived, factor: float) -> Array:
        """In the caller's units. ``factor`` took the caller's eta or reaction to
        what was varied.
        """
        return restore_derivative(derived.arrays[0], factor, 1.0, self._top)
