"""Where the cells of a field lie, and turning one field so that it lies on another."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ._errors import InvalidValue
from ._wire import Array

_ROLES = {
    "z": "z|iz|depth|elev(ation)?|lay(er)?|level|(points|cellcenters)[:_]2",
    "y": "y|iy|lat(itude)?|north(ing)?|row|(points|cellcenters)[:_]1",
    "x": "x|ix|lon(gitude)?|east(ing)?|col(umn)?|(points|cellcenters)[:_]0",
}
_BEFORE = r"((point|pos(ition)?|coord(inate)?s?|utm|cent(er|re|roid))[ _.:-]?)?"
_AFTER = (
    r"([ _.-]?(c|coord(inate)?s?|loc(ation)?|pos(ition)?|utm))?([ _.](m|cm|mm|km|ft)|\s*[(\[].*)?"
)


def role_of(name: object) -> str | None:
    """x, y or z, if a name such as ``easting`` or ``Depth (m)`` stands for one."""
    for role, words in _ROLES.items():
        if re.fullmatch(f"{_BEFORE}({words}){_AFTER}", str(name), re.I):
            return role
    return None


@dataclass(frozen=True, eq=False)
class Axis:
    """What a file or a labelled array says about one axis."""

    name: str | None = None
    places: Array | None = None  # the centre or the label of each cell
    stated: Any = None  # one width for all cells, or one for each
    rises: bool | None = None  # whether it runs east, north or up, where no places say so
    attributes: Mapping[str, Any] = field(default_factory=dict)  # as netCDF has them

    @property
    def role(self) -> str | None:
        """x, y or z, if that is known."""
        return role_of(self.attributes.get("axis")) or role_of(self.name)

    @property
    def steps(self) -> Array:
        """The distances between places. There are none unless the places are numbers."""
        is_ruler = self.places is not None and self.places.dtype.kind in "fiu"
        return np.diff(np.asarray(self.places if is_ruler else [], float))

    @property
    def counts(self) -> bool:
        """Whether its places only number the cells."""
        return bool(
            self.steps.size and (self.steps == 1).all() and np.asarray(self.places)[0] in (0, 1)
        )

    @property
    def width(self) -> Any:
        """One width, a tuple of each cell's, or None: uneven centres alone do not give them."""
        if self.stated is None:
            is_even = self.steps.size and np.ptp(self.steps) <= self._rounding()
            return (float(f"{abs(self.steps.mean()):.7g}") or None) if is_even else None
        widths = np.atleast_1d(np.asarray(self.stated, float))
        if not (np.isfinite(widths) & (widths > 0)).all():
            return None
        is_even = np.ptp(widths) <= 1e-9 * widths[0]
        return float(widths[0]) if is_even else tuple(widths.tolist())

    @property
    def edges(self) -> Array:
        """The faces of its cells. It needs places and a width, as `sized` gives."""
        centres, sign = np.asarray(self.places, float), -1 if (self.steps < 0).any() else 1
        steps = sign * np.broadcast_to(self.width or 1, len(centres))
        return centres[0] - steps[0] / 2 + np.r_[0, steps.cumsum()]

    def sized(self, count: int, widths: Any) -> "Axis":
        """The axis with places and a width: its own if it has any, and else these, from 0."""
        if self.places is None or (self.counts and widths is not None):
            sizes = np.broadcast_to((self.width or 1.0) if widths is None else widths, count)
            return Axis(self.name, sizes.cumsum() - sizes / 2, sizes)
        if self.width is None and widths is None:
            widths = np.abs(np.gradient(self.places)) if count > 1 else 1.0
        return replace(self, stated=self.width or widths)

    def _rounding(self) -> float:
        """How far a place may be off: files keep few digits, and maps have large coordinates."""
        step, reach = np.abs(self.steps).min(), np.abs(np.asarray(self.places, float)).max()
        return float(np.clip(2.4e-7 * reach, 4e-3 * step, 0.1 * step))

    def order_on(self, other: "Axis") -> tuple[Array | slice | None, bool]:
        """The index that puts its cells in the other's order, if any, and whether that is exact."""
        ours, theirs, same = self.places, other.places, slice(None)
        if ours is None or theirs is None:
            is_reversed = {self._way(), other._way()} == {True, False}
            return slice(None, None, -1) if is_reversed else same, True
        if len(ours) != len(theirs) or len(ours) == 1 or np.array_equal(ours, theirs):
            return same, True  # a wrong shape gets its own error
        is_numeric = self.steps.size and other.steps.size
        ours, theirs = (p.astype(float if is_numeric else str) for p in (ours, theirs))
        order = np.argsort(ours, kind="stable")[np.argsort(np.argsort(theirs, kind="stable"))]
        offset = np.abs(ours[order] - theirs).max() if is_numeric else (ours[order] != theirs).any()
        if not offset:
            return order, True
        if any(axis.counts and not axis.name for axis in (self, other)):
            return same, True  # pandas' default index says nothing
        if not is_numeric:
            return None, False
        if offset <= 0.51 * np.abs(other.steps).min():  # one may list corners, and one centres
            return order, bool(offset <= other._rounding())
        # Cells that are only numbered, or are both measured from their own corner, may be the same.
        is_local = all(0 <= places[0] <= places[1] - places[0] for places in (ours, theirs))
        is_vague = is_local or self.counts or other.counts
        return same if is_vague and (np.diff(order) == 1).all() else None, False

    def _way(self) -> bool | None:
        if self.steps.size and self.role in ("x", "y") and not self.counts:
            return bool(self.steps[0] > 0)
        return self.rises

    def span(self) -> str:
        """Its name, and its first and last place."""
        ends = [] if self.places is None else self.places[[0, -1]].tolist()
        texts = (f"{end:.10g}" if isinstance(end, float) else repr(end)[:30] for end in ends)
        return f"{(self.name or 'labels')[:30]!r} from {' to '.join(texts)}"


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The axes of a field, and what else an answer needs in order to lie on the same map."""

    axes: tuple[Axis, ...]
    projection: Mapping[str, Any] = field(default_factory=dict)  # netCDF's grid mapping
    tags: tuple[Any, ...] = ()  # a GeoTIFF's own
    unit: str | None = None  # of length
    gaps: Array | None = None  # the cells that had no data
    binding: bool = False  # the widths hold unless the caller gives others

    @property
    def widths(self) -> tuple[Any, ...] | None:
        """`Axis.width` for each axis, if each has one."""
        widths = tuple(axis.width for axis in self.axes)
        return widths if widths and None not in widths else None

    @property
    def wkt(self) -> str:
        """The projection as well-known text, or as ``EPSG:32633``. It is empty if there is none."""
        texts = filter(None, map(self.projection.get, ("crs_wkt", "spatial_ref", "srid")))
        return str(next(texts, "")).strip()

    @property
    def epsg(self) -> int | None:
        """The projection's EPSG code, if it has one."""
        code = re.search(r'^EPSG:(\d+)$|"EPSG", *"?(\d+)"?\]\]$', self.wkt)
        return int(code[1] or code[2]) if code else None

    @property
    def roles(self) -> str:
        """The axes as letters, such as ``yx``. It is empty unless each has a role of its own."""
        roles = [axis.role or "" for axis in self.axes]
        return "".join(roles) if len(set(roles) - {""}) == len(roles) else ""

    def _pairs(self, shape: tuple[int, ...], target: "Coordinates") -> dict[int, int]:
        """For each of its axes, the target's: by name, then by role, and the rest by position."""
        pairs: dict[int, int] = {}
        for key in ("name", "role"):
            for k, axis in enumerate(self.axes):
                for j, other in enumerate(target.axes):
                    is_free = k not in pairs and j not in pairs.values()
                    if is_free and getattr(axis, key) == getattr(other, key) is not None:
                        pairs[k] = j
        ours = [k for k, n in enumerate(shape) if k not in pairs and n > 1]
        theirs = [j for j in range(len(target.axes)) if j not in pairs.values()]
        return pairs | dict(zip(ours[::-1], theirs[::-1], strict=False))

    def turn(
        self, values: Array, target: "Coordinates", name: str, other: str, cure: str
    ) -> tuple[Array, list[Axis], list[str]]:
        """``values`` in the target's order, the axes of their stack, and any warnings.

        ``name`` and ``other`` say what to call the two fields, and ``cure`` ends a refusal.
        """

        def refusal(ours: str, theirs: str) -> InvalidValue:
            key = re.split(r"[.\[]", name)[0]
            return InvalidValue(f"{name} has {ours}, but {other} has {theirs}. {cure}", key)

        if self.epsg and target.epsg and self.epsg != target.epsg:
            raise refusal(f"the projection EPSG:{self.epsg}", f"EPSG:{target.epsg}")
        pairs, doubts = self._pairs(values.shape, target), []
        for k, j in pairs.items():
            ours, theirs = self.axes[k], target.axes[j]
            names = [f"the axis {str(axis.name)[:30]!r}" for axis in (ours, theirs)]
            if {ours.role, theirs.role} in ({"x", "y"}, {"x", "z"}):
                raise refusal(names[0], f"{names[1]} in its place")
            order, is_exact = ours.order_on(theirs)
            if order is None:
                raise refusal(ours.span(), theirs.span())
            values = values[(slice(None),) * k + (order,)]
            is_same = ours.name == theirs.name or ours.role == theirs.role is not None
            if not is_exact:
                doubts.append(f"{name} has {ours.span()}, but {other} has {theirs.span()}.")
            elif ours.name and theirs.name and not is_same:
                doubts.append(f"{name} has {names[0]} where {other} has {names[1]}.")
        stack = [k for k in range(values.ndim) if k not in pairs]
        values = values.transpose(*stack, *sorted(pairs, key=pairs.__getitem__))
        warnings = [f"{doubt} They are taken as the same cells." for doubt in doubts]
        return values, [self.axes[k] for k in stack], warnings
