"""u, flows and flux at every time, computed again more tightly until they are within ``tol``."""

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from .._errors import ToleranceNotMet
from .._supervision import need_memory
from .._support.arrays import Array
from .lanczos import weighted_norm as norm
from .transient import EPSILON, LEAST_ACCURACY, Transient

_HIDDEN = (
    "At some times, both u's variation and its change since the start are too close to rounding "
    "for tol. There u is as good as rounding allows, and error_estimate does not apply."
)
_FADED = "At some times, these are too small to be known to tol, and may have the wrong sign: {}."
_FAINT = 1e-3
"""Flows that have died down to this share of their mean so far are not worth more work."""


class _Series:
    """One result, as arrays with a first axis for the times.

    At each time its error is measured against ``sizes``, or against ``floors`` where those are
    larger. Rounding alone may bring an error of ``noise``.
    """

    def __init__(self, count: int, arrays: list[Array]) -> None:
        self.stacks = [np.empty((count, *array.shape)) for array in arrays]
        self.sizes, self.floors, self.noise = np.zeros((3, count))

    def worst(self, errors: Array) -> float:
        """The largest of these errors, relative to what it is measured against."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.where(errors, errors / np.maximum(self.sizes, self.floors), 0).max())

    def distances(self, other: "_Series") -> Array:
        """How far it may be from the same result of another run, at each time."""
        pairs = zip(self.stacks, other.stacks, strict=True)
        return self.noise + np.hypot.reduce([list(map(norm, a - b)) for a, b in pairs])


class _History:
    """The results at one accuracy: ``series`` holds u, the flux and each flow by its side.

    ``bound`` is on the relative error of u. It is an estimate unless the problem ``is_provable``.
    """

    def __init__(
        self,
        problem: Transient,
        outputs: Collection[str],
        tol: float,
        accuracy: float,
        report: Callable[[float], None],
    ) -> None:
        self._problem, self._outputs, self._tol = problem, outputs, tol
        self.series: dict[str, _Series] = {}
        u, count, spells = problem.start, len(problem.times), problem.spells()
        errors, inherited, travelled = np.zeros(count), 0.0, 0.0
        for spell in spells:
            # u's variation or its change is always at least half of its variation at the start.
            enough = max(accuracy * problem.variation(u) / len(spells), EPSILON * norm(u)) / 10
            found = problem.changes(u, spell, accuracy, enough, lambda done: report(done / count))
            for index, (change, error) in zip(spell, found, strict=True):
                now = u + change
                rounding = EPSILON * norm(now) * (change.any() or problem.source(index).any())
                errors[index] = inherited + error + rounding
                size = max(problem.variation(now), norm(now - problem.start))
                floor = (4 * rounding + 100 * LEAST_ACCURACY * travelled) / tol
                self._keep("u", index, [now], size, floor, rounding)
                if outputs:
                    self._derive(index, u, change)
            u, inherited, travelled = now, errors[index], travelled + norm(change)
        self.bound = self.series["u"].worst(errors)

    def _keep(self, name: str, index: int, arrays: list[Array], *measures: float) -> None:
        if index == 0:
            self.series[name] = _Series(len(self._problem.times), arrays)
        series = self.series[name]
        series.sizes[index], series.floors[index], series.noise[index] = measures
        for stack, array in zip(series.stacks, arrays, strict=True):
            stack[index] = array

    def _derive(self, index: int, u: Array, change: Array) -> None:
        """The change is kept apart from u, since a datum would round its smallest falls away."""
        problem, balance = self._problem, self._problem.balance
        flux = list(map(np.add, balance.flux(u), balance.flux(change, True)))
        noise = balance.flux(problem.checkers * np.abs(change) * LEAST_ACCURACY, True)
        stored = problem.storage * np.abs(u + change - problem.start)
        faint = _FAINT * stored / (problem.times[index] or 1.0)
        if "flux" in self._outputs:
            size, least = (math.hypot(*map(norm, arrays)) for arrays in (flux, noise))
            floor = balance.volumes.min() ** (1 / u.ndim) * norm(faint) + 2 * least / self._tol
            self._keep("flux", index, flux, size, floor, least)
        if "flows" in self._outputs:
            inflows, noises = balance.inflows(flux), balance.inflows(noise)
            sources = balance.volumes * problem.source(index) * (problem.storage > 0)
            size = sum(np.abs(flow).sum() for flow in (sources, *inflows.values()))
            for side, flow in inflows.items():
                least = np.abs(noises[side]).sum()
                floor = np.sum(balance.volumes * faint) + 2 * least / self._tol
                self._keep(side, index, [flow.sum()], size, floor, least)

    def distance(self, other: "_History") -> tuple[float, list[str]]:
        """The largest relative difference from other results, and which of them it drowns."""
        worst, faded = 0.0, []
        for name, series in self.series.items():
            misses, allowed = series.distances(other.series[name]), self._tol * series.sizes
            worst = max(worst, series.worst(misses))
            if name not in ("u", "flux"):
                allowed = np.clip(np.abs(series.stacks[0]) / 2, 1e-15 * series.sizes, allowed)
            if name != "u" and (misses > allowed).any():
                faded.append("the flux" if name == "flux" else f"the flow {name}")
        return worst, faded


def history(
    problem: Transient, outputs: Collection[str], tol: float, report: Callable[[float], None]
) -> dict[str, Any]:
    """The fields of the result, but for the model's name.

    Where u alone is wanted, its bound usually settles the matter. Otherwise the error is
    estimated by the difference from the run before, which was at least 30 times less accurate.
    """
    has_proof = problem.is_provable and not outputs
    accuracy = tol / len(problem.spells()) ** 0.5 if has_proof else tol / 10
    before, faded, done, share = None, list[str](), 0.0, 0.95 if has_proof else 0.4
    while True:
        now = _History(problem, outputs, tol, accuracy, lambda x: report(done + share * x))  # noqa: B023
        error, is_bound = now.bound, now.bound <= tol * has_proof
        if not is_bound:
            error, faded = now.distance(before) if before else (math.inf, [])
        if error <= tol:
            break
        if before and accuracy < LEAST_ACCURACY:
            raise ToleranceNotMet(
                f"tol = {tol:g} cannot be met at every time in float64. The best estimate was "
                f"{error:.2g}. Raise tol, or ask for fewer outputs.",
                "tol",
            )
        if before is None:
            need_memory(2 * sum(x.nbytes for series in now.series.values() for x in series.stacks))
        missed = error if before else now.bound * has_proof
        accuracy = min(accuracy, now.bound) / max(30, min(3 * missed / tol, 1e4))
        before, done, share = now, done + share, (1 - done - share) * 0.9
    report(1.0)
    u, flux = now.series.pop("u"), now.series.pop("flux", None)
    flows = {side: series.stacks[0].tolist() for side, series in now.series.items()}
    is_hidden = bool((u.floors > u.sizes).any())
    return {
        "u": u.stacks[0],
        "times": problem.times.tolist(),
        "flows": flows if "flows" in outputs else None,
        "flux": flux and flux.stacks,
        "method": "classical" if problem.methods <= {"classical"} else "refined",
        "error_estimate": error,
        "proved": is_bound and problem.proved and not is_hidden,
        "iterations": problem.iterations,
        "warnings": [_HIDDEN] * is_hidden + [_FADED.format(", ".join(faded))] * bool(faded),
    }
