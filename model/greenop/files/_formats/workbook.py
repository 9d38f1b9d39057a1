"""Excel's ``.xlsx``: one sheet, read as a table."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.cell.read_only import EMPTY_CELL

from ..._errors import InvalidValue, LimitExceeded, quote
from .._options import Choice, Options, ambiguous
from .._stored import Contents, matches
from .._tables.cells import EMPTY_TEXT, Row, Sheet
from .._tables.frame import has_number
from .._tables.readings import read_sheets
from .._tables.text import tidy

_MOST_CELLS = 1_200_000
"""Parsing takes about ten seconds for this many, and a larger field belongs in another format."""
_MOST_BYTES = 128 << 20
_MOST_AREA = 20_000_000
_CELL = re.compile(rb"<(?:\w+:)?c[ >/]")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")


def _too_large() -> LimitExceeded:
    return LimitExceeded(
        f"is a workbook that is too large: the limit is {_MOST_CELLS:,} cells, close together. "
        "Save the field as CSV or .npy."
    )


def read(path: Path, archive: zipfile.ZipFile, options: Options) -> Contents:
    """The table of the sheet that is named, or of the only visible one that holds numbers."""
    parts = [part for part in archive.infolist() if re.match(r"xl/(?!media).*xml", part.filename)]
    if sum(part.file_size for part in parts) > _MOST_BYTES:
        raise _too_large()
    cells, has_formulas = 0, False
    for part in parts:
        if part.filename.startswith("xl/worksheets/"):
            xml = archive.read(part)
            cells += _CELL.subn(b"", xml, _MOST_CELLS + 1)[1]
            has_formulas |= bool(_FORMULA.search(xml))
            if cells * (1 + has_formulas) > _MOST_CELLS:  # formulas take a second reading
                raise _too_large()
    # XlsxWriter stores 0 for each formula, and asks the spreadsheet to calculate them on opening.
    is_stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        typed = openpyxl.load_workbook(file, read_only=True) if has_formulas else None
        titles = [sheet.title for sheet in book.worksheets]
        title, column = _split_name(titles, options.name)
        visible = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        wanted = [title] if title else visible
        sheets = {name: list(_rows(book[name], typed and typed[name], is_stale)) for name in wanted}
    title = title or _likely(sheets, column)
    sheet = Sheet(sheets[title], "Excel workbook", None)
    contents = read_sheets([sheet], replace(options, name=column))
    others = ", ".join(quote(name, 30) for name in titles[:12] if name != title)
    note = f"The sheet is {quote(title)}." + f" The file also holds {others}." * bool(others)
    contents.arrays[""].notes.insert(0, note)
    return contents


def _split_name(titles: list[str], name: str | None) -> tuple[str | None, str | None]:
    """The sheet and the column that ``SHEET``, ``COLUMN`` or ``SHEET:COLUMN`` names."""
    if name is None:
        return None, None
    for title, _, column in ((name, "", ""), name.partition(":"), name.partition("!")):
        if found := matches(titles, title):
            return titles[found[0]], column or None
    return None, name


def _likely(sheets: dict[str, list[Row]], column: str | None) -> str:
    filled = [title for title, rows in sheets.items() if any(map(has_number, rows))]
    named = [t for t in filled if column and any(matches(r.cells, column) for r in sheets[t][:50])]
    if not filled:
        raise InvalidValue(
            "holds no numbers. If its cells are formulas, open it in a spreadsheet and save it."
        )
    if len(named or filled) == 1:
        return (named or filled)[0]
    reason = f"has no sheet or column {quote(column)}" if column and not named else None
    choices = [Choice(f"{t}:{column}" if named else t, "a sheet") for t in named or filled]
    raise ambiguous(reason or "holds several sheets with numbers", choices)


def _cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs state them wrongly
    area = 0
    for cells in sheet.iter_rows():
        if (area := area + len(cells) + 16) > _MOST_AREA:
            raise _too_large()
        yield cells


def _rows(sheet: Any, typed: Any, is_stale: bool) -> Iterator[Row]:
    """Each cell as text. A formula with no stored value stays as it was typed."""
    formulas = _cells(typed) if typed else None
    blank = 0
    for line, cells in enumerate(_cells(sheet), start=1):
        texts = ["" if cell is EMPTY_CELL else _text(cell) for cell in cells]
        for k, cell in enumerate(next(formulas) if formulas else ()):
            if cell.data_type == "f" and (not texts[k] or (is_stale and texts[k] == "0")):
                texts[k] = cell.value if isinstance(cell.value, str) else "=..."
        if not any(texts):
            blank += 1
            continue
        yield from (Row(k, [], "") for k in range(line - blank, line))
        blank, is_comment = 0, texts[0].startswith("# ")
        text = " ".join(filter(None, texts))
        yield Row(line, [] if is_comment else texts, text)


def _text(cell: Any) -> str:
    if cell.value is None or cell.value == "":
        # pandas writes a missing value as text with nothing in it.
        return EMPTY_TEXT if cell.data_type in ("s", "inlineStr") else ""
    return tidy(cell.value).strip() if isinstance(cell.value, str) else str(cell.value)
