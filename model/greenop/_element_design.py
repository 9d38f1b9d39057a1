"""The description of an element form, which training, the runtime and the manifest share."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import TypeAdapter

from ._support.arrays import Shape


@dataclass(frozen=True)
class Scaling:
    """A network sees ``(x - centre) / spread`` for one channel x, after a logarithm if asked."""

    centre: float = 0.0
    spread: float = 1.0
    log: bool = False


@dataclass(frozen=True)
class ElementDesign:
    """The element form of a user's operator: ``u = W' (D + Q' A⁻¹ Q) Wᵀ f`` on each level.

    W and W' are filters. An encoder gives D, Q and Q' from eta, and the element matrices whose
    sum is A.

    Attributes
    ----------
    shape, periodic
        The grid, and whether each of its axes wraps around.
    eta, f, u
        The scaling of each real channel. There may be none of eta, or none of f.
    dependence
        How u depends on f. Unless that is ``linear``, the encoder also gives sources of its own.
    widths
        The encoder's channels on each level, the finest first. Each level halves the grid.
    alpha
        The channels of W.
    sweeps
        How many times the form is applied. With more than one, the encoder sees f and the last u.
    start
        What A is before training: a ``laplacian``, or nothing, to be ``fitted`` to the data.
    size, softness
        The size of an element matrix, and the factor by which it shrinks a constant on each side.
    zero_mean
        Whether the mean of each channel of u is removed.
    """

    shape: Shape
    periodic: tuple[bool, ...]
    eta: tuple[Scaling, ...]
    f: tuple[Scaling, ...]
    u: tuple[Scaling, ...]
    dependence: Literal["linear", "affine", "nonlinear"]
    widths: tuple[int, ...]
    alpha: int
    sweeps: int = 1
    start: Literal["laplacian", "fitted"] = "laplacian"
    size: float = 1.0
    softness: float = 1.0
    zero_mean: bool = False
    kind: Literal["element"] = "element"

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "ElementDesign":
        """Build from parsed JSON."""
        return TypeAdapter(cls).validate_python(data)

    @property
    def ndim(self) -> int:
        """How many axes the grid has."""
        return len(self.shape)

    @property
    def is_local(self) -> bool:
        """False, since it takes no other grid than its own."""
        return False

    @property
    def coarse(self) -> Shape:
        """The grid of A. Three cells are the fewest in which a cell's neighbours differ."""
        return tuple(max(3, -(-n // 2 ** len(self.widths))) for n in self.shape)

    @property
    def padded(self) -> Shape:
        """The grid that the levels halve. Its extra cells come last on each axis."""
        return tuple(n << len(self.widths) for n in self.coarse)

    @property
    def own_sources(self) -> list[str]:
        """What the encoder adds to: the coarse source, and the details on each level."""
        names = ["coarse", *(f"z{level}" for level in range(len(self.widths)))]
        return [] if self.dependence == "linear" else names

    def coverage(self, has_equation: bool = False) -> str:
        """The grid, in words."""
        wraps = [str(axis) for axis, periodic in enumerate(self.periodic) if periodic]
        axes = "" if all(self.periodic) else f" along axis {' and '.join(wraps)}"
        return " x ".join(map(str, self.shape)) + " cells" + f", periodic{axes}" * bool(wraps)

    def standard(self, role: Literal["eta", "f", "u"], x: Any, xp: Any = np) -> Any:
        """An array (..., channels, *grid) in the network's units. ``xp`` is numpy or torch."""
        axis, scalings = -1 - self.ndim, getattr(self, role)
        channels = [
            ((xp.log(values.clip(1e-300)) if by.log else values) - by.centre) / by.spread
            for by, values in zip(scalings, xp.moveaxis(x, axis, 0), strict=True)
        ]
        return xp.stack(channels, axis).clip(-1e30, 1e30) if channels else x

    def in_user_units(self, u: Any, xp: Any = np, centred: bool = True) -> Any:
        """The inverse of `standard` for u. The linear part of an answer is not ``centred``."""
        axis = -1 - self.ndim
        pairs = zip(self.u, xp.moveaxis(u, axis, 0), strict=True)
        return xp.stack([by.spread * values + centred * by.centre for by, values in pairs], axis)
