"""An elliptic solve: its sources, what is derived from them, and the order of its routes."""

import math
from collections.abc import Callable, Generator, Iterable, Sequence

import numpy as np

from greenop_client import Solution

from ..._checks import check_deadline
from ..._errors import NotCovered
from ..._support.arrays import Array
from ..._support.threads import on_all
from ...solvers.elliptic import Solver
from .._learned import LearnedOperator
from .._work import METHOD_ORDER, Request, Work
from . import derived
from .conduction import Conduction
from .derived import Derived
from .faces import Faces
from .load import Given, Load
from .source import Adjoint, Route, Source, relative

_MOST_LOADS, _MOST_TIGHTENINGS = 5, 7
_WISHED, _DOUBTFUL = 1e-2, 0.1
"""Each flow is sought to the first share of itself, and gets a warning past the second."""
_MOST_IMBALANCE, _MOST_IMBALANCE_FOR_U = 0.02, 0.2
"""Past these, one pass gets a warning. Flows are far more sensitive than u is."""
_HIDDEN = (
    "u varies too little for float64 to give its variation to tol, so it is as good as rounding "
    "allows, and error_estimate is relative to the size of u."
)
_TOO_SMALL = "is too small beside the other flows to be told from 0, so even its sign is in doubt."
_CANCELS = (
    "is a small difference of large terms, so rounding keeps it from tol, and error_estimate is "
    "relative to those terms."
)
_NOT_FINITE = "The network has no finite answer for this eta. Solve with method auto."
_UNBALANCED = (
    "The flows of this pass do not balance, so it may be far off. Use method auto, which meets a "
    "tolerance."
)


class EllipticWork(Work[Solution]):
    """u for a stack of sources, and any flows and flux.

    ``routes`` lists the ways to solve, and ``learned`` gives the form for one unchecked pass.
    """

    def __init__(
        self,
        conduction: Conduction,
        solver: Solver,
        routes: Iterable[Route],
        learned: Callable[[], LearnedOperator],
        f: Array,
        request: Request,
    ) -> None:
        super().__init__(request)
        self._conduction, self._solver, self._routes = conduction, solver, routes
        self._learned, self._goal = learned, request.tol / (1 + request.tol)
        given = Given(conduction, request.statement)
        starts = [None] * len(f) if request.start is None else request.start
        # Derived results need more digits of u, and asking for them early saves a restart. A
        # reaction is usually one time step of many, whose errors add up.
        is_step = request.statement.reaction is not None and not request.is_inner
        aim = self._goal / (20 if is_step else 4 if request.outputs else 1)
        self.sources = [
            Source(Load(given, field, request.is_uniform), solver, aim, start)
            for field, start in zip(f, starts, strict=True)
        ]
        self._answers = list(self.sources)
        self._faces = [Faces(conduction, axis) for axis in conduction.axes]
        self._derived: list[Derived] = []
        self._zeros: list[Derived] = []
        self._is_hidden = self._has_converged = False
        self._removals = max((x.load for x in self.sources), key=lambda x: x.removed).warnings()

    def routes(self) -> Generator[float, None, None]:
        """Solve, and tighten until the derived results are within tol too. Where rounding stops
        that, rebase and solve for more digits. Where it hides the proof even so, shake the
        equations by their rounding, and estimate the error from how far the results move.
        """
        shake, has_begun = None, False
        for route in self._routes:
            for _ in range(_MOST_LOADS):
                before = self._derived if shake else None
                for source in self.sources * has_begun:
                    source.rebase(shake)
                self.proved, has_begun = shake is None, True
                for _ in range(_MOST_TIGHTENINGS):
                    on_each(self.sources, route, self.request)
                    self._derive(before)
                    if not self._tighten():
                        break
                is_rebased = self.sources[0].load.is_rebased
                self._has_converged = all(source.is_trusted for source in self.sources)
                if self.proved or self._has_converged:
                    yield self._error(is_last=False)
                if is_rebased and not self._has_converged:
                    shake = None
                    break
                shake = shake or (np.random.default_rng(0) if is_rebased else None)
            else:
                break  # Only rounding is left, which no other route can mend.
        yield self._error(is_last=True)

    def _results(self) -> list[Derived]:
        outputs, found = self.request.outputs, []
        for source in self._answers:
            found += derived.flows(source) if "flows" in outputs else []
            found += [derived.flux(source, self._faces)] if "flux" in outputs else []
        return found

    def _derive(self, before: Sequence[Derived] | None) -> None:
        self._derived = self._results()
        for result, earlier in zip(self._derived, before or (), strict=False):
            result.miss += 2 * result.distance(earlier)

    def _tighten(self) -> bool:
        """Ask more of the answers behind each result that falls short. Says if any can give it."""
        can_improve = False
        for result in self._derived:
            aim = _WISHED if result.is_wish else self._goal
            for source in result.sources if result.error > aim else ():
                cut = max(aim / result.error / 3, 1e-5)
                source.most_energy = min(source.most_energy, cut * source.energy)
                can_improve |= not source.is_stuck
        return can_improve

    def _error(self, is_last: bool) -> float:
        """The worst relative error of all results. It also sets what the reply will say."""
        used = [source.method for source in self.sources if source.method] or ["classical"]
        self.method = max(used, key=METHOD_ORDER.index)
        self.iterations = max(source.steps for source in self.sources)
        errors, hidden = zip(
            *(x.relative_error(self._goal, is_last) for x in self.sources), strict=True
        )
        worst, self.warnings, self._zeros = max(errors), [], []
        if missed := max((error for error in hidden if error), default=0):
            share = f"{missed:.2g} of" if missed < 1 else "more than"
            self.warnings.append(f"{_HIDDEN} That was an error of up to {share} its variation.")
        for result in self._derived:
            if result.is_wish:
                if result.error > _DOUBTFUL:
                    worst = worst if self.sources[0].load.is_rebased else math.inf
                    self.warnings.append(f"{result.name} {_TOO_SMALL}")
            elif result.error >= 0.5 and not self.proved and self._has_converged:
                self._zeros.append(result)
                self.warnings.append(
                    f"{result.name} is zero to within rounding, and is given as 0."
                )
            elif is_last and self._has_converged and result.error > self._goal and result.terms:
                worst = max(worst, relative(result.miss, result.terms))
                self.warnings.append(f"{result.name} {_CANCELS} That was {result.error:.2g} of it.")
            else:
                worst = max(worst, result.error)
        self._is_hidden = bool(missed)
        return worst / (1 - worst) if worst < 1 else math.inf

    def obstacle(self) -> str:
        if not self._has_converged:
            return (
                f"the iteration stalled after {self.iterations} steps, and the grid is too large "
                "for a direct solve. Reduce the contrast of eta or the aspect of the cells"
            )
        name = max(self._derived, key=lambda x: x.error * (not x.is_wish), default=None)
        part = name.name if name and name.error > self._goal else "u"
        return (
            f"rounding the equations to float64 already changes {part} by more than that. Raise "
            "tol, or reduce the contrast of eta or the aspect of the cells"
        )

    def one_pass(self) -> None:
        operator = self._learned()
        most = _MOST_IMBALANCE if self.request.outputs else _MOST_IMBALANCE_FOR_U
        for source in self.sources:
            source.accept(operator.encode())
            if not np.isfinite(source.v).all():
                raise NotCovered(_NOT_FINITE, "eta")
            if derived.imbalance(source) > most:
                self.warnings.append(_UNBALANCED)
        self._derive(None)

    def _gradients(self) -> dict[str, Array]:
        return {}

    def result(self, error: float | None) -> Solution:
        self.proved = self.proved and not self._is_hidden
        self.warnings = self._removals + self.warnings
        for array in (array for result in self._zeros for array in result.arrays):
            array[...] = 0.0
        h, axes = self._conduction.grid.h, len(self._conduction.shape)
        flows, flux = ([x for x in self._derived if x.name == name] for name in ("flows", "flux"))
        totals = [x.arrays[0] * (x.sources[0].load.unit * h**axes) for x in flows]
        first = self.sources[0]
        sides = list(first.load.inflows(first.v)) if flows else []
        for result in flux:
            for array in result.arrays:
                array *= result.sources[0].load.unit * h
        by_axis = zip(*(result.arrays for result in flux), strict=True)
        gradients = self._gradients()
        return self.solution(
            error,
            _stack(self._answers),
            dict(zip(sides, np.transpose(totals), strict=True)) if flows else None,
            [np.stack(x) if len(x) > 1 else x[0][None] for x in by_axis] or None,
            **gradients,
        )


class EllipticGradientWork(EllipticWork):
    """The same, with the derivatives of ``sum(weights * u)``, from one adjoint for each source.

    ``eta`` is the conductivity in cell units, with the factor that took it there. It is None where
    eta is the reaction.
    """

    def add_weights(self, weights: Array, eta: tuple[Array, float] | None) -> None:
        """Call this once, before the solve."""
        conduction, self._eta = self._conduction, eta
        volumes = conduction.volumes
        self._volumes = 1.0 if volumes is None else volumes.reshape(conduction.shape)
        given = Given(conduction, conduction.statement)
        self._adjoints: list[Source] = [
            Adjoint(Load(given, field / self._volumes), self._solver, self._goal)
            for field in weights
        ]
        self.sources += self._adjoints
        for source in self.sources:
            source.aim = min(source.aim, self._goal / 4)
        self._derivatives = derived.Derivatives(self._answers, self._adjoints)

    def _results(self) -> list[Derived]:
        found = super()._results()
        if self._eta is not None:
            found.append(self._derivatives.by_conductivity(self._eta[0], self._faces))
        if self._conduction.reaction is not None:
            name = "eta_gradient" if self._eta is None else "reaction_gradient"
            found.append(self._derivatives.by_reaction(name))
        return found

    def _gradients(self) -> dict[str, Array]:
        gradients = {}
        for result in (x for x in self._derived if x.name.endswith("gradient")):
            is_by_conductivity = self._eta is not None and result.name == "eta_gradient"
            factor = self._eta[1] if self._eta and is_by_conductivity else self._conduction.gain
            gradients[result.name] = self._derivatives.restored(result, factor)
        return gradients | {"f_gradient": _stack(self._adjoints) * self._volumes}


def on_each(sources: Sequence[Source], route: Route, request: Request) -> None:
    """Improve every source. The first builds what all share, and each core then takes its own."""
    done, total = [0.0] * len(sources), [0.0]

    def improve(k: int) -> None:
        def pause(error: float) -> None:
            check_deadline(request.deadline)
            part = min(math.log(error) / math.log(sources[k].aim), 1.0) if 0 < error < 1 else 0.0
            if part > done[k]:
                total[0], done[k] = total[0] + part - done[k], part
                request.report(min(total[0] / len(done), 1.0))

        check_deadline(request.deadline)
        with np.errstate(all="ignore"):
            sources[k].improve(route, pause)
        pause(sources[k].aim)

    improve(0)
    on_all(improve, range(1, len(sources)))


def _stack(sources: Sequence[Source]) -> Array:
    """u of each, in the caller's units. A single one reuses the memory of its v."""
    shape, first = sources[0].load.conduction.shape, sources[0].v
    u = first[None] if len(sources) == 1 else np.empty((len(sources), len(first)))
    for source, out in zip(sources, u, strict=True):
        source.load.answer(source.v, out)
    return u.reshape(-1, *shape)
