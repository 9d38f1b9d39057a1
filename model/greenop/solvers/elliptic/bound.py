"""A proved bound on the error e, from the residual ``r = L e``. docs/tolerance.md has the proof.

Each coarse link is made so weak that any flow on the coarse graph can be carried by the fine one
with no more energy. What the pairs' own links must carry besides is added up level by level.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import fast_kernel
from ..._support.pointers import at
from ..._support.threads import on_rows
from .coarsening import WEAK, Halving, Joined, Scratch, plan_halving
from .elimination import Factors
from .graph import Graph, Strides, pieces
from .halves import BLOCK, Layout, reciprocal, slot_of, split
from .loose import Loose, fold

MARGIN = 1.001
"""Covers the rounding of the coarse links, which are sums and products of positive numbers."""
_MOST_DENSE = 220


@fast_kernel
def _loads(
    links: Array,
    skews: Array,
    strides: Strides,
    inner: Array,
    resistance: Array,
    out: Array,
    first: int,
    last: int,
) -> None:
    """For each pair, its inner resistance, and the sum of ``skew √link`` over its links."""
    (rows, size), total, one = links.shape, at(out, 0), out.dtype.type(1)
    for low in range(first, last, BLOCK):
        high = min(low + BLOCK, last)
        w = at(links, (rows - 1) * size)
        near = at(skews, (rows - 1) * size)
        for i in range(low, high):
            total[i] = near[i] * math.sqrt(w[i])
            at(resistance, 0)[i] = reciprocal(at(inner, 0)[i], one)
        for row in range(rows - 1):
            w = at(links, row * size)
            near = at(skews, row * size)
            far = at(skews, (rows + row) * size)
            step = strides[row]
            for i in range(low, min(step, high)):
                total[i] += near[i] * math.sqrt(w[i])
            for i in range(max(low, step), high):
                total[i] += near[i] * math.sqrt(w[i]) + far[i - step] * math.sqrt(w[i - step])


@fast_kernel
def _weaken_listed(
    ends: Array, weights: Array, skews: Array, resistance: Array, loads: Array
) -> None:
    for link in range(len(weights)):
        for end in range(2):
            loads[ends[link, end]] += skews[end, link] * math.sqrt(weights[link])
    for link in range(len(weights)):
        drop = 0.0
        for end in range(2):
            drop += skews[end, link] * loads[ends[link, end]] * resistance[ends[link, end]]
        weights[link] /= 1 + math.sqrt(weights[link]) * drop


@fast_kernel
def _weaken(
    links: Array,
    skews: Array,
    strides: Strides,
    resistance: Array,
    loads: Array,
    first: int,
    last: int,
) -> None:
    """Put each link in series with its share of the inner links at its ends."""
    (rows, size), one = links.shape, links.dtype.type(1)
    load, inside = at(loads, 0), at(resistance, 0)
    for row in range(rows):
        w, near, far = at(links, row * size), at(skews, row * size), at(skews, (rows + row) * size)
        step, ends = (strides[row], one) if row < rows - 1 else (0, one - one)
        for i in range(first, min(last, size - step)):
            drop = near[i] * (load[i] * inside[i]) + ends * far[i] * (
                load[i + step] * inside[i + step]
            )
            w[i] /= one + math.sqrt(w[i]) * drop


@fast_kernel
def _move_values(
    loose: Loose, layout: Layout, pairs: int, values: Array, halves: Array, row: int
) -> None:
    """Take the loose nodes' values out of one row of the halves, and add them to their targets."""
    cells = layout[0] * layout[1] * layout[2]
    for pair in range(layout[0] * ((layout[1] + 1) >> 1) * layout[2], pairs):
        halves[0, row, pair] = halves[1, row, pair] = 0
    for k in range(len(loose.nodes)):
        node, target = loose.nodes[k], loose.targets[k]
        if node < cells:
            slot = slot_of(layout, node)
            halves[slot & 1, row, slot >> 1] = 0
        if target >= 0:
            halves[target & 1, row, target >> 1] += values[node]


@fast_kernel
def _join_masses(
    halves: Array, shares: Array, resistance: Array, ground: Array, out: Array
) -> tuple[float, float]:
    """Count the cells of each pair. Returns the most that the squares of e can add up to for each
    unit of energy: about the pairs' means, and then of those means if the ground alone held them.
    """
    (_, rows, pitch), size, zero = halves.shape, len(out), out.dtype.type(0)
    a, b = at(halves, (rows - 1) * pitch), at(halves, (2 * rows - 1) * pitch)
    share_a, share_b, mass = at(shares, 0), at(shares, size), at(out, 0)
    spread, held = np.zeros(BLOCK, out.dtype), np.zeros(BLOCK, out.dtype)
    for low in range(0, size, BLOCK):
        for k in range(min(BLOCK, size - low)):
            i = low + k
            m_a, m_b = a[i] if share_a[i] > 0 else zero, b[i] if share_b[i] > 0 else zero
            mass[i] = m_a + m_b
            squares = m_a * share_b[i] * share_b[i] + m_b * share_a[i] * share_a[i]
            at(spread, 0)[k] = max(at(spread, 0)[k], squares * at(resistance, 0)[i])
            at(held, 0)[k] = max(
                at(held, 0)[k], mass[i] / at(ground, 0)[i] if mass[i] > 0 else zero
            )
    most_spread = most_held = 0.0
    for k in range(min(BLOCK, size)):
        most_spread, most_held = max(most_spread, spread[k]), max(most_held, held[k])
    return most_spread, most_held


@fast_kernel
def _loose_resistances(
    loose: Loose, weights: Array, ground: Array, mass: Array
) -> tuple[Array, float]:
    """What a satellite's source crosses to its host, or a dropped node's to the ground."""
    out, most = np.zeros(len(loose.nodes)), 0.0
    for k in range(len(out)):
        if loose.tethers[k] >= 0:
            out[k] = 1 / weights[loose.tethers[k]]
        elif loose.targets[k] < 0 and ground[loose.nodes[k]] > 0:
            out[k] = 1 / ground[loose.nodes[k]]
        most = max(most, out[k] * mass[loose.nodes[k]])
    return out, most


@fast_kernel
def _loose_energy(nodes: Array, resistance: Array, r: Array) -> float:
    total = 0.0
    for k in range(len(nodes)):
        total += resistance[k] * r[nodes[k]] * r[nodes[k]]
    return total


@fast_kernel
def _settle(
    halves: Array, shares: Array, resistance: Array, out: Array, first: int, last: int
) -> float:
    """Sum r over each pair. Returns the energy of the flows that split it by the pair's shares."""
    a, b, total = at(halves, 0), at(halves, halves.shape[2]), 0.0
    share_a, share_b, summed = at(shares, 0), at(shares, shares.shape[1]), at(out, 0)
    for i in range(first, last):
        flow = share_b[i] * a[i] - share_a[i] * b[i]
        total += flow * flow * at(resistance, 0)[i]
        summed[i] = (a[i] if share_a[i] > 0 else 0.0) + (b[i] if share_b[i] > 0 else 0.0)
    return total


def _weakened(halving: Halving, joined: Joined) -> Array:
    """Make the sums in ``joined`` safe, in place, and return the pairs' inner resistances."""
    graph, parts = joined.graph, pieces(halving.size)
    resistance, loads = np.empty(halving.size, graph.dtype), np.empty(halving.size, graph.dtype)
    fixed = graph.links, joined.skews, graph.strides
    on_rows(_loads, parts, *fixed, joined.inner, resistance, loads)
    _weaken_listed(halving.loose.coarse, joined.listed, joined.listed_skews, resistance, loads)
    on_rows(_weaken, parts, *fixed, resistance, loads)
    graph.listed = fold(halving.loose, joined.listed, graph.links)
    return resistance


def _softest(factors: Factors, mass: Array) -> float:
    """At least the largest ``Σ mass e² / energy``, where e is 0 at the nodes that are held."""
    first = factors.solve(mass)
    if not (scale := first.max(initial=0.0)) > 0:
        return 0.0
    # L⁻¹ has no negative entry, so any positive vector gives a bound (Collatz and Wielandt).
    first = first / scale + 1e-3
    return float((factors.solve(mass * first) / first).max())


class Bound:
    """The coarsening of a graph, and the bound that it gives.

    Attributes
    ----------
    halvings : list of Halving
    softness : float
        ``||e||_2 <= softness ||e||_L`` for every e that has mean zero in each floating part.
    gain : float
        ``energy(r) <= gain ||r||_2`` for any r, which bounds what rounding in r can do.
    """

    def __init__(
        self,
        graph: Graph,
        floats: bool,
        coarsest: int,
        mass: Array | None = None,
        planned: Callable[[Halving], None] = lambda halving: None,
    ) -> None:
        """``floats`` says that the whole graph is one floating part. At most ``coarsest`` nodes are
        eliminated. ``mass`` counts the cells that each node stands for, if that is not 1.
        ``planned`` is given each halving as soon as it is known.
        """
        self.halvings: list[Halving] = []
        self._resistances: list[tuple[Array, Array]] = []
        scratch, index = Scratch(graph, spare=1), np.full(graph.size + 1, -1, np.int32)
        mass, limit = np.ones(graph.size, graph.dtype) if mass is None else mass, WEAK
        finer, self.softness = 0.0, math.inf
        while graph.size > coarsest:
            halves = scratch.halves(graph.size)
            planned(halving := plan_halving(graph, halves, index, limit, coarsest))
            joined = halving.join(graph, halves, scratch, detour=1.0)
            resistance = _weakened(halving, joined)
            tethers, hanging = _loose_resistances(halving.loose, joined.weights, graph.ground, mass)
            halving.split(mass[None], halves, halves.shape[1] - 1)
            _move_values(
                halving.loose, halving.layout, halving.size, mass, halves, halves.shape[1] - 1
            )
            mass = np.empty(halving.size, graph.dtype)
            spread, held = _join_masses(
                halves, halving.shares, resistance, joined.graph.ground, mass
            )
            finer += math.sqrt(hanging) + math.sqrt(spread)
            self.softness = min(self.softness, finer + math.sqrt(held))
            self.halvings.append(halving)
            self._resistances.append((resistance, tethers))
            # Where few nodes could be joined, weaker pairs must do.
            limit = 2 * limit if halving.size > 0.8 * graph.size else WEAK
            graph = joined.graph
        self.factors = Factors(graph)
        coarse = math.sqrt(_softest(self.factors, mass.astype(np.float64)))
        self.gain = MARGIN * (finer + coarse)
        # Holding one node at zero is far softer than removing the mean.
        if floats and graph.size > _MOST_DENSE and self.halvings:
            coarse = min(coarse, Bound(graph, floats, _MOST_DENSE, mass).softness)
        elif floats and graph.size <= _MOST_DENSE:
            about_mean = self.factors.spread_about_mean(mass.astype(np.float64))
            coarse = min(coarse, math.sqrt(about_mean) + 1e-5 * coarse)
        self.softness = MARGIN * min(self.softness, finer + coarse)

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        kept = sum(a.nbytes + b.nbytes for a, b in self._resistances)
        return kept + self.factors.nbytes + sum(halving.nbytes for halving in self.halvings)

    def energy(self, r: Array, share: bool = True) -> float:
        """At least ``||L⁻¹ r||_L``, if r sums to zero over each floating part."""
        total, most = 0.0, max((halving.size for halving in self.halvings), default=0)
        halves, sums = np.empty((2, 1, most)), np.empty(most)
        for halving, (resistance, tethers) in zip(self.halvings, self._resistances, strict=True):
            on_rows(
                split, pieces(math.prod(halving.shape), share), r[None], halving.layout, halves, 0
            )
            if len(tethers):
                total += math.sqrt(_loose_energy(halving.loose.nodes, tethers, r))
                _move_values(halving.loose, halving.layout, halving.size, r, halves, 0)
            r = sums[: halving.size]
            total += math.sqrt(
                sum(
                    on_rows(
                        _settle, pieces(halving.size, share), halves, halving.shares, resistance, r
                    )
                )
            )
        return MARGIN * (total + math.sqrt(self.factors.energy(r.astype(np.float64))))
