"""A proved bound on the error e, from the residual ``r = L e``. docs/tolerance.md has the proof.

Each coarse link is made so weak that any flow on the coarse graph can be carried by the fine one
with no more energy. What the pairs' own links must carry besides is added up level by level.
"""

import math

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import lean_kernel
from ..._support.pointers import PACKING_ERROR, at, unpacked
from .coarsening import WEAK, Halving, Joined, plan_halving
from .elimination import Factors
from .graph import Graph, Strides, converted
from .halves import BLOCK, Layout, reciprocal, split, stretch
from .off_grid import DROPPED, fold

MARGIN = 1.001
"""Covers the rounding of the coarse links, which are sums and products of positive numbers."""
_PACKED_MARGIN = (1 - PACKING_ERROR) ** -2.5
"""The same for each packed level. An energy there has five packed factors: a link, a resistance,
two shares and a mass."""
_MOST_DENSE = 220


@lean_kernel
def _loads(links: Array, skews: Array, strides: Strides, inner: Array, out: Array) -> None:
    """For each pair, the sum of ``skew √link`` over its links. It inverts ``inner`` in place."""
    (rows, size), pitch, one = links.shape, skews.shape[2], out.dtype.type(1)
    total, inside = at(out, 0), at(inner, 0)
    for low in range(0, size, BLOCK):
        high = min(low + BLOCK, size)
        for i in range(low, high):
            total[i], inside[i] = 0, reciprocal(inside[i], one)
        for row in range(rows):
            near, far = at(skews, row * pitch), at(skews, (rows + row) * pitch)
            w, step = at(links, row * size), strides[row] if row < rows - 1 else size
            for i in range(low, high):
                total[i] += near[i] * math.sqrt(w[i])
            for i in range(max(low, step), high):
                total[i] += far[i - step] * math.sqrt(w[i - step])


@lean_kernel
def _weaken(
    links: Array,
    skews: Array,
    strides: Strides,
    ends: Array,
    listed: Array,
    listed_skews: Array,
    resistance: Array,
    loads: Array,
) -> None:
    """Put each link in series with its share of the inner links at its ends."""
    (rows, size), pitch, one = links.shape, skews.shape[2], links.dtype.type(1)
    load, inside = at(loads, 0), at(resistance, 0)
    weights, pair, skew, count = at(listed, 0), at(ends, 0), at(listed_skews, 0), len(listed)
    for e in range(count):
        load[pair[2 * e]] += skew[e] * math.sqrt(weights[e])
        load[pair[2 * e + 1]] += skew[count + e] * math.sqrt(weights[e])
    for i in range(size):
        load[i] *= inside[i]
    for e in range(count):
        drop = skew[e] * load[pair[2 * e]] + skew[count + e] * load[pair[2 * e + 1]]
        weights[e] /= one + math.sqrt(weights[e]) * drop
    for row in range(rows):
        near, far = at(skews, row * pitch), at(skews, (rows + row) * pitch)
        step, has_far = (strides[row], one) if row < rows - 1 else (0, one - one)
        w = at(links, row * size)
        for i in range(size - step):
            w[i] /= one + math.sqrt(w[i]) * (near[i] * load[i] + has_far * far[i] * load[i + step])


@lean_kernel
def _join_masses(
    halves: Array, shares: Array, resistance: Array, most: float, spreads: Array, out: Array
) -> None:
    """With d the step in e across a pair, its ``Σ mass e²`` is at most ``out ē² + most d² / R``.

    That needs a ``most`` above all the ``spreads``, which this finds too.
    """
    size, zero, most = len(out), halves.dtype.type(0), halves.dtype.type(most)
    a, b, inside = at(halves, 0), at(halves, halves.shape[2]), at(resistance, 0)
    share_a, share_b, mass, spread = at(shares, 0), at(shares, size), at(out, 0), at(spreads, 0)
    for i in range(size):
        on_a, on_b = a[i] if share_a[i] > 0 else zero, b[i] if share_b[i] > 0 else zero
        squares = (on_a * share_b[i] * share_b[i] + on_b * share_a[i] * share_a[i]) * inside[i]
        tilt = on_a * share_b[i] - on_b * share_a[i]
        spread[i], mass[i] = squares, on_a + on_b + tilt * (tilt * inside[i] / (most - squares))


@lean_kernel
def _settle(r: Array, layout: Layout, shares: Array, resistance: Array, out: Array) -> float:
    """Sum r over each pair of the grid. Returns the energy of the flows that split each sum by the
    pair's shares. ``out`` comes in as what other nodes add to those flows.
    """
    size, gap, pair, total = len(resistance), layout[2], 0, 0.0
    pairs, step = layout[0] * ((layout[1] + 1) >> 1) * gap, 2 if gap == 1 else 1
    while pair < pairs:
        node, count, whole = stretch(layout, pair, pairs)
        share_a, share_b, inside = at(shares, pair), at(shares, size + pair), at(resistance, pair)
        first, second, summed = at(r, node), at(r, node + gap * whole), at(out, pair)
        for i in range(count):
            a = np.float64(first[i * step]) * (share_a[i] > 0)
            b = np.float64(second[i * step]) * (share_b[i] > 0)
            flow = summed[i] + share_b[i] * a - share_a[i] * b
            total, summed[i] = total + flow * flow * inside[i], a + b
        pair += count
    for i in range(pairs, size):
        total, out[i] = total + out[i] * out[i] * at(resistance, 0)[i], 0
    return total


class _Level:
    """One halving, and the resistances that a residual crosses on its way to the next level."""

    def __init__(self, halving: Halving, joined: Joined) -> None:
        """It makes the sums in ``joined`` safely weak, in place."""
        self.halving, graph, off_grid = halving, joined.graph, halving.off_grid
        grid, loads = (graph.links, joined.skews, graph.strides), np.empty_like(joined.inner)
        _loads(*grid, joined.inner, loads)
        _weaken(*grid, off_grid.coarse, joined.listed, joined.listed_skews, joined.inner, loads)
        graph.listed = fold(off_grid, joined.listed, graph.links)
        self._inside = converted(joined.inner, halving.shares.dtype)
        # A satellite's source crosses its tether, and a dropped node's goes to the ground.
        held = np.where(off_grid.targets == DROPPED, joined.grounds, 0.0).astype(np.float64)
        hangs = np.flatnonzero(off_grid.tethers >= 0)
        held[hangs] = joined.weights[off_grid.tethers[hangs]]
        self._tethers = np.divide(1.0, held, out=held, where=held > 0)
        self._pairs, halves = np.divmod(off_grid.targets, 2)
        self._levers = unpacked(halving.shares[1 - halves, self._pairs]) * (1.0 - 2 * halves)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in vars(self).values())

    def join_masses(self, mass: Array, room: float) -> tuple[Array, float]:
        """Coarse masses, and a *spread* such that ``Σ mass e² <= Σ coarse mass ē² + spread E(e)``.

        The spread is ``room`` times the least possible. More room keeps the coarse masses lower.
        """
        halving, off_grid, real = self.halving, self.halving.off_grid, unpacked(mass[:0]).dtype
        halves, out = np.zeros((2, 1, halving.size), real), np.empty(halving.size, mass.dtype)
        split(mass[None], halving.layout, halves)
        carried = unpacked(mass[off_grid.nodes]) * (off_grid.targets != DROPPED)
        spreads = unpacked(mass[off_grid.nodes]) * self._tethers
        hanging = room * spreads.max(initial=0.0)
        places = (off_grid.targets & 1) * halving.size + self._pairs
        np.add.at(halves.ravel(), places, (carried / (1 - spreads / (hanging or 1))).astype(real))
        fixed, spreads = (halves, halving.shares, self._inside), np.empty(halving.size, real)
        _join_masses(*fixed, math.inf, spreads, out)
        most = room * float(spreads.max())
        _join_masses(*fixed, most or 1.0, spreads, out)
        return out, hanging + most

    def settle(self, r: Array) -> tuple[Array, float]:
        """The coarse residual, and the energy norms of the flows on this level, added up."""
        halving = self.halving
        # The last entry takes the dropped nodes, whose pair is -1.
        sums, values = np.zeros(halving.size + 1), r.take(halving.off_grid.nodes).astype(np.float64)
        np.add.at(sums, self._pairs, self._levers * values)
        inside = _settle(r, halving.layout, halving.shares, self._inside, sums)
        np.add.at(sums, self._pairs, values)
        return sums[:-1], math.sqrt(inside) + math.sqrt((self._tethers * values * values).sum())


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
        The same where each floating part is held at its last coarse node. So a change d in the
        residual, balanced or not, adds at most ``gain ||d||_2`` to the energy norm of the error.
    """

    def __init__(
        self, graph: Graph, floats: bool, coarsest: int, mass: Array | None = None
    ) -> None:
        """``floats`` says that the whole graph is one floating part. At most ``coarsest`` nodes are
        eliminated. ``mass`` is what each node weighs in the 2-norm, if that is not 1.
        """
        self._levels: list[_Level] = []
        if mass is None:
            mass = converted(np.ones(1, graph.dtype), graph.links.dtype).repeat(graph.size)
        least_ground = float(unpacked(graph.ground.min(keepdims=True))[0])
        spread, limit = 0.0, WEAK
        while graph.size > coarsest:
            halving, halves = plan_halving(graph, limit, coarsest)
            joined = halving.join(graph, halves, detour=1.0)
            self._levels.append(level := _Level(halving, joined))
            # Where few nodes could be joined, weaker pairs must do.
            limit = 2 * limit if halving.size > 0.8 * graph.size else WEAK
            graph = joined.graph.packed_like(graph)
            del halves, joined
            # The spreads of the finer levels are the smaller, so they can spare more room.
            mass, added = level.join_masses(mass, 1.2 * max(graph.size / coarsest, 1) ** 0.2)
            spread += added
        self.halvings, self.factors = [level.halving for level in self._levels], Factors(graph)
        self._margin = MARGIN * _PACKED_MARGIN ** (graph.is_packed * (len(self.halvings) + 1))
        weights = unpacked(mass).astype(np.float64)
        held = free = _softest(self.factors, weights)
        # Holding one node at zero is far softer than removing the mean.
        if floats and graph.size > _MOST_DENSE and self.halvings:
            free = min(held, Bound(graph, floats, _MOST_DENSE, mass).softness ** 2)
        elif floats and graph.size <= _MOST_DENSE:
            free = min(held, self.factors.spread_about_mean(weights) + 1e-10 * held)
        by_ground = 1 / least_ground if least_ground else math.inf
        self.gain = self._margin * math.sqrt(min(spread + held, by_ground))
        self.softness: float = self._margin * math.sqrt(min(spread + free, by_ground))

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return self.factors.nbytes + sum(level.nbytes for level in self._levels)

    def energy(self, r: Array, share: bool = True) -> float:
        """At least ``||L⁻¹ r||_L``, if r sums to zero over each floating part."""
        total = 0.0
        for level in self._levels:
            r, part = level.settle(r)
            total += part
        return self._margin * (total + math.sqrt(self.factors.energy(r)))
