"""A field that has been read, with all that its file said about it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from greenop_client.toolkit import Coordinates

from .._errors import printable
from .._support.arrays import Array
from ._options import shape_text


class _Widened:
    """An attribute that becomes float64 when it is first used, since a scan may not fit as that."""

    def __set__(self, field: Any, values: Array) -> None:
        vars(field)["compact"] = np.asarray(values)

    def __get__(self, field: Any, owner: type) -> Array:
        self.__set__(field, np.asarray(field.compact, np.result_type(field.compact, np.float64)))
        return field.compact


@dataclass(frozen=True, repr=False, eq=False)
class Field:
    """An array from a file, and how it was read. Print it for a report; NumPy takes it as it is.

    Give a solve or `write` the field itself, so that its coordinates and its small type are kept.
    """

    values: _Widened = _Widened()  # in float64; ``compact`` has them in the file's own type
    source: str
    format: str
    notes: list[str]  # whatever was taken as a title, labels or a comment, unpacked, or filled in
    widths: tuple[Any, ...] | None = None  # for each axis, one cell width or one for each cell
    coordinates: Coordinates | None = None
    warnings: Sequence[str] = ()  # what the values leave out that would change an answer

    def __getattr__(self, name: str) -> Any:
        if name not in ("shape", "ndim"):
            raise AttributeError(f"A Field has no {name}. Its array is its values.")
        return getattr(self.compact, name)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)

    def summary(self) -> str:
        """The format, the shape and the range."""
        low, high = self.compact.min(), self.compact.max()
        return f"{self.format}, {shape_text(self.shape)} values from {low:.6g} to {high:.6g}"

    def report(self, usage: str = "pass widths=[{}]") -> list[str]:
        """The notes and warnings, and the stated cell size with the ``usage`` that applies it."""
        lines = [*self.notes, *(f"warning: {text}" for text in self.warnings)]
        if self.widths is None:
            return lines
        spans = (sorted({np.min(width), np.max(width)}) for width in self.widths)
        sizes = ["..".join(f"{end:.7g}" for end in span) for span in spans]
        cure = f"To use them, {usage.format(','.join(sizes))}."
        if self.coordinates and self.coordinates.binding:
            cure = "They are used unless you give others."
        elif any(map(np.ndim, self.widths)):
            cure = "To use them, pass on its widths, or add --widths file to a command."
        return [*lines, f"The file states cells of {' x '.join(sizes)}. {cure}"]

    def __repr__(self) -> str:
        return "\n  ".join([f"{printable(self.source)}: {self.summary()}.", *self.report()])
