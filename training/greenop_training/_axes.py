"""Deciding which axis of a user's arrays is which: cases, sources, components or the grid.

Every reading that the shapes allow is listed. The values of u then choose between them: its
neighbours along an axis of the grid are alike, and those along cases or sources are not.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from greenop import InvalidValue
from greenop.toolkit import Array, Role, Shape, quote

_ORDERS = {
    ("first", "first"): ["nmcg"],
    ("first", "last"): ["nmgc"],
    ("last", "first"): ["cgmn"],
    ("last", "last"): ["gcmn", "gmnc"],
}
"""By the places of cases and components: the orders of n cases, m sources, components and grid."""
_WORDS = {"n": "cases", "m": "sources", "c": "components", "g": "cells", "-": "(ignored)"}
_SMOOTH, _ROUGH = 0.3, 0.7
"""`_roughness` under which an axis is surely the grid's, and over which it hardly is."""
MOST_COMPONENTS = 3
"""An axis that is no longer than this may well hold the components of a vector."""


@dataclass(frozen=True)
class Reading:
    """What a user says about a data file. Whatever is left out is found from the file.

    Attributes
    ----------
    eta, f, u
        The arrays or groups that hold each, as a list or with commas between them.
    channels : {"first", "last", "none"}
        Arrays have an axis of components, just before or after the grid; or they have none.
    ndim : {1, 2, 3}
        How many axes the grid has.
    cases : {"first", "last"}
        The axis along which the cases lie.
    resample
        Interpolate any eta or f that is on another grid to that of u.
    nonlinear, affine
        u is not linear in f at all; or whether it has a part that does not depend on f.
    """

    eta: str | Sequence[str] | None = None
    f: str | Sequence[str] | None = None
    u: str | Sequence[str] | None = None
    channels: str | None = None
    ndim: int | None = None
    cases: str | None = None
    resample: bool = False
    nonlinear: bool = False
    affine: bool | None = None

    def __post_init__(self) -> None:
        ends = ("first", "last")
        allowed = {"channels": (*ends, "none"), "ndim": (1, 2, 3), "cases": ends}
        for name, choices in allowed.items():
            if (value := getattr(self, name)) not in (None, *choices):
                listed = ", ".join(map(str, choices))
                raise InvalidValue(f"{name} is {quote(value)}. Give one of {listed}.", name)
        if self.nonlinear and self.affine is not None:
            raise InvalidValue("Give nonlinear or affine, not both.", "affine")


class Axes(NamedTuple):
    """One array's shape, with a letter of `_WORDS` for each axis."""

    shape: Shape
    letters: str

    def sizes(self, letter: str) -> Shape:
        """The lengths of the axes that have this letter."""
        return tuple(n for n, mine in zip(self.shape, self.letters, strict=True) if mine == letter)

    def __str__(self) -> str:
        runs = itertools.groupby(zip(self.shape, self.letters, strict=True), lambda axis: axis[1])
        return ", ".join(f"{' x '.join(str(n) for n, _ in run)} {_WORDS[k]}" for k, run in runs)

    def arranged(self, values: Array) -> Array:
        """Some cases of the array, as (cases, sources, components, *grid)."""
        order = np.argsort(["nmcg-".index(letter) for letter in self.letters], kind="stable")
        lead = (math.prod(self.sizes(letter)) for letter in "mc")
        return values.transpose(order).reshape(-1, *lead, *self.sizes("g"))


Arrays = Sequence[tuple[Role, Shape]]
"""The role and shape of each array. Those of u are last."""


def _label(role: Role, shape: Shape, order: str, ndim: int, stacked: bool, ones: int) -> Axes:
    """An array's axes in this order. One of length 1 counts only among the first ``ones``."""
    kept = [axis for axis, n in enumerate(shape) if n > 1 or axis < ones]
    order = order.replace("m", "m" * (stacked and role != "eta"))
    patterns = [order.replace("g", "g" * ndim)] + [order.replace("g", "")] * (role == "eta")
    for pattern in patterns:
        for letters in (pattern.replace("c", ""), pattern):
            if len(letters) == len(kept):
                named = dict(zip(kept, letters, strict=True))
                return Axes(shape, "".join(named.get(axis, "-") for axis in range(len(shape))))
    return Axes(shape, "?" * len(shape))


def _fit_together(arrays: Arrays, found: list[Axes], resample: bool) -> bool:
    u = found[-1]
    return 1 not in u.sizes("g") and all(
        "n" in axes.letters
        and axes.sizes("n") == u.sizes("n")
        and (role == "eta" or axes.sizes("m") == u.sizes("m"))
        and (axes.sizes("g") in (u.sizes("g"), ()) or (resample and role != "u"))
        for (role, _), axes in zip(arrays, found, strict=True)
    )


def _readings(arrays: Arrays, reading: Reading) -> Iterator[list[Axes]]:
    """Each way in which the shapes fit together, with the cases on the first axis first."""
    has_f, has_channels = "f" in dict(arrays), reading.channels in ("first", "last")
    has_one_case = "eta" in dict(arrays) and all(shape[0] == 1 for _, shape in arrays)
    for cases, ndim, stacked, ones in itertools.product(
        [reading.cases] if reading.cases else ["first", "last"],
        [reading.ndim] if reading.ndim else [1, 2, 3],
        [False, True][: 1 + has_f],
        [len(arrays[-1][1])] * has_channels + [int(has_one_case)],
    ):
        for order in _ORDERS[cases, "last" if reading.channels == "last" else "first"]:
            order = order.replace("c", "c" * has_channels)
            found = [_label(*array, order, ndim, stacked, ones) for array in arrays]
            if _fit_together(arrays, found, reading.resample):
                yield found


def _roughness(u: Array) -> list[float]:
    """For each axis, how much neighbours differ. It is near 1 if they are unrelated."""
    u = np.nan_to_num(u / (np.abs(u).max() or 1.0))
    return [
        float(np.mean(abs(np.diff(u, axis=k)) ** 2) / (2 * u.var(axis=k, ddof=1).mean() + 1e-300))
        if n > 1
        else 0.5
        for k, n in enumerate(u.shape)
    ]


def _surprises(u: Axes, roughness: list[float]) -> int:
    """How many axes of u do not behave as this reading has them."""
    return sum(
        rough > _ROUGH if letter == "g" else rough < _SMOOTH
        for letter, rough in zip(u.letters, roughness, strict=True)
    )


def _rank(found: list[Axes], roughness: list[float]) -> tuple[int, ...]:
    """The best reading has the least. Components are few, and then in as many arrays as can be."""
    components = [n for axes in found for n in axes.sizes("c")]
    many = sum(n > MOST_COMPONENTS for n in components)
    # Many numbers in each case may as well be a field.
    lists = sum(not x.sizes("g") and math.prod(x.sizes("c")) > MOST_COMPONENTS for x in found)
    return not components, _surprises(found[-1], roughness) + lists, many, -len(components)


def _no_reading(arrays: Arrays, reading: Reading, roughness: list[float]) -> str:
    """What to tell a user whose shapes do not fit, with any option that would make them."""
    components = "If the axis just {} the grid holds components, add --channels {}."
    cures = [
        (replace(reading, channels="first"), components.format("before", "first")),
        (replace(reading, channels="last"), components.format("after", "last")),
        (replace(reading, resample=True), "To interpolate to the grid of u, add --resample."),
    ]
    offered = [
        cure
        for other, cure in cures
        if any(not _surprises(found[-1], roughness) for found in _readings(arrays, other))
    ]
    n, *grid = next((x for role, x in arrays if role == "eta" and len(x) > 1), ("n", "*grid"))
    sides = ", ".join(map(str, grid))
    rule = (
        "These do not fit together. For n cases, eta must be (n, cells), (n, rows, columns), a 3D "
        f"grid likewise, or (n,) for a number. f and u must be the same: each must be ({n}, m, "
        f"{sides}) for m sources, or ({n}, {sides}) for one."
    )
    return " ".join([rule, *offered])


def read_axes(arrays: Arrays, some_u: Array, reading: Reading) -> list[Axes]:
    """The axes of each array. ``some_u`` is the start of the last one.

    Raises `ValueError`, with a question for the user, where that is in doubt.
    """
    roughness = _roughness(some_u)
    readings = [
        found
        for found in _readings(arrays, reading)
        if reading.cases or _has_cases_first(found) or not _surprises(found[-1], roughness)
    ]
    if not readings:
        raise ValueError(_no_reading(arrays, reading, roughness))
    best = min(readings, key=lambda found: _rank(found, roughness))
    u, grid = best[-1], best[-1].sizes("g")
    for other in readings:
        other_grid = other[-1].sizes("g")
        if _has_cases_first(other) != _has_cases_first(best) or len(other_grid) == len(grid):
            continue
        is_tied = _rank(other, roughness) == _rank(best, roughness)
        has_no_components = not any("c" in axes.letters for axes in (*best, *other))
        may_be_solid = has_no_components and max(len(grid), len(other_grid)) == 3
        if is_tied or may_be_solid:
            raise ValueError(
                f"Is u {u}, or {other[-1]}? Say which, with --ndim {len(grid)} or "
                f"--ndim {len(other_grid)}."
            )
    if len(grid) == 3 and not reading.ndim and min(grid) <= MOST_COMPONENTS:
        raise ValueError(
            f"Is u {u}, or does its shortest axis hold components? Say which, with --ndim 3, or "
            "with --channels first or last."
        )
    if not reading.cases and _may_have_cases_last(arrays, reading, u, roughness):
        raise ValueError(
            f"u would be read as {u}, but its first axis looks like one of the grid. Say where "
            "the cases are, with --cases first or --cases last."
        )
    return best


def _has_cases_first(found: list[Axes]) -> bool:
    return found[-1].letters.lstrip("-").startswith("n")


def _may_have_cases_last(arrays: Arrays, reading: Reading, u: Axes, rough: list[float]) -> bool:
    """Whether u is smooth along its cases, and the other end would give a likelier grid."""
    cases, grid = u.letters.index("n"), u.sizes("g")
    if rough[cases] > 2 * _SMOOTH:
        return False
    for found in _readings(arrays, replace(reading, cases="last")):
        other, its_cases = found[-1].sizes("g"), found[-1].letters.index("n")
        is_squarer = len(other) == len(grid) and len(set(other)) < len(set(grid))
        if is_squarer or rough[its_cases] > max(_SMOOTH, 2 * rough[cases]):
            return True
    return False
