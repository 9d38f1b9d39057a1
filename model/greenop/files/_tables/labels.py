"""Telling a first row or column of labels from data. Each test gives every plausible answer."""

import math
import re

import numpy as np

from greenop_client.toolkit import Axis

from ..._support.arrays import Array
from .._options import Options
from .cells import EMPTY_TEXT, WHOLE, any_number, is_all_text, is_number, is_word
from .table import Table

YES, NO, EITHER = [True], [False], [True, False]
_VARIABLE_PART = r"[-+]?\d+([.,]\d+)?([eE][-+]\d+)?|^[A-Za-z]{1,2}$"
_PLACE = re.compile(
    r"([xyzt]|depth|md|tvd(ss)?|elev(ation)?|height|dist(ance)?|pos(ition)?|lat(itude)?"
    r"|lon(gitude)?|northing|easting|time|index|idx|id|row|layer|cell|unnamed: 0)"
    r"(\s*[(\[/\\].*|[ _.](m|cm|mm|km|ft|s|id|no))?",
    re.IGNORECASE,
)


def as_numbers(cells: list[str]) -> Array | None:
    """The cells' values, if all are numbers."""
    return np.array(list(map(any_number, cells))) if all(map(is_number, cells)) else None


def is_ordered(cells: list[str]) -> bool:
    """Whether the cells are numbers that only rise or only fall, as coordinates do."""
    if len(cells) > 50 and not is_ordered(cells[:50]):
        return False
    values = as_numbers(cells)
    return values is not None and abs(np.sign(np.diff(values)).sum()) == len(values) - 1


def counts_from(cells: list[str]) -> int | None:
    """0 or 1, if the cells count up from there."""
    starts = (s for s in (0, 1) if all(cell == str(k) for k, cell in enumerate(cells, s)))
    return next(starts, None)


def is_one_family(names: list[str]) -> bool:
    """Whether names differ only by a number or a letter, as those of a grid's columns do."""
    return len({re.sub(_VARIABLE_PART, "#", name) for name in names}) == 1


def is_place(name: str) -> bool:
    """Whether a column's name is that of a coordinate or an index."""
    return bool(_PLACE.fullmatch(name))


def is_second_index(table: Table, k: int) -> bool:
    """Whether a column after the index is labels too, as a depth after R's row names is."""
    is_named = bool(table.names) and is_place(table.names[k])
    return is_all_text(table.down(k)) or (is_named and is_ordered(table.down(k)))


def _is_axis(cells: list[str]) -> bool:
    """Whether the cells are too orderly to be a row of rough data."""
    if len(cells) < 2 or not is_ordered(cells):
        return False
    values = as_numbers(cells)
    is_ruler = len(cells) > 3 and Axis(places=values).width is not None
    return is_ruler or len(cells) > 5 or counts_from(cells) is not None


def _continues(lines: list[list[str]]) -> tuple[bool, bool]:
    """Whether the first line is like the second, and whether it carries on the next two's trend."""
    first, second, *rest = map(as_numbers, lines)
    if first is None or second is None or len(first) < 3 or not np.ptp(second):
        return False, False
    scale = max(np.abs(first).max(), np.abs(second).max())
    first, second = first / scale, second / scale
    is_like = bool(np.corrcoef(first, second)[0, 1] > 0.9)
    step = np.linalg.norm(second - rest[0] / scale) if rest and rest[0] is not None else 0.0
    return is_like, is_like and bool(np.linalg.norm(first - second) <= 2 * step + 1e-9)


def _is_pythonic(cells: list[str]) -> bool:
    """Whether the writer of these would have written a whole value with ".0", as Python does."""
    cells = [cell.replace(",", ".") for cell in cells]
    if any(map(WHOLE.fullmatch, cells)):
        return False
    if any(re.fullmatch(r"-?\d+\.0+", cell) for cell in cells):
        return True
    is_shortest = all(repr(any_number(cell)) == cell for cell in cells)
    return is_shortest and any(len(re.sub(r"e.*|\D", "", c).lstrip("0")) == 17 for c in cells)


def _is_labels(lines: list[list[str]], others: list[str]) -> list[bool]:
    """Whether the first of up to three lines of numbers is labels. ``others`` samples the data."""
    first = lines[0]
    if len(lines) < 2 or not others:
        return NO
    if len(first) == 1:  # pandas puts a lone 0 over a column
        return NO if first != ["0"] else YES if _is_pythonic(others) else EITHER
    whole = sum(1 for cell in others if WHOLE.fullmatch(cell)) / len(others)
    stands_out = len(first) > 2 and not whole and all(map(WHOLE.fullmatch, first))
    if not (_is_axis(first) or (stands_out and is_ordered(first))):
        return NO
    (is_like, is_smooth), start = _continues(lines), counts_from(first)
    if start is not None and _is_pythonic(others):
        return YES
    if start == 0 and not is_like and (not whole or (len(first) > 3 and whole < 0.5)):
        return YES
    return NO if is_smooth and start != 0 and not (stands_out and _is_pythonic(others)) else EITHER


def _sample(table: Table, top: int, left: int) -> list[str]:
    rows = range(top, min(len(table.rows), top + 1 + 2000 // table.width))
    return [cell for i in rows for cell in table.across(i)[left:] if is_number(cell)]


def _is_quoted(table: Table, i: int) -> bool:
    """Whether every cell of a row is in quotes, for no reason but that it is text."""
    row = table.rows[i]
    return all(f'"{cell}"' in row.text and "," not in cell for cell in row.cells if cell)


def has_header(table: Table, options: Options) -> list[bool]:
    """Whether the first row, although it holds numbers, is the columns' labels."""
    if not table.headers or table.is_hinted:
        return _looks_like_header(table) if options.header is None else [options.header]
    # Words that spaces split may be a title, and x0, x1, ... may have coordinates under them.
    is_open = table.separator == " " or (table.width > 3 and is_one_family(table.names))
    if options.name or not is_open or _looks_like_header(table) == NO:
        return NO
    return EITHER if options.header is None else [options.header]


def _looks_like_header(table: Table) -> list[bool]:
    if len(table.rows) < 2:
        return NO
    first, lead = table.across(0), table.down(0)[1:]
    if _is_quoted(table, 0) and not any(_is_quoted(table, i) for i in (1, -1)):
        return YES
    has_index = table.width > 1 and is_all_text(lead)
    is_short = len(table.rows[0].cells) == table.right - 1 and table.separator is not None
    has_corner = first[0] in ("", EMPTY_TEXT) or (is_word(first[0]) and not has_index)
    if table.width > 1 and (is_short or has_corner):
        # pandas leaves the corner empty or names the index there, and R leaves it out.
        names = first[:-1] if is_short else first[1:]
        is_axis = _is_axis(names) or names == ["0"]
        is_axis |= is_ordered(names) and (is_word(first[0]) or len(names) > 2)
        is_index = has_index or (is_ordered(lead) and (len(lead) > 1 or lead == ["0"]))
        if not (is_axis and is_index):
            return NO
        is_smooth = _continues([table.across(i)[1:] for i in range(min(3, len(table.rows)))])[1]
        return NO if is_smooth and not first[0] and counts_from(names) is None else YES
    is_whole = table.width <= 3 and len(lead) > 2 and all(map(WHOLE.fullmatch, first))
    if is_whole and math.prod(map(int, first)) == len(lead) * table.width:
        return EITHER  # it may be the shape of the rest
    answers = NO
    # Over an index, the corner may hold any number, as in [0 x; y eta].
    for skip in [1] if has_index else [0, 1] if table.width > 3 and _is_axis(lead) else [0]:
        lines = [table.across(i)[skip:] for i in range(min(3, len(table.rows)))]
        if answers == NO and as_numbers(lines[0]) is not None:
            answers = _is_labels(lines, _sample(table, 1, 1 if table.width > 1 else 0))
    return answers


def has_index(table: Table, options: Options) -> list[bool]:
    """Whether the first column is the rows' labels."""
    if table.width < 2:
        return NO
    lead, names = table.down(0), table.names
    if is_all_text(lead):
        return YES
    is_named = bool(names) and not table.is_hinted
    if is_named and not names[0] and not table.lacks_corner and all(lead):
        return YES
    if options.index is not None:
        return [options.index]
    ends = (table.rows[0], table.rows[-1])
    is_quoted = all(r.text.startswith(f'"{r.cells[0]}"') and r.text.count('"') == 2 for r in ends)
    if is_quoted and all(cell and "," not in cell for cell in lead):
        return YES
    if not is_ordered(lead):
        return NO
    if table.lacks_corner and (len(lead) == 1 or _is_axis(lead)) and is_one_family(names[1:]):
        return YES
    if len(lead) < 2:
        is_counted = lead == ["0"] and counts_from(names[1:]) == 0
        return [is_named and (is_counted or is_place(names[0]))]
    if is_named and is_one_family(names) and not is_place(names[0]):
        if not any(map(is_number, names)) or counts_from(names) is not None:
            return NO
    elif names and names[0] and not is_number(names[0]):
        rest_are_kin = is_named and table.width > 2 and is_one_family(names[1:])
        if rest_are_kin or is_place(names[0]):
            return YES
        if table.width == 2 and is_named and Axis(places=as_numbers(lead)).width is None:
            return NO
    lines = [table.down(k) for k in range(min(3, table.width))]
    return _is_labels(lines, _sample(table, 0, 1))
