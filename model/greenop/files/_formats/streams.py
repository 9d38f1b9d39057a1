"""Lists of numbers in text whose lines mean nothing, as the grid formats hold them."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from ..._errors import InvalidValue, quote
from ..._support.arrays import Array
from .._options import shape_text
from .._tables.cells import plain_numbers, to_number

_PIECE = 1 << 22


def line_at(text: str, offset: int) -> int:
    """The number of the line that holds a character."""
    return text.count("\n", 0, offset) + 1


def number(word: str, text: str, offset: int) -> float:
    """The value of a word at some place of a text. It is NaN for a missing one."""
    if word.lower() in ("nan", "-nan", "na"):
        return math.nan
    if (value := to_number(word)) is None:
        raise InvalidValue(
            f"line {line_at(text, offset)} holds {quote(word, 30)}, which is not a finite number."
        )
    return value


def numbers(text: str, start: int, end: int, check: Callable[[int], None] | None = None) -> Array:
    """Every word between two offsets, as a number.

    With a ``check`` on their count, ``20*0.5`` is 20 values, and a bare ``20*`` is 20 of NaN.
    """
    parts, total, repeat = [np.empty(0)], 0, r"(?:(\d+)\*)?" if check else "()"
    while start < end:  # in parts of whole lines, so that few words are held at once
        stop = text.find("\n", start + _PIECE, end) + 1 or end
        values, counts = plain_numbers(text[start:stop].split()), [1]
        if values is None:
            words = list(re.compile(rf"(?=\S){repeat}(\S*)").finditer(text, start, stop))
            counts = [int(word[1] or 1) for word in words]
            values = np.array([number(word[2] or "nan", text, word.start()) for word in words])
        total += max(sum(counts), len(values))
        if check:
            check(total)
        parts.append(np.repeat(values, counts))
        start = stop
    return np.concatenate(parts)


def shaped(values: Array, shape: Sequence[int]) -> Array:
    """The values in the shape that their file states, if they fill it exactly."""
    if values.size != math.prod(shape):
        raise InvalidValue(
            f"states {shape_text(shape)} values, which is {math.prod(shape):,}, but holds "
            f"{values.size:,}. It may be cut off, or joined to another file."
        )
    return values.reshape(shape)
