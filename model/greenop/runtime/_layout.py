"""The named parts of a user's eta, f and u, and the plain real arrays that a network sees."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from pydantic import BaseModel

from .._support.arrays import Array, Shape

Role: TypeAlias = Literal["eta", "f", "u"]
ROLES: tuple[Role, ...] = ("eta", "f", "u")
Dependence: TypeAlias = Literal["linear", "affine", "nonlinear"]


class Part(BaseModel, frozen=True):
    """One field of eta, f or u. The only part of one of them has no name.

    A ``number`` is one value for each case. ``grid`` is the part's shape in the training data,
    where that was not the shape of u.
    """

    name: str | None = None
    number: bool = False
    complex: bool = False
    grid: Shape | None = None


class Layout(BaseModel, frozen=True):
    """The parts of a model, and how u depends on f. Without f, that is ``nonlinear``.

    A plain array has one real channel for each part, and two for a complex one. Its channels are
    the axis just before the grid.
    """

    eta: tuple[Part, ...] = (Part(),)
    f: tuple[Part, ...] = (Part(),)
    u: tuple[Part, ...] = (Part(),)
    dependence: Dependence = "linear"

    @property
    def is_scalar(self) -> bool:
        """Whether eta, f and u are one real field each, and u is linear in f."""
        return self.widths == (1, 1, 1) and self.dependence == "linear" and not self.eta[0].number

    @property
    def commutes_with_i(self) -> bool:
        """Whether the linear part is a complex matrix. Then every part of f has two channels."""
        return self.dependence != "nonlinear" and all(part.complex for part in self.u)

    @property
    def widths(self) -> tuple[int, int, int]:
        """How many channels eta, f and u have."""
        return len(self.channels("eta")), len(self.channels("f")), len(self.channels("u"))

    def parts(self, role: Role) -> tuple[Part, ...]:
        """The parts of eta, f or u."""
        return {"eta": self.eta, "f": self.f, "u": self.u}[role]

    def listed(self, *roles: Role) -> dict[str, list[dict[str, Any]]]:
        """Some of the parts, as callers are told of them."""
        return {x: [part.model_dump(exclude={"grid"}) for part in self.parts(x)] for x in roles}

    def takes_complex(self, role: Role, part: Part) -> bool:
        """Whether a part has a channel for imaginary values."""
        return part.complex or (role == "f" and self.commutes_with_i)

    def channels(self, role: Role) -> list[Part]:
        """The part that each channel belongs to."""
        return [x for x in self.parts(role) for _ in range(1 + self.takes_complex(role, x))]

    def named(self, role: Role, arrays: list[Array]) -> Any:
        """None, an array or a dict of them, for no part, one or several."""
        names = [part.name for part in self.parts(role)]
        return dict(zip(names, arrays, strict=True)) if len(names) > 1 else next(iter(arrays), None)

    def pack(self, role: Role, values: Sequence[Array], shape: Shape, lead: Shape = ()) -> Array:
        """A plain array of shape (*lead, channels, *shape), from one array for each part."""
        plain, channel = np.empty((*lead, len(self.channels(role)), *shape)), 0
        by_channel = np.moveaxis(plain, len(lead), 0)
        for part, value in zip(self.parts(role), values, strict=True):
            if part.grid and value.shape[-len(shape) :] == part.grid:
                value = resample(value, part.grid, shape)
            by_channel[channel] = value.real
            if self.takes_complex(role, part):
                channel += 1
                by_channel[channel] = value.imag
            channel += 1
        return plain

    def unpack(self, role: Role, plain: Array, axis: int = 1) -> list[Array]:
        """One array for each part, from a plain array whose channels are on this axis."""
        channels = iter(np.moveaxis(plain, axis, 0))
        return [
            next(channels) + 1j * next(channels) if self.takes_complex(role, x) else next(channels)
            for x in self.parts(role)
        ]


def resample(values: Array, old: Shape, new: Shape, transposed: bool = False) -> Array:
    """Interpolate the last axes linearly between two even grids whose ends coincide.

    ``transposed`` applies the transpose of that map, which takes a gradient back to ``old``.
    """
    for axis, before, after in zip(range(-len(old), 0), old, new, strict=True):
        distances = np.linspace(0, before - 1, after)[:, None] - np.arange(before)
        weights = np.maximum(1 - np.abs(distances), 0)
        along = np.moveaxis(values, axis, -1) @ (weights if transposed else weights.T)
        values = np.moveaxis(along, -1, axis)
    return values
