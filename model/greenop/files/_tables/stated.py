"""Heeding a factor or a shape that a table's titles and comments state."""

import itertools
import math
import re
from collections.abc import Sequence

from ..._errors import InvalidValue, quote
from ..._support.arrays import Shape
from .._options import Choice, Options, ambiguous, shape_text
from .cells import Row, any_number

_NUMBER = r"([-+]?[\d.,]*\d\.?(?:[eEdD][-+]?\d+)?)"
_FACTOR = re.compile(
    r"(?:\b(?:(?:scale_)?factor|multiplier|multiply by|cnstnt)\b[\s:=,;]*|\bscale\s*[:=]\s*"
    r"|^\s*INTERNAL\s+|^\s*\d+\s+(?=\S+\s*\((?:FREE|\d+[EFGI])))" + _NUMBER + r"(?![:\d])",
    re.IGNORECASE,
)
_MODFLOW = re.compile(r"\s*(INTERNAL|OPEN/CLOSE|EXTERNAL)\b|.*\((FREE|\d+[EFGI][\d.]+)\)")
_SHAPE = re.compile(
    r"\b(?:shape|dimensions|dims)\b[\s:=(\[]*(\d+)[\s,x×]+(\d+)(?:[\s,x×]+(\d+))?", re.IGNORECASE
)
_SIDE = re.compile(r"\bn?(z|lay(?:er)?s?|y|rows?|x|col(?:umn)?s?)\s*[:=]\s*(\d+)(?![.\d])", re.I)


def check_factor(lines: list[Row], options: Options) -> None:
    """Refuse to choose whether a stated factor is still to be applied."""
    for row in lines:
        if re.match(r"\s*CONSTANT\s+[-+.\d]", row.text):
            raise InvalidValue(f"line {row.line} is MODFLOW's CONSTANT. List every cell's value.")
        match = _FACTOR.search(row.text)
        factor = any_number(match[1]) if match else None
        # To MODFLOW, a factor of 0 means 1.
        if factor not in (None, 0, 1) and options.factor is None:
            applied = Choice(f"factor={factor:.12g}", "multiply by it")
            choices = applied, Choice("factor=1", "take the values as they are")
            raise ambiguous(f"line {row.line} states a factor, {quote(row.text.strip())}", choices)


def _stated(lines: list[Row], size: int) -> tuple[Row, Shape] | None:
    """A shape in so many words, or else any whole numbers in a row whose product is the size."""
    sides = {}
    for row in lines:
        if match := _SHAPE.search(row.text):
            return row, tuple(int(side) for side in match.groups() if side)
        for found in _SIDE.finditer(row.text):
            if len(found[1]) > 1 or found[0][0] in "nN":
                sides["zlyrxc".index(found[1][0].lower()) // 2] = int(found[2])
                last = row
    if len(sides) > 1:
        return last, tuple(sides[axis] for axis in sorted(sides))
    for row, count in itertools.product(lines, (3, 2)):
        runs = re.finditer(r"(?<![\w.:/-])\d+(?:\s*(?:[,;x×\s]|by)\s*\d+)+(?![\w.:/-])", row.text)
        for run in runs:
            numbers = tuple(map(int, re.findall(r"\d+", run[0])))
            if len(numbers) == count and math.prod(numbers) == size:
                return row, numbers
    return None


def _choice(sides: Sequence[int], meaning: str) -> Choice:
    return Choice(f"shape={','.join(map(str, sides))}", meaning)


def doubt(lines: list[Row], shape: Shape, options: Options) -> InvalidValue | None:
    """The refusal of a reading that has not the shape stated, or whose lines may not be rows."""
    size, own = math.prod(shape), [n for n in shape if n > 1]
    as_laid = _choice(own or [1], "as the lines are")
    if options.shape is not None:
        return None
    if (stated := _stated(lines, size)) is not None:
        row, sides = stated[0], tuple(n for n in stated[1] if n > 1)
        if sorted(sides) == sorted(own) or (options.name and len(own) == 1 and size in sides):
            return None
        orders = dict.fromkeys([sides, sides[::-1]] * (math.prod(sides) == size))
        choices = [*(_choice(order, f"rows of {order[-1]}") for order in orders), as_laid]
        reason = f"a shape of {shape_text(stated[1])}, but the table is {shape_text(shape)}"
        return ambiguous(f"line {row.line} states {reason}", choices)
    line = next((row.line for row in lines if _MODFLOW.match(row.text) and len(own) > 1), None)
    reason = "a MODFLOW control record, whose rows may run over several lines, so a shape is needed"
    return ambiguous(f"line {line} is {reason}", [as_laid]) if line else None


def states_size(lines: list[Row], size: int) -> bool:
    """Whether a stated shape has this many values."""
    stated = _stated(lines, size)
    return stated is not None and math.prod(stated[1]) == size
