"""The Schrödinger form, ``-Δu + eta u = f``."""

import numpy as np

from .._errors import InvalidValue
from .._support.arrays import Array, Shape
from ._elliptic.conduction import Conduction
from ._elliptic.problem import Elliptic
from ._fields import log_uniform, paper_field, wide_field
from ._grid import Grid
from ._statement import Statement


class Schrodinger(Elliptic):
    """``-Δu + eta u = f``, with eta in 1/length², not negative and not all zero."""

    equation = "-Δu + eta u = f"
    eta_conducts = False

    def units(self, eta: Array, grid: Grid) -> tuple[float, float]:
        return grid.h**2, grid.h**2

    def conduction(self, eta: Array, statement: Statement) -> Conduction:
        return Conduction(np.broadcast_to(1.0, eta.shape), eta, statement)

    def draw_eta(self, rng: np.random.Generator, family: str, shape: Shape) -> Array:
        if family == "paper":
            return 10 * paper_field(rng, shape)
        return wide_field(rng, shape) * log_uniform(rng, 1e-5, 1e-1) * max(shape) ** 2

    def check_eta(self, eta: Array, grid: Grid) -> None:
        super().check_eta(eta, grid)
        if not eta.any():
            raise InvalidValue(
                f"eta is 0 everywhere, which {self.name} does not take. For the plain "
                f"Laplacian, use divergence-{eta.ndim}d with eta = 1.",
                "eta",
            )


PROBLEMS = [
    Schrodinger("schrodinger-1d", (320,)),
    Schrodinger("schrodinger-2d", (80, 80)),
    Schrodinger("schrodinger-3d", (32, 32, 32)),
]
