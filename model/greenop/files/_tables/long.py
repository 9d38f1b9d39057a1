"""Long tables, which have one row for each cell: its coordinates, and then its values."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from greenop_client.toolkit import role_of

from ..._errors import InvalidValue, quote
from ..._support.arrays import Array, Shape
from .._options import Options
from .cells import plain_numbers
from .labels import as_numbers, counts_from
from .table import Table

_IN_ORDER = re.compile(r"(var|level_|dim_?|axis_?)\d", re.IGNORECASE)
_MOST_COLUMNS = 64


@dataclass(frozen=True)
class Column:
    """One column of coordinates: its distinct places in order, and which one each row has."""

    column: int
    places: Array
    index: Array
    is_numeric: bool


def _shape(axes: Sequence[Column]) -> Shape:
    return tuple(len(axis.places) for axis in axes)


def _cells(axes: Sequence[Column]) -> Array:
    """The flat index of each row. The slowest axis is the first."""
    return np.ravel_multi_index([axis.index for axis in axes], _shape(axes))


def _repeats(axes: Sequence[Column]) -> bool:
    """Whether two rows have the same coordinates."""
    return len(np.unique(_cells(axes))) < len(axes[0].index)


def _axis(table: Table, column: int) -> Column:
    cells = table.down(column)
    if (values := plain_numbers(cells)) is None and (values := as_numbers(cells)) is None:
        order = {cell: k for k, cell in enumerate(dict.fromkeys(cells))}
        return Column(column, np.array(list(order)), np.array([order[c] for c in cells]), False)
    # Coordinates that were computed differ in their last digits.
    ranked = np.sort(values)
    places = ranked[np.r_[True, np.diff(ranked) > 1e-9 * np.ptp(values)]]
    return Column(column, places, np.searchsorted(places, values, "right") - 1, True)


def _in_file_order(axes: list[Column]) -> tuple[list[Column], Column | None]:
    """The axes, each turned to run as the rows do if these are sorted; and the fastest one."""
    ways = [(a, replace(a, places=a.places[::-1], index=a.index.max() - a.index)) for a in axes]
    for order in itertools.permutations(range(len(axes))):
        for turned in itertools.product(*ways):
            if (np.diff(_cells([turned[k] for k in order])) > 0).all():
                return list(turned), [turned[k] for k in order if len(turned[k].places) > 1][-1]
    return axes, None


def _fill(axes: Sequence[Column]) -> float:
    return len(axes[0].index) / math.prod(_shape(axes))


def _by_name(table: Table, columns: list[int]) -> list[Column]:
    axes = [_axis(table, column) for column in columns]
    is_value = table.width - (not table.names[0]) == 3 or _fill(axes) < 0.01
    if len(axes) == 3 and (is_value or len(axes[0].places) > 1) and not _repeats(axes[1:]):
        axes = axes[1:]  # z is a height over x and y
    names = " and ".join(quote(table.names[axis.column], 20) for axis in reversed(axes))
    cure = "add :layout=grid after the file's name if the table is itself the grid"
    is_scattered = sum(2 * len(axis.places) > len(table.rows) for axis in axes) > 1
    if _fill(axes) < 0.02 or is_scattered:
        raise InvalidValue(f"lists points whose {names} are not on a grid. Grid them, or {cure}.")
    if _repeats(axes):
        _, first = np.unique(_cells(axes), return_index=True)
        line = table.rows[np.setdiff1d(np.arange(len(table.rows)), first)[0]].line
        raise InvalidValue(f"line {line} repeats an earlier {names}. List each once, or {cure}.")
    return _in_file_order(axes)[0]


def _by_content(table: Table, options: Options) -> list[Column] | None:
    """The first two or three columns, if they run over a grid."""
    rows = len(table.rows)
    first = int(table.width > 3 and counts_from(table.down(0)) is not None)
    axes: list[Column] = []
    for column in range(first, min(first + 3, table.width - 1)):
        is_repeated = 2 * len(set(table.down(column))) <= rows
        if len(axes) == 2 and not _repeats(axes) and len(set(table.down(column))) > 1:
            break
        if not is_repeated and not options.layout:
            return None
        axes.append(_axis(table, column))
    if sum(len(axis.places) > 1 for axis in axes) < 2 or _repeats(axes):
        return None
    return axes if options.layout or _fill(axes) == 1 or (_fill(axes) > 0.3 and rows > 8) else None


def grids(table: Table, options: Options) -> dict[str, list[Column]]:
    """The axes under each ``layout`` that may be meant. There is none if the table is not long."""
    is_possible = 3 <= table.width <= _MOST_COLUMNS and len(table.rows) >= 4
    if options.layout == "grid" or not (is_possible or options.layout):
        return {}
    roles = list(map(role_of, table.names))
    named = [roles.index(role) for role in "zyx" if role in roles]
    if len(named) > 1 and options.layout != "ijk":
        return {"xyz": _by_name(table, named)}
    axes = _by_content(table, options)
    if axes is None and options.layout:
        raise InvalidValue("does not start with columns of coordinates that list each cell once.")
    if axes is None:
        return {}
    axes, fastest = _in_file_order(axes)
    both = {"xyz": axes[::-1], "ijk": axes}
    if options.layout:
        return {options.layout: both[options.layout]}
    if table.names and _IN_ORDER.fullmatch(table.names[axes[0].column]):
        return {"ijk": axes}
    # Places that count are a matrix's indices as likely as x and y.
    are_counts = all(
        a.is_numeric and a.places.min() in (0, 1) and np.ptp(a.places) == len(a.places) - 1
        for a in axes
    )
    return {"xyz": axes[::-1]} if fastest is axes[0] and not are_counts else both


def with_lost_lines(axis: Column) -> Column:
    """The axis with any whole row or column that has no entry, where the spacing shows one."""
    if not axis.is_numeric or len(axis.places) <= 2:
        return axis
    steps = np.diff(axis.places)
    jumps = steps / steps[np.abs(steps).argmin()]
    lines = np.r_[0, np.round(jumps).cumsum()].astype(int)
    is_ruled = np.abs(jumps - np.round(jumps)).max() < 0.01 and np.mean(jumps < 1.5) >= 0.5
    if not (is_ruled and len(lines) <= lines[-1] < 50 * len(lines)):
        return axis
    places = np.linspace(axis.places[0], axis.places[-1], lines[-1] + 1)
    return Column(axis.column, places, lines[axis.index], True)


def place(axes: Sequence[Column], values: Array, options: Options) -> Array:
    """One value for each row, on the grid. A cell with no row is missing."""
    options.check_size(shape := _shape(axes))
    field, listed, cells = np.full(shape, np.nan), np.zeros(shape, bool), _cells(axes)
    field.flat[cells], listed.flat[cells] = values.ravel(), True
    if options.missing is None and not listed.all():
        at = {a.column: a.places[i] for a, i in zip(axes, np.argwhere(~listed)[0], strict=True)}
        places = (at[column].item() for column in sorted(at))
        where = ", ".join(quote(x) if isinstance(x, str) else f"{x:g}" for x in places)
        raise InvalidValue(
            f"has no row for the cell at ({where}), and lacks {(~listed).sum():,} of "
            f"{listed.size:,}. Add them, or add :missing=inactive after the file's name for 0. "
            "If whole rows are absent because the cells are uneven, add :blank=skip."
        )
    return field
