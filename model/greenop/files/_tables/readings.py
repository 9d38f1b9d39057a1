"""Every reading of a table that is plausible, and the choice of the one that is meant."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from greenop_client.toolkit import Axis

from ..._errors import InvalidValue, LimitExceeded, quote
from ..._support.arrays import Array
from .._options import Choice, Options, ambiguous, shape_text
from .._stored import Contents, Stored, masked
from . import labels, long, stated
from .cells import Row, Sheet, is_all_text, parse
from .frame import Frame, extent, find
from .table import Table, build, columns_called
from .text import dialects

_WORDS = {True: "yes", False: "no"}
_DOUBTS = {
    "header": "its first row may be labels or data",
    "index": "its first column may be labels or data",
    "layout": "its first column may be x or the row's index",
    "decimal": "a mark may be the decimal one, or may group thousands or separate values",
}
_FOR_A_SERVER = 1 << 20, 1 << 22
"""The most lines and cells of a table that is not trusted."""


@dataclass(frozen=True)
class Reading:
    """One way to read a table. ``picks`` are the options that would choose it."""

    values: Array
    picks: dict[str, str]
    notes: list[str] = field(default_factory=list)
    axes: Sequence[Axis] = ()
    is_list: bool = True
    line: int = 0
    format: str = ""


def _labelled(cells: list[str]) -> Axis:
    """An axis with these labels as its places, if they are coordinates and not a count."""
    is_ruler = len(cells) > 1 and labels.counts_from(cells) is None and labels.is_ordered(cells)
    return Axis(places=labels.as_numbers(cells) if is_ruler else None)


def _as_column(table: Table, column: int, options: Options) -> Iterator[Reading]:
    name = f", {quote(table.names[column], 30)}" if table.names else ""
    notes = [f"The values are column {table.left + column + 1}{name}."]
    has_places = column > 0 and labels.has_index(table, options) == labels.YES
    axis = _labelled(table.down(0) if has_places else [])
    for mark, values in table.values(column, column + 1, options).items():
        yield Reading(values[:, 0], {"decimal": mark}, notes, [axis])


def _as_long(
    table: Table, layout: str, grid: list[long.Column], options: Options
) -> Iterator[Reading]:
    grid = grid if options.blank == "skip" else list(map(long.with_lost_lines, grid))
    used = [axis.column for axis in grid]
    if options.name is not None:
        column = table.column(options.name)
    else:
        rest = [k for k in range(table.width) if k not in used and not is_all_text(table.down(k))]
        rest = [k for k in rest if k or labels.counts_from(table.down(0)) is None] or rest
        if len(rest) != 1:
            raise table.which("lists several values for each cell", rest or used)
        column = rest[0]
    names = dict(enumerate(table.names))
    *along, own = (quote(names[k], 20) if names else f"column {k + 1}" for k in (*used, column))
    axes = [Axis(names.get(a.column), a.places if a.is_numeric else None) for a in grid]
    notes = [f"Each row is a cell. Its value is {own}, and the axes are {', '.join(along)}."]
    notes += [f"One axis is {axis.span()}." for axis in axes if axis.steps.size]
    for mark, values in table.values(column, column + 1, options).items():
        picks = {"layout": layout, "decimal": mark}
        yield Reading(long.place(grid, values, options), picks, notes, axes, False)


def _are_quantities(table: Table, names: list[str], first: int) -> bool:
    """Whether names are those of depth, porosity and so on, and not of a grid's columns."""
    if len(names) < 2 or labels.is_one_family(names):
        return False
    has_stranger = len(names) > 3 and any(map(labels.is_one_family, (names[1:], names[:-1])))
    is_log = len(table.rows) > 3 * len(names) or any(map(labels.is_place, table.names[:first]))
    return has_stranger or is_log


def _as_grid(table: Table, index: bool, blocks: list[int], options: Options) -> Iterator[Reading]:
    first, stop, notes = int(index), table.width, []
    while index and stop - first > 1 and labels.is_second_index(table, first):
        first += 1
    while stop - first > 1 and is_all_text(table.down(stop - 1)):
        stop -= 1
        notes.append(f"Column {table.left + stop + 1} is text, and is left out.")
    while notes and stop - first > 1 and not any(table.down(stop - 1)):
        stop -= 1  # the space between a table and a note beside it
    names = table.names[first:stop] if table.headers and not table.is_hinted else []
    if len(names) > 1 and options.ndim == 1 and len(table.rows) > 1:
        raise table.which("has several columns, but a 1D field is needed", range(first, stop))
    if _are_quantities(table, names, first) and not (options.layout or options.literal):
        reason = "has columns that look like different quantities"
        raise table.which(reason, range(first, stop), Choice("layout=grid", "all, as one grid"))
    if index:
        ends = " to ".join(quote(table.down(first - 1)[k], 20) for k in (0, -1))
        notes.insert(0, f"Column {table.left + first} is taken as labels, from {ends}.")
    axes = _labelled(table.down(first - 1) if index else []), _labelled(names)
    is_stack = len(blocks) > 1 and len(set(blocks)) == 1 and blocks[0] > 1
    for mark, values in table.values(first, stop, options).items():
        picks = {"index": _WORDS[index], "decimal": mark}
        if is_stack and sum(blocks) == len(values) and options.blank != "skip":
            note = f"Blank lines or comments split it into {len(blocks)} slices."
            yield Reading(values.reshape(len(blocks), blocks[0], -1), picks, [*notes, note])
        else:
            yield Reading(values, picks, notes, axes)


def _of_table(table: Table, frame: Frame, options: Options) -> Iterator[Reading]:
    table.check_lengths()
    is_one_column = options.name is not None and (options.ndim == 1 or options.literal)
    try:
        grids = {} if is_one_column else long.grids(table, options)
    except InvalidValue:
        if options.name is None or options.ndim is not None:
            raise
        grids = {}
    gridded = [r for layout, grid in grids.items() for r in _as_long(table, layout, grid, options)]
    if gridded and (options.name is None or any(options.suits(r.values) for r in gridded)):
        yield from gridded
    elif options.name is not None:
        yield from _as_column(table, table.column(options.name), options)
    else:
        for index in labels.has_index(table, options):
            yield from _as_grid(table, index, frame.blocks, options)


def _as_list(frame: Frame, sheet: Sheet, notes: list[str], options: Options) -> list[Reading]:
    """Every cell in the order of the lines, for a user who has given the shape."""
    cells = [cell for row in frame.rows for cell in row.cells[: extent(row)]]
    lines = [row.line for row in frame.rows for _ in range(extent(row))]
    found = parse(cells, lambda k: f"line {lines[k]}", sheet.separator, options)
    notes = [*notes, "Its values are taken line by line."]
    return [Reading(values, {"decimal": mark}, notes) for mark, values in found.items()]


def _listed(rows: list[Row], meaning: str) -> list[str]:
    """A sentence on some lines, with the text of the first."""
    if not rows:
        return []
    text = rows[0].text.strip()
    shown = f": {quote(text[:50] + '...' * (len(text) > 50), 80)}" if text.strip(",;|") else ""
    lines = ", ".join(str(row.line) for row in rows[:6])
    lines += f" and {len(rows) - 6:,} more" * (len(rows) > 6)
    subject = f"Line {lines} is" if len(rows) == 1 else f"Lines {lines} are"
    return [f"{subject} taken as {meaning}{shown}."]


def _set_aside(frame: Frame, table: Table) -> list[str]:
    headers = [] if table.is_hinted else sorted(table.headers, key=lambda row: row.line)
    titles = [row for row in frame.above if row.line not in {h.line for h in headers}]
    is_open = table.separator is not None and len(table.rows[-1].cells) > table.right
    return [
        *_listed(titles, "a title"),
        *_listed(frame.comments, "a comment"),
        *_listed(headers, "the header"),
        *_listed(frame.skipped, "spacing"),
        *_listed(frame.below, "a note"),
        *["Every line ends in a separator, and no column is counted after it."] * is_open,
        *[f"The table starts in column {table.left + 1}."] * (table.left > 0),
    ]


def _readings(sheet: Sheet, options: Options) -> list[Reading]:
    frame = find(sheet, options)
    whole = build(frame, sheet, options)
    said = sorted([*frame.above, *frame.comments[:100]], key=lambda row: row.line)[:200]
    said = [replace(row, text=row.text[:300]) for row in said]
    stated.check_factor(said, options)
    options.check_size((len(frame.rows) - 1, whole.width - 1) if options.name is None else ())
    count = sum(map(extent, frame.rows))
    is_list = options.name is None and options.shape and math.prod(options.shape) == count
    found = []
    try:
        for header in labels.has_header(whole, options):
            table = whole.with_header() if header else whole
            for reading in _of_table(table, frame, options):
                picks = {"header": _WORDS[header]} | reading.picks
                notes = _set_aside(frame, table) + reading.notes
                found.append(replace(reading, picks=picks, notes=notes))
    except InvalidValue as error:
        if not is_list:
            is_wrapped = len(set(map(extent, frame.rows))) > 1 and stated.states_size(said, count)
            raise (is_wrapped and stated.doubt(said, (count,), options)) or error from None
    if is_list and not any(options.suits(reading.values) for reading in found):
        found = _as_list(frame, sheet, _set_aside(frame, whole), options)
    doubts = [stated.doubt(said, reading.values.shape, options) for reading in found]
    if doubts and doubts[-1] and all(doubts):
        raise doubts[-1]
    agreeing = (reading for reading, doubt in zip(found, doubts, strict=True) if not doubt)
    return [replace(r, line=frame.rows[0].line, format=sheet.format) for r in agreeing]


def _alone_or_beside_others(sheet: Sheet, options: Options) -> list[Reading]:
    """A sheet's readings; or if it has none, those of the table that holds the named column."""
    try:
        return _readings(sheet, options)
    except InvalidValue:
        if not options.name or not (columns := _own_columns(sheet, options.name)):
            raise
    parts = ((row.line, [""] * columns.start + row.cells[columns]) for row in sheet.rows)
    rows = [Row(line, cells * any(cells), " ".join(cells).strip()) for line, cells in parts]
    note = f"Its table ends at column {columns.stop}, and what stands beside it is left out."
    found = _readings(replace(sheet, rows=rows), options)
    return [replace(reading, notes=[note, *reading.notes]) for reading in found]


def _own_columns(sheet: Sheet, name: str) -> slice | None:
    """The columns around a named one, if empty columns set them apart from others."""
    named = (k for row in sheet.rows[:50] for k in columns_called(row.cells, name))
    if (column := next(named, None)) is None:
        return None
    used = {k for row in sheet.rows for k, cell in enumerate(row.cells) if cell}
    left = next(k for k in range(column, -1, -1) if k - 1 not in used)
    right = next(k for k in range(column, max(used) + 2) if k not in used)
    # A lone column that stops early may only lack its last values.
    last = next(row.cells for row in reversed(sheet.rows) if any(row.cells))
    is_table = right - left > 1 or any(last[left:right])
    return slice(left, right) if is_table and len(used) > right - left else None


def _which(readings: list[Reading]) -> InvalidValue:
    """The error that names each reading, and the options in which they differ."""
    keys = [key for key in _DOUBTS if len({r.picks.get(key) for r in readings} - {None}) > 1]
    choices = []
    for values, picks in ((reading.values, reading.picks) for reading in readings):
        options = ":".join(f"{key}={picks[key]}" for key in keys if key in picks)
        span = f"from {np.nanmin(values):.6g} to {np.nanmax(values):.6g}"
        choices.append(Choice(options, f"{shape_text(values.shape)} values {span}"))
    reasons = ", and ".join(_DOUBTS[key] for key in keys)
    return ambiguous(f"is ambiguous at line {readings[0].line}: {reasons}", choices)


def read_sheets(sheets: Iterable[Sheet], options: Options) -> Contents:
    """The one reading that is valid and fits. Two that differ are an error, never a guess."""
    found: list[Reading] = []
    failure = None
    for sheet in sheets:
        try:
            found += _alone_or_beside_others(sheet, options)
        except InvalidValue as error:
            failure = failure or error
    fitting = [reading for reading in found if options.suits(reading.values)]
    if failure is not None and not fitting:
        raise failure
    distinct: list[Reading] = []
    for reading in fitting or found[-1:]:
        if not any(np.array_equal(reading.values, r.values, equal_nan=True) for r in distinct):
            distinct.append(reading)
    if len(distinct) > 1:
        raise _which(distinct)
    best = distinct[0]
    notes = best.notes + ["The decimal mark is a comma."] * (best.picks["decimal"] == "comma")
    values = masked(best.values, np.isnan(best.values))
    stored = Stored.of(values, notes=notes, padded=True, wrapped=best.is_list).on(best.axes)
    return Contents(best.format, {"": stored}, picked=True)


def read_text(text: str, options: Options) -> Contents:
    """The table of a text file."""
    lines, marks = text.count("\n"), max(text.count(mark) for mark in ",;\t|")
    marks = marks if options.trusted else max(marks, len(text.split(maxsplit=1 << 23)))
    most_lines, most_marks = (options.most, 8 * options.most) if options.trusted else _FOR_A_SERVER
    if lines > most_lines + 1000 or marks > most_marks + 1000:
        count = max(lines, marks)
        raise LimitExceeded(f"has {count:,} cells or more, too many for text. Save it as .npy.")
    return read_sheets(dialects(text, options.decimal), options)
