"""The elliptic equations as public problems: `Problem.solve` and `Problem.system`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import ToleranceNotMet
from ..._support.arrays import Array, per_field
from .._base import Iterate, System
from .._grid import Boundary, Extent, Grid
from .._learned import Networks
from .._statement import Statement
from .._work import Request
from .equation import EllipticEquation
from .faces import Faces
from .load import Given, Load
from .medium import EllipticMedium


class Elliptic(EllipticEquation):
    """An elliptic equation, solved on a medium that has no networks."""

    def system(self, eta: Array, grid: Grid) -> System:
        return _System(self, eta, grid)

    def solve(
        self,
        eta: Array,
        f: Array,
        *,
        extent: Extent = None,
        boundary: Boundary = None,
        tol: float = 1e-9,
        **keys: Any,
    ) -> Array:
        eta, f = np.ascontiguousarray(eta, np.float64), np.asarray(f, np.float64)
        statement = self.state(eta.shape, extent=extent, boundary=boundary, **keys)
        medium = EllipticMedium(self, eta, statement.linear(), Networks())
        work = medium.work(f.reshape(-1, *eta.shape), Request(statement, "classical", tol))
        return work.finish().u.reshape(f.shape)


class _System(System):
    """The discrete equation for an eta in cell units."""

    def __init__(self, problem: Elliptic, eta: Array, grid: Grid) -> None:
        super().__init__(eta, grid)
        in_cells = replace(grid, extent=tuple(length / grid.h for length in grid.extent))
        self._conducts, self._statement = problem.eta_conducts, Statement.on(in_cells)
        field = np.ascontiguousarray(eta, np.float64)
        self._medium = EllipticMedium(problem, field, self._statement, Networks())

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
                answer = self._medium.work(f, Request(self._statement, "classical", tol)).finish()
            except ToleranceNotMet:
                return
            error = np.full(len(f), answer.error_estimate)
            yield Iterate(answer.u, error, "classical", answer.iterations, proved=answer.proved)

    def sensitivity(self, f: Array, u: Array, adjoint: Array) -> Array:
        if not self._conducts:
            return np.asarray(-np.einsum("m...,m...->...", u, adjoint))
        conduction, total = self._medium.conduction, np.zeros(self.eta.shape)
        for faces in (Faces(conduction, axis) for axis in conduction.axes):
            for pair in zip(u, adjoint, strict=True):
                flows = (faces.flows(faces.falls(field, lambda end: 0.0)) for field in pair)
                total -= faces.cell_products(*flows)
        k = conduction.scale * self.eta
        return np.asarray(np.divide(total, k, out=total, where=k > 0))
