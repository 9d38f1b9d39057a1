"""Radiative transfer in the plane, with the kernel ``exp(-τ) / (2π r)``."""

import numpy as np

from .._errors import InvalidValue
from .._support.arrays import Array, Shape, first_index
from ..solvers.transport import Kernel
from ._grid import Boundary, Extent, Grid
from ._transport.plane_kernel import PlaneKernel
from ._transport.problem import Transport

_THICKEST = 600.0
"""Past this optical thickness, what leaks out of a cell underflows float64."""


class Plane(Transport):
    """``u = K_eta (eta u + f)`` on square cells, with vacuum outside."""

    equation = "u = K_eta (eta u + f), K = exp(-τ) / (2π r)"
    limit = "plane_cells"

    def kernel(self, depth: Array) -> Kernel:
        return PlaneKernel(depth)

    def draw_paper_source(self, rng: np.random.Generator, shape: Shape) -> Array:
        return rng.random(shape)

    def grid(self, shape: Shape, extent: Extent = None, boundary: Boundary = None) -> Grid:
        grid = super().grid(shape, extent, boundary)
        if not grid.has_square_cells:
            raise InvalidValue(
                f"{self.name} needs square cells, but extent makes them "
                f"{grid.spacing[0]:.15g} by {grid.spacing[1]:.15g}. Give lengths in the ratio "
                f"{shape[0]} to {shape[1]}, or one number for the longest side.",
                "extent",
            )
        return grid

    def check_depth(self, depth: Array, name: str) -> None:
        opaque = depth > _THICKEST
        if opaque.any():
            raise InvalidValue(
                f"The cell at {name}{first_index(opaque)} is over {_THICKEST:g} mean free paths "
                f"across, so u overflows float64. Check the units of {name} and extent.",
                name,
            )

    def depth_warnings(self, depth: Array) -> list[str]:
        if depth.max() <= 2:
            return []
        return [
            f"The thickest cell is {depth.max():.3g} mean free paths across. u solves the "
            "discrete equation, but that needs cells of about 1 or less to resemble the physics."
        ]

    def check_gradient(self, eta: Array, f: Array, weights: Array) -> None:
        singular = (eta == 0) & ((f != 0) & (weights != 0)).any(axis=0)
        if singular.any():
            raise InvalidValue(
                f"eta{first_index(singular)} is 0 where both f and weights are not, and the "
                "derivative by that cell is infinite. Give the cell a small positive eta.",
                "eta",
            )


PROBLEMS = [Plane("rte-2d", (70, 70))]
