"""Conjugate gradients for one source.

u and its residual are in float64, and the residual is computed afresh from u at every step. The
search direction is in the precision of the preconditioner, since any direction will do.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import lean_kernel
from ..._support.pointers import at
from .graph import NO_NODES, Graph, Strides, outflow
from .program import conjugate
from .sweeps import graph_record, products

Preconditioner: TypeAlias = Callable[[Array, Array], None]
"""Sets its second argument to about ``L⁻¹`` of its first."""


class ListedSources(NamedTuple):
    """A right side that is 0 but in a few cells. The same cell may be listed more than once."""

    cells: Array
    amounts: Array


@lean_kernel
def _residual(
    links: Array,
    pitch: int,
    axes: int,
    strides: Strides,
    b: Array,
    u: Array,
    scale: float,
    r: Array,
) -> tuple[float, float, float]:
    """``r = scale (b - L u)`` without the listed links; its squared norm, u's, and ``uᵀ L u``.

    ``links`` is the first row of a slab's links, and the next rows lie ``pitch`` apart.
    """
    w, x, source, out, size = at(links, 0), at(u, 0), at(b, 0), at(r, 0), len(u)
    size_r = size_u = energy = 0.0
    if axes == 2:
        for i in range(size):
            flow = outflow(w, pitch, strides, 2, x, i)
            out[i] = rest = scale * (source[i] - flow)
            size_r += rest * rest
            size_u += x[i] * x[i]
            energy += x[i] * flow
    else:
        for i in range(size):
            flow = outflow(w, pitch, strides, 3, x, i)
            out[i] = rest = scale * (source[i] - flow)
            size_r += rest * rest
            size_u += x[i] * x[i]
            energy += x[i] * flow
    return size_r, size_u, energy


@lean_kernel
def _products(record: Array, like: Array, z: Array, r: Array, p: Array) -> tuple[float, ...]:
    return products(at(record, 0), at(like, 0), at(z, 0), at(r, 0), at(p, 0), z.dtype.type(0))


@lean_kernel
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

    def __init__(self, graph: Graph, rounded: Graph, b: Array | ListedSources, u: Array) -> None:
        self._graph, self._rounded, self.u = graph, rounded, u
        self._record = np.array(graph_record(rounded, u))
        listed = b if isinstance(b, ListedSources) else ListedSources(NO_NODES, np.empty(0))
        self._b, self._amounts = None if isinstance(b, ListedSources) else b, listed.amounts
        ends = np.concatenate([*graph.listed[:2], listed.cells], dtype=np.intp)
        self._order = ends.argsort(kind="stable")
        self._ends, values = ends[self._order], self._amounts if self._b is None else self._b
        length = graph.size + 3 * graph.margin + 80
        vectors = np.zeros((3, length), rounded.dtype)[:, graph.margin : graph.margin + graph.size]
        self.r, self._z, self._p = vectors
        self.unit = math.ldexp(1.0, math.frexp(max(values.max(), -values.min()))[1] - 16)
        self._last_energy = self.change = self.expected = 0.0
        self.steps = 0
        self._measure()

    def _measure(self) -> None:
        """The flows on the listed links join the right side, for as long as each slab takes."""
        graph, u, (first, second, weights) = self._graph, self.u, self._graph.listed
        falls = u[first] - u[second]
        flows = weights * falls
        added = np.concatenate([-flows, flows, self._amounts])[self._order]
        sums = np.array([0.0, 0.0, (flows * falls).sum()])
        for nodes, links in graph.slabs():
            b = np.zeros(links.shape[1]) if self._b is None else self._b[nodes]
            run = slice(*self._ends.searchsorted([nodes.start, nodes.stop]))
            kept = b[cells := self._ends[run] - nodes.start]
            np.add.at(b, cells, added[run])
            layout = links[0], links.strides[0] // 8, len(graph.shape), graph.strides
            sums += _residual(*layout, b, u[nodes], 1 / self.unit, self.r[nodes])
            b[cells] = kept
        residual, self.size, self.energy = np.sqrt(np.abs(sums)).tolist()
        self.residual = self.unit * residual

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
