"""From a residual to a bound on the error, with the worst case of rounding included."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..._support.arrays import Array
from .bound import Bound
from .comparison import BorrowedBound
from .descent import Descent
from .setup import Setup

AnyBound: TypeAlias = Bound | BorrowedBound
EPSILON = 2.0**-53
ROUNDING = 20 * EPSILON
"""The relative error of a conductance or a source as computed, with that of a sum of flows."""


@dataclass(frozen=True)
class Estimate:
    """An answer u, and how far it is from the exact one.

    Attributes
    ----------
    size : float
        ``||u||_2``.
    error, energy : float
        ``||u - exact||_2`` and ``||u - exact||_L``, at most.
    proved : bool
        Whether those two are proved bounds.
    steps : int
        The steps of CG that made u. It is 0 for the first guess, and for a direct solve.
    softness : float
        The most that ``error`` grows by, for each unit by which ``energy`` does.
    """

    u: Array
    size: float
    error: float
    energy: float
    proved: bool
    steps: int
    softness: float = 0.0


def norm(x: Array) -> float:
    """The 2-norm of a vector, without waking BLAS's threads."""
    return math.sqrt(np.einsum("i,i", x, x))


def stiffness(setup: Setup) -> float:
    """At least the energy norm of any vector of length 1."""
    return math.sqrt(4 * len(setup.graph.shape) * setup.strongest + setup.grounds[1])


def from_energy(
    setup: Setup, u: Array, energy: float, bound: AnyBound, steps: int, size: float | None = None
) -> Estimate:
    """The estimate for a bound on the energy norm of u's error. It removes u's floating means."""
    before = size = norm(u) if size is None else size
    if setup.parts.floating_count:
        setup.parts.centre(u)
        size = norm(u)
    softness = setup.parts.centring_stretch * bound.softness
    error = softness * energy + 4 * EPSILON * before
    energy += 2 * EPSILON * stiffness(setup) * before
    return Estimate(u, size, error, energy, True, steps, softness)


def prove(setup: Setup, descent: Descent, bound: AnyBound, steps: int) -> tuple[Estimate, bool]:
    """The bound for where CG stands, and whether rounding is most of it."""
    routed = descent.unit * bound.energy(descent.r)
    # Each node's sum of flows is rounded. The energy bounds the flows, if only roughly.
    for_each_flow = ROUNDING * bound.gain * math.sqrt(4 * len(setup.graph.shape))
    flows = math.sqrt(setup.strongest) * descent.energy
    if for_each_flow * flows > routed / 4:
        flows = setup.graph.flow_norm(descent.u)
    rounding = 2 * ROUNDING * descent.energy + for_each_flow * flows
    stored = bound.gain * float(np.finfo(descent.r.dtype).eps) * 2 * descent.residual
    estimate = from_energy(setup, descent.u, routed + stored + rounding, bound, steps, descent.size)
    return estimate, routed < rounding
