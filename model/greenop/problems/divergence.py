"""The divergence form, ``-∇·(eta ∇u) = f``."""

import math

import numpy as np

from .._support.arrays import Array, Shape, positive_range
from ._elliptic.conduction import Conduction
from ._elliptic.problem import Elliptic
from ._fields import paper_field, wide_field
from ._grid import Grid
from ._statement import Statement


class Divergence(Elliptic):
    """``-∇·(eta ∇u) = f``, with harmonic means on the faces. Nothing flows where eta is 0."""

    equation = "-∇·(eta ∇u) = f"
    keys = (*Elliptic.keys, "anisotropy", "reaction")
    eta_conducts = True

    def units(self, eta: Array, grid: Grid) -> tuple[float, float]:
        least, most, _ = positive_range(eta)
        middle = math.sqrt(least) * math.sqrt(most) if most else 1.0
        return 1 / middle, grid.h**2 / middle

    def conduction(self, eta: Array, statement: Statement) -> Conduction:
        return Conduction(eta, statement.reaction, statement)

    def draw_eta(self, rng: np.random.Generator, family: str, shape: Shape) -> Array:
        return paper_field(rng, shape) / 5 + 0.5 if family == "paper" else wide_field(rng, shape)


PROBLEMS = [
    Divergence("divergence-1d", (320,)),
    Divergence("divergence-2d", (80, 80)),
    Divergence("divergence-3d", (32, 32, 32)),
]
