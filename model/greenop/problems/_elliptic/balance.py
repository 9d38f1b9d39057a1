"""The discrete elliptic equation as plain array arithmetic, for NumPy and PyTorch alike."""

import math
from typing import Any

import numpy as np

from ..._support.arrays import Array
from .._sides import side_name
from .._statement import Statement
from .conduction import layer


class Balance:
    """What each cell gains for a given u, in the caller's units.

    ``library`` is ``numpy`` or ``torch``, and eta and u are its arrays. So PyTorch can
    differentiate the equation. Where a method ``is_linear``, every given value and flux is 0.
    """

    def __init__(
        self, statement: Statement, eta_conducts: bool, eta: Any, library: Any = np
    ) -> None:
        self._statement, self._library = statement, library
        given = self._constant(0.0 if statement.reaction is None else statement.reaction)
        k, self.reaction = (eta, given) if eta_conducts else (library.ones_like(eta), eta)
        grid, fixed = statement.grid, statement.fixed
        self.held = np.broadcast_to(False if fixed is None else fixed.where, grid.shape)
        self._widths = np.meshgrid(*map(grid.widths, range(k.ndim)), indexing="ij", sparse=True)
        self.volumes = np.asarray(math.prod(self._widths))
        self.conducts = k > 0
        self._links = [self._conductances(k, axis) for axis in range(k.ndim)]

    def _constant(self, values: Any) -> Any:
        return self._library.asarray(np.array(values))

    def _on_wall(self, axis: int, end: int, values: Any) -> Any:
        """One layer that holds the values where a side's condition does, and 0 elsewhere."""
        where = self._statement.sides[axis][end].where
        is_open = ~self.held[layer(axis, -end)] & (True if where is None else where)
        return self._constant(np.expand_dims(is_open * values, axis))

    def _across(self, axis: int, field: Any, outside: list[Any]) -> tuple[Any, Any]:
        """The values before each face and after it, with two layers for what is past the walls."""
        if self._statement.sides[axis][0].kind == "periodic":
            outside = [field[layer(axis, slice(-1, None))], field[layer(axis, slice(1))]]
        padded = self._library.concatenate([outside[0], field, outside[1]], axis=axis)
        return padded[layer(axis, slice(-1))], padded[layer(axis, slice(1, None))]

    def _conductances(self, k: Any, axis: int) -> Any:
        """Of each face across an axis, for each unit of its area."""
        factors = self._statement.anisotropy
        half_widths = self._widths[axis] / (2 if factors is None else 2 * factors[axis])
        halves = self._constant(half_widths) / self._library.where(self.conducts, k, 1.0)
        films, are_open = [], []
        for end, side in enumerate(self._statement.sides[axis]):
            transfer = np.inf if side.transfer is None else side.transfer
            films.append(self._on_wall(axis, end, 1 / np.where(transfer > 0, transfer, np.inf)))
            are_open.append(self._on_wall(axis, end, (transfer > 0) & (side.kind == "value")))
        before, after = self._across(axis, self.conducts, are_open)
        return (before & after) / sum(self._across(axis, halves, films))

    def flux(self, u: Any, is_linear: bool = False) -> list[Any]:
        """``-k ∂u`` on the faces across each axis."""
        fluxes = []
        for axis, pair in enumerate(self._statement.sides):
            amounts = [0.0 if is_linear or side.amount is None else side.amount for side in pair]
            given = [self._on_wall(axis, end, amounts[end]) for end in (0, 1)]
            before, after = self._across(axis, u, given)
            fluxes.append(self._links[axis] * (before - after))
            for end in (end for end in (0, 1) if pair[end].kind == "flux"):
                wall = layer(axis, slice(-1, None) if end else slice(1))
                fluxes[-1][wall] += (1 - 2 * end) * given[end] * self.conducts[wall]
        return fluxes

    def _outflow(self, flux: list[Any]) -> Any:
        return sum(
            self._library.diff(faces, axis=axis) / self._constant(self._widths[axis])
            for axis, faces in enumerate(flux)
        )

    def gain(self, u: Any, f: Any, is_linear: bool = False) -> Any:
        """``f - L u``, for each unit of volume. It means nothing in a fixed cell."""
        return f - self.reaction * u - self._outflow(self.flux(u, is_linear))

    def inflows(self, flux: list[Array]) -> dict[str, Array]:
        """The inflow through each face of each side, and from each fixed cell."""
        flows = {}
        for axis, pair in enumerate(self._statement.sides):
            areas = (self.volumes / self._widths[axis])[layer(axis, 0)]
            for end in range(2 * (pair[0].kind != "periodic")):
                flows[side_name(axis, end)] = (1 - 2 * end) * areas * flux[axis][layer(axis, -end)]
        if self._statement.fixed is not None:
            flows["fixed"] = (self.volumes * self._outflow(flux))[self.held]
        return flows
