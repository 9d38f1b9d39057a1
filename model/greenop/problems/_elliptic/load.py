"""The right side of an elliptic problem: its sources, wall values, fluxes and fixed values."""

import math
from typing import Any

import numpy as np

from ..._support.arrays import Array, ratio
from ...solvers.elliptic import VOID, norm
from ...solvers.elliptic.proof import ROUNDING
from .._sides import side_name
from .._statement import Statement
from .._units import out_of_range
from .conduction import Conduction, layer

_NEGLIGIBLE = 1e-6
"""Sources that were rounded to float32 balance about this well."""


def _peak(values: Array) -> float:
    return max(float(values.max()), -float(values.min()))


class Given:
    """The values and fluxes of a statement, which all sources of a stack share.

    Each connected part is solved for its distance from a *base*, the middle of its own values.
    So heads near 10,000 lose no digits, and a part with one value has no flow at all.

    Attributes
    ----------
    centre : float
        Halfway between the least and the greatest given value.
    peak : float
        The size of the largest given value.
    base : float or flat array
        In a fixed cell, it is that cell's value.
    reach : float
        The most that the values and fluxes weigh, as a source.
    """

    def __init__(self, conduction: Conduction, statement: Statement) -> None:
        self.conduction, self.statement = conduction, statement
        self.values, self.fluxes, given = {}, {}, []
        for axis, pair in enumerate(statement.sides):
            for end, side in enumerate(pair):
                if side.kind == "value" and side.amount is not None:
                    values = np.broadcast_to(side.amount, conduction.walls[axis, end].shape)
                    self.values[axis, end] = values
                    given.append(values[True if side.where is None else side.where])
                elif side.kind == "flux":
                    areas = conduction.open_faces(axis, end, side)
                    self.fluxes[axis, end] = areas * side.amount / conduction.grid.h
        self.held: Array | None = None
        if statement.fixed is not None and conduction.fixed is not None:
            self.held = np.broadcast_to(statement.fixed.value, conduction.shape)
            given.append(self.held[conduction.fixed])
        ends = [pick(x) for x in given if x.size for pick in (np.min, np.max)] or [0.0]
        self.centre = float(min(ends) + max(ends)) / 2
        self.peak, self.is_linear = _peak(np.array(ends)), not any(ends)
        self.base: Any = 0.0 if self.is_linear else self._bases()
        swing = float(max(ends) - min(ends))
        if conduction.reaction is not None:
            swing = max(swing, self.peak * min(1.0, float(conduction.reaction.max())))
        with np.errstate(all="ignore"):
            as_source = float(np.divide(swing, conduction.gain)) if swing else 0.0
        self.reach = max([as_source, *map(_peak, self.fluxes.values())])

    def _bases(self) -> Any:
        conduction, labels = self.conduction, self.conduction.parts.labels
        count = len(conduction.parts.grounded)
        low, high = np.full(count, np.inf), np.full(count, -np.inf)
        field = conduction.part_labels()
        touches = [
            (field[layer(axis, -end)][links > 0], self.values[axis, end][links > 0])
            for (axis, end), links in conduction.walls.items()
        ]
        if (ties := conduction.ties) is not None and self.held is not None:
            touches.append((field.flat[ties.cells], self.held.flat[ties.holders]))
        for parts, values in touches:
            np.minimum.at(low, parts, values)
            np.maximum.at(high, parts, values)
        bases = (np.where(low <= high, low, 0.0) + np.where(low <= high, high, 0.0)) / 2
        if labels is None:
            return float(bases[1])
        base = bases[labels]
        if self.held is not None:
            np.copyto(base.reshape(conduction.shape), self.held, where=conduction.fixed)
        return base


class Load:
    """One source with the given values, as ``L v = b``. The answer is ``u = base + step v``.

    ``is_uniform`` says that f was one number, and so not meant for cells that conduct nothing.

    Attributes
    ----------
    unit : float
        A power of two, by which f was divided. ``step`` is this times the equation's gain.
    removed : float
        The share of the sources that floating parts could not take.
    total : float
        The sum of the sources that are left, and of the given fluxes.
    noise, source_noise : float
        What rounding may have done to b where its terms cancel: the energy norm of the change
        in v, and the 2-norm of a further change in b.
    """

    is_rebased = False

    def __init__(self, given: Given, f: Array, is_uniform: bool = False) -> None:
        self.given, self.conduction, self.base = given, given.conduction, given.base
        self.f, self._is_uniform = f, is_uniform
        conduction, size = given.conduction, max(_peak(f), given.reach)
        in_u = size * conduction.gain
        if size and not 1e-300 < min(size, conduction.gain, in_u) <= in_u < 1e305:
            raise out_of_range()
        self.unit = math.ldexp(1.0, math.frexp(size)[1] - 1) if size else 1.0
        self.step = conduction.gain * self.unit if size else 1.0
        self.b, self.noise = self._sources(), 0.0
        self.total = float(self.b.sum())
        if not given.is_linear:
            self._add_values()

    def _add_values(self) -> None:
        """Add to b what the reaction draws at the base, and what the given values drive in."""
        conduction, energy = self.conduction, 0.0
        b = self.b.reshape(conduction.shape)
        if conduction.reaction is not None:
            level = self.base_at(...) / self.step
            drawn = np.broadcast_to(conduction.reaction * level, b.shape)
            if conduction.volumes is not None:
                drawn = drawn * conduction.volumes.reshape(b.shape)
            drawn = drawn if conduction.fixed is None else drawn * ~conduction.fixed
            b -= drawn
            energy += float((drawn * level).sum())
        for (axis, end), links in conduction.walls.items():
            values = self.wall_value(axis, end)
            b[layer(axis, -end)] += links * values
            energy += float((links * values**2).sum())
        if (ties := conduction.ties) is not None:
            values = self._tie_values()
            np.add.at(self.b, ties.cells, ties.conductances * values)
            energy += float((ties.conductances * values**2).sum())
        self.noise = ROUNDING * math.sqrt(energy)

    def _sources(self) -> Array:
        """The sources and fluxes into each cell, less what the floating parts cannot take."""
        conduction, parts, b = self.conduction, self.conduction.parts, self.f.ravel() / self.unit
        field, volumes = b.reshape(conduction.shape), conduction.volumes
        self.source_noise = 0.0
        for (axis, end), flux in self.given.fluxes.items():
            size = 1.0 if volumes is None else volumes.reshape(conduction.shape)[layer(axis, -end)]
            field[layer(axis, -end)] += flux / self.unit / size
            terms = np.abs(flux / self.unit) + np.abs(field[layer(axis, -end)]) * size * (flux != 0)
            self.source_noise += ROUNDING * norm(terms.ravel())
        self.removed = lost = 0.0
        if conduction.fixed is not None:
            field[conduction.fixed] = 0.0
        if parts.labels is not None and (self._is_uniform or not b.any()):
            b *= parts.labels != VOID
        elif parts.labels is not None:
            void = parts.labels == VOID
            lost = float(np.abs(b[void] if volumes is None else b[void] * volumes[void]).sum())
            b[void] = 0.0
        if lost or parts.floating_count:
            total = lost + float(np.abs(b if volumes is None else b * volumes).sum())
            # Twice, since a large mean leaves its rounding behind.
            self.removed = (lost + parts.centre(b) + parts.centre(b)) / (total or 1.0)
        if volumes is not None:
            b *= volumes
        return b

    def base_at(self, where: Any) -> Any:
        """The base in some cells of the grid."""
        return self.base.reshape(self.conduction.shape)[where] if np.ndim(self.base) else self.base

    def wall_value(self, axis: int, end: int) -> Array:
        """v on a wall that has a value."""
        return (self.given.values[axis, end] - self.base_at(layer(axis, -end))) / self.step

    def _tie_values(self) -> Any:
        ties, base = self.conduction.ties, self.base
        assert ties is not None
        return (base[ties.holders] - base[ties.cells]) / self.step if np.ndim(base) else 0.0

    def inflows(self, v: Array) -> dict[str, tuple[Array, Array]]:
        """For each side, and the fixed cells: the inflow through each face, and its conductance."""
        conduction, flows = self.conduction, {}
        field, nothing = v.reshape(conduction.shape), np.zeros(1)
        for axis, pair in enumerate(self.given.statement.sides):
            for end in range(2 * (pair[0].kind != "periodic")):
                links = conduction.walls.get((axis, end), nothing)
                flow = self.given.fluxes.get((axis, end), nothing) / self.unit
                if (axis, end) in conduction.walls:
                    flow = links * (self.wall_value(axis, end) - field[layer(axis, -end)])
                flows[side_name(axis, end)] = np.asarray(flow), links
        if (ties := conduction.ties) is not None:
            flow = ties.conductances * (self._tie_values() - v[ties.cells])
            flows["fixed"] = flow, ties.conductances
        return flows

    def source_size(self) -> float:
        """The sum of the sizes of the sources that the medium takes, in the units of b."""
        if self._is_uniform and not (self.f.flat[0] or self.given.fluxes):
            return 0.0
        alone = Given(self.conduction, self.conduction.statement)
        plain = Load(alone, self.f, self._is_uniform)
        return float(np.abs(plain.b).sum()) * plain.unit / self.unit

    def base_size(self) -> float:
        """The 2-norm of the base in the cells that are not fixed, in the units of v."""
        fixed = self.conduction.fixed
        if not np.ndim(self.base):
            return abs(self.base / self.step) * math.sqrt(len(self.b))
        return norm((self.base if fixed is None else self.base * ~fixed.ravel()) / self.step)

    def has_uniform_answer(self) -> bool:
        """Whether the problem itself shows that u is uniform in each part."""
        conduction, graph = self.conduction, self.conduction.graph
        if not graph.ranges[0][1]:
            return True
        is_driven = conduction.walls or conduction.ties or self.given.fluxes
        fields = self.f, conduction.given_reaction
        return not is_driven and all(x is None or x.min() == x.max() for x in fields)

    def answer(self, v: Array, out: Array) -> None:
        """Write u, in the caller's units, to a flat array, which may be v."""
        size = _peak(v) * self.step
        if size > 1e305 or (0 < size < 1e-290 and not self.is_rebased):
            raise out_of_range()
        np.multiply(v, self.step, out=out)
        if self.is_rebased or not self.given.is_linear:
            out += self.base

    def warnings(self) -> list[str]:
        """What the caller should know about sources that were removed."""
        if self.removed < _NEGLIGIBLE:
            return []
        if not self.conduction.parts.all_float:
            return [
                "Some cells are cut off from every wall value, fixed cell and reaction, so their "
                "sources cannot drain. The mean source of each such part was removed. That was "
                f"{100 * self.removed:.3g}% of the sources."
            ]
        if not self.b.any():
            return [
                "u is zero everywhere. No wall holds a value, so a uniform source has nowhere to "
                "drain, and its mean, which is all of it, was removed. To hold the walls at zero, "
                'set boundary to "dirichlet".'
            ]
        return [
            "No wall holds a value, so the sources must sum to zero, and the mean of f was "
            f"removed. That was {100 * self.removed:.3g}% of the sources."
        ]


def least_balanced(f: Array) -> Array:
    """The source of a stack whose sum is the largest share of its size."""
    step = max(1, 50_000 // f[0].size)
    parts = (f[first : first + step].reshape(-1, f[0].size) for first in range(0, len(f), step))
    shares = np.concatenate([ratio(*(np.einsum("ij->i", x) for x in (p, abs(p)))) for p in parts])
    if np.isinf(shares).any():  # a sum has overflowed
        return least_balanced(f / 1e30)
    return np.asarray(f[np.abs(shares).argmax()])
