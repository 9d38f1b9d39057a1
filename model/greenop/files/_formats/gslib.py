"""GSLIB's (Geo-EAS) format: a title, the number of variables, their names, and rows of values."""

import functools
import math
import re
from dataclasses import replace

import numpy as np

from greenop_client.toolkit import Axis, role_of

from ..._errors import InvalidValue, quote
from ..._support.arrays import Array
from .._options import Options, shape_text
from .._stored import Contents, Stored, masked, ruler
from .._tables.cells import Row, Sheet, is_word, to_number
from .._tables.readings import read_sheets
from .streams import numbers

_COUNTS = re.compile(r"(.*)\n[ \t]*(\d{1,3})((?:[ \t]+[-+.\dEe]+)*)[ \t]*\n")
_ONLY_SIDES = re.compile(r".*\(\d+x\d+x\d+\).*|[1-9]\d*(\s+[1-9]\d*){2}(\s+[-+.\dEe]+)*")
_SIDES = re.compile(r"(?<![\d.])(?=(\d+)\D{1,8}?(\d+)(?:\D{1,8}?(\d+))?(?![\d.]))")


def read(text: str, options: Options) -> Contents | None:
    """Each variable, with axes (z, y, x). None if the text is something else."""
    head = _COUNTS.match(text)
    if head is None or not int(head[2]):
        return None
    title, count = head[1].strip(), int(head[2])
    opening = text[head.end() : head.end() + 100_000] + "\n" * (count + 1)
    *names, first, _ = opening.split("\n", count + 1)
    start, names = head.end() + sum(len(name) + 1 for name in names), [n.strip() for n in names]
    stated = [to_number(word) or 0.0 for word in head[3].split()]
    words = first.split()
    is_row = words and not is_word(words[0]) and (len(words) == count or len(stated) >= 3)
    if not is_row or not all(name and is_word(name.split()[0]) for name in names):
        return None
    if not stated and sum(bool(role_of(name)) for name in names) < 2:
        stated = _sides_in(title, len(text[start:].split()) // count)
    notes = [f"The title is {quote(title)}."]
    if len(stated) < 2:
        return _points(text, start, names, notes, options)
    sides = (*map(int, stated[:3]), 1)[:3][::-1]
    options.check_size(sides)
    table = numbers(text, start, len(text))
    grids, rest = divmod(table.size, max(1, count * math.prod(sides)))
    promised = int(stated[-1]) if len(stated) in (4, 10) else grids
    if rest or grids != promised or not grids or min(sides) < 1:
        raise InvalidValue(
            f"states {max(1, promised)} grid(s) of {shape_text(sides[::-1])} cells with {count} "
            f"variable(s), but holds {table.size:,} values. It may be cut off."
        )
    shape = (grids,) * (grids > 1) + sides
    notes.append("Axes are z, y, x in the file's order, so the first row is the southern one.")
    notes += [f"The first axis counts {grids} realisations."] * (grids > 1)
    axes = [Axis(name, rises=True) for name in "zyx"]
    if len(stated) >= 9:
        first_edges = np.subtract(stated[3:6], np.divide(stated[6:9], 2))
        axes = list(map(ruler, "zyx", first_edges[::-1], stated[8:5:-1], sides))

    def load(column: int) -> Array:
        values = table[column::count].reshape(shape)
        return masked(values, _is_missing(values, options))

    arrays = {}
    for k, name in enumerate(names):
        stored = Stored.lazy(shape, functools.partial(load, k), notes=notes, padded=True).on(axes)
        stored.gap, stored.minor = "GSLIB's mark for no data", name.lower() in ("x", "y", "z")
        arrays[name if names.count(name) == 1 else f"{name} {k + 1}"] = stored
    return Contents("GSLIB", arrays)


def _sides_in(title: str, rows: int) -> list[float]:
    """nx, ny and nz: if the title is those, as in SGeMS and MPSlib, or has some that fit."""
    if _ONLY_SIDES.fullmatch(title):
        return list(map(float, re.findall(r"\d+", title.rpartition("(")[2])[:3]))
    found = ([float(side or 1) for side in run] for run in _SIDES.findall(title[:200]))
    return next((sides for sides in found if max(sides) < rows == math.prod(sides)), [])


def _is_missing(values: Array, options: Options) -> Array:
    """GSLIB trims beyond 1e21, its kriging writes -999, and SGeMS writes -9966699."""
    marked = (np.abs(values) >= 1e21) | np.isin(values, (-999, -9966699))
    return marked & (options.nodata is None)


def _points(
    text: str, start: int, names: list[str], notes: list[str], options: Options
) -> Contents:
    """A file that states no grid is a table: its coordinates give the grid, or the user does."""
    lines = enumerate(text[start:].split("\n"), len(names) + 3)
    rows = [Row(3, names, ""), *(Row(k, line.split(), line) for k, line in lines if line.strip())]
    contents = read_sheets([Sheet(rows, "GSLIB", "\t")], replace(options, decimal="point"))
    stored = contents.arrays[""]
    values = stored[...]
    if values.shape[1:] == (1,):  # one list, and not a grid of one column
        values, stored.shape, stored.coordinates = values[:, 0], values.shape[:1], None
        if not (options.shape or options.ndim):
            stored.warnings.append("It states no grid, so it is one line of cells. Give its shape.")
    gaps = np.ma.getmaskarray(values) | _is_missing(np.ma.getdata(values), options)
    stored.fetch, stored.gap = masked(np.ma.getdata(values), gaps).__getitem__, "marked as no data"
    stored.notes[:0] = notes
    return contents
