"""What the Schrödinger and divergence forms share."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ..._support.arrays import Array, Shape
from .._base import Problem, System
from .._grid import Boundary, Extent, Grid
from .._statement import Statement
from .conduction import Conduction


class Elliptic(Problem):
    """A case of ``-∇·(k ∇u) + reaction u = f``."""

    boundaries = ("periodic", "dirichlet", "neumann")
    keys: tuple[str, ...] = ("extent", "widths", "boundary", "fixed")
    side_forms = (("value", "transfer", "where"), ("flux", "where"))
    outputs = ("flows", "flux")
    limit = "elliptic_cells"
    families = ("paper", "wide")
    eta_conducts: bool
    """Whether eta is the conductivity. Otherwise it is the reaction."""

    @abstractmethod
    def conduction(self, eta: Array, statement: Statement) -> Conduction:
        """The discrete equation for an eta in the caller's units."""

    def draw_paper_source(self, rng: np.random.Generator, shape: Shape) -> Array:
        return rng.standard_normal(shape)

    def workspace(self, cells: int) -> int:
        return 150 * cells + (4 << 20)

    def system(self, eta: Array, grid: Grid) -> System:
        from ..._media.elliptic_system import EllipticSystem

        return EllipticSystem(self, eta, grid)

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
        from ..._media.elliptic_system import solve_classically

        eta = np.ascontiguousarray(eta, np.float64)
        statement = self.state(eta.shape, extent=extent, boundary=boundary, **keys)
        return solve_classically(self, eta, statement, np.asarray(f, np.float64), tol)
