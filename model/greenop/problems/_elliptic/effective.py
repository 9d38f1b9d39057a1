"""The effective conductivity of a medium, between proved bounds.

The energy of any u that meets the walls is above the exact one, by just the energy of its error.
So the bound on that error gives the lower bound, and both need only half of u's digits.
"""

import itertools
import math
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from greenop_client import Effective

from ..._checks import check_deadline
from ..._errors import InvalidValue, NotCovered, quote
from ..._support.arrays import Array
from ...solvers.elliptic import EPSILON, Estimate, Tuning
from ...solvers.elliptic.descent import ListedSources
from ...solvers.elliptic.graph import grid_sum
from ...solvers.elliptic.solver import StoppingTest
from .._base import Problem
from .._values import as_list, plain
from .._work import METHOD_ORDER, Request, Work
from .conduction import Conduction
from .equation import EllipticEquation
from .medium import EllipticMedium
from .periodic import winding_axes
from .source import relative

_ROUNDING = 1000 * EPSILON
_KEYS = ("anisotropy", "extent", "widths")
_ESTIMATED = "At this contrast, rounding hides the proof, so the lower bounds are estimates."


class _EnergyWork(Work[Effective]):
    """Bounds on the conductivity along one axis. Without `drive`, it is known to be ``value``."""

    def __init__(
        self, medium: EllipticMedium, axis: int, request: Request, value: float = 0.0
    ) -> None:
        super().__init__(request)
        self._medium, self._axis, self._unit = medium, axis, 1.0
        self._upper, self._miss = value, 0.0
        self._b: ListedSources | None = None
        self.method = "classical"

    def drive(self, b: ListedSources, v: Array, energy_of: Callable[[], float]) -> None:
        """Solve ``L v = b`` in place, for a fall of 1. ``energy_of`` gives that of v as it is."""
        self._b, self._v, self._energy_of, self._upper = b, v, energy_of, energy_of()
        self._unit = _per_energy(self._medium.conduction, self._axis, self._axis)

    def _whole(self, b: ListedSources) -> Array:
        return np.bincount(b.cells, b.amounts, len(self._v))

    def _bounds(self) -> tuple[float, float]:
        return max(0.0, self._upper * (1 - _ROUNDING) - self._miss), self._upper * (1 + _ROUNDING)

    def _take(self, estimate: Estimate) -> None:
        self._upper, self._miss = self._energy_of(), estimate.energy**2
        self.warnings = [_ESTIMATED] * (not estimate.proved)

    def one_pass(self) -> None:
        if self._b is not None:
            network, b = self._medium.learned().encode(), self._whole(self._b)
            self._v[:] = network(b.reshape(1, *self._medium.grid.shape)).ravel()
            self.method = "learned"
            self._take(self._medium.solver.assess(b, self._v))

    def _estimates(
        self, b: ListedSources, would_do: StoppingTest
    ) -> Iterator[tuple[str, Estimate]]:
        solver, v = self._medium.solver, self._v
        for route in self._medium.routes(self.request):
            method, tuning = "refined" if route.tuning else "classical", route.tuning or Tuning()
            if route.is_direct:
                yield from ((method, x) for x in solver.eliminate(self._whole(b), v, would_do))
                continue
            if route.precision is None:
                yield from ((method, x) for x in solver.iterate(b, v, tuning, would_do))
            polished = solver.polish(self._whole(b), v, tuning, would_do, route.precision)
            yield from ((method, x) for x in polished)

    def routes(self) -> Generator[float, None, None]:
        goal, self.proved = self.request.tol / (1 + self.request.tol) - 3 * _ROUNDING, True

        def would_do(rough: Estimate) -> bool:
            check_deadline(self.request.deadline)
            error = relative(rough.energy**2, self._upper)
            if goal < error < 1:
                self.request.report(math.log(error) / math.log(goal))
            return error <= goal

        if self._b is None:
            yield 3 * _ROUNDING * (self._upper > 0)
            return
        for method, estimate in self._estimates(self._b, would_do):
            self.method, self.proved = method, estimate.proved
            self.iterations = max(self.iterations, estimate.steps)
            self._take(estimate)
            lower, upper = self._bounds()
            yield relative(upper - lower, lower)

    def result(self, error: float | None) -> Effective:
        lower, upper = (self._unit * bound for bound in self._bounds())
        mean = _mean(self._medium.conduction, self._axis)
        return Effective(
            **self.summary(error),
            axes=[self._axis],
            conductivity=[upper],
            lower=[lower],
            upper=[upper],
            tortuosity=[mean / upper if upper else None],
        )


def _mean(conduction: Conduction, axis: int) -> float:
    """The mean by volume of the cells' own conductivities along an axis."""
    k = conduction.conductivity(axis).ravel()
    return float(np.average(k, weights=conduction.volumes)) / conduction.scale


def _ramp(conduction: Conduction, axis: int) -> Array:
    """Falls from 1/2 at the low end of an axis to -1/2 at the high end."""
    widths = conduction.widths[axis]
    return conduction.along(axis, 0.5 - (widths.cumsum() - widths / 2) / widths.sum())


def _per_energy(conduction: Conduction, first: int, second: int) -> float:
    """From the energy of a unit fall along each of two axes, to the caller's conductivity."""
    lengths = [float(widths.sum()) for widths in conduction.widths]
    return lengths[first] * lengths[second] / math.prod(lengths) / conduction.scale


def between_walls(medium: EllipticMedium, axis: int, request: Request) -> Effective:
    """For a statement that holds the ends of the axis at 1 and 0, and closes the other sides."""
    conduction, work = medium.conduction, _EnergyWork(medium, axis, request)
    labels, ends = conduction.part_labels(), conduction.seam(axis)[::-1]
    walls = [conduction.walls[axis, end].ravel() for end in range(2)]
    touches = np.zeros((2, len(conduction.parts.grounded)), bool)
    for end in range(2):
        touches[end, labels.flat[ends[end][walls[end] > 0]]] = True
    # Only the parts that join the two walls carry any flow. The others are left at 0.
    if not (spans := touches[0] & touches[1]).any():
        return work.finish()
    cells, links, v = np.concatenate(ends), np.concatenate(walls), conduction.graph.vector()
    values = np.repeat([0.5, -0.5], len(ends[0])) * spans[labels.flat[cells]]
    np.multiply(_ramp(conduction, axis), spans[labels], out=v.reshape(labels.shape))

    def energy() -> float:
        return grid_sum(conduction.graph, v, v) + float((links * (values - v[cells]) ** 2).sum())

    work.drive(ListedSources(cells, links * values), v, energy)
    return work.finish()


def periodic(medium: EllipticMedium, axes: Sequence[int], request: Request) -> Effective:
    """A periodic medium with its tensor. Along each axis, u falls by 1 from period to period."""
    conduction, graph = medium.conduction, medium.conduction.graph
    count, winds = len(conduction.shape), winding_axes(conduction)
    fields: dict[int, tuple[Array, Array]] = {}
    found, tensor = [], np.zeros((count, count))

    def energy(first: int, second: int) -> float:
        """``Σ w Δx Δy`` for the fields of two axes, each of which jumps across its own seam."""
        (x, x_jumps), (y, y_jumps), (high, low, links) = fields[first], fields[second], graph.listed
        seams = links * (x[high] - x[low] + x_jumps) * (y[high] - y[low] + y_jumps)
        return float(seams.sum()) + grid_sum(graph, x, y)

    for axis in conduction.axes:
        is_one_layer = conduction.shape[axis] == 1  # each cell then conducts on its own
        value = _mean(conduction, axis) if is_one_layer else 0.0
        work = _EnergyWork(medium, axis, request.part(axis, count), value)
        if winds[axis] and not is_one_layer:
            jumps, v = 1.0 * (conduction.seam_axes == axis), graph.vector()
            v.reshape(conduction.shape)[...] = _ramp(conduction, axis) * (medium.eta > 0)
            driven = graph.listed[2] * jumps
            b = ListedSources(np.concatenate(graph.listed[:2]), np.concatenate([-driven, driven]))
            fields[axis] = v, jumps
            work.drive(b, v, partial(energy, axis, axis))
        found.append(work.finish())
    for first, second in itertools.combinations(fields, 2):
        tensor[first, second] = energy(first, second) * _per_energy(conduction, first, second)
    tensor += tensor.T + np.diag([result.upper[0] for result in found])
    return replace(joined([found[axis] for axis in axes]), tensor=tensor.tolist())


def joined(results: Sequence[Effective]) -> Effective:
    """The results of single axes as one."""
    names = ("axes", "conductivity", "lower", "upper", "tortuosity")
    lists: dict[str, Any] = {name: [getattr(x, name)[0] for x in results] for name in names}
    solved = [x.method for x in results if x.iterations or x.method == "learned"] or ["classical"]
    errors = [x.error_estimate for x in results if x.error_estimate is not None]
    return replace(
        results[0],
        method=max(solved, key=METHOD_ORDER.index),
        error_estimate=max(errors, default=None),
        proved=all(x.proved for x in results),
        iterations=max(x.iterations for x in results),
        warnings=list(dict.fromkeys(text for x in results for text in x.warnings)),
        **lists,
    )


def check_request(
    name: str, problem: Problem | None, ndim: int, axes: Any, periodic: Any, keys: Mapping[str, Any]
) -> list[int]:
    """Refuse what an effective conductivity does not take, and return the axes."""
    if not (isinstance(problem, EllipticEquation) and problem.eta_conducts):
        raise NotCovered(f"{name} has no effective conductivity. Use divergence-{ndim}d.", "model")
    for key, value in keys.items():
        if value is not None and key not in _KEYS:
            raise InvalidValue(
                f"effective takes no {quote(key)}. Its keys are: {', '.join(_KEYS)}.", key
            )
    if not isinstance(periodic, bool | np.bool_):
        raise InvalidValue(f"periodic is {quote(periodic)}. Give true or false.", "periodic")
    axes = range(ndim) if axes is None else axes
    chosen = [plain(x) for x in as_list(list(axes) if isinstance(axes, range) else axes, "axes")]
    for index, axis in enumerate(chosen):
        if type(axis) is not int or not 0 <= axis < ndim or axis in chosen[:index]:
            raise InvalidValue(
                f"axes[{index}] is {quote(axis)}. Give each axis once, from 0 to {ndim - 1}.",
                "axes",
            )
    if not chosen:
        raise InvalidValue("axes is empty. Leave it out to get every axis.", "axes")
    return chosen
