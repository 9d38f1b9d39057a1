"""Conjugate gradients for one source.

u and its residual are in float64, and the residual is computed afresh from u at every step. The
search direction is in the precision of the preconditioner, since any direction will do.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import fast_kernel
from ..._support.pointers import at
from .graph import Graph, Strides, outflow
from .program import conjugate
from .sweeps import graph_record, products

Preconditioner: TypeAlias = Callable[[Array, Array], None]
"""Sets its second argument to about ``L⁻¹`` of its first."""


@fast_kernel
def _residual(
    links: Array, strides: Strides, b: Array, u: Array, scale: float, r: Array
) -> tuple[float, float, float]:
    """``r = scale (b - L u)`` without the listed links; its squared norm, u's, and ``uᵀ L u``."""
    w, x, source, out, size = at(links, 0), at(u, 0), at(b, 0), at(r, 0), len(u)
    size_r = size_u = energy = 0.0
    if len(links) == 3:
        for i in range(size):
            flow = outflow(w, size, strides, 2, x, i)
            out[i] = rest = scale * (source[i] - flow)
            size_r += rest * rest
            size_u += x[i] * x[i]
            energy += x[i] * flow
    else:
        for i in range(size):
            flow = outflow(w, size, strides, 3, x, i)
            out[i] = rest = scale * (source[i] - flow)
            size_r += rest * rest
            size_u += x[i] * x[i]
            energy += x[i] * flow
    return size_r, size_u, energy


@fast_kernel
def _take_listed(first: Array, second: Array, weights: Array, u: Array, b: Array) -> float:
    """Move the listed links' flows to the right side, and return their energy."""
    energy = 0.0
    for e in range(len(weights)):
        fall = u[first[e]] - u[second[e]]
        b[first[e]] -= weights[e] * fall
        b[second[e]] += weights[e] * fall
        energy += weights[e] * fall * fall
    return energy


@fast_kernel
def _products(record: Array, like: Array, z: Array, r: Array, p: Array) -> tuple[float, ...]:
    return products(at(record, 0), at(like, 0), at(z, 0), at(r, 0), at(p, 0), z.dtype.type(0))


@fast_kernel
def _move(z: Array, beta: float, p: Array, step: float, u: Array) -> None:
    new, direction, x, kept = at(z, 0), at(p, 0), at(u, 0), p.dtype.type(beta)
    for i in range(len(u)):
        direction[i] = new[i] + kept * direction[i]
        x[i] += step * direction[i]


class Descent:
    """Moves u, which is from `Graph.vector`, towards ``L⁻¹ b`` in place.

    ``rounded`` is the graph in the preconditioner's precision.

    Attributes
    ----------
    r, unit
        The residual is ``unit * r``.
    residual, size, energy : float
        ``||b - L u||_2``, ``||u||_2`` and ``||u||_L``.
    change : float
        The energy norm of the last step.
    expected : float
        A guess at that of the next, and so at the error.
    """

    def __init__(self, graph: Graph, rounded: Graph, b: Array, u: Array) -> None:
        self._graph, self._b, self.u = graph, b, u
        self._record = np.array(graph_record(rounded, b))
        self._rounded, self._seam = rounded, np.concatenate(graph.listed[:2])
        length = graph.size + 3 * graph.margin + 80
        vectors = np.zeros((3, length), rounded.dtype)[:, graph.margin : graph.margin + graph.size]
        self.r, self._z, self._p = vectors
        self.unit = math.ldexp(1.0, math.frexp(max(b.max(), -b.min()))[1] - 16)
        self._last_energy = self.change = self.expected = 0.0
        self.steps = 0
        self._measure()

    def _measure(self) -> None:
        graph, b = self._graph, self._b
        kept = b[self._seam]
        listed = _take_listed(*graph.listed, self.u, b)
        size_r, size_u, energy = _residual(
            graph.links, graph.strides, b, self.u, 1 / self.unit, self.r
        )
        b[self._seam] = kept
        self.residual, self.size = self.unit * math.sqrt(size_r), math.sqrt(size_u)
        self.energy = math.sqrt(abs(energy) + listed)

    def advance(
        self, precondition: Preconditioner, given: tuple[float, float] | None = None
    ) -> tuple[float, float]:
        """Take one step. Returns how much of the last direction it kept, and its length.

        CG chooses those two, unless they are ``given``.
        """
        precondition(self.r, self._z)
        if given is None:
            sums = _products(self._record, self._rounded.ground, self._z, self.r, self._p)
            beta, step, energy = conjugate(sums[0], sums[1], sums[2], self._last_energy)
        else:
            beta, step, energy = *given, 0.0
        _move(self._z, beta, self._p, step * self.unit, self.u)
        self._last_energy, before = energy, self.residual
        self.change = self.unit * abs(step) * math.sqrt(abs(energy))
        self._measure()
        self.expected = self.change * min(self.residual / before, 1.0) if before else 0.0
        self.steps += 1
        return beta, step
