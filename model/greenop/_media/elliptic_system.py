"""`Problem.system` and `Problem.solve` for the elliptic problems, on top of their medium."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._errors import ToleranceNotMet
from .._support.arrays import Array, per_field
from ..problems import Grid, Iterate, Statement, System
from ..problems._elliptic.faces import Faces
from ..problems._elliptic.load import Given, Load
from ..problems._elliptic.problem import Elliptic
from .base import Request
from .elliptic import EllipticMedium
from .elliptic_networks import Networks


def solve_classically(
    problem: Elliptic, eta: Array, statement: Statement, f: Array, tol: float
) -> Array:
    """u for a field or a stack, with no network."""
    medium = EllipticMedium(problem, eta, statement.linear(), Networks())
    request = Request(statement, "classical", tol)
    return medium.solve(f.reshape(-1, *eta.shape), request).u.reshape(f.shape)


class EllipticSystem(System):
    """The discrete equation for an eta in cell units."""

    def __init__(self, problem: Elliptic, eta: Array, grid: Grid) -> None:
        super().__init__(eta, grid)
        in_cells = replace(grid, extent=tuple(length / grid.h for length in grid.extent))
        self._conducts, self._statement = problem.eta_conducts, Statement.on(in_cells)
        self._medium = EllipticMedium(
            problem, np.ascontiguousarray(eta, np.float64), self._statement, Networks()
        )

    @property
    def nbytes(self) -> int:
        return self._medium.nbytes

    def _loads(self, f: Array) -> list[Load]:
        given = Given(self._medium.conduction, self._statement)
        return [Load(given, field) for field in f]

    def admissible(self, f: Array) -> Array:
        loads = self._loads(f)
        balanced = np.stack([load.b for load in loads]).reshape(f.shape)
        return np.asarray(balanced * per_field(np.array([load.unit for load in loads]), f))

    def warnings(self, f: Array) -> list[str]:
        return max(self._loads(f), key=lambda load: load.removed).warnings()

    def classical(self, f: Array) -> Iterator[Iterate]:
        for tol in (1e-9, 1e-12, 1e-14):
            try:
                answer = self._medium.solve(f, Request(self._statement, "classical", tol))
            except ToleranceNotMet:
                return
            error = np.full(len(f), answer.error)
            yield Iterate(answer.u, error, "classical", answer.iterations, proved=answer.proved)

    def sensitivity(self, f: Array, u: Array, adjoint: Array) -> Array:
        if not self._conducts:
            return np.asarray(-np.einsum("m...,m...->...", u, adjoint))
        conduction, total = self._medium.conduction, np.zeros(self.eta.shape)
        for faces in (Faces(conduction, axis) for axis in conduction.axes):
            for fields in zip(u, adjoint, strict=True):
                ours, theirs = (faces.flows(field, lambda end: 0.0) for field in fields)
                total -= faces.resistances() * faces.on_cells(ours * theirs)
        return np.asarray(
            np.divide(total, conduction.scale * self.eta, out=total, where=self.eta > 0)
        )
