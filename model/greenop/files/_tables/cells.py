"""What a cell is: a number in some convention, a missing value, or a word."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._errors import InvalidValue, quote
from ..._support.arrays import Array
from .._options import Options


@dataclass(frozen=True, slots=True)
class Row:
    """One line of a file and its cells. A comment has text, but no cells."""

    line: int
    cells: list[str]
    text: str


@dataclass(frozen=True)
class Sheet:
    """Rows, and the separator that split them: a space for any blanks, and None in a workbook."""

    rows: list[Row]
    format: str
    separator: str | None


def _convention(mark: str, groups: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+"
    bare = r"|\.\d+" if mark == "." else ""
    tail = r"\.\d*" if mark == "." else r",\d+"
    # Fortran drops the letter from an exponent of three digits.
    exponent = r"(?:[eEdD]([-+]?\d+)|(?<=\d)(?<![-+])([-+]\d{3}))?"
    return re.compile(rf"([-+]?(?:(?:\d+|{grouped})(?:{tail})?{bare})){exponent}", re.ASCII)


_CONVENTIONS = {"point": _convention(".", ",' "), "comma": _convention(",", ".' ")}
_SIMPLE = re.compile(r"[-+]?\d{1,30}(\.\d*)?([eE][-+]?\d\d?)?", re.ASCII)
_NOT_PLAIN = re.compile(r"[^-+.\deE]", re.ASCII)
_TRUTHS = {"true": 1.0, "false": 0.0}
WHOLE = re.compile(r"[-+]?\d+", re.ASCII)
EMPTY_TEXT = '""'
"""Stands for a cell that was written out as empty, and so is no mere margin."""
SHEET_ERROR = r"#(?:N/[A-Z]|NV|Н/Д|I/T|BRAK|YOK|[^\s,;|\"a-z#]+[!?]|#{2,})|Err:\d{3}"
_MISSING = re.compile(
    r"[-+]?nan(?:\(\w*\))?|<?n[./ ]*[adv]\.?>?|k\. ?a\.|nat|null|none|nil|missing|void|error"
    r"|no[ _-]?data|not (?:measured|detected|available|determined)|b\.?d\.?l?\.?|lo[dq]|tbd"
    rf"|[<>≤≥]=? ?(?:[\d.,]\S*|[a-z]{{2,4}})|=\S.*|#[^\s\d#]{{2,}}"
    rf"|(?-i:{SHEET_ERROR})|\"\"|[-–—.?*]+",
    re.IGNORECASE,
)
HEDGED = re.compile(r"(?:about|approx\.?|ca?\.|circa|around|est\.?|over|under|below|above) [\d.,]+")
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
DATE = re.compile(
    rf"(?:\d+[-/.]\d+[-/.]\d+|\d+/\d+|\d+[-. ]+{_MONTH}|{_MONTH}[- ]\d+)"
    r"(?: [\d:.]+)?|\d+:\d[\d:.]+",
    re.IGNORECASE,
)
"""What a spreadsheet makes of a number such as 1.5, where it expects another decimal mark."""
_SPOILT = re.compile(r"[-+]?inf(?:inity)?|[-+.~(]?\d[\w.,%+*)-]*", re.IGNORECASE)


def to_number(cell: str, decimal: str = "point", groups: bool = False) -> float | None:
    """A cell's value under one decimal mark, or None. Thousands may be grouped if asked."""
    match = _CONVENTIONS[decimal].fullmatch(cell)
    if match is None or (match[3] and "." not in cell):
        return None
    digits = re.sub("[,' ]" if decimal == "point" else "[.' ]", "", match[1])
    if digits != match[1] and not groups:
        return None
    value = float(f"{digits.replace(',', '.')}e{match[2] or match[3] or 0}")
    return value if math.isfinite(value) else None


def any_number(cell: str) -> float | None:
    """A cell's value under the likelier mark. This is for telling labels from data."""
    if _SIMPLE.fullmatch(cell):
        return float(cell)
    for decimal, groups in (("point", False), ("comma", True), ("point", True)):
        if (value := to_number(cell, decimal, groups)) is not None:
            return value
    return _TRUTHS.get(cell.lower())


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any convention."""
    return any_number(cell) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell is one of the ways in which people and programs say "no value"."""
    return bool(_MISSING.fullmatch(cell)) and not re.fullmatch(r"#[a-z_]+", cell)


def is_spoilt(cell: str) -> bool:
    """Whether a cell looks like a mistyped number, or one with a unit."""
    return bool(_SPOILT.fullmatch(cell) or HEDGED.fullmatch(cell)) and not is_number(cell)


def is_word(cell: str) -> bool:
    """Whether a cell is text that could be a name or a title."""
    return bool(cell) and not (is_number(cell) or is_missing(cell) or is_spoilt(cell))


def is_all_text(cells: list[str]) -> bool:
    """Whether a column is one of names or dates: it has some, and no number."""
    has_text = any(cell and not is_missing(cell) for cell in cells)
    return has_text and not any(map(is_number, cells))


def plain_numbers(cells: list[str]) -> Array | None:
    """The values at NumPy's speed, if every cell is a finite number as programs write them."""
    if _NOT_PLAIN.search("".join(cells)):
        return None
    try:
        values = np.array(cells, np.float64)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _may_be_groups(cells: list[str], mark: str, separator: str | None) -> bool:
    """Whether a mark that could be the decimal one might group thousands instead."""
    grouped = re.compile(rf"[-+]?(?:\d{{1,3}}|[1-9]\d{{0,2}}\{mark}\d{{3}})")
    if not all(map(grouped.fullmatch, cells)) or not any(mark in cell for cell in cells):
        return False
    if mark == "." and separator in (",", None):
        return False
    # Semicolons go with decimal commas, and other separators with points. The usual mark is
    # doubted only where some values lack it, which a fixed number of decimals would not give.
    is_usual = (mark == ",") == (separator == ";")
    return not is_usual or any(mark not in cell for cell in cells)


def parse(
    cells: list[str], place: Callable[[int], str], separator: str | None, options: Options
) -> dict[str, Array]:
    """The values under each decimal mark that is plausible, with NaN where one is missing."""
    decimals = [options.decimal] if options.decimal else ["point", "comma"]
    for decimal in decimals:
        mark = "." if decimal == "point" else ","
        if mark == "," and re.search(r"\.|(?<!\d),|,(?!\d)", " ".join(cells)):
            continue
        values = plain_numbers(cells if mark == "." else [c.replace(",", ".") for c in cells])
        if values is not None and (options.decimal or not _may_be_groups(cells, mark, separator)):
            return {decimal: values}
    unusual = {cell for cell in cells if not cell.lstrip("+-.")[:1].isdigit()}
    if marks := {cell for cell in unusual if not cell or is_missing(cell)}:
        gaps = np.fromiter(map(marks.__contains__, cells), bool, len(cells))
        if options.missing is None:
            raise _bad_cell(cells[gaps.argmax()], place(int(gaps.argmax())), True)
        # With a number in each gap, the rest can be read at NumPy's speed.
        filler = next(filter(is_number, cells), "0")
        filled = [filler if cell in marks else cell for cell in cells]
        found = parse(filled, place, separator, options)
        return {decimal: np.where(gaps, np.nan, values) for decimal, values in found.items()}
    known = list(dict.fromkeys(cells))
    truths = [cell for cell in known if cell.lower() in _TRUTHS]
    strangers = [cell for cell in known if not is_number(cell)]
    if bad := strangers or (truths if len(truths) < len(known) else []):
        raise _bad_cell(bad[0], place(cells.index(bad[0])), False)
    tables, misfits = {}, []
    for decimal in decimals:
        table = {cell: _TRUTHS.get(cell.lower(), to_number(cell, decimal, True)) for cell in known}
        misfits.append(next((cell for cell, value in table.items() if value is None), None))
        if misfits[-1] is None:
            tables[decimal] = np.array([table[cell] for cell in cells], np.float64)
    if not tables:
        odd = max(cells.index(cell) for cell in misfits if cell is not None)
        raise InvalidValue(
            f"{place(odd)} holds {quote(cells[odd], 30)}, but the decimal mark "
            f"{'given' if options.decimal else 'elsewhere'} is different. Use one mark throughout."
        )
    if len(tables) == 2:
        mark = "," if any("," in cell for cell in known) else "."
        if not _may_be_groups(known, mark, separator):
            del tables["point" if mark == "," else "comma"]
    return tables


def _bad_cell(cell: str, place: str, fillable: bool) -> InvalidValue:
    found = f"holds {quote(cell, 30)}, which is not a finite number"
    if cell in ("", EMPTY_TEXT):
        found = "is empty"
    elif DATE.fullmatch(cell):
        found = f"holds the date or time {quote(cell, 30)}, which may once have been a number"
    elif cell.startswith("="):
        found = f"holds the formula {quote(cell, 30)}, whose value a spreadsheet has yet to save"
    cure = ", or add :missing=inactive after the file's name to make such cells 0" * fillable
    return InvalidValue(f"{place} {found}. Give every cell a number{cure}.")
