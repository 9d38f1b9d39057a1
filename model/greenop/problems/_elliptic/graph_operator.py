"""The graph form as an operator: a fixed polynomial in the multigrid cycle."""

from typing import Any

import numpy as np

from ..._support.arrays import Array, LinearMap
from ..._support.threads import on_all
from ...solvers.elliptic import Polynomial, Solver, Tuning
from .._learned import LearnedOperator
from .conduction import Conduction
from .load import Given, Load


class GraphOperator(LearnedOperator):
    """It covers every elliptic problem. ``aim`` sets the degree, as for `Polynomial`."""

    def __init__(
        self, conduction: Conduction, solver: Solver, tuning: Tuning, aim: float | None = None
    ) -> None:
        self.aim, self._conduction = aim, conduction
        self._polynomial = Polynomial(solver, tuning, aim)
        self._given = Given(conduction, conduction.statement)

    @property
    def nbytes(self) -> int:
        return self._polynomial.nbytes

    def encode(self) -> LinearMap:
        return lambda stack: np.stack([self._polynomial(b.ravel()) for b in stack])

    def apply(self, f: Array) -> Array:
        out = np.empty((len(f), f[0].size))

        def solve(k: int) -> None:
            load = Load(self._given, f[k])
            load.answer(self._polynomial(load.b), out[k])

        on_all(solve, range(len(f)))
        return out.reshape(f.shape)

    def describe(self) -> tuple[int, dict[str, Any], dict[str, Array]]:
        conduction, (form, arrays) = self._conduction, self._polynomial.describe()
        if conduction.volumes is not None:
            arrays["volumes"] = conduction.volumes
        if conduction.parts.floating_count:
            arrays["floating"] = conduction.parts.floating_labels()
        return 2, form | {"kind": "graph", "gain": conduction.gain}, arrays
