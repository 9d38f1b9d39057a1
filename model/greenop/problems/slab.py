"""Radiative transfer in a slab, which may be lit on its faces."""

from typing import Any

import numpy as np

from .._errors import InvalidValue
from .._support.arrays import Array, Shape, first_index
from ..solvers.transport import Kernel
from ._fields import fourier_interpolate
from ._sides import side_name
from ._statement import Statement
from ._transport.light import Light
from ._transport.problem import Transport
from ._transport.slab_kernel import SlabKernel

_THINNEST, _THICKEST = 1e-150, 1e100
_FAINTEST, _LEAST_COSINE = 1e-100, 1e-30


class Slab(Transport):
    """``u = K (eta u + f)`` in a slab, plus the light from outside that has not scattered."""

    equation = "u = K_eta (eta u + f), K = E1(τ) / 2"
    limit = "slab_cells"
    keys = ("extent", "widths", "boundary", "absorption")
    side_forms = (("value",), ("beam", "cosine"))
    outputs = ("flows",)

    def kernel(self, depth: Array) -> Kernel:
        return SlabKernel(depth)

    def light(self, kernel: Kernel, statement: Statement) -> Light:
        assert isinstance(kernel, SlabKernel)
        return Light(kernel, statement.sides[0])

    def state(self, shape: Shape, **keys: Any) -> Statement:
        statement = super().state(shape, **keys)
        for end, side in enumerate(statement.sides[0]):
            parts = (side.kind, side.amount, _FAINTEST), ("cosine", side.cosine, _LEAST_COSINE)
            for name, value, least in parts:
                if value is not None and 0 < value < least:
                    raise InvalidValue(
                        f'boundary["{side_name(0, end)}"].{name} is {value:g}, which is too small '
                        f"for float64 to solve with. Give {least:g} or more.",
                        "boundary",
                    )
        return statement

    def solve(self, eta: Array, f: Array, **options: Any) -> Array:
        """u by the classical solver, with any light that ``boundary`` lets in."""
        eta = np.asarray(eta, dtype=np.float64)
        statement = self.state(eta.shape, **{k: v for k, v in options.items() if k != "tol"})
        kernel = self.stated_system(statement.grid.h * eta, statement).equation.kernel
        light = self.light(kernel, statement).unscattered
        return super().solve(eta, f + eta * light, **options) + light

    def draw_paper_source(self, rng: np.random.Generator, shape: Shape) -> Array:
        return fourier_interpolate(rng.random(40), shape)

    def check_depth(self, depth: Array, name: str) -> None:
        for bad, size, cure in (
            ((depth > 0) & (depth < _THINNEST), f"under {_THINNEST:g}", "Set it to 0."),
            (depth > _THICKEST, f"over {_THICKEST:g}", f"Check the units of {name} and extent."),
        ):
            if bad.any():
                raise InvalidValue(
                    f"The cell at {name}{first_index(bad)} is {size} mean free paths across, "
                    f"which float64 cannot resolve. {cure}",
                    name,
                )

    def source_cells(self, eta: Array) -> Array:
        return eta > 0


PROBLEMS = [Slab("rte-1d", (300,))]
