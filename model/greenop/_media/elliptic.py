"""One eta of an elliptic problem: its graph, its solver and its networks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._checks import check_deadline
from .._support.arrays import Array
from .._support.lazy import lazy
from .._support.threads import on_all, spans
from ..problems import Statement
from ..problems._elliptic.conduction import Conduction
from ..problems._elliptic.faces import Faces
from ..problems._elliptic.load import Given, Load, least_balanced, mean_warnings
from ..problems._elliptic.problem import Elliptic
from ..solvers.elliptic import BorrowedBound, Estimate, Solver, norm
from . import elliptic_results as results
from .base import METHOD_ORDER, Answer, OnePass, Request
from .elliptic_judges import Judge, JudgeOfU, judge_of_adjoint, relative, within_energy
from .elliptic_networks import Networks, Passes
from .elliptic_results import Derivatives, Derived
from .elliptic_routes import Means, Outcome, first_within
from .elliptic_uniform import uniform_bound
from .equation import EquationMedium
from .promise import not_met

_MOST_TIGHTENINGS = 6
_LEVEL = "u equals the given value everywhere, to within rounding, which is all of its error."
Derive = Callable[[Sequence[Estimate]], list[Derived]]


class EllipticMedium(EquationMedium):
    """Solves on the conductance graph, with a proved bound on every result."""

    def __init__(
        self, problem: Elliptic, eta: Array, statement: Statement, networks: Networks
    ) -> None:
        super().__init__(problem, eta, statement)
        self._problem, self._networks = problem, networks

    @lazy
    def conduction(self) -> Conduction:
        """The discrete equation."""
        return self._problem.conduction(self.eta, self.statement)

    @lazy
    def solver(self) -> Solver:
        """The work that is kept for its graph."""
        return Solver(self.conduction.graph, self.conduction.parts)

    @lazy
    def passes(self) -> Passes:
        """What the networks make of this eta."""
        return Passes(
            self._networks, self._problem, self.eta, self.statement, self.scale, self.gain
        )

    @property
    def nbytes(self) -> int:
        built = [vars(self).get(name) for name in ("conduction", "solver", "passes")]
        graph = built[0].graph.nbytes if built[0] and not built[1] else 0
        return (
            2 * self.eta.nbytes + self.statement.nbytes + graph + sum(x.nbytes for x in built if x)
        )

    def learned(self) -> OnePass:
        return self.passes.learned(lambda: (self.conduction, self.solver))

    def means(self, request: Request, may_guess: bool = False) -> Means:
        """What a request's method allows."""
        if request.method == "classical":
            return Means()
        guess = self.passes.guess(request.tol) if may_guess else None
        borrowed = self._borrowed if guess and not self.solver.is_small else None
        return Means(guess, self._networks.tuning(len(self.grid.shape)), borrowed=borrowed)

    @lazy
    def _borrowed(self) -> BorrowedBound | None:
        return uniform_bound(self.solver, self.grid)

    def _solve_each(
        self,
        loads: Sequence[Load],
        judges: Sequence[Judge],
        goal: float,
        request: Request,
        earlier: Sequence[Outcome] = (),
        may_guess: bool = False,
    ) -> list[Outcome]:
        """The first source builds what all share. The cores then take one source each."""
        means, done = self.means(request, may_guess), [0.0] * len(loads)

        def solve(k: int, share: bool) -> Outcome:
            def report(part: float) -> None:
                done[k] = max(done[k], part)
                request.report(sum(done) / len(done))

            u = self.conduction.graph.vector()
            if earlier:
                u[:] = earlier[k].estimate.u
            outcome = first_within(
                self.solver,
                loads[k].b,
                u,
                replace(means, share=share),
                judges[k],
                goal,
                request.deadline,
                report,
            )
            if outcome is None:
                raise not_met(request.tol, math.inf)
            report(1.0)
            steps = outcome.estimate.steps + (earlier[k].estimate.steps if earlier else 0)
            return replace(outcome, estimate=replace(outcome.estimate, steps=steps))

        first, rest = solve(0, True), spans(len(loads) - 1)
        pieces = on_all(lambda span: [solve(k + 1, len(rest) == 1) for k in span], rest)
        return [first, *(outcome for piece in pieces for outcome in piece)]

    def _solve_within(
        self, loads: Sequence[Load], judges: Sequence[Judge], derive: Derive, request: Request
    ) -> tuple[Answer, list[Estimate], list[Derived]]:
        """Answers and what is derived from them, all within ``tol``. The caller fills in the
        results.
        """
        if request.method == "learned":
            check_deadline(request.deadline)
            vectors = [self.passes.on_graph(self.learned(), load.b) for load in loads]
            answers = [Estimate(v, norm(v), 0.0, 0.0, False, 0) for v in vectors]
            return Answer(np.empty(0), "learned"), answers, derive(answers)
        goal = request.tol / (1 + request.tol)
        warnings: list[str] = []
        # Derived results need more digits of u than one pass has. Asking early saves a restart.
        is_plain = not request.outputs and all(isinstance(x, JudgeOfU) for x in judges)
        outcomes = self._solve_each(
            loads, judges, goal if is_plain else goal / 4, request, may_guess=is_plain
        )
        derived = derive([outcome.estimate for outcome in outcomes])
        proved = all(outcome.estimate.proved for outcome in outcomes)
        for _ in range(_MOST_TIGHTENINGS):
            worst = max((relative(x.miss, x.size) for x in derived), default=0.0)
            if worst <= goal or not proved:
                break
            cut = max(goal / worst / 3, 1e-5)
            tighter = [
                within_energy(judge, cut * x.estimate.energy, goal)
                for judge, x in zip(judges, outcomes, strict=True)
            ]
            outcomes = self._solve_each(loads, tighter, goal, request, outcomes)
            derived = derive([outcome.estimate for outcome in outcomes])
            proved = all(outcome.estimate.proved for outcome in outcomes)
        if any(not relative(x.miss, x.size) <= goal for x in derived):
            derived, warnings = self._at_rounding(loads, outcomes, derive, derived, goal, request)
            proved = False
        answers = [outcome.estimate for outcome in outcomes]
        errors = [judge(x) for judge, x in zip(judges, answers, strict=True)] + [
            relative(x.miss, x.size) for x in derived
        ]
        if any(
            isinstance(judge, JudgeOfU) and judge.is_level(x)
            for judge, x in zip(judges, answers, strict=True)
        ):
            proved, warnings = False, [*warnings, _LEVEL]
        if not max(errors) <= goal:
            raise not_met(request.tol, max(errors))
        used = [x.method for x in outcomes if x.estimate.size] or ["classical"]
        method, steps = max(used, key=METHOD_ORDER.index), max(x.steps for x in answers)
        return (
            Answer(np.empty(0), method, max(errors) / (1 - max(errors)), proved, steps, warnings),
            answers,
            derived,
        )

    def _at_rounding(
        self,
        loads: Sequence[Load],
        outcomes: Sequence[Outcome],
        derive: Derive,
        derived: list[Derived],
        goal: float,
        request: Request,
    ) -> tuple[list[Derived], list[str]]:
        """Estimate errors that no bound can reach, by how far the results move when the answers
        are shaken by their own rounding.
        """
        check_deadline(request.deadline)
        rng, shaken = np.random.default_rng(0), []
        for outcome in outcomes:
            x = outcome.estimate
            shaken.append(
                replace(x, u=x.u * (1 + relative(x.error, x.size) * rng.standard_normal(len(x.u))))
            )
        settled, warnings = [], []
        for result, moved in zip(derived, derive(shaken), strict=True):
            miss = min(result.miss, result.distance(moved))
            if result.size <= miss and all(
                x.estimate.error <= 1e-14 * x.estimate.size for x in outcomes
            ):
                result, miss = replace(result, arrays=[0 * array for array in result.arrays]), 0.0
                warnings.append(f"{result.name} is zero to within rounding, and is given as 0.")
            settled.append(replace(result, miss=miss))
        return settled, warnings

    def _loads(self, f: Array, statement: Statement, uniform: bool = False) -> list[Load]:
        given = Given(self.conduction, statement)
        return [Load(given, field, uniform) for field in f]

    def _judges(self, loads: Sequence[Load]) -> list[Judge]:
        offsets = loads[0].given.offsets()
        return [JudgeOfU(load, offsets) for load in loads]

    def _faces(self) -> list[Faces]:
        return [Faces(self.conduction, axis) for axis in self.conduction.axes]

    @staticmethod
    def _outputs(
        loads: Sequence[Load], answers: Sequence[Estimate], faces: Sequence[Faces], request: Request
    ) -> list[Derived]:
        pairs = list(zip(loads, answers, strict=False))
        flows = [results.flows(*pair) for pair in pairs if "flows" in request.outputs]
        return flows + [
            results.flux(load, faces, x) for load, x in pairs if "flux" in request.outputs
        ]

    def _fill(
        self,
        answer: Answer,
        loads: Sequence[Load],
        answers: Sequence[Estimate],
        derived: Sequence[Derived],
    ) -> None:
        """Put u, the flows and the flux into an answer, in the caller's units."""
        h, axes = self.grid.h, len(self.grid.shape)
        flows, flux = ([x for x in derived if x.name == name] for name in ("flows", "flux"))
        if flows:
            totals = np.array(
                [x.arrays[0] * (load.unit * h**axes) for x, load in zip(flows, loads, strict=True)]
            )
            answer.flows = dict(zip(loads[0].inflows(answers[0].u), totals.T, strict=True))
        for x, load in zip(flux, loads, strict=False):
            for array in x.arrays:
                array *= load.unit * h
        if flux:
            by_axis = zip(*(x.arrays for x in flux), strict=True)
            answer.flux = [np.stack(x) if len(x) > 1 else x[0][None] for x in by_axis]
        answer.u = self._stack(loads, answers)
        answer.warnings = max(loads, key=lambda load: load.removed).warnings() + list(
            dict.fromkeys(answer.warnings)
        )

    def _stack(self, loads: Sequence[Load], answers: Sequence[Estimate]) -> Array:
        u = answers[0].u[None] if len(loads) == 1 else np.empty((len(loads), self.grid.size))
        for load, x, out in zip(loads, answers, u, strict=False):
            load.answer(x.u, out)
        return u.reshape(-1, *self.grid.shape)

    def solve(self, f: Array, request: Request) -> Answer:
        if (
            request.method == "learned"
            and not request.outputs
            and request.statement == self.statement
        ):
            check_deadline(request.deadline)
            return Answer(self.learned()(f), "learned", warnings=self._removal_warnings(f, request))
        loads = self._loads(f, request.statement, request.uniform)
        faces = self._faces() if "flux" in request.outputs else []
        answer, answers, derived = self._solve_within(
            loads, self._judges(loads), lambda xs: self._outputs(loads, xs, faces, request), request
        )
        self._fill(answer, loads, answers, derived)
        return answer

    def _removal_warnings(self, f: Array, request: Request) -> list[str]:
        """Those of the source whose mean is largest, with no graph if a network needs none."""
        if self.passes.wavelets_cover:
            floats = self._problem.eta_conducts and "dirichlet" not in self.grid.boundary
            return mean_warnings(f) if floats else []
        if self.conduction.parts.all_float and len(f) > 1:
            f = least_balanced(f)[0][None]
        return max(
            self._loads(f, self.statement, request.uniform), key=lambda x: x.removed
        ).warnings()

    def gradient(self, f: Array, weights: Array, request: Request) -> Answer:
        conduction, conducts = self.conduction, self._problem.eta_conducts
        volumes = (
            None if conduction.volumes is None else conduction.volumes.reshape(self.grid.shape)
        )
        loads = self._loads(f, request.statement, request.uniform)
        adjoints = self._loads(weights if volumes is None else weights / volumes, self.statement)
        derivatives = Derivatives(conduction, loads, adjoints)
        faces = self._faces() if conducts or "flux" in request.outputs else []

        def derive(xs: Sequence[Estimate]) -> list[Derived]:
            derived = self._outputs(loads, xs, faces, request)
            if conducts:
                derived.append(derivatives.by_conductivity(self.scale * self.eta, faces, xs))
            if conduction.reaction is not None:
                derived.append(
                    derivatives.by_reaction("reaction_gradient" if conducts else "eta_gradient", xs)
                )
            return derived

        judges = self._judges(loads) + [judge_of_adjoint(conduction.volumes)] * len(adjoints)
        answer, answers, derived = self._solve_within(loads + adjoints, judges, derive, request)
        for x in (x for x in derived if x.name.endswith("gradient")):
            factor = self.scale if conducts and x.name == "eta_gradient" else conduction.gain
            answer.gradients[x.name] = derivatives.restored(x, factor)
        by_f = self._stack(adjoints, answers[len(loads) :])
        answer.gradients["f_gradient"] = by_f if volumes is None else by_f * volumes
        self._fill(answer, loads, answers, derived)
        return answer
