"""The promise: take the routes in turn, and stop at the first answer that is within ``tol``."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from greenop_client import Gradient, Solution

from .._checks import DEFAULT_TOL, check_deadline
from .._errors import ToleranceNotMet
from .._support.arrays import Array
from ._statement import Statement

Result = TypeVar("Result")
METHOD_ORDER = ("learned", "refined", "classical")
"""A stack is reported as the last of these that any of its sources needed."""
_UNCHECKED = "method learned is one unchecked pass, so tol was not enforced. Use method auto."


@dataclass(frozen=True)
class Request:
    """How one call wants its answer.

    Attributes
    ----------
    statement
        The problem with its given values. A medium holds only their linear part.
    asked_tol
        The caller's ``tol``, or None for the default.
    deadline
        A `time.monotonic` value, at which the work stops between two iterations.
    report
        Is told now and then how much of the work is done, from 0 to 1.
    is_uniform, is_stack
        Whether the caller gave f as one number, or as a stack of fields.
    is_inner
        Whether greenop itself is the caller, and keeps count of the errors of its steps.
    start
        A guess at u for each source.
    """

    statement: Statement
    method: str = "auto"
    asked_tol: float | None = None
    model: str = ""
    outputs: frozenset[str] = frozenset()
    deadline: float | None = None
    report: Callable[[float], None] = lambda done: None
    is_uniform: bool = False
    is_stack: bool = True
    start: Array | None = None
    is_inner: bool = False

    @property
    def tol(self) -> float:
        """The largest error that the answer may have."""
        return self.asked_tol or DEFAULT_TOL

    def part(self, index: int, count: int) -> "Request":
        """The request for one of ``count`` solves, which reports its share of the progress."""
        return replace(self, report=lambda done: self.report((index + done) / count))


class Work(ABC, Generic[Result]):
    """One call's answer while it improves. Each family of equations has its own routes.

    ``method``, ``proved``, ``iterations`` and ``warnings`` describe the latest answer.
    """

    def __init__(self, request: Request) -> None:
        self.request = request
        self.method, self.proved, self.iterations = "learned", False, 0
        self.warnings: list[str] = []

    @abstractmethod
    def one_pass(self) -> None:
        """Take the network's answer, unchecked."""

    @abstractmethod
    def routes(self) -> Generator[float, None, None]:
        """Improve the answer by each route in turn, and yield its relative error each time."""

    @abstractmethod
    def result(self, error: float | None) -> Result:
        """The latest answer, in the caller's units."""

    def obstacle(self) -> str:
        """Why no route met ``tol``, and what to do about it."""
        return (
            "the problem is too ill-conditioned for float64. Raise tol, or reduce the contrast of "
            "eta or the aspect of the cells"
        )

    def finish(self) -> Result:
        """The first answer that is within ``tol``, or an error that says why there is none."""
        request, best = self.request, math.inf
        check_deadline(request.deadline)
        if request.method == "learned":
            self.one_pass()
            self.warnings += [_UNCHECKED] * (request.asked_tol is not None)
            return self.result(None)
        with np.errstate(all="ignore"), closing(self.routes()) as routes:
            for error in routes:
                best = min(best, float(error))
                if error <= request.tol:
                    break
                check_deadline(request.deadline)
        if best <= request.tol:
            request.report(1.0)
            return self.result(best)
        reached = f" The best estimate was {best:.2g}." * (best < 1)
        message = f"tol = {request.tol:g} cannot be met: {self.obstacle()}.{reached}"
        raise ToleranceNotMet(message, "tol")

    def summary(self, error: float | None) -> dict[str, Any]:
        """The fields that every result has."""
        return {
            "model": self.request.model,
            "method": self.method,
            "error_estimate": error,
            "proved": self.proved,
            "iterations": self.iterations,
            "warnings": list(dict.fromkeys(self.warnings)),
        }

    def solution(
        self,
        error: float | None,
        u: Array,
        flows: dict[str, Array] | None = None,
        flux: list[Array] | None = None,
        **gradients: Array,
    ) -> Solution:
        """A result from stacks, which lose their first axis if the caller's f had none."""
        pick = slice(None) if self.request.is_stack else 0
        fields = self.summary(error) | {
            "u": u[pick],
            "flows": flows and {side: flow[pick].tolist() for side, flow in flows.items()},
            "flux": flux and [faces[pick] for faces in flux],
        }
        if not gradients:
            return Solution(**fields)
        return Gradient(**fields | gradients | {"f_gradient": gradients["f_gradient"][pick]})
