"""From the bytes of a text file to rows of cells, in each dialect that could be meant."""

import codecs
import csv
import re
from collections.abc import Iterator

from ..._errors import InvalidValue
from .cells import DATE, EMPTY_TEXT, HEDGED, SHEET_ERROR, Row, Sheet, is_missing, is_number

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_TIDY = str.maketrans(
    {"\ufeff": "", "\u200b": "", "\x1a": "", "\f": "", "\u2212": "-", "\u3000": " "}
    | dict(zip("０１２３４５６７８９．，－＋；", "0123456789.,-+;", strict=True))
)
_NAMES = {";": "semicolons", "|": "bars", "\t": "tabs", ",": "commas", " ": "spaces"}
_COMMENT = re.compile(r'[\s"]*(?:[#%!]|//|```)')
# A spreadsheet's #N/A or #### is a missing value, and does not start a comment.
_ERROR_FIRST = re.compile(
    rf'[\s"]*(?:(?:{SHEET_ERROR})"?(?:\s*$|\s*[,;|\t]|(?:\s+[-+.\d#]\S*)+\s*$)'
    r'|#[^\s\d,;|#a-z]+"?[,;|\t]\s*"?[-+.\d]|%"?[,;|\t])'
)
_INLINE_COMMENT = re.compile(r"(?<=[\d.,;])\s+(?:#(?=\s|[a-z])|[%!](?= +[^\W\d])|//).*")
_QUOTED = re.compile(r'"[^"]*"')
_OPEN_QUOTE = re.compile(r'(?:^|[,;|\t])"[^"]*$')
Line = tuple[int, str]


def tidy(text: str) -> str:
    """Text with the digits, signs and spaces of other scripts and word processors made plain."""
    if not text.isascii() or "\x1a" in text or "\f" in text:
        text = re.sub(r"(?<=\d)[\xa0\u202f\u2009\u2019](?=\d{3}(?!\d))", "'", text.translate(_TIDY))
        text = re.sub(r"[\xa0\u202f\u2009]", " ", text)
    return text


def decode(raw: bytes, whole: bool = True) -> str | None:
    """A file's text with plain line ends, or None if it is not text.

    A legacy code page matters only to titles and names, so the commonest one is assumed.
    """
    encoding = next((name for name, marks in _MARKS.items() if raw.startswith(marks)), None)
    if encoding is None and raw[:64].count(0) > len(raw[:64]) // 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
        if not re.search(r"\d", raw[:4096].decode(encoding, "replace"), re.ASCII):
            return None
    try:
        text = raw.decode(encoding or "utf-8", "strict" if whole else "replace")
    except UnicodeDecodeError:
        text = "\0" if encoding else raw.decode("cp1252", errors="replace")
    if re.search(r"[\0-\x08]", text):
        return None
    # Python's csv module writes \r\r\n on Windows, unless it is told otherwise.
    return tidy(re.sub(r"\r\r?\n|\r", "\n", text) if "\r" in text else text)


def _lines(text: str) -> list[Line]:
    """Numbered lines. One that ends inside a quoted cell is joined to those that finish it."""
    lines = list(enumerate(text.split("\n"), start=1))
    if '"' not in text:
        return lines
    joined, k = [], 0
    while k < len(lines):
        (number, line), count = lines[k], 1
        if line.count('"') % 2 and _OPEN_QUOTE.search(line.replace('""', "")):
            ahead = enumerate(lines[k + 1 : k + 20], start=2)
            count = next((n for n, (_, later) in ahead if later.count('"') % 2), 1)
        joined.append((number, " ".join(part for _, part in lines[k : k + count])))
        k += count
    return joined


def _cells(line: str, separator: str) -> list[str]:
    if '"' not in line and separator != " ":
        return [cell.strip() for cell in line.split(separator)]
    if '"' not in line:
        cells = line.split()
        whole = line.strip() if 1 < len(cells) < 4 else ""
        is_date = re.search("[a-z:]", whole) and DATE.fullmatch(whole)
        return [whole] if is_date or is_missing(whole) or HEDGED.fullmatch(whole) else cells
    if line.strip() == EMPTY_TEXT:
        return [EMPTY_TEXT]
    line = " ".join(line.split()) if separator == " " else line
    return [c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _comments(lines: list[Line]) -> set[int]:
    """The numbers of the lines that are comments. A line of #### is one only beside another."""
    marked = {number: line for number, line in lines if _COMMENT.match(line)}
    plain = {number for number, line in marked.items() if not _ERROR_FIRST.match(line)}
    rules = {number for number, line in marked.items() if not line.strip("# ")}
    return plain | {n for n in rules if {n - 1, n + 1} & plain or len(marked[n]) > 30}


def _sheet(lines: list[Line], comments: set[int], separator: str) -> Sheet:
    rows = []
    for number, line in lines:
        if number in comments:
            rows.append(Row(number, [], line.strip()))
            continue
        is_blank = not line.strip(" " if separator == "\t" else None)
        try:
            cells = [] if is_blank else _cells(_without_comment(line), separator)
        except csv.Error as error:
            raise InvalidValue(f"line {number} cannot be split: {error}.") from error
        rows.append(Row(number, cells, line if not is_blank or separator == " " else ""))
    is_split = any(len(row.cells) > 1 for row in rows[-30:])
    name = f"text separated by {_NAMES.get(separator, repr(separator))}" if is_split else "text"
    return Sheet(rows, name, separator)


def _without_comment(line: str) -> str:
    comment = re.search("[#%!/]", line) and _INLINE_COMMENT.search(line, line.rfind('"') + 1)
    return line[: comment.start()] if comment else line


def _digits_read(sample: list[str], separator: str) -> int:
    """How many of the digits fall in cells that are numbers."""
    cells = (cell for line in sample for cell in _cells(line, separator))
    numbers = (c for c in cells if is_number(c) and (separator == ";" or " " not in c))
    return sum(max(1, sum(map(str.isdigit, cell))) for cell in numbers)


def _is_regular(sample: list[str], separator: str) -> bool:
    """Whether a separator gives rows of one length, and no cell that holds several numbers."""
    rows = [_cells(line, separator) for line in sample]
    words = (cell.split() for cells in rows for cell in cells if " " in cell or "\t" in cell)
    return len(set(map(len, rows))) == 1 and not any(all(map(is_number, w)) for w in words)


def _check_spaces(lines: list[Line]) -> None:
    """Refuse a column of nothing between single spaces, which is how pandas writes NaN."""
    rows = [line.split(" ") for _, line in lines[1:]]
    gaps = {tuple(k for k, cell in enumerate(cells) if not cell) for cells in rows}
    is_aligned = len({len(line) for _, line in lines[1:]}) == 1
    if len(gaps) == 1 and not is_aligned and len(gap := gaps.pop()) == 1:
        column = gap[0] + 1
        if 2 < column < len(rows[0]) - 1:
            raise InvalidValue(
                f"line {lines[1][0]}, column {column} is empty, as two spaces stand there in every "
                "line. Give every cell a number, or separate them all alike."
            )


def dialects(text: str, decimal: str | None) -> Iterator[Sheet]:
    """The rows under each separator that fits, the likeliest first."""
    lines = _lines(text)
    comments = _comments(lines)
    filled = [(n, line) for n, line in lines if n not in comments and line.strip()]
    if filled and (said := re.fullmatch(r'"?sep=(.)"?', filled[0][1].strip(" "), re.IGNORECASE)):
        yield _sheet(lines, comments | {filled[0][0]}, said[1])
        return
    # Titles and notes may hold any punctuation, so the lines that start as data does decide.
    sample = [_without_comment(line)[:2000] for _, line in filled[:: len(filled) // 40 + 1]]
    sample = [line for line in sample if re.match(r'[\s",;|]*[-+.\d]', line)] or sample[-20:]
    bare = _QUOTED.sub("", "\n".join(sample))
    scores = {s: _digits_read(sample, s) for s in _NAMES if s == " " or s in bare}
    if decimal == "comma" and '"' not in "".join(sample):
        scores.pop(",", None)
    for separator in scores.keys() - {" "}:
        if scores[separator] and _is_regular(sample, separator):
            scores[" "] = min(scores[" "], scores[separator])  # its numbers are inside names
    best = max(scores, key=scores.__getitem__)
    if best == " ":
        _check_spaces(filled[-40:])
    yield _sheet(lines, comments, best)
    # "1,5" may be two values, or one with a decimal comma.
    is_list = any(re.search(r",\d+[,.]|\.\d+,", line) for line in sample)
    if best == "," and decimal is None and scores[" "] == scores[","] and not is_list:
        yield _sheet(lines, comments, " ")
