"""Lists of numbers in text whose lines mean nothing, as the grid formats hold them."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ..._errors import InvalidValue, quote
from ..._support.arrays import Array
from .._options import shape_text
from .._tables.cells import plain_numbers, to_number

_PIECE = 1 << 22


def line_at(text: str, offset: int) -> int:
    """The number of the line that holds a character."""
    return text.count("\n", 0, offset) + 1


def pieces(text: str, start: int, end: int) -> Iterator[tuple[int, str]]:
    """The text in parts of whole lines, with their offsets, so that few words are held at once."""
    while start < end:
        stop = text.find("\n", start + _PIECE, end) + 1 or end
        yield start, text[start:stop]
        start = stop


def number(word: str, text: str, offset: int) -> float:
    """The value of a word at some place of a text. It is NaN for a missing one."""
    if word.lower() in ("nan", "-nan", "na"):
        return math.nan
    if (value := to_number(word)) is None:
        raise InvalidValue(
            f"line {line_at(text, offset)} holds {quote(word, 30)}, which is not a finite number."
        )
    return value


def numbers(text: str, start: int, end: int) -> Array:
    """Every word between two offsets, as a number."""
    parts = [np.empty(0)]
    for offset, piece in pieces(text, start, end):
        values = plain_numbers(piece.split())
        if values is None:
            words = re.finditer(r"\S+", piece)
            values = np.array([number(word[0], text, offset + word.start()) for word in words])
        parts.append(values)
    return np.concatenate(parts)


def shaped(values: Array, shape: Sequence[int]) -> Array:
    """The values in the shape that their file states, if they fill it exactly."""
    if values.size != math.prod(shape):
        raise InvalidValue(
            f"states {shape_text(shape)} values, which is {math.prod(shape):,}, but holds "
            f"{values.size:,}. It may be cut off, or joined to another file."
        )
    return values.reshape(shape)
