"""The grid that a field lives on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from .._errors import InvalidValue, quote
from .._support.arrays import Array, Shape
from ._sides import axis_words
from ._values import as_list, number_or_field, one_for_each_axis, plain, refuse_any, unpacked

Extent: TypeAlias = float | Sequence[float] | None
Boundary: TypeAlias = str | Sequence[str] | None


@dataclass(frozen=True)
class Grid:
    """Cell counts, lengths and boundary conditions, one entry for each array axis.

    ``boundary`` says ``mixed`` for an axis whose two ends no one word describes. ``uneven`` lists
    the cells' widths along each axis, if they are not all the same along some axis.
    """

    shape: Shape
    extent: tuple[float, ...]
    boundary: tuple[str, ...]
    uneven: tuple[tuple[float, ...], ...] | None = None

    @classmethod
    def build(
        cls, shape: Shape, extent: Extent, boundary: Boundary, allowed: Sequence[str]
    ) -> "Grid":
        """Check a caller's options. The defaults are a longest side of 1 and ``allowed[0]``."""
        return cls(shape, _extent(shape, extent), axis_words(len(shape), boundary, allowed))

    def with_widths(self, widths: Any) -> "Grid":
        """This grid with a caller's ``widths`` in place of its extent."""
        axes = _widths(self.shape, widths)
        extent = tuple(math.fsum(axis) for axis in axes)
        even = all(axis.min() == axis.max() for axis in axes)
        uneven = None if even else tuple(tuple(axis.tolist()) for axis in axes)
        return Grid(self.shape, extent, self.boundary, uneven)

    def widths(self, axis: int) -> Array:
        """The width of each cell along one axis."""
        if self.uneven is None:
            return np.full(self.shape[axis], self.spacing[axis])
        return np.array(self.uneven[axis])

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The mean width of a cell along each axis."""
        return tuple(length / n for length, n in zip(self.extent, self.shape, strict=True))

    @property
    def h(self) -> float:
        """The geometric mean of the cell's widths: the solvers' unit of length."""
        widths = self.spacing
        return widths[0] * math.prod(width / widths[0] for width in widths) ** (1 / len(widths))

    @property
    def aspect(self) -> float:
        """The cell's longest side over its shortest."""
        return max(self.spacing) / min(self.spacing)

    @property
    def has_square_cells(self) -> bool:
        """Whether the sides of a cell are equal, up to rounding."""
        return self.uneven is None and self.aspect < 1 + 1e-12


def _extent(shape: Shape, extent: Extent) -> tuple[float, ...]:
    given = as_list(1.0 if extent is None else extent, "extent")
    lengths = []
    for axis, length in enumerate(given):
        if isinstance(length, bool) or not isinstance(length, Real) or not 1e-60 < length < 1e60:  # type: ignore[operator]
            raise InvalidValue(
                f"extent{f'[{axis}]' * (len(given) > 1)} is {quote(plain(length))}. "
                "Give positive lengths, from 1e-60 to 1e60.",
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


def _widths(shape: Shape, widths: Any) -> list[Array]:
    widths = unpacked(widths, "widths")
    if isinstance(widths, Real):
        widths = [widths] * len(shape)
    elif len(shape) == 1 and (isinstance(widths, list | tuple) or np.ndim(widths)):
        widths = [widths] if len(widths) == shape[0] > 1 else widths
    given = one_for_each_axis(widths, "widths", len(shape), "one width, or one list of widths,")
    axes = []
    for axis, (entry, n) in enumerate(zip(given, shape, strict=True)):
        name = f"widths[{axis}]"
        values = number_or_field(entry, name, (n,), "positive")
        refuse_any((values < 1e-60) | (values > 1e60), values, name, "from 1e-60 to 1e60")
        axes.append(np.broadcast_to(values, n))
    return axes
