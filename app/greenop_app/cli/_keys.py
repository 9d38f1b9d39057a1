"""The flags that state a problem, and the keys of the library that they stand for."""

import argparse
import itertools
import re
from typing import Any

import numpy as np

from greenop import InvalidValue
from greenop.toolkit import Array, Shape, quote, side_places

from ._common import words
from ._inputs import Inputs, as_number

_PARTS = "value|flux|transfer|beam|cosine|where"
_WORDS = ("periodic", "dirichlet", "neumann", "closed", "vacuum")
_BETWEEN_WALLS = re.compile(r",(?=(?:left|right|top|bottom|\d[-+]?)=)", re.IGNORECASE)
_RANGES = re.compile(r"(\d*\.\.\d*|\d+)(x(\d*\.\.\d*|\d+))?")


def _faces(text: str, name: str, face: Shape) -> Array:
    """A mask from ranges of cells, such as ``10..19``, or ``0..4x8..`` on a face of a volume."""
    spans = [span.partition("..") for span in text.split("x")]
    if len(spans) != len(face):
        raise InvalidValue(
            f"{name} has {len(spans)} range(s), but that side has {len(face)} axes.", "boundary"
        )
    mask, index = np.zeros(face, bool), []
    for (low, dots, high), n in zip(spans, face, strict=True):
        first, last = int(low or 0), int((high or n - 1) if dots else low)
        if not first <= last < n:
            raise InvalidValue(
                f"{name} is {quote(text)}, but its cells count from 0 to {n - 1}.", "boundary"
            )
        index.append(slice(first, last + 1))
    mask[tuple(index)] = True
    return mask


def _side(text: str, side: str, shape: Shape, axis: int, inputs: Inputs) -> Any:
    """A word, or parts such as ``value:20,transfer:5``. A bare first part is the value."""
    if text.lower() in _WORDS:
        return text
    parts, face = dict[str, Any](), shape[:axis] + shape[axis + 1 :]
    for part in re.split(rf",(?=(?:{_PARTS})[:=])", text, flags=re.IGNORECASE):
        named = re.fullmatch(rf"({_PARTS})[:=](.*)", part, re.IGNORECASE)
        key, source = (named[1].lower(), named[2]) if named else ("value", part)
        name = f"--wall {side} {key}"
        if key in parts or not source:
            raise InvalidValue(f"{name} must be given once, as a number or a file.", "boundary")
        if key == "where" and _RANGES.fullmatch(source):
            parts[key] = _faces(source, name, face)
            continue
        try:
            parts[key] = inputs.values(source, name, face, axes=axis.__ne__)
        except InvalidValue as error:
            if not isinstance(error.__cause__, FileNotFoundError):
                raise
            raise InvalidValue(
                f"--wall {side} is {quote(source)}, which is no number or file. Give a value, one "
                f"of {', '.join(_WORDS)}, or parts as in flux:5 or value:20,transfer:3.",
                "boundary",
            ) from None
    return parts


def _boundary(arguments: argparse.Namespace, shape: Shape, inputs: Inputs) -> Any:
    """``--boundary`` alone as words; with ``--wall``, it holds on the sides that are not named."""
    listed = words(arguments.boundary or ())
    if not arguments.wall:
        return listed[0] if len(listed) == 1 else listed or None
    places, sides, taken = side_places(len(shape)), {}, set[tuple[int, int]]()
    walls = ([v] if "phases=" in v else _BETWEEN_WALLS.split(v) for v in arguments.wall)
    for wall in itertools.chain(*walls):
        side, equals, text = wall.partition("=")
        if not equals or side.lower() not in places:
            raise InvalidValue(
                f"--wall takes SIDE=VALUE, but was given {quote(wall)}. In {len(shape)}D, the "
                f"sides are: {', '.join(places)}.",
                "boundary",
            )
        axis, ends = places[side.lower()]
        if taken & {(axis, end) for end in ends}:
            raise InvalidValue(f"--wall names the side {side} twice.", "boundary")
        taken |= {(axis, end) for end in ends}
        sides[side] = _side(text, side, shape, axis, inputs)
    if len(listed) not in (0, 1, len(shape)):
        raise InvalidValue("--boundary takes one word, or one for each axis.", "boundary")
    for axis, word in enumerate(listed * len(shape) if len(listed) == 1 else listed):
        free = [sign for end, sign in enumerate("-+") if (axis, end) not in taken]
        sides |= {f"{axis}{sign}": word for sign in ([""] if len(free) == 2 else free)}
    return sides


def _for_each_axis(values: list[str], flag: str, shapes: list[Shape], inputs: Inputs) -> list[Any]:
    # A file's options may hold commas of their own.
    entries = [e for value in values for e in ([value] if "=" in value else words([value]))]
    if flag == "widths" and len(entries) == 1 and as_number(entries[0]) is not None:
        entries *= len(shapes)
    if len(entries) != len(shapes):
        raise InvalidValue(
            f"--{flag} has {len(entries)} entries but eta has {len(shapes)} axes. "
            "Give a number or a file for each axis.",
            flag,
        )
    return [
        inputs.values(entry, f"{flag}[{k}]", shape, axes=k.__eq__ if flag == "widths" else None)
        for k, (entry, shape) in enumerate(zip(entries, shapes, strict=True))
    ]


def medium_keys(arguments: argparse.Namespace, shape: Shape, inputs: Inputs) -> dict[str, Any]:
    """The size of the cells, and the anisotropy."""
    eta, keys = inputs.like, dict[str, Any]()
    if arguments.extent:
        lengths = [as_number(word) for word in words(arguments.extent)]
        if None in lengths:
            raise InvalidValue("--extent takes a length for each axis, as in 2500,50.", "extent")
        keys["extent"] = lengths[0] if len(lengths) == 1 else lengths
    if arguments.widths == ["file"]:
        if eta is None or eta.widths is None:
            raise InvalidValue("eta's file states no cell size. Give --widths numbers.", "widths")
        keys["widths"] = list(eta.widths)
    elif arguments.widths:
        keys["widths"] = _for_each_axis(arguments.widths, "widths", [(n,) for n in shape], inputs)
    if arguments.anisotropy:
        shapes = [shape] * len(shape)
        keys["anisotropy"] = _for_each_axis(arguments.anisotropy, "anisotropy", shapes, inputs)
    return keys


def equation_keys(arguments: argparse.Namespace, shape: Shape, inputs: Inputs) -> dict[str, Any]:
    """The walls, the fixed cells, and the terms that remove u."""
    keys = {}
    if (boundary := _boundary(arguments, shape, inputs)) is not None:
        keys["boundary"] = boundary
    for name in ("reaction", "absorption"):
        if (source := getattr(arguments, name)) is not None:
            keys[name] = inputs.values(source, name, shape)
    if arguments.fixed:
        parts = zip(("where", "value"), arguments.fixed, strict=True)
        keys["fixed"] = {key: inputs.values(text, f"fixed.{key}", shape) for key, text in parts}
    return keys


def add_medium_flags(group: Any) -> None:
    """The flags of `medium_keys`."""
    add = group.add_argument
    add("--extent", nargs="+", metavar="LENGTH", help="the length of each axis")
    text = "the cells' widths along each axis; the word file takes those that eta's file states"
    add("--widths", nargs="+", metavar="NUMBER|FILE", help=text)
    add("--anisotropy", nargs="+", metavar="NUMBER|FILE", help="a factor on eta for each axis")


def add_problem_flags(parser: argparse.ArgumentParser) -> None:
    """The flags of `equation_keys`, and those of `medium_keys` too."""
    group = parser.add_argument_group("stating the problem")
    add = group.add_argument
    walls = "left=1 right=flux:5 top=value:20,transfer:3 0+=1,where:10..19 left=beam:1,cosine:0.5"
    text = f"as in {walls}; other sides are closed"
    add("--wall", nargs="+", action="extend", metavar="SIDE=VALUE", help=text)
    text = "periodic, dirichlet or closed; or one for each axis"
    add("--boundary", nargs="+", metavar="WORD", help=text)
    add("--fixed", nargs=2, metavar=("MASK", "VALUE"), help="hold u at a number or field where 1")
    add("--reaction", metavar="NUMBER|FILE", help="adds reaction * u to the divergence form")
    add("--absorption", metavar="NUMBER|FILE", help="for transport, in each unit of length")
    add_medium_flags(group)
