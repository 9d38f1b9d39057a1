"""A table's cells as a rectangle, with the names of its columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ..._errors import InvalidValue, quote
from ..._support.arrays import Array
from .._options import Choice, Options, ambiguous
from .._stored import matches
from .cells import EMPTY_TEXT, Row, Sheet, is_word, parse
from .frame import Frame, extent

_UNIT = re.compile(r"(?<!\s)\s++(?=[(\[])")


@dataclass(frozen=True)
class Table:
    """The columns from ``left`` up to ``right`` of some rows."""

    rows: list[Row]
    left: int
    right: int
    separator: str | None
    headers: tuple[Row, ...] = ()  # each row of names that fits, nearest the data first
    is_hinted: bool = False  # the names come from a comment, which may be no header at all
    lacks_corner: bool = False  # the header is one name short, as R writes it over row names

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.right - self.left

    @property
    def names(self) -> list[str]:
        """The names of the columns. Of a header and the units under it, the header."""
        full = [row.cells for row in self.headers if all(row.cells[1:])]
        return full[-1] if full else self.headers[-1].cells if self.headers else []

    def across(self, i: int) -> list[str]:
        """The cells of one row."""
        cells = self.rows[i].cells[self.left : self.right]
        return cells + [""] * (self.width - len(cells))

    def down(self, k: int) -> list[str]:
        """The cells of one column."""
        k += self.left
        return [row.cells[k] if k < len(row.cells) else "" for row in self.rows]

    def with_header(self) -> "Table":
        """The table with its first row as names."""
        first, names = self.rows[0], self.across(0)
        if len(self.rows) < 2:
            raise InvalidValue("holds no numbers below its header.")
        is_short = len(first.cells) == self.right - 1 and self.separator is not None
        names = ["", *names[:-1]] if is_short else ["" if n == EMPTY_TEXT else n for n in names]
        headers = (Row(first.line, names, first.text), *self.headers[: not self.is_hinted])
        return Table(self.rows[1:], self.left, self.right, self.separator, headers, False, is_short)

    def check_lengths(self) -> None:
        """Refuse a line of text with too few cells or too many."""
        if self.separator is None:
            return
        lengths = Counter(len(row.cells) for row in self.rows)
        usual = min(max(lengths, key=lambda length: (lengths[length], length)), self.right)
        for row in self.rows:
            if len(row.cells) < usual or extent(row) > usual:
                column = min(usual, len(row.cells)) + 1
                state = "is empty or missing" if len(row.cells) < usual else "is one too many"
                wrapped = " If rows run over several lines, add :shape=N,M after the file's name."
                raise InvalidValue(
                    f"line {row.line}, column {column} {state}: the row has {len(row.cells)} "
                    f"cells, and others have {usual}." + wrapped * (self.separator == " ")
                )

    def values(self, first: int, stop: int, options: Options) -> dict[str, Array]:
        """The columns from ``first`` up to ``stop``, under each plausible decimal mark."""
        count = stop - first
        if count == 1:
            cells = self.down(first)
        else:
            cells = [cell for i in range(len(self.rows)) for cell in self.across(i)[first:stop]]

        def place(k: int) -> str:
            return f"line {self.rows[k // count].line}, column {self.left + first + k % count + 1}"

        found = parse(cells, place, self.separator, options)
        return {mark: values.reshape(-1, count) for mark, values in found.items()}

    def column(self, name: str) -> int:
        """The column that a name picks. A number counts from 1."""
        for header in reversed(self.headers):
            if len(found := columns_called(header.cells, name)) == 1:
                return found[0]
            if found:
                raise self.which(f"has several columns {quote(name)}", found)
        if name.isascii() and name.isdigit() and 0 < int(name) - self.left <= self.width:
            return int(name) - self.left - 1
        raise self.which(f"has no column {quote(name)}", range(self.width))

    def which(self, reason: str, columns: Sequence[int], *more: Choice) -> InvalidValue:
        """The error that offers some columns, by name where they have their own."""
        names, numbers = self.names or [""] * self.width, range(self.left + 1, self.right + 1)
        own = {k: names[k] * (names.count(names[k]) == 1) for k in columns[:200]}
        choices = [Choice(own[k] or str(numbers[k]), f"column {numbers[k]}") for k in own]
        return ambiguous(reason, [*more, *choices])


def columns_called(names: list[str], name: str) -> list[int]:
    """The columns that have a name, with or without their unit."""
    return matches(names, name) or matches((re.sub(r"[(\[].*", "", n) for n in names), name)


def _splits(text: str, separator: str | None) -> list[list[str]]:
    """The ways to split a line of names, some of which may hold spaces."""
    glued = [name.replace("\0", " ") for name in _UNIT.sub("\0", text).split()]
    patterns = [re.escape(separator)] if separator not in (" ", None) else []
    splits = (re.split(pattern, text) for pattern in (*patterns, ",", r"\t+", r"\s\s+"))
    return [*([name.strip() for name in names] for names in splits), glued, text.split(), [text]]


def _names(row: Row, left: int, right: int, separator: str | None) -> list[str] | None:
    """A row as one name for each column, or one less, if it can be that."""
    width = right - left
    if not row.cells or (separator == " " and '"' not in row.text):
        text = row.text.strip() if row.cells else row.text.lstrip("#%!/ \t").strip()
        splits = _splits(text, separator)
        names = next((names for names in splits if len(names) == width), None)
        names = names or (row.cells if len(row.cells) == width - 1 else None)
        return names if row.cells or any(map(is_word, names or ())) else None
    names = ["" if name == EMPTY_TEXT else name for name in row.cells[left:right]]
    if separator is not None and len(row.cells) == right - 1 > 0:
        return names
    is_filled = 2 * sum(map(bool, names)) >= width and (width < 3 or any(names[1:]))
    is_filled &= width != 2 or names[1:] != [""]
    return names + [""] * (width - len(names)) if is_filled else None


def build(frame: Frame, sheet: Sheet, options: Options) -> Table:
    """The table of a frame, without the empty columns around it."""
    rows, separator = frame.rows, sheet.separator
    starts = (next(k for k, cell in enumerate(r.cells) if cell) for r in rows if any(r.cells))
    left, right = 0 if any(rows[-1].cells[:1]) else min(starts), max(map(extent, rows))
    nearest = frame.above[-1] if frame.above else None
    if nearest is not None and separator != " ":  # a column may be named, but empty
        cells, end = nearest.cells, extent(nearest)
        is_wide = separator is None or end <= len(rows[-1].cells)
        if all(cells[left + 1 : end]) and end >= right > left + 1 and is_wide:
            right = end
        if left and all(cells[left - 1 : right]) and end >= right:
            left -= 1
    if options.missing is not None and separator is not None and not (frame.above or frame.skipped):
        left, right = 0, max(right, min(len(row.cells) for row in rows))
    headers: list[Row] = []
    for row in reversed(frame.above[-3:]):
        names = _names(row, left, right, separator)
        if headers and (names is None or row.line < headers[-1].line - 1):
            break
        if names is not None:
            headers.append(Row(row.line, names, row.text))
    hints = [row for row in frame.comments if row.line < rows[0].line and not headers][-2:]
    for row in reversed(hints):
        if names := _names(row, left, right, separator):
            headers.append(Row(row.line, names, row.text))
    lacks_corner = bool(headers) and len(headers[0].cells) < right - left
    padded = (Row(h.line, [""] * (right - left - len(h.cells)) + h.cells, h.text) for h in headers)
    return Table(rows, left, right, separator, tuple(padded), bool(hints), lacks_corner)
