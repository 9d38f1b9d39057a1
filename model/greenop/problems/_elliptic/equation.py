"""What the Schrödinger and divergence forms share."""

from abc import abstractmethod

import numpy as np

from ..._support.arrays import Array, Shape
from .._base import Problem
from .._statement import Statement
from .conduction import MOST_STORED, Conduction


class EllipticEquation(Problem):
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
        return 85 * cells + 32 * min(cells, MOST_STORED) + (4 << 20)
