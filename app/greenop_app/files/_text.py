"""From the bytes of a delimited file to rows of cells, in each dialect that could be meant."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

from greenop import InvalidValue

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# A spreadsheet's #N/A or ##### is a missing value, not the start of a comment.
_COMMENT = re.compile(
    r"^[\s\"]*(?:%|//|!).*|(?:^[\s\"]*|\s)#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!|#{3,}\s*[,;\t]).*"
)
_TIDY = str.maketrans({"\ufeff": "", "\u200b": "", "\x1a": "", "\u2212": "-", "\f": ""})
_DECIMAL_COMMAS = re.compile(r'(?:\s*"?[-+]?\d+(?:,\d+)?(?:[eEdD][-+]?\d+)?"?(?:\s|$))+')


@dataclass(frozen=True)
class Row:
    """The cells of one line, and that line's number in the file."""

    line: int
    cells: list[str]


def decode(raw: bytes) -> str:
    """The text of a file. A legacy code page matters only to titles, so any one will do."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:64]:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = "\0" if encoding else raw.decode("cp1252", errors="replace")
    text = text.rstrip("\0") or text
    if re.search(r"[\0-\x08]", text):
        raise InvalidValue(
            "is not text, or is cut off. Use .npy, .npz, .mat, HDF5, JSON, .xlsx or delimited text."
        )
    return unicodedata.normalize("NFKC", text).translate(_TIDY)


def _split(lines: list[tuple[int, str]], separator: str | None) -> list[Row]:
    rows = []
    for number, line in lines:
        if '"' not in line:
            cells = line.split(separator)
        else:
            text = line if separator else " ".join(line.split())
            try:
                cells = next(csv.reader([text], delimiter=separator or " ", skipinitialspace=True))
            except csv.Error as error:
                raise InvalidValue(f"line {number} cannot be split: {error}.") from error
        rows.append(Row(number, [cell.strip() for cell in cells]))
    return rows


def dialects(text: str, decimal: str | None) -> Iterator[list[Row]]:
    """The rows under each separator that fits, the likeliest first."""
    numbered = enumerate(re.split(r"\r\n|\r|\n", text), start=1)
    lines = [(n, kept) for n, line in numbered if (kept := _COMMENT.sub("", line)).strip()]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0][1].strip(" "), re.IGNORECASE)):
        yield _split(lines[1:], declared[1])
        return
    # Titles come first and may hold any punctuation, so the last lines decide.
    sample = [line for _, line in lines[-20:] if not re.search(r"[^\W\d_eEdD]{3}", line)]
    sample = sample or [line for _, line in lines[-1:]]
    joined = "\n".join(sample)
    separator = next((s for s in ";|\t," if s in joined), None)
    if separator == "\t" and re.search(r",\s", joined):
        separator = ","
    if separator == "\t" and re.search(r"\d +[-+.\d]", joined):
        separator = None
    if separator != ",":
        yield _split(lines, separator)
        return
    if decimal != "comma" or '"' in joined:
        yield _split(lines, ",")
    # "1,5" may be two values, or one with a decimal comma.
    could_be = all(_DECIMAL_COMMAS.fullmatch(line) for line in sample)
    if decimal == "comma" or (decimal is None and could_be):
        yield _split(lines, None)
