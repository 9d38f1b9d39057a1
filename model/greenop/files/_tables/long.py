"""Long tables, which have one row for each cell: its coordinates, and then its values."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Grid:
    """The axes of a long table, slowest first, and the layout that chose their order."""

    axes: list[Column]
    layout: str | None = None

    @property
    def shape(self) -> Shape:
        """The cells along each axis."""
        return tuple(len(axis.places) for axis in self.axes)

    def cells(self) -> Array:
        """The flat index of each row."""
        return np.ravel_multi_index([axis.index for axis in self.axes], self.shape)

    def repeats(self) -> bool:
        """Whether two rows have the same coordinates."""
        return len(np.unique(self.cells())) < len(self.axes[0].index)


def _axis(table: Table, column: int) -> Column:
    cells = table.down(column)
    values = plain_numbers(cells)
    values = as_numbers(cells) if values is None else values
    if values is None:
        order = {cell: k for k, cell in enumerate(dict.fromkeys(cells))}
        return Column(column, np.array(list(order)), np.array([order[c] for c in cells]), False)
    # Coordinates that were computed differ in their last digits.
    ranked = np.sort(values)
    places = ranked[np.r_[True, np.diff(ranked) > 1e-9 * np.ptp(values)]]
    return Column(column, places, np.searchsorted(places, values, "right") - 1, True)


def _in_file_order(axes: list[Column]) -> tuple[list[Column], Column | None]:
    """The axes, each turned to run as the rows do if these are sorted; and the fastest one."""
    for order in itertools.permutations(range(len(axes))):
        for turns in itertools.product((False, True), repeat=len(axes)):
            turned = [
                Column(a.column, a.places[::-1], len(a.places) - 1 - a.index, a.is_numeric)
                if t
                else a
                for a, t in zip(axes, turns, strict=True)
            ]
            if (np.diff(Grid([turned[k] for k in order]).cells()) > 0).all():
                return turned, [turned[k] for k in order if len(turned[k].places) > 1][-1]
    return axes, None


def _named(table: Table) -> list[int]:
    """The columns that are called z, y and x or the like, in that order."""
    roles = list(map(role_of, table.names))
    return [roles.index(role) for role in "zyx" if role in roles]


def _fill(axes: Sequence[Column]) -> float:
    return len(axes[0].index) / math.prod(len(axis.places) for axis in axes)


def _by_name(table: Table, columns: list[int]) -> Grid:
    axes = [_axis(table, column) for column in columns]
    is_value = table.width - (not table.names[0]) == 3 or _fill(axes) < 0.01
    if len(axes) == 3 and (is_value or len(axes[0].places) > 1) and not Grid(axes[1:]).repeats():
        axes = axes[1:]  # z is a height over x and y
    names = " and ".join(quote(table.names[axis.column], 20) for axis in reversed(axes))
    cure = "add :layout=grid after the file's name if the table is itself the grid"
    is_scattered = sum(2 * len(axis.places) > len(table.rows) for axis in axes) > 1
    if _fill(axes) < 0.02 or is_scattered:
        raise InvalidValue(f"lists points whose {names} are not on a grid. Grid them, or {cure}.")
    if Grid(axes).repeats():
        _, first = np.unique(Grid(axes).cells(), return_index=True)
        line = table.rows[np.setdiff1d(np.arange(len(table.rows)), first)[0]].line
        raise InvalidValue(
            f"line {line} repeats an earlier {names}. List each cell once, or {cure}."
        )
    return Grid(_in_file_order(axes)[0])


def _by_content(table: Table, options: Options) -> list[Column] | None:
    """The first two or three columns, if they run over a grid."""
    rows = len(table.rows)
    first = int(table.width > 3 and counts_from(table.down(0)) is not None)
    axes: list[Column] = []
    for column in range(first, min(first + 3, table.width - 1)):
        is_repeated = 2 * len(set(table.down(column))) <= rows
        if len(axes) == 2 and not Grid(axes).repeats() and len(set(table.down(column))) > 1:
            break
        if not is_repeated and not options.layout:
            return None
        axes.append(_axis(table, column))
    if sum(len(axis.places) > 1 for axis in axes) < 2 or Grid(axes).repeats():
        return None
    return axes if options.layout or _fill(axes) == 1 or (_fill(axes) > 0.3 and rows > 8) else None


def grids(table: Table, options: Options) -> list[Grid]:
    """Each way to lay the rows on a grid. There is none if the table is not a long one."""
    is_possible = 3 <= table.width <= _MOST_COLUMNS and len(table.rows) >= 4
    if options.layout == "grid" or not (is_possible or options.layout):
        return []
    if len(columns := _named(table)) > 1 and options.layout != "ijk":
        return [_by_name(table, columns)]
    axes = _by_content(table, options)
    if axes is None:
        if options.layout:
            raise InvalidValue(
                "does not start with columns of coordinates that list each cell once."
            )
        return []
    axes, fastest = _in_file_order(axes)
    both = [Grid(axes[::-1], "xyz"), Grid(axes, "ijk")]
    if options.layout:
        return [grid for grid in both if grid.layout == options.layout]
    if table.names and _IN_ORDER.fullmatch(table.names[axes[0].column]):
        return both[1:]
    # Places that count are a matrix's indices as likely as x and y.
    are_counts = all(
        a.is_numeric and a.places.min() in (0, 1) and np.ptp(a.places) == len(a.places) - 1
        for a in axes
    )
    return both[:1] if fastest is axes[0] and not are_counts else both


def with_lost_lines(grid: Grid) -> Grid:
    """The grid with any whole row or column that has no entry, where the spacing shows one."""
    axes = []
    for axis in grid.axes:
        if axis.is_numeric and len(axis.places) > 2:
            steps = np.diff(axis.places)
            jumps = steps / steps[np.abs(steps).argmin()]
            lines = np.r_[0, np.round(jumps).cumsum()].astype(int)
            is_ruled = np.abs(jumps - np.round(jumps)).max() < 0.01 and np.mean(jumps < 1.5) >= 0.5
            if is_ruled and len(lines) <= lines[-1] < 50 * len(lines):
                places = np.linspace(axis.places[0], axis.places[-1], lines[-1] + 1)
                axis = Column(axis.column, places, lines[axis.index], True)
        axes.append(axis)
    return Grid(axes, grid.layout)


def place(grid: Grid, values: Array, options: Options) -> Array:
    """One value for each row, on the grid. A cell with no row is missing."""
    options.check_size(grid.shape)
    field, listed = np.full(grid.shape, np.nan), np.zeros(grid.shape, bool)
    cells = grid.cells()
    field.flat[cells], listed.flat[cells] = values.ravel(), True
    if options.missing is None and not listed.all():
        index = np.argwhere(~listed)[0]
        axes = sorted(zip(grid.axes, index, strict=True), key=lambda pair: pair[0].column)
        where = ", ".join(
            f"{a.places[i]:g}" if a.is_numeric else quote(str(a.places[i])) for a, i in axes
        )
        raise InvalidValue(
            f"has no row for the cell at ({where}), and lacks {(~listed).sum():,} of "
            f"{listed.size:,}. Add them, or add :missing=inactive after the file's name for 0. "
            "If whole rows are absent because the cells are uneven, add :blank=skip."
        )
    return field
