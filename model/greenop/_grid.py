"""The uniform grid that a field lives on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np

from ._arrays import Shape
from ._errors import InvalidValue, quote

Extent: TypeAlias = float | Sequence[float] | None
Boundary: TypeAlias = str | Sequence[str] | None


@dataclass(frozen=True)
class Grid:
    """Cell counts, lengths and boundary conditions, one entry for each array axis."""

    shape: Shape
    extent: tuple[float, ...]
    boundary: tuple[str, ...]

    @classmethod
    def build(
        cls, shape: Shape, extent: Extent, boundary: Boundary, allowed: Sequence[str]
    ) -> "Grid":
        """Check a caller's options. The defaults are a longest side of 1 and ``allowed[0]``."""
        return cls(shape, _extent(shape, extent), _boundary(len(shape), boundary, allowed))

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The width of a cell along each axis."""
        return tuple(length / n for length, n in zip(self.extent, self.shape, strict=True))

    @property
    def h(self) -> float:
        """The geometric mean of the cell's widths: the solvers' unit of length."""
        widths = self.spacing
        return widths[0] * math.sqrt(widths[-1] / widths[0])

    @property
    def aspect(self) -> float:
        """The cell's longest side over its shortest."""
        return max(self.spacing) / min(self.spacing)

    @property
    def has_square_cells(self) -> bool:
        """Whether the sides of a cell are equal, up to rounding."""
        return self.aspect < 1 + 1e-12


def _as_list(value: object) -> list[object]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple) else [value]


def _extent(shape: Shape, extent: Extent) -> tuple[float, ...]:
    given = _as_list(1.0 if extent is None else extent)
    lengths = []
    for length in given:
        if isinstance(length, bool) or not isinstance(length, Real) or not 1e-60 < length < 1e60:  # type: ignore[operator]
            raise InvalidValue(
                f"extent holds {quote(length)}. Give positive lengths, from 1e-60 to 1e60.",
                "extent",
            )
        lengths.append(float(length))
    if extent is None or isinstance(extent, Real):
        return tuple(lengths[0] * n / max(shape) for n in shape)
    if len(lengths) != len(shape):
        raise InvalidValue(
            f"extent has {len(lengths)} lengths but eta has {len(shape)} axes. "
            "Give one length for each axis.",
            "extent",
        )
    return tuple(lengths)


def _boundary(ndim: int, boundary: Boundary, allowed: Sequence[str]) -> tuple[str, ...]:
    if boundary is None:
        return (allowed[0],) * ndim
    words = [boundary] * ndim if isinstance(boundary, str) else _as_list(boundary)
    if len(words) != ndim:
        raise InvalidValue(
            f"boundary has {len(words)} words but eta has {ndim} axes. "
            "Give one word for all axes, or one for each.",
            "boundary",
        )
    for word in words:
        if not isinstance(word, str) or word not in allowed:
            raise InvalidValue(
                f"boundary {quote(word)} is not one of this model's: {', '.join(allowed)}.",
                "boundary",
            )
    return tuple(str(word) for word in words)
