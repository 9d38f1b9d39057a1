"""Reading one field from a file: picking its array, and settling its shape and missing cells."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from greenop_client.toolkit import Axis, Coordinates

from .._errors import InvalidValue, printable, quote
from .._support.arrays import Array, Shape, first_index
from .._warnings import warn
from ._open import open_arrays
from ._options import Choice, Options, ambiguous, parse_options, shape_text, split_source, squeezed
from ._phases import apply_phases, list_labels
from ._stored import Contents, Stored, matches

# What well logs, GIS programs, MODFLOW, Surfer and netCDF put in a cell that has no data.
_MARKS = np.array([-999.25, -9999, -99999, 1e30, -1e30, 9.96921e36, 1.70141e38, -3.40282e38])
_UNEVEN = "The coordinates {} are not evenly spaced, but cells are equal unless you give widths."


@dataclass(frozen=True, repr=False, eq=False)
class Field:
    """An array from a file, and how it was read. Print it for a report; NumPy takes it as it is.

    Give a solve the field itself, so that its coordinates and its small type are kept.
    """

    values: Array  # in float64; ``compact`` has them in the file's own type
    source: str
    format: str
    notes: list[str]  # whatever was taken as a title, labels or a comment, unpacked, or filled in
    widths: tuple[Any, ...] | None = None  # for each axis, one cell width or one for each cell
    coordinates: Coordinates | None = None
    warnings: Sequence[str] = ()  # what the values leave out that would change an answer

    def __post_init__(self) -> None:
        vars(self)["compact"] = np.asarray(vars(self).pop("values"))

    def __getattr__(self, name: str) -> Any:
        """The values become float64 only when they are used, since a scan may not fit as that."""
        if name == "values":
            wide = np.result_type(self.compact, np.float64)
            vars(self)["compact"] = np.asarray(self.compact, wide)
        elif name not in ("shape", "ndim"):
            raise AttributeError(f"A Field has no {name}. Its array is its values.")
        return self.compact if name == "values" else getattr(self.compact, name)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)

    def summary(self) -> str:
        """The format, the shape and the range."""
        low, high = self.compact.min(), self.compact.max()
        return f"{self.format}, {shape_text(self.shape)} values from {low:.6g} to {high:.6g}"

    def report(self, usage: str = "pass widths=[{}]") -> list[str]:
        """The notes and warnings, and the stated cell size with the ``usage`` that applies it."""
        lines = [*self.notes, *(f"warning: {text}" for text in self.warnings)]
        if self.widths is None:
            return lines
        spans = (sorted({np.min(width), np.max(width)}) for width in self.widths)
        sizes = ["..".join(f"{end:.7g}" for end in span) for span in spans]
        cure = f"To use them, {usage.format(','.join(sizes))}."
        if self.coordinates and self.coordinates.binding:
            cure = "They are used unless you give others."
        elif any(map(np.ndim, self.widths)):
            cure = "To use them, pass on its widths, or add --widths file to a command."
        return [*lines, f"The file states cells of {' x '.join(sizes)}. {cure}"]

    def __repr__(self) -> str:
        return "\n  ".join([f"{printable(self.source)}: {self.summary()}.", *self.report()])


def read(
    source: str | os.PathLike[str],
    name: str | None = None,
    *,
    ndim: int | None = None,
    most: float = Options.most,
    **options: Any,
) -> Field:
    """Read one field from a file of any known format. Nothing is unpickled.

    Parameters
    ----------
    source : path
        A name and options may follow it, as in ``"well.csv:perm:decimal=comma"``.
    name : str, optional
        One of several arrays, a sheet or a column.
    ndim : int, optional
        The axes that the field must have. This often settles how to read a table.
    most : int
        A file that declares more values, or more than memory holds, is refused unread.
    phases : mapping or str, optional
        The value of each label of an image, as in ``{0: 1, 255: 12}`` or ``"0..89=1,other=0"``.
    shape, dtype : optional
        For raw bytes and for lists of values: the cells along each axis, slowest first.
    missing : number or "inactive", optional
        The value of a missing cell. Without it, a missing cell is an error.
    header, index, decimal, blank, layout, factor, nodata, coordinates : optional
        These pick one reading of a file that has several. The error says which to give.

    Raises
    ------
    InvalidValue
        With the line or index at fault. It is an `Ambiguous` if an option would settle it.
    LimitExceeded
    """
    path, given = split_source(source)
    parsed = parse_options(options | {"name": name}) | parse_options(given)
    field = read_with(path, Options(ndim=ndim, most=most, **parsed))
    axes = field.coordinates.axes if field.coordinates else ()
    uneven = [_UNEVEN.format(a.span()) for a in axes if a.steps.size and a.width is None]
    warn([*field.warnings, *uneven])
    return field


def read_with(path: Path, options: Options) -> Field:
    """`read`, for a program that has parsed the options, and shows the warnings itself."""
    with open_arrays(path, options) as contents:
        stored, notes = _pick(contents, options)
        options.check_size(stored.shape)
        if 0 in stored.shape and not options.literal:
            raise InvalidValue("holds an empty array.")
        may_be_complex = options.complex and (stored.is_complex or not stored.fault)
        values = stored.fetch(...) if may_be_complex else stored[...]
        shape, grid = _shape(stored, options)
        values, gaps = _values(values.reshape(shape), stored, options)
    grid = replace(grid, gaps=gaps if gaps.any() else None)
    notes, label = [*map(printable, notes + stored.notes)], printable(path.name * options.trusted)
    warnings = [f"{label}: {printable(text)}".removeprefix(": ") for text in stored.warnings]
    return Field(values, str(path), contents.format, notes, grid.widths, grid, warnings)


def _pick(contents: Contents, options: Options) -> tuple[Stored, list[str]]:
    arrays, name = contents.arrays, options.name
    if not arrays:
        raise InvalidValue("holds no array of numbers.")
    if "" in arrays:
        if name is not None and not (contents.picked or options.literal):
            raise InvalidValue(f"holds one array with no name, so {quote(name)} picks nothing.")
        return arrays[""], []
    names = [key for key, stored in arrays.items() if not stored.minor] or list(arrays)
    if name is not None:
        dotted = [key.replace("/", ".") for key in arrays]
        found = matches(arrays, name.lstrip("/")) or matches(dotted, name.replace("/", "."))
        if len(found) == 1:
            return list(arrays.values())[found[0]], []
    elif len(likely := _likely({key: arrays[key].shape for key in names}, options)) == 1:
        others = ", ".join(quote(key, 30) for key in list(arrays)[:12] if key not in likely)
        rest = f" The file also holds {others}." if others else ""
        return arrays[likely[0]], [f"The array is {quote(likely[0])}.{rest}"]
    kind = "bands" if contents.format.startswith("TIFF") else "arrays"
    reason = f"holds several {kind}" if name is None else f"has no array {quote(name)}"
    raise ambiguous(reason, [Choice(key, shape_text(arrays[key].shape)) for key in names])


def _likely(shapes: dict[str, Shape], options: Options) -> list[str]:
    """The arrays that could be meant: not a cell size beside a field, nor the axes of a grid."""
    fewest = min(options.ndim or 1, 2)
    grids = [key for key, shape in shapes.items() if len(squeezed(shape)) >= fewest]
    takes_a_number = options.fits is not None and options.fits(np.zeros(()))
    return list(shapes) if (takes_a_number and not options.literal) or not grids else grids


def _shape(stored: Stored, options: Options) -> tuple[Shape, Coordinates]:
    """The field's shape, and what the file says of each of its axes."""
    shape, grid = stored.shape, None if options.coordinates else stored.coordinates
    grid = grid or Coordinates((Axis(),) * len(shape))
    axes = list(grid.axes)
    if options.shape is not None:
        own, asked = ([s[k] for k in squeezed(s)] for s in (shape, options.shape))
        turned = own != asked and sorted(own) == sorted(asked)
        free = (stored.wrapped and not turned) or len(own) <= 1
        if math.prod(own) != math.prod(asked) or not (free or own == asked):
            raise InvalidValue(
                f"holds {shape_text(shape)} values, but the shape given is "
                f"{shape_text(options.shape)}. A shape lists the slowest axis first, as in z,y,x."
            )
        if shape != options.shape:
            kept = iter([axes[k] for k in squeezed(shape)] if own == asked else [])
            axes = [next(kept, Axis()) if n > 1 else Axis() for n in options.shape]
        shape = options.shape
    drop = options.ndim is not None or (stored.padded and options.shape is None)
    if drop and not options.literal:
        long = squeezed(shape, options.ndim or 1)
        shape, axes = tuple(shape[k] for k in long), [axes[k] for k in long]
    if options.ndim not in (None, len(shape)):
        cure = ":NAME or :NUMBER to pick a column" if options.ndim == 1 else ":shape=N,M,..."
        raise InvalidValue(
            f"holds {shape_text(shape)} values, but a {options.ndim}D field is needed."
            + f" After the file's name, add {cure}." * (stored.wrapped or len(shape) == 1)
        )
    return shape, replace(grid, axes=tuple(axes))


def _no_data(values: Array, gaps: Array, options: Options) -> Array:
    """The cells that hold the user's mark for no data. A usual mark must be owned or disowned."""
    if options.nodata is not None:
        return np.isclose(values, options.nodata, 1e-6, 0)
    known = (values[~gaps] if gaps.any() else values).real
    for extreme in [] if options.literal or not known.size else [known.min(), known.max()]:
        if np.isclose(extreme, _MARKS, 1e-5, 0).any():
            others = known[known != extreme]
            if others.size and not (others / extreme > 0.5).any():
                where = first_index((values == extreme) & ~gaps)
                reason = f"holds {extreme:g} at {where}, which usually means no data"
                as_gap = Choice(f"nodata={extreme:.7g}:missing=inactive", "such cells become 0")
                choices = as_gap, Choice("nodata=none", "it is a value")
                raise ambiguous(reason, choices)
    return np.zeros((), bool)


def _values(loaded: Array, stored: Stored, options: Options) -> tuple[Array, Array]:
    """The values, with phases mapped and the factor applied; and the cells that were missing."""
    notes = stored.notes
    is_all_data = options.nodata is not None and math.isnan(options.nodata)
    values, gaps = np.ma.getdata(loaded), np.asarray(not is_all_data and np.ma.getmask(loaded))
    _refuse_gaps(gaps, stored.gap, options)
    if values.dtype.kind == "f" and not options.literal:
        _refuse_gaps(np.isnan(values), "NaN", options)
        gaps = gaps | np.isnan(values)
        if (infinite := np.isinf(values) & ~gaps).any():
            raise InvalidValue(f"holds an infinite value at {first_index(infinite)}.")
    if options.phases is None or options.nodata is not None:
        marked = _no_data(values, gaps, options)
        _refuse_gaps(marked, "the mark for no data", options)
        gaps = gaps | marked
    if options.phases is not None:
        values, note = apply_phases(values, gaps, options.phases, stored.colours)
        notes.append(note)
    elif stored.colours:
        raise InvalidValue(
            f"is in colour: {list_labels(values[~gaps], True)}. Give each colour a value with "
            "phases, as in '#ff0000=1,other=0', or save it in grey. In a TIFF, :1 picks a band."
        )
    is_whole = options.factor in (None, 1) and not (options.missing and gaps.any())
    dtype = values.dtype.newbyteorder("=") if is_whole else np.result_type(values, np.float64)
    values = np.require(values, dtype, ["C", "W", "E"])
    if options.factor not in (None, 1):
        values *= options.factor
        notes.append(f"Every value is multiplied by {options.factor:g}.")
    if gaps.any():
        values[gaps] = options.missing
        notes.append(f"Missing cells are {options.missing:g}: {gaps.sum():,} of {gaps.size:,}.")
    return values, gaps


def _refuse_gaps(gaps: Array, reason: str, options: Options) -> None:
    if options.missing is None and gaps.any():
        raise InvalidValue(
            f"has no value at {first_index(gaps) or 'all'}, which is {reason} ({gaps.sum():,} of "
            f"{gaps.size:,} cells). Fill them in, or add :missing=inactive after the file's name "
            "to make them 0."
        )
