"""The choice of route for an elliptic problem, and the promise: the first answer within ``tol``."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._checks import check_deadline
from .._support.arrays import Array
from ..solvers.elliptic import BorrowedBound, Estimate, Solver, Tuning, Watch
from .elliptic_judges import Judge

_FORMULA = Tuning()


@dataclass(frozen=True)
class Means:
    """What a solve may use beside the solver.

    Attributes
    ----------
    guess
        One pass of a wavelet network, if it is worth checking.
    tuning
        The graph network's, or None for the formula.
    share
        Whether one source may use more than one core.
    borrowed
        A bound that is tried on the guess before the graph's own.
    """

    guess: Callable[[Array], Array | None] | None = None
    tuning: Tuning | None = None
    share: bool = True
    borrowed: BorrowedBound | None = None


@dataclass(frozen=True)
class Outcome:
    """An answer, what made it, and what the judge said of it."""

    estimate: Estimate
    method: str
    error: float


def _routes(
    solver: Solver, b: Array, u: Array, means: Means, watch: Watch
) -> Iterator[tuple[str, Estimate]]:
    """Every route in turn, the quickest first. Each carries on from the u that the last left."""
    tuning, iterated = means.tuning or _FORMULA, "refined" if means.tuning else "classical"
    guess = means.guess and means.guess(b)
    if guess is not None:
        u[:] = guess
    if solver.is_small:
        if guess is not None:
            yield from (("learned", x) for x in solver.check(b, u, watch))
        yield from (("classical", x) for x in solver.eliminate(b, u, watch))
        return
    has_guess = guess is not None
    for x in solver.iterate(b, u, tuning, watch, means.share, None, has_guess, means.borrowed):
        yield ("refined" if x.steps else "learned") if has_guess else iterated, x
    # Rounding has stopped the iteration short, so try again with more digits.
    for precision in dict.fromkeys([solver.precision, np.dtype(np.float64)]):
        yield from ((iterated, x) for x in solver.polish(b, u, tuning, watch, precision))
    if solver.can_eliminate:
        yield from (("classical", x) for x in solver.eliminate(b, u, watch))


def first_within(
    solver: Solver,
    b: Array,
    u: Array,
    means: Means,
    judge: Judge,
    goal: float,
    deadline: float | None,
    report: Callable[[float], None],
) -> Outcome | None:
    """The first answer that the judge puts within ``goal``. Failing that, the last that rounding
    allows, or None if no route came to an end.
    """

    def watch(rough: Estimate) -> bool:
        check_deadline(deadline)
        error = judge(rough)
        if goal < error < 1:
            report(math.log(error) / math.log(goal) if goal else 0.5)
        return error <= goal

    check_deadline(deadline)
    if not b.any():
        u[:] = 0.0
        nothing = Estimate(u, 0.0, 0.0, 0.0, True, 0)
        return Outcome(nothing, "classical", judge(nothing))
    best = None
    with np.errstate(all="ignore"):
        for method, estimate in _routes(solver, b, u, means, watch):
            error = judge(estimate)
            if error <= goal or (not estimate.proved and estimate.error <= 1e-14 * estimate.size):
                return Outcome(estimate, method, error)
            if not estimate.proved and (best is None or error < best.error):
                best = Outcome(replace(estimate, u=estimate.u.copy()), method, error)
    return best
