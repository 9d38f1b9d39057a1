"""What every format gives: arrays whose shapes are known before they are loaded."""

import functools
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from greenop_client.toolkit import Axis, Coordinates

from .._errors import InvalidValue
from .._support.arrays import Array, Shape


@dataclass
class Stored:
    """One array of a file. Indexing its first axis loads it, with missing cells masked."""

    shape: Shape
    fetch: Callable[[Any], Array]
    itemsize: int = 8  # the bytes of one loaded value
    notes: list[str] = field(default_factory=list)  # sentences on how it was read
    widths: tuple[Any, ...] | None = None  # of the cells along each axis, if the file states them
    gap: str = "marked as missing"  # why a cell would be masked
    minor: bool = False  # it describes the grid, and is read only if it is named
    padded: bool = False  # the format adds axes of length 1, which mean nothing
    wrapped: bool = False  # its values are one list, which may be given any shape
    colours: bool = False  # its values are colours, as 0xRRGGBB
    fault: str | None = None  # why it cannot be loaded, if that is known already
    is_complex: bool = False  # that is its only fault, and fetch gives its values
    coordinates: Coordinates | None = None
    warnings: list[str] = field(default_factory=list)  # what the values leave out

    @classmethod
    def lazy(cls, shape: Sequence[int], load: Callable[[], Any], **facts: Any) -> "Stored":
        """An array that is loaded whole, once, when any of it is wanted."""
        whole = functools.cache(load)
        return cls(tuple(map(int, shape)), lambda index: whole()[index], **facts)

    @classmethod
    def of(cls, values: Array, **facts: Any) -> "Stored":
        """An array that is in memory already."""
        return cls(values.shape, values.__getitem__, values.itemsize, **facts)

    @classmethod
    def refused(cls, shape: Sequence[int], reason: str) -> "Stored":
        """Something that a user may have meant, but that cannot be a field."""
        return cls(tuple(shape), np.asarray, fault=reason)

    def on(self, axes: Sequence[Axis], **facts: Any) -> "Stored":
        """The same array, now on these last axes. ``facts`` are the rest of its coordinates."""
        axes = (*[Axis()] * len(self.shape), *axes)[len(axes) :]
        self.coordinates, self.widths = Coordinates(axes, **facts), tuple(a.width for a in axes)
        return self

    def __getitem__(self, index: Any) -> Array:
        if self.fault is not None:
            raise InvalidValue(self.fault)
        values: Array = np.asanyarray(self.fetch(index))
        if values.dtype.kind not in "fiub":
            raise InvalidValue(f"holds {values.dtype.name} values, not real numbers.")
        return values


@dataclass
class Contents:
    """The arrays of a file by name. The only array of a format without names is called ``""``."""

    format: str
    arrays: dict[str, Stored]
    attributes: dict[str, Any] = field(default_factory=dict)
    picked: bool = False  # the format has used the name that the user gave, as a table does


def masked(values: Array, gaps: Array) -> Array:
    """``values`` with the gaps masked, if there are any."""
    return np.ma.masked_array(values, gaps) if gaps.any() else values


def ruler(name: str | None, edge: float, step: float, count: int) -> Axis:
    """An axis of equal cells that starts at an edge. It runs backwards if the step is negative."""
    return Axis(name, edge + step * (np.arange(count) + 0.5) if step else None, abs(step))


def matches(names: Iterable[str], wanted: str) -> list[int]:
    """Which names are the wanted one: exactly, or else but for case, spaces and Unicode form."""

    def plain(text: str) -> str:
        return "".join(unicodedata.normalize("NFKC", text).casefold().split())

    listed = list(names)
    exact = [k for k, name in enumerate(listed) if name == wanted]
    return exact or [k for k, name in enumerate(listed) if plain(name) == plain(wanted)]
