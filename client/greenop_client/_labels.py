"""Heeding the labels of xarray, pandas and `greenop.files`. None of the three is imported."""

import re
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from ._coordinates import Axis, Coordinates, role_of
from ._errors import InvalidValue
from ._wire import Array

Result = TypeVar("Result")
_FIELDS = ("eta", "f", "weights", "start", "storage", "reaction", "absorption", "fixed")
_PLAIN = {list, tuple, dict, np.ndarray, type(None), *np.ScalarType}
_SIDES = {"left": -1, "right": -1, "top": 0, "bottom": 0}


def _is(value: Any, module: str, *kinds: str) -> bool:
    return isinstance(value, tuple(getattr(sys.modules.get(module), k, ()) for k in kinds))


def _of_xarray(array: Any) -> Coordinates:
    axes = []
    for dim in array.dims:
        name, ruler = None if re.fullmatch(r"dim_\d", str(dim)) else dim, array[dim]
        places = ruler.values if dim in array.coords else None
        axes.append(Axis(name and str(name), places, attributes=ruler.attrs))
    maps = [c.attrs for c in array.coords.values() if {"crs_wkt", "spatial_ref"} & c.attrs.keys()]
    return Coordinates(tuple(axes), maps[0] if maps else {})


def _of_pandas(table: Any, name: str, said: list[str]) -> Coordinates:
    words = [word for word in getattr(table, "columns", ()) if isinstance(word, str)]
    is_long = len(words) < 24 and sum(bool(role_of(word)) for word in words) > 1  # not a to z
    if is_long or any(index.nlevels > 1 for index in table.axes):
        raise InvalidValue(
            f"{name} lists coordinates and values, with a row for each cell. Put it on its grid "
            'first, as in frame.pivot(index="y", columns="x", values="k") or series.unstack().',
            re.split(r"[.\[]", name)[0],
        )
    if len({re.sub(r"[-+]?\d+(\.\d+)?", "#", word) for word in words}) > 1 and (
        len(table) > 3 * len(words) or any(role_of(w) or w.startswith("Unnamed") for w in words)
    ):
        said.append(
            f"The columns of {name} look like different quantities ({str(words[:4])[1:-1][:80]}), "
            "but they are taken as cells of one field. Pick one column, or pivot the table."
        )
    axes = []
    for index in table.axes:
        places = np.asarray(index)
        if all(isinstance(p, str) and re.fullmatch(r"-?\d+(\.\d+)?", p) for p in places):
            places = places.astype(float)  # read_csv leaves a header as text
        axes.append(Axis(None if index.name is None else str(index.name), places))
    return Coordinates(tuple(axes))


@dataclass
class Labels:
    """The coordinates that the fields of one call share, and the warnings about them."""

    coordinates: Coordinates | None = None
    stack: Sequence[Axis] = ()
    warnings: list[str] = field(default_factory=list)
    cure: str = "Put both on one grid, or pass its .values to take the cells as they are stored."
    _leader: str = "eta"
    _ndim: int | None = None

    def attach(self, result: Result) -> Result:
        """The same result, with these warnings, and able to label its arrays."""
        if hasattr(result, "warnings"):
            result.warnings[:0] = [text for text in self.warnings if text not in result.warnings]
            object.__setattr__(result, "_labels", self if self.coordinates else None)
        return result

    def source(self, f: Any) -> Any:
        """A source that comes later, as for ``G @ f``, lined up with the same eta."""
        later = replace(self, warnings=[])
        f = later.take(f, "f")
        _warn(later.warnings, depth=4)
        return f

    def take(self, value: Any, name: str, keep: Callable[[int], bool] | None = None) -> Any:
        """``value`` with each labelled array in it lined up with the axes that ``keep`` picks."""
        if isinstance(value, Mapping) and name.count(".") < 3:
            return {key: self.take(part, f"{name}.{key}", keep) for key, part in value.items()}
        if isinstance(value, list | tuple) and set(map(type, value)) - _PLAIN:
            return [self.take(part, f"{name}[{k}]", keep) for k, part in enumerate(value)]
        if _is(value, "xarray", "DataArray"):
            values, own = value.values, _of_xarray(value)
        elif _is(value, "pandas", "DataFrame", "Series"):
            values, own = value.to_numpy(), _of_pandas(value, name, self.warnings)
        elif _is(value, "greenop.files", "Field"):
            values, own = value.compact if name == "eta" else value.values, value.coordinates
            self.warnings += value.warnings
        else:
            return value
        if own is None or not any(a.name or a.places is not None or a.width for a in own.axes):
            return values
        if self.coordinates is None:
            if keep is not None or values.ndim < (self._ndim or 0):
                return values
            count = self._ndim or values.ndim
            self.coordinates, self._leader = replace(own, axes=own.axes[-count:]), name
        axes = [axis for k, axis in enumerate(self.coordinates.axes) if keep is None or keep(k)]
        target = replace(self.coordinates, axes=tuple(axes))
        turned, stack, doubts = own.turn(values, target, name, self._leader, self.cure)
        if self._ndim and not np.array_equal(turned, values):
            doubts.append(f"eta has no labels, so {name} is turned to lie on {self._leader}.")
        self.warnings += doubts
        self.stack = stack if name.partition(".")[0] == "f" else self.stack
        return turned

    def _wall(self, side: str, value: Any) -> Any:
        axes = self.coordinates.axes if self.coordinates else ()
        number = int(side[0]) if side[:1].isdecimal() else _SIDES.get(side.lower(), 0)
        if side.lower() in _SIDES and len(axes) == 2 and self.coordinates:
            is_south_up = self.coordinates.projection and (axes[0].steps > 0).any() and not number
            if axes[0].role == "x" or is_south_up:
                order = "south in its first row" if axes[0].role != "x" else "x as its first axis"
                self.warnings.append(
                    f"eta has {order}, but left, right, top and bottom name the sides of the array "
                    'and not of the map. Name them by axis and end, as in "0-", to be sure.'
                )
        return self.take(value, f"boundary.{side}", lambda k: k != number % len(axes))

    def keys(self, given: Mapping[str, Any], scale_free: bool, sized: bool) -> dict[str, Any]:
        """The keys with their walls and widths lined up. `line_up` explains the flags."""
        keys = dict(given)
        if isinstance(walls := keys.get("boundary"), Mapping):
            keys["boundary"] = {side: self._wall(str(side), part) for side, part in walls.items()}
        if isinstance(widths := keys.get("widths"), list | tuple) and len(widths) <= 3:
            keys["widths"] = [self.take(w, "widths", k.__eq__) for k, w in enumerate(widths)]
        keys |= self._sizes(keys, scale_free) if sized else {}
        self.warnings = list(dict.fromkeys(self.warnings))
        return keys

    def _sizes(self, keys: Mapping[str, Any], scale_free: bool) -> dict[str, Any]:
        """A deck's widths, as a key. Any others are not used, which deserves a warning."""
        is_sized = keys.get("widths") is not None or keys.get("extent") is not None
        if self.coordinates is None or is_sized:
            return {}
        axes, widths = self.coordinates.axes, self.coordinates.widths
        if self.coordinates.binding and widths:
            return {"widths": list(widths)}
        sizes = [axis.width for axis in axes if axis.width and not axis.counts]
        is_uneven = any(isinstance(size, tuple) for size in sizes)
        if is_uneven or any(axis.steps.size and not axis.width for axis in axes):
            self.warnings.append(
                f"The cells of {self._leader} are not evenly spaced, but they are taken as equal "
                "squares. Give their widths."
            )
        elif sizes:
            longest = max(axis.steps.size + 1 for axis in axes)
            if not np.allclose(sizes, sizes[0] if scale_free else 1 / longest, 1e-5, 0):
                listed = ", ".join(f"{axis.width or 1:.7g}" for axis in axes)
                self.warnings.append(
                    f"{self._leader} states cells of {listed.replace(', ', ' x ')}, but they are "
                    "taken as squares, with a longest side of 1 in all. "
                    f"To use them, pass widths=[{listed}]."
                )
        return {}


def _warn(sentences: list[str], depth: int = 6) -> None:
    for sentence in sentences:
        warnings.warn(sentence, stacklevel=depth)


def line_up(
    arrays: Mapping[str, Any],
    keys: Mapping[str, Any],
    *,
    scale_free: bool = False,
    sized: bool = True,
    warn: Callable[[list[str]], None] = _warn,
) -> tuple[Labels, dict[str, Any], dict[str, Any]]:
    """The labels of a call, and its arrays and keys with every field in eta's order.

    ``scale_free`` says that only the cells' shape matters to the answer, and ``sized`` that the
    model takes widths at all. Plain arrays pass as they are.
    """
    labels, given = Labels(), {**arrays, **keys}
    for name in (*_FIELDS, "anisotropy"):
        if given.get(name) is not None:
            given[name] = labels.take(given[name], name)
        if name == "eta" and labels.coordinates is None:
            labels._ndim = getattr(given.get(name), "ndim", None)
    given = labels.keys(given, scale_free, sized)
    warn(labels.warnings)
    return labels, {name: given.pop(name) for name in arrays}, given


def to_dataset(result: Any, edges: Sequence[Array] | None) -> Any:
    """A result's fields as an `xarray.Dataset`. ``edges`` are those of the grid that was solved."""
    try:
        import xarray
    except ImportError:
        raise ImportError("to_xarray needs xarray. Run: pip install xarray") from None

    fields: dict[str, Any] = {}
    for key, value in vars(result).items():
        if key == "u" or (key.endswith("_gradient") and value is not None):
            parts = value.items() if isinstance(value, Mapping) else [("", value)]
            fields |= {f"{key}_{part}" if part else key: array for part, array in parts}
    labels, u = result._labels or Labels(), next(iter(fields.values()))
    grid = labels.coordinates or Coordinates((Axis(),) * min(len(edges or u.shape), 3))
    names = [axis.name or "zyx"[k - len(grid.axes)] for k, axis in enumerate(grid.axes)]
    names = names if len(set(names)) == len(names) else [f"dim_{k}" for k in range(len(names))]
    coords: dict[str, Any] = {}
    if grid.projection:
        coords["spatial_ref"] = (), 0, {**grid.projection, "spatial_ref": grid.wkt}
    times = result.times
    stack = next(iter(labels.stack), Axis()) if times is None else Axis("time", np.array(times))
    dims = [stack.name or "source", *names]
    for k, axis in enumerate([stack, *grid.axes]):
        if axis.places is not None:
            coords[dims[k]] = dims[k], axis.places, axis.attributes
        elif k and edges:
            coords[dims[k]] = (edges[k - 1][1:] + edges[k - 1][:-1]) / 2
    data = {key: (dims[len(dims) - np.ndim(array) :], array) for key, array in fields.items()}
    for k, faces in enumerate(result.flux or ()):
        across = [f"{dim}_face" if dim == names[k] else dim for dim in dims]
        data[f"flux_{k}"] = across[-faces.ndim :], faces
    for side, flow in (result.flows or {}).items():
        key = "flow_" + side.replace("-", "_low").replace("+", "_high")
        data[key] = dims[: np.ndim(flow)], flow
    facts = {key: getattr(result, key) for key in ("model", "method", "error_estimate")}
    facts |= {"proved": int(result.proved), "warnings": " ".join(result.warnings)}
    return xarray.Dataset(data, coords, {k: v for k, v in facts.items() if v is not None})
