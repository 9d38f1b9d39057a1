"""What every format gives: arrays whose shapes are known before they are loaded."""

import functools
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import InvalidValue
from .._support.arrays import Array, Shape


@dataclass
class Stored:
    """One array of a file. Indexing its first axis loads it, unpacked, with missing cells masked.

    Attributes
    ----------
    itemsize
        The bytes of one loaded value.
    notes
        Sentences on how it was read.
    widths
        The size of a cell along each axis, if the file states it.
    gap
        Why a cell would be masked.
    minor
        It describes the grid, and is read only if it is named.
    padded
        The format adds axes of length 1, which mean nothing.
    wrapped
        Its values are one list, which may be given any shape.
    colours
        Its values are colours, as ``0xRRGGBB``.
    fault
        Why it cannot be loaded, if that is known already.
    is_complex
        That is its only fault, so ``fetch`` gives its values to a caller that takes them.
    """

    shape: Shape
    fetch: Callable[[Any], Array]
    itemsize: int = 8
    notes: list[str] = field(default_factory=list)
    widths: tuple[float | None, ...] | None = None
    gap: str = "marked as missing"
    minor: bool = False
    padded: bool = False
    wrapped: bool = False
    colours: bool = False
    fault: str | None = None
    is_complex: bool = False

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

    def __getitem__(self, index: Any) -> Array:
        if self.fault is not None:
            raise InvalidValue(self.fault)
        values: Array = np.asanyarray(self.fetch(index))
        if values.dtype.kind not in "fiub":
            raise InvalidValue(f"holds {values.dtype.name} values, not real numbers.")
        return values


@dataclass
class Contents:
    """The arrays of a file by name. The only array of a format without names is called ``""``.

    ``picked`` says that the format has used the name that the user gave, as a table does.
    """

    format: str
    arrays: dict[str, Stored]
    attributes: dict[str, Any] = field(default_factory=dict)
    picked: bool = False


def masked(values: Array, gaps: Array) -> Array:
    """``values`` with the gaps masked, if there are any."""
    return np.ma.masked_array(values, gaps) if gaps.any() else values


def even_step(places: Array) -> float | None:
    """The distance between coordinates, if it is the same throughout."""
    steps = np.diff(np.asarray(places, float))
    even = len(steps) and steps[0] and np.allclose(steps, steps.mean(), 2e-3, 0)
    return float(f"{abs(steps.mean()):.7g}") if even else None


def uneven_note(name: str) -> str:
    """What to tell a user whose coordinates are not evenly spaced."""
    return f"The {name} are not evenly spaced, but cells are equal unless you give their widths."


def matches(names: Iterable[str], wanted: str) -> list[int]:
    """Which names are the wanted one: exactly, or else but for case, spaces and Unicode form."""

    def plain(text: str) -> str:
        return "".join(unicodedata.normalize("NFKC", text).casefold().split())

    listed = list(names)
    exact = [k for k, name in enumerate(listed) if name == wanted]
    return exact or [k for k, name in enumerate(listed) if plain(name) == plain(wanted)]
