"""Recording a cycle's passes, and playing them back in one compiled loop.

A cycle has over a hundred passes, and most are on levels so small that a call from Python would
take longer than the pass.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import inlined, lean_kernel
from ..._support.pointers import at, pointer_to
from .elimination import Factors, substitute
from .graph import Graph
from .sweeps import INVERSE, RECORD, SIZE, addresses, products, prolong, restrict, sweep

RELAX, RESIDUAL, FIRST_STEP, SECOND_STEP, SCALE, RESTRICT, PROLONG, ELIMINATE = range(8)
"""The kinds of pass. Each reads the vectors b and x, and writes y."""


class Script:
    """The `Passes` that ``work`` asks for, as arrays. Its vectors are mere numbers; b is 0.

    A vector is given a *place* in memory, which a later vector takes over after its last use.

    Attributes
    ----------
    steps, weights
        For each pass: its kind, its level, and the places of b, x and y; and its weight.
    place_levels, answer
        For each place, the level whose vectors just fit in it; and the place of the result.
    """

    def __init__(self, work: Callable[["Script", int], int]) -> None:
        self._steps: list[tuple[int, ...]] = []
        self._levels = [0]
        self.weights: list[float] = []
        answer = work(self, 0)
        last_use = {vector: k for k, step in enumerate(self._steps) for vector in step[2:]}
        places, self.place_levels = {0: 0}, [0]
        free: list[int] = []
        for k, (_, _, b, x, y) in enumerate(self._steps):
            if y not in places:
                if not any(self.place_levels[place] <= self._levels[y] for place in free):
                    free.append(len(self.place_levels))
                    self.place_levels.append(self._levels[y])
                fits = (place for place in free if self.place_levels[place] <= self._levels[y])
                places[y] = max(fits, key=self.place_levels.__getitem__)
                free.remove(places[y])
            free += [places[vector] for vector in {b, x} - {0, y} if last_use[vector] == k]
        self.steps = np.array([(*step[:2], *map(places.get, step[2:])) for step in self._steps])
        self.answer = places[answer]

    def _add(
        self, kind: int, level: int, b: int, x: int, y: int | None = None, weight: float = 0.0
    ) -> int:
        """Record a pass that changes y, or makes a new vector."""
        if y is None:
            y = len(self._levels)
            self._levels.append(level + (kind == RESTRICT))
        self._steps.append((kind, level, b, x, y))
        self.weights.append(weight)
        return y

    def relax(self, level: int, b: int, x: int | None, weight: float) -> int:
        return self._add(SCALE if x is None else RELAX, level, b, x or b, weight=weight)

    def restrict(self, level: int, b: int, x: int) -> int:
        residual = self._add(RESIDUAL, level, b, x)
        return self._add(RESTRICT, level, residual, residual)

    def correct(self, level: int, x: int, coarse: int) -> int:
        return self._add(PROLONG, level, coarse, coarse, x)

    def two_steps(self, level: int, b: int, precondition: Callable[[int], int]) -> int:
        first = precondition(b)
        rest = self._add(FIRST_STEP, level, b, first)
        return self._add(SECOND_STEP, level, rest, first, precondition(rest))

    def eliminate(self, level: int, b: int) -> int:
        return self._add(ELIMINATE, level, b, b)


@inlined
def conjugate(
    energy: float, descent: float, crossed: float, last_energy: float
) -> tuple[float, float, float]:
    """A step of flexible CG along ``p = z + beta (the last p)``: beta, its length, and ``pᵀ L p``.

    The first three arguments are the `products` of z.
    """
    beta = 0.0
    if crossed * crossed < 0.999 * energy * last_energy:
        beta = -crossed / last_energy
        energy += beta * crossed
    return beta, descent / energy if energy > 0 else 0.0, energy


@lean_kernel
def _run(
    steps: Array,
    weights: Array,
    records: Array,
    places: Array,
    stored: Array,
    memory: Array,
    factors: tuple[Array, Array, Array],
    scratch: Array,
    first_steps: Array,
) -> None:
    """``stored`` has the type of the links. ``first_steps`` keeps CG's state on each level."""
    real, like, (band, pivots, order) = memory.dtype.type, at(stored, 0), factors
    for k in range(len(steps)):
        step = at(steps, 5 * k)
        kind, record, state = step[0], at(records, RECORD * step[1]), at(first_steps, 2 * step[1])
        b, x = pointer_to(places[step[2]], memory), pointer_to(places[step[3]], memory)
        y, weight = pointer_to(places[step[4]], memory), real(weights[k])
        size, length = record[SIZE], 1.0
        if FIRST_STEP <= kind <= SECOND_STEP:
            is_first = kind == FIRST_STEP
            energy, descent, crossed = products(record, like, x if is_first else y, b, x, real(0))
            beta, length, energy = conjugate(energy, descent, crossed, 0 if is_first else state[1])
            of_first, of_second = real(state[0] + beta * length), real(length)
            for i in range(0 if is_first else size):
                y[i] = of_first * x[i] + of_second * y[i]
            state[0], state[1] = length, energy
        if kind <= FIRST_STEP:
            kept, plain = real(kind == RELAX), real(kind != RELAX)
            sweep(record, like, kept, plain, weight, real(length), b, x, y)
        elif kind == SCALE:
            inverse = pointer_to(record[INVERSE], like)
            for i in range(size):
                y[i] = weight * inverse[i] * b[i]
        elif kind == RESTRICT:
            restrict(record, like, b, y)
        elif kind == PROLONG:
            prolong(record, like, x, y)
        elif kind == ELIMINATE:
            work, place = at(scratch, 0), at(order, 0)
            for i in range(size):
                work[place[i]] = b[i]
            substitute(at(band, 0), at(pivots, 0), size, band.shape[1], work)
            for i in range(size):
                y[i] = work[place[i]]


class Program:
    """A script with the memory to run it, for one thread."""

    def __init__(
        self,
        script: Script,
        graphs: Sequence[Graph],
        records: Sequence[list[int]],
        factors: Factors,
        keep: object,
    ) -> None:
        """``keep`` owns the arrays whose addresses are in the records."""
        starts, end = [], 0
        for place, level in enumerate(script.place_levels):
            starts.append(end)
            if place not in (0, script.answer):
                # The 80 spare values keep vectors from falling on the same lines of the cache.
                margin = graphs[max(level - 1, 0)].margin
                starts[-1] = (end + margin) // 16 * 16 + 80
                end = starts[-1] + graphs[level].size + 2 * margin
        memory = np.zeros(end + 1, graphs[0].dtype)
        self._places = addresses(memory)[0] + memory.itemsize * np.array(starts)
        self._answer, self._keep = script.answer, keep
        table = np.array([record + [0] * (RECORD - len(record)) for record in records])
        tables = script.steps, np.array(script.weights), table, self._places
        scratch = np.empty(graphs[-1].size), np.zeros(2 * len(graphs))
        self._run = partial(_run, *tables, graphs[0].ground, memory, factors.arrays, *scratch)

    def __call__(self, r: Array, z: Array) -> None:
        """Set z to about ``L⁻¹ r``. Both are from `Graph.vector`, in the graph's precision."""
        self._places[0], self._places[self._answer] = addresses(r, z)
        self._run()
