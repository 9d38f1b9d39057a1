"""The effective conductivity of a medium, between proved bounds.

The energy of any u that meets the walls is above the exact one, by just the energy of its error.
So the bound on that error gives the lower bound, and both need only half of u's digits.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._checks import check_deadline
from .._errors import InvalidValue, NotCovered, quote
from .._support.arrays import Array
from ..problems import Problem
from ..problems._elliptic.conduction import Conduction
from ..problems._elliptic.load import Given, Load
from ..problems._elliptic.periodic import mutual_energy, winding_axes
from ..problems._elliptic.problem import Elliptic
from ..problems._values import as_list, plain
from ..solvers.elliptic import EPSILON, Estimate
from .base import METHOD_ORDER, Answer, Medium, Request
from .elliptic import EllipticMedium
from .elliptic_judges import relative
from .elliptic_routes import first_within
from .promise import not_met

_ROUNDING = 1000 * EPSILON
_KEYS = ("anisotropy", "extent", "widths")
_ESTIMATED = "At this contrast, rounding hides the proof, so the lower bounds are estimates."


@dataclass(frozen=True)
class Conducted:
    """One axis' conductivity, which is at most ``upper`` and at least ``lower``."""

    upper: float
    lower: float
    mean: float
    """That of the cells' own conductivities along the axis, by volume."""
    method: str = "classical"
    steps: int = 0
    proved: bool = True


def _mean(conduction: Conduction, axis: int) -> float:
    return (
        float(np.average(conduction.conductivity(axis).ravel(), weights=conduction.volumes))
        / conduction.scale
    )


def _ramp(conduction: Conduction, axis: int) -> Array:
    """Falls from 1/2 at the low end of an axis to -1/2 at the high end."""
    widths = conduction.widths[axis]
    return conduction.along(axis, 0.5 - (widths.cumsum() - widths / 2) / widths.sum())


def _per_energy(conduction: Conduction, first: int, second: int) -> float:
    """From the energy of a unit fall along each of two axes, to the caller's conductivity."""
    lengths = [float(widths.sum()) for widths in conduction.widths]
    return lengths[first] * lengths[second] / math.prod(lengths) / conduction.scale


def _bracket(
    medium: EllipticMedium,
    b: Array,
    v: Array,
    energy_of: Callable[[Array], float],
    request: Request,
) -> tuple[Conducted, Array]:
    """Bounds on the least energy, in the units of v, and the v that gives the upper one."""
    known = [energy_of(v)]

    def judge(x: Estimate) -> float:
        # The root, since the solver expects a judge that is in proportion to the error.
        if x.proved or x.error <= 1e-14 * x.size:
            known[0] = energy_of(x.u)
        return relative(x.energy, math.sqrt(known[0]))

    goal = math.sqrt(request.tol / (1 + request.tol) - 3 * _ROUNDING)
    if request.method == "learned":
        check_deadline(request.deadline)
        v[:] = medium.passes.on_graph(medium.learned(), b)
        estimate, method = medium.solver.assess(b, v), "learned"
    else:
        means = medium.means(request)
        outcome = first_within(
            medium.solver, b, v, means, judge, goal, request.deadline, request.report
        )
        if outcome is None or not judge(replace(outcome.estimate, proved=True)) <= goal:
            raise not_met(request.tol, math.inf if outcome is None else outcome.error**2)
        estimate, method = outcome.estimate, outcome.method
    upper = known[0] if request.method != "learned" else energy_of(estimate.u)
    lower = max(0.0, upper * (1 - _ROUNDING) - estimate.energy**2)
    return Conducted(
        upper * (1 + _ROUNDING), lower, 0.0, method, estimate.steps, estimate.proved
    ), estimate.u


def _in_units(found: Conducted, conduction: Conduction, axis: int, step: float) -> Conducted:
    factor = step**2 * _per_energy(conduction, axis, axis)
    return replace(
        found, upper=factor * found.upper, lower=factor * found.lower, mean=_mean(conduction, axis)
    )


def between_walls(medium: Medium, axis: int, request: Request) -> Conducted:
    """For a statement that holds the two ends of the axis at 1 and 0, and closes the
    other sides.
    """
    assert isinstance(medium, EllipticMedium)
    conduction = medium.conduction
    given = Given(conduction, request.statement)
    if not given.spans.any():
        return Conducted(0.0, 0.0, _mean(conduction, axis))
    load, v = Load(given, np.broadcast_to(0.0, conduction.shape), True), conduction.graph.vector()
    v.reshape(conduction.shape)[...] = _ramp(conduction, axis) / load.step
    if conduction.parts.labels is not None:
        v *= given.spans.take(conduction.parts.labels)

    def energy_of(x: Array) -> float:
        walls = [
            flow[links > 0] ** 2 / links[links > 0]
            for flow, links in load.inflows(x).values()
            if links.any()
        ]
        return mutual_energy(conduction.graph, x, x) + sum(float(wall.sum()) for wall in walls)

    return _in_units(
        _bracket(medium, load.b, v, energy_of, request)[0], conduction, axis, load.step
    )


def _own_energy(conduction: Conduction, jumps: Array, v: Array) -> float:
    return mutual_energy(conduction.graph, v, v, jumps, jumps)


def share_of(request: Request, done: int, count: int) -> Request:
    """The request for one of ``count`` solves, which reports its part of the progress."""
    return replace(request, report=lambda part: request.report((done + part) / count))


def periodic(medium: Medium, request: Request) -> tuple[list[Conducted], Array]:
    """Every axis of a periodic medium, and its tensor. u falls by 1 from each period
    to the next.
    """
    assert isinstance(medium, EllipticMedium)
    conduction, graph = medium.conduction, medium.conduction.graph
    count, winds = len(conduction.shape), winding_axes(conduction)
    fields: dict[int, tuple[Array, Array]] = {}
    found, tensor = [], np.zeros((count, count))
    for axis in conduction.axes:
        if conduction.shape[axis] == 1 or not winds[axis]:
            # With one layer of cells, each conducts on its own.
            value = _mean(conduction, axis) * (conduction.shape[axis] == 1)
            found.append(
                Conducted(value * (1 + _ROUNDING), value * (1 - _ROUNDING), _mean(conduction, axis))
            )
            tensor[axis, axis] = found[-1].upper
            continue
        jumps, v = 1.0 * (conduction.seam_axes == axis), graph.vector()
        v.reshape(conduction.shape)[...] = _ramp(conduction, axis) * (
            conduction.conductivity(axis) > 0
        )
        driven = graph.listed[2] * jumps
        b = np.bincount(graph.listed[1], driven, graph.size) - np.bincount(
            graph.listed[0], driven, graph.size
        )
        energy_of = partial(_own_energy, conduction, jumps)
        bracket, v = _bracket(medium, b, v, energy_of, share_of(request, axis, count))
        found.append(_in_units(bracket, conduction, axis, 1.0))
        tensor[axis, axis] = found[-1].upper
        for other, (w, its_jumps) in fields.items():
            crossed = mutual_energy(graph, v, w, jumps, its_jumps) * _per_energy(
                conduction, axis, other
            )
            tensor[axis, other] = tensor[other, axis] = crossed
        fields[axis] = v, jumps
    return found, tensor


def check_request(
    name: str,
    problem: Problem | None,
    ndim: int,
    axes: Any,
    is_periodic: Any,
    keys: Mapping[str, Any],
) -> list[int]:
    """Refuse what an effective conductivity does not take, and return the axes."""
    if not (isinstance(problem, Elliptic) and problem.eta_conducts):
        raise NotCovered(f"{name} has no effective conductivity. Use divergence-{ndim}d.", "model")
    for key, value in keys.items():
        if value is not None and key not in _KEYS:
            raise InvalidValue(
                f"effective takes no {quote(key)}. Its keys are: {', '.join(_KEYS)}.", key
            )
    if not isinstance(is_periodic, bool | np.bool_):
        raise InvalidValue(f"periodic is {quote(is_periodic)}. Give true or false.", "periodic")
    chosen = (
        list(range(ndim))
        if axes is None
        else [
            plain(axis)
            for axis in as_list(axes if not isinstance(axes, range) else list(axes), "axes")
        ]
    )
    for index, axis in enumerate(chosen):
        if type(axis) is not int or not 0 <= axis < ndim or axis in chosen[:index]:
            raise InvalidValue(
                f"axes[{index}] is {quote(axis)}. Give each axis once, from 0 to {ndim - 1}.",
                "axes",
            )
    if not chosen:
        raise InvalidValue("axes is empty. Leave it out to get every axis.", "axes")
    return chosen


def summary(
    found: Sequence[Conducted], axes: list[int], tensor: Array | None, method: str
) -> tuple[Answer, dict[str, Any]]:
    """How the results were made, and the other fields of an `Effective`."""
    solved = [x.method for x in found if x.steps or x.method == "learned"] or ["classical"]
    answer = Answer(np.empty(0), max(solved, key=METHOD_ORDER.index))
    if method != "learned":
        answer.error = max(relative(x.upper - x.lower, x.lower) for x in found)
        answer.proved = all(x.proved for x in found)
        answer.warnings = [_ESTIMATED] * (not answer.proved)
    return answer, {
        "axes": axes,
        "conductivity": [x.upper for x in found],
        "lower": [x.lower for x in found],
        "upper": [x.upper for x in found],
        "tortuosity": [x.mean / x.upper if x.upper else None for x in found],
        "tensor": None if tensor is None else tensor.tolist(),
        "iterations": max(x.steps for x in found),
    }
