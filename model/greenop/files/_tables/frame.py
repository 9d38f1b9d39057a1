"""Finding the table of a sheet, among titles, notes, comments and empty rows."""

import itertools
import math
import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from ..._errors import InvalidValue, quote
from .._options import Options
from .cells import DATE, WHOLE, Row, Sheet, is_number, is_spoilt, is_word

_SUMMARY = re.compile(
    r"(grand )?(totals?|sum(me)?|mean|average|avg|median|min(imum)?|max(imum)?|std|stdev|all):?",
    re.IGNORECASE,
)
_UNIT = re.compile(r"[/^²³(\[%]|^[cmkµ]?(m[23]?|D|ft|Pa|K|W|S)$")


@dataclass(frozen=True)
class Frame:
    """The rows of a table, and what was set aside."""

    rows: list[Row]
    above: list[Row]  # the titles and names
    below: list[Row]  # the notes
    comments: list[Row]
    blocks: list[int]  # the number of rows in each run that blank lines or comments set apart
    skipped: list[Row]  # the empty rows that were passed over, and that a user might have counted


def extent(row: Row) -> int:
    """The number of cells up to the last that is filled."""
    cells = row.cells
    if cells and cells[-1]:
        return len(cells)
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1]), 0)


def has_number(row: Row) -> bool:
    """Whether any cell of a row is a number."""
    return any(map(is_number, row.cells))


class _Tally(NamedTuple):
    numbers: int
    words: int
    gaps: int


class _Columns:
    """Where the data has its numbers, judged from a sample of the rows."""

    def __init__(self, rows: list[Row]) -> None:
        spread = {row.line: row for row in rows[:: len(rows) // 60 + 1] + rows[-3:]}.values()
        sample = list(filter(has_number, spread)) or list(filter(has_number, rows))[:60]
        if not sample:
            first = next((row for row in rows if any(row.cells)), None)
            found = f": line {first.line} has {quote(first.text.strip(), 40)}" if first else ""
            raise InvalidValue(f"holds no numbers{found}.")
        # Titles hold a stray number or two, so each row votes with as many as it holds.
        votes: Counter[int] = Counter()
        for row in sample:
            votes[extent(row)] += sum(map(is_number, row.cells[:64]))
        self.width = max(votes, key=lambda width: (votes[width], width))
        sample = [row for row in sample if extent(row) == self.width][-30:]
        columns = ([row.cells[k] for row in sample] for k in range(self.width))
        counts = [(sum(map(is_number, cells)), sum(map(is_word, cells))) for cells in columns]
        numeric = [k for k, (numbers, words) in enumerate(counts) if numbers >= max(1, words)]
        self.numeric = numeric or [self.width - 1]
        self.is_single = len(self.numeric) == 1 and sum(map(bool, sample[-1].cells)) == 1
        self.is_labelled = any(sample[-1].cells[: self.numeric[0]])

    def tally(self, row: Row) -> _Tally:
        """What a row holds where the data has numbers."""
        cells = [row.cells[k] for k in self.numeric if k < len(row.cells) and row.cells[k]]
        numbers = sum(map(is_number, cells))
        spoilt = sum(bool(is_spoilt(cell) or DATE.fullmatch(cell)) for cell in cells)
        # 25m,75m is a header, but one such cell is a mistyped number.
        words = sum(is_word(cell) and not DATE.fullmatch(cell) for cell in cells)
        words += spoilt if spoilt > 1 and not numbers else 0
        if len(cells) > 2 and len(set(cells[1:])) == 1 and not _UNIT.search(cells[-1]):
            words = int(is_word(cells[0]) and cells[0] != cells[1]) * words  # a mark for no data
        return _Tally(numbers, words, len(cells) - numbers - words)

    def is_title(self, row: Row) -> bool:
        """Whether a row is prose or a setting: it starts with a word, and is not a row's length."""
        first = next((cell for cell in row.cells if cell), "")
        is_prose = not self.is_single and 2 * sum(map(is_word, row.cells)) >= len(row.cells) > 2
        is_wordy = is_word(first) or (is_prose and not self.is_labelled)
        is_full = 2 * self.tally(row).numbers > len(self.numeric) and self.width - extent(row) < 2
        is_padded = extent(row) < len(row.cells) == self.width > 3
        lacks_its_end = is_full and (self.is_labelled or is_padded)
        return is_wordy and extent(row) != self.width and not lacks_its_end

    def is_data(self, row: Row) -> bool:
        """Whether a row can only be data, be its values numbers or missing."""
        numbers, words, gaps = self.tally(row)
        is_rule = not numbers and not self.is_single and sum(map(bool, row.cells)) == 1
        is_rule |= bool(re.fullmatch(r"[\s|:+]*[-=]{3}[-=\s|:+]*", row.text))
        return not words and numbers + gaps > 0 and not self.is_title(row) and not is_rule

    def is_written_empty(self, row: Row) -> bool:
        """Whether a row is separators alone. With spaces, that is one between each two cells."""
        is_spaces = len(row.text) == self.width - 1 and self.width > 2
        return not any(row.cells) and (bool(row.cells) or is_spaces)

    def is_header(self, row: Row) -> bool:
        """Whether a row names every column of numbers."""
        count = len(self.numeric)
        return self.tally(row).words >= max(count - self.is_labelled - 1, count // 2 + 1)


def _start(rows: list[Row], columns: _Columns) -> int:
    """The first row that is data, or that holds numbers enough to be data with a fault."""
    first = next((k for k, row in enumerate(rows) if columns.is_data(row)), None)
    if first is None:
        first = next(k for k, row in enumerate(rows) if has_number(row))
    while first and not columns.is_title(row := rows[first - 1]):
        numbers, words, _ = columns.tally(row)
        if numbers < max(1, words):
            break
        first -= 1
    # Between a header and the first numbers, a row with none is a row of missing values.
    before = first
    while before and not any(columns.tally(rows[before - 1])):
        before -= 1
    return before if before and columns.is_header(rows[before - 1]) else first


def _is_note(row: Row, columns: _Columns, is_apart: bool) -> bool:
    first = next(cell for cell in row.cells if cell)
    if not is_word(first) or (columns.is_single and not is_apart and DATE.fullmatch(first)):
        return False
    numbers, words, gaps = columns.tally(row)
    if _SUMMARY.fullmatch(first) and not columns.is_single:
        return True
    if is_apart:
        return numbers < len(columns.numeric) or columns.is_title(row)
    is_prose = ":" in row.text or len(row.text.split()) > 2
    if columns.is_single:
        return is_prose
    if columns.is_labelled:  # a label alone is a row of missing values
        return not numbers and not gaps and (":" in first or len(first.split()) > 2 or words > 0)
    return columns.is_title(row) and numbers <= words


def _end(rows: list[Row], start: int, columns: _Columns) -> int:
    """One past the last row of the table."""
    end = len(rows)
    for k in range(len(rows) - 1, start, -1):
        if any(rows[k].cells):
            # A note is apart if an empty row, and no data, lies a little way above it.
            above = reversed(rows[max(start, k - 12) : k])
            stops = (row for row in above if not any(row.cells) or columns.is_data(row))
            if not _is_note(rows[k], columns, not any(next(stops, rows[k]).cells)):
                break
        end = k
    return end


def _states_shape(rows: list[Row], columns: _Columns) -> bool:
    """Whether the first row is the shape of the rest, as Fortran and C programs write it."""
    sides = [cell for cell in rows[0].cells if cell]
    if len(sides) not in {1, 2, 3} - {columns.width} or not all(map(WHOLE.fullmatch, sides)):
        return False
    counts = [len(row.cells) - row.cells.count("") for row in rows[1:] if any(row.cells)]
    return math.prod(map(int, sides)) == sum(counts) or sides == [str(len(counts))]


def find(sheet: Sheet, options: Options) -> Frame:
    """The table of a sheet. An empty row that could be missing values stays in it."""
    comments = [row for row in sheet.rows if not row.cells and row.text.strip()]
    rows = [row for row in sheet.rows if row.cells or not row.text.strip()]
    columns = _Columns(rows)
    start = _start(rows, columns)
    start += _states_shape(rows[start:], columns) if any(rows[start].cells) else 0
    end = _end(rows, start, columns)
    outside = rows[:start], rows[end:]
    above, below = ([row for row in part if any(row.cells)] for part in outside)
    edges = [list(filter(columns.is_written_empty, part)) for part in outside]
    # A spreadsheet pads its titles, or has several empty rows. One alone may be pandas' NaN.
    has_titles = below or any(not columns.is_header(row) for row in above)
    is_padding = has_titles or (sum(map(len, edges)) > 1 and options.missing is None)
    body = rows[start:end]
    if not is_padding and not columns.is_single:
        body, edges = [*edges[0], *body, *edges[1]], [[], []]
    kept, skipped = _without_blanks(body, sheet, columns, options)
    if not any(any(row.cells) for row in kept):
        raise InvalidValue("holds no numbers below its titles.")
    runs = itertools.groupby(enumerate(kept), lambda pair: pair[1].line - pair[0])
    blocks = [sum(1 for _ in run) for _, run in runs]
    return Frame(kept, above, below, comments, blocks, [*edges[0], *skipped, *edges[1]])


def _without_blanks(
    body: list[Row], sheet: Sheet, columns: _Columns, options: Options
) -> tuple[list[Row], list[Row]]:
    """The rows to keep and those to skip. No program writes a row of many cells as a blank line."""
    empty = [row for row in body if not any(row.cells)]
    if not empty:
        return body, []
    is_spaced = 2 * len(empty) + 1 >= len(body) > 4 and not any(any(r.cells) for r in body[-2::-2])

    def is_spacing(row: Row) -> bool:
        if options.blank == "skip" or is_spaced:
            return True
        return not (columns.is_single or sheet.separator is None or columns.is_written_empty(row))

    skipped = [row for row in empty if is_spacing(row)]
    if len(skipped) < len(empty) and options.missing is None:
        line = next(row.line for row in empty if not is_spacing(row))
        raise InvalidValue(
            f"line {line} is empty, which may be missing values. Fill it in, or after the file's "
            "name add :blank=skip to pass over it, or :missing=inactive to make its cells 0."
        )
    lines, blank = {row.line for row in skipped}, [""] * columns.width
    kept = [row for row in body if row.line not in lines]
    return [row if row.cells else Row(row.line, blank, "") for row in kept], skipped
