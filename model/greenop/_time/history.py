"""u, flows and flux at every time, computed again more tightly until they are within ``tol``."""

import math
from collections import defaultdict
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


class _Variation:
    """The norm of a field less its mean in each connected part.

    A part is cut at periodic seams and at fixed cells, which can only make this smaller.
    """

    def __init__(self, is_joined: Array) -> None:
        self._parts, self._is_joined = None, is_joined
        if not is_joined.all():
            from scipy import ndimage  # slow to import

            self._parts = ndimage.label(is_joined)[0][is_joined] - 1

    def __call__(self, u: Array) -> float:
        if self._parts is None:
            return norm(u - u.mean())
        values = u[self._is_joined]
        means = np.bincount(self._parts, values) / np.bincount(self._parts)
        return norm(values - means[self._parts])


class _History:
    """The results at one accuracy.

    Attributes
    ----------
    sizes, floors : dict
        For u, flows and flux, what the error at each time is measured against, and the least that
        it need ever be measured against.
    bound : float
        On the relative error of u. It is an estimate unless the problem ``is_provable``.
    """

    def __init__(
        self,
        problem: Transient,
        outputs: Collection[str],
        tol: float,
        accuracy: float,
        report: Callable[[float], None],
    ) -> None:
        self._problem, count, u = problem, len(problem.times), problem.start
        self.u = np.empty((count, *u.shape))
        self.flows: dict[str, Array] = {}
        self.flux: list[Array] = []
        self.sizes = {name: np.zeros(count) for name in ("u", *outputs)}
        self.floors = {name: np.zeros(count) for name in self.sizes}
        self._noise: dict[str, Array] = defaultdict(lambda: np.zeros(count))
        variation, spells = (
            _Variation(problem.balance.conducts & (problem.storage > 0)),
            problem.spells(),
        )
        errors, inherited, travelled = np.zeros(count), 0.0, 0.0
        for spell in spells:
            # u's variation or its change is always at least half of its variation at the start.
            enough = max(0.1 * accuracy * variation(u) / len(spells), EPSILON * norm(u) / 10)
            found = problem.changes(u, spell, accuracy, enough, lambda done: report(done / count))
            for index, (change, error) in zip(spell, found, strict=True):
                now = np.add(u, change, out=self.u[index])
                self._noise["u"][index] = rounding = EPSILON * norm(now) * change.any()
                errors[index] = inherited + error + rounding
                self.sizes["u"][index] = max(variation(now), norm(now - problem.start))
                self.floors["u"][index] = (4 * rounding + 100 * LEAST_ACCURACY * travelled) / tol
                if outputs:
                    self._derive(index, u, change, tol)
            u, inherited, travelled = now, errors[index], travelled + norm(change)
        self.bound = self._worst("u", errors)

    def _derive(self, index: int, u: Array, change: Array, tol: float) -> None:
        """The change is kept apart from u, since a datum would round its smallest falls away."""
        problem, balance, count = self._problem, self._problem.balance, len(self.u)
        flux = list(map(np.add, balance.flux(u), balance.flux(change, True)))
        noise = balance.flux(problem.checkers * np.abs(change) * LEAST_ACCURACY, True)
        stored = problem.storage * np.abs(self.u[index] - problem.start)
        faint = _FAINT * stored / (problem.times[index] or 1.0)
        if "flux" in self.sizes:
            self.flux = self.flux or [np.empty((count, *faces.shape)) for faces in flux]
            for stack, faces in zip(self.flux, flux, strict=True):
                stack[index] = faces
            self.sizes["flux"][index] = math.hypot(*map(norm, flux))
            width = balance.volumes.min() ** (1 / u.ndim)
            self._noise["flux"][index] = least = math.hypot(*map(norm, noise))
            self.floors["flux"][index] = width * norm(faint) + 2 * least / tol
        if "flows" in self.sizes:
            inflows, noises = balance.inflows(flux), balance.inflows(noise)
            for side, flow in inflows.items():
                self._noise[side][index] = np.abs(noises[side]).sum()
                self.flows.setdefault(side, np.empty(count))[index] = flow.sum()
            sources = balance.volumes * problem.source(index) * (problem.storage > 0)
            self.sizes["flows"][index] = sum(np.abs(x).sum() for x in (sources, *inflows.values()))
            least = max((self._noise[side][index] for side in inflows), default=0.0)
            self.floors["flows"][index] = np.sum(balance.volumes * faint) + 2 * least / tol

    def _worst(self, name: str, errors: Array) -> float:
        sizes = np.maximum(self.sizes[name], self.floors[name])
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.where(errors == 0, 0.0, errors / sizes).max())

    def distance(self, other: "_History", tol: float) -> tuple[float, list[str]]:
        """The largest relative difference from other results, and which of them it drowns."""

        def apart(ours: list[Array], theirs: list[Array]) -> Array:
            rows = [
                [norm(a - b) for a, b in zip(*pair, strict=True)]
                for pair in zip(ours, theirs, strict=True)
            ]
            return np.hypot.reduce(rows)

        worst, faded = self._worst("u", apart([self.u], [other.u]) + self._noise["u"]), []
        for side, flow in self.flows.items():
            miss, throughput = (
                np.abs(flow - other.flows[side]) + self._noise[side],
                self.sizes["flows"],
            )
            worst = max(worst, self._worst("flows", miss))
            allowed = np.clip(np.abs(flow) / 2, 1e-15 * throughput, tol * throughput)
            faded += [f"the flow {side}"] * bool((miss > allowed).any())
        if self.flux:
            miss = apart(self.flux, other.flux) + self._noise["flux"]
            worst = max(worst, self._worst("flux", miss))
            faded += ["the flux"] * bool((miss > tol * self.sizes["flux"]).any())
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
            error, faded = now.distance(before, tol) if before else (math.inf, [])
        if error <= tol:
            break
        if before and accuracy < LEAST_ACCURACY:
            raise ToleranceNotMet(
                f"tol = {tol:g} cannot be met at every time in float64. The best estimate was "
                f"{error:.2g}. Raise tol, or ask for fewer outputs.",
                "tol",
            )
        need_memory(sum(x.nbytes for x in (now.u, *now.flux)) * (before is None))
        missed = error if before else now.bound * has_proof
        accuracy = min(accuracy, now.bound) / max(30, min(3 * missed / tol, 1e4))
        before, done, share = now, done + share, (1 - done - share) * 0.9
    report(1.0)
    is_hidden = bool((now.floors["u"] > now.sizes["u"]).any())
    return {
        "u": now.u,
        "times": problem.times.tolist(),
        "flows": {k: v.tolist() for k, v in now.flows.items()} if "flows" in outputs else None,
        "flux": now.flux or None,
        "method": "classical" if problem.methods <= {"classical"} else "refined",
        "error_estimate": error,
        "proved": is_bound and problem.proved and not is_hidden,
        "iterations": problem.iterations,
        "warnings": [_HIDDEN] * is_hidden + [_FADED.format(", ".join(faded))] * bool(faded),
    }
