"""What a user can say about a file, as arguments or after its name."""

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import FiniteFloat, TypeAdapter

from .._errors import InvalidValue, LimitExceeded, printable, quote
from .._support.arrays import Array, Shape
from .._support.memory import available_memory
from ._phases import Phases, parse_phases


class Choice(NamedTuple):
    """What to add to a file's name, after a colon, and the reading that it picks."""

    options: str
    meaning: str


class Ambiguous(InvalidValue):
    """A file can be read in several ways. ``choices`` has the option that picks each."""

    choices: Sequence[Choice] = ()


def ambiguous(reason: str, choices: Sequence[Choice]) -> Ambiguous:
    """The error that lists the choices after the reason."""
    listed = [f"{quote(':' + option, 80)} ({meaning})" for option, meaning in choices[:20]]
    more = f", or one of {len(choices) - 20} more" if len(choices) > 20 else ""
    error = Ambiguous(f"{reason}. After the file's name, add {' or '.join(listed)}{more}.")
    error.choices = [Choice(option, printable(meaning)) for option, meaning in choices[:200]]
    return error


def shape_text(shape: Sequence[int]) -> str:
    """``8 x 10``, or ``1`` for a single number."""
    return " x ".join(map(str, shape)) or "1"


def squeezed(shape: Shape, ndim: int = 0) -> list[int]:
    """The axes that are left when those of length 1 are dropped, first to last, down to ndim."""
    spare = [axis for axis, n in enumerate(shape) if n == 1][: max(0, len(shape) - ndim)]
    return [axis for axis in range(len(shape)) if axis not in spare]


@dataclass(frozen=True)
class Options:
    """How to read one file. `read` describes what a user gives; the rest is for programs."""

    name: str | None = None
    header: bool | None = None
    index: bool | None = None
    decimal: str | None = None
    blank: str | None = None
    layout: str | None = None
    shape: Shape | None = None
    dtype: str | None = None
    factor: float | None = None
    nodata: float | None = None
    missing: float | None = None
    phases: Phases | None = None
    ndim: int | None = None
    most: float = math.inf
    fits: Callable[[Array], bool] | None = None  # rules out readings of the wrong shape
    trusted: bool = True  # the file may refer to others, as HDF5 and .mat can
    literal: bool = False  # keep axes of length 1, and any NaN in a binary file
    complex: bool = False  # complex values are welcome
    coordinates: str | None = None

    def suits(self, values: Array) -> bool:
        """Whether a reading has a shape that the caller can use."""
        if self.shape is not None:
            return values.size == math.prod(self.shape)
        if self.ndim is not None and len(squeezed(values.shape, self.ndim)) != self.ndim:
            return False
        return self.fits is None or self.fits(values)

    def check_size(self, shape: Sequence[int]) -> None:
        """Refuse a declared shape that is past the limit, before its memory is spent."""
        if math.prod(shape) > (most := min(self.most, available_memory() / 8)):
            cause = "" if most == self.most else ", which would fill this process's memory"
            raise LimitExceeded(
                f"holds {shape_text(shape)} values, but the limit is {int(most):,}{cause}. "
                "Save a part of it, or a coarser grid."
            )


def _word(*words: str) -> tuple[Callable[[Any], str], str]:
    return lambda value: words[words.index(str(value).lower())], " or ".join(words)


def _shape(value: Any) -> Shape:
    sides = re.split(r"[,x×]", value) if isinstance(value, str) else np.atleast_1d(value)
    shape = tuple(int(str(side)) for side in sides)
    if not 0 < len(shape) <= 4 or min(shape) < 1:
        raise ValueError
    return shape


def _dtype(value: Any) -> str:
    name, order = value, ""
    if isinstance(value, str) and (match := re.fullmatch(r"(\w+\d)-?([lb]e)", value.lower())):
        name, order = match[1], ">" if match[2] == "be" else "<"
    dtype = np.dtype(name).newbyteorder(order or "|")
    if dtype.kind not in "fiub":
        raise ValueError
    return str(dtype.str)


def _number_or(word: str, meaning: float) -> tuple[Callable[[Any], float], str]:
    return lambda value: meaning if value == word else float(value), f"a number, or {word}"


_PARSERS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "header": (TypeAdapter(bool).validate_python, "yes or no"),
    "index": (TypeAdapter(bool).validate_python, "yes or no"),
    "decimal": _word("point", "comma"),
    "blank": _word("skip"),
    "coordinates": _word("ignore"),
    "layout": _word("grid", "xyz", "ijk"),
    "shape": (_shape, "the cells along each axis, slowest first, as in 20,100"),
    "dtype": (_dtype, "a type such as uint8, uint16 or float32, with be added for big-endian"),
    "factor": (TypeAdapter(FiniteFloat).validate_python, "a number"),
    "nodata": _number_or("none", math.nan),
    "missing": _number_or("inactive", 0.0),
    "phases": (parse_phases, "LABEL=VALUE pairs, as in 0=1,255=12 or 0..89=1,other=0"),
}


def parse_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """A user's options, as text or as values, checked and ready for `Options`. None is left out."""
    parsed = {}
    for key, value in given.items():
        if key != "name" and key not in _PARSERS:
            raise InvalidValue(f"A file has no option {quote(key)}. Use: {', '.join(_PARSERS)}.")
        if value is None:
            continue
        parse, wanted = _PARSERS.get(key, (str, "text"))
        try:
            parsed[key] = parse(value)
        except InvalidValue:
            raise
        except (ValueError, TypeError, KeyError, SyntaxError, AttributeError):
            raise InvalidValue(f"{key} is {quote(value)}. Give {wanted}.", key) from None
    return parsed


def split_options(text: str) -> dict[str, str]:
    """``NAME:OPTION=VALUE:...`` as options. Whatever is no option is part of the name."""
    given, name = {}, []
    for part in text.split(":"):
        key, equals, value = part.partition("=")
        if equals and key in _PARSERS:
            given[key] = value
        elif part:
            name.append(part)
    return given | ({"name": ":".join(name)} if name else {})


def split_source(source: str | os.PathLike[str]) -> tuple[Path, dict[str, str]]:
    """``FILE:NAME:OPTION=VALUE`` as a path and options. The longest path that exists wins."""
    text = os.fspath(source)
    ends = [len(text), *(k for k in range(len(text) - 1, 0, -1) if text[k] == ":")]
    end = next((k for k in ends if os.path.exists(text[:k])), len(text))  # noqa: PTH110 (long names)
    return Path(text[:end]), split_options(text[end + 1 :])
