"""What a result remembers of its problem, so that it can be printed and drawn."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from ._wire import Array, decode_array


@dataclass(frozen=True, eq=False)
class Scene:
    """eta, its grid and its walls, in any form that a solve accepts.

    eta may be a mapping of named parts, or None. ``shape`` is needed only where none is a field.
    """

    eta: Any
    extent: Any = None
    widths: Any = None
    boundary: Any = None
    shape: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "boundary", _in_words(self.boundary))
        if not self.shape:
            shapes = [np.shape(part) for part in named_parts("eta", self.eta).values()]
            object.__setattr__(self, "shape", max(shapes, key=len, default=()))

    @classmethod
    def copied(cls, eta: Any, keys: Mapping[str, Any]) -> Self:
        """The scene of a call, safe from later changes to the caller's arrays."""
        if isinstance(eta, Mapping):
            eta = {name: np.asarray(part).copy() for name, part in eta.items()}
        elif eta is not None:
            eta = np.asarray(eta).copy()
        extent, widths = copy.deepcopy([keys.get("extent"), keys.get("widths")])
        return cls(eta, extent, widths, keys.get("boundary"))

    def walls(self, default: str | None, unnamed: str) -> str | None:
        """The walls in words. ``default`` holds if none was given, and ``unnamed`` on the rest."""
        if not isinstance(self.boundary, dict):
            return self.boundary or (default and f"{default}, by default")
        named = [f"{side} {text}" for side, text in self.boundary.items()]
        count = sum(2 if side.isdigit() else 1 for side in self.boundary)
        rest = f"the others {unnamed}" if named else unnamed
        return ", ".join(named + [rest] * (count < 2 * len(self.shape)))

    def edges(self) -> list[Array]:
        """For each axis, the coordinates of the faces of its cells, from 0."""
        return [
            np.concatenate([[0.0], np.cumsum(np.broadcast_to(widths, n))])
            for widths, n in zip(self._widths(), self.shape, strict=True)
        ]

    def _widths(self) -> list[Any]:
        shape, widths = self.shape, self.widths
        if widths is None:
            extent = decode_array(1.0 if self.extent is None else self.extent)
            return list(extent / (shape if extent.ndim else np.full(len(shape), max(shape))))
        if not isinstance(widths, list | tuple):
            widths = decode_array(widths)
            if widths.ndim == 0:
                return [widths] * len(shape)
        # In 1D, a flat list has one width for each cell.
        return [decode_array(axis) for axis in (widths if len(widths) == len(shape) else [widths])]


def named_parts(name: str, value: Any) -> dict[str, Any]:
    """The arrays of a field, keyed like ``u/down`` if it has several parts."""
    if isinstance(value, Mapping):
        return {f"{name}/{key}": part for key, part in value.items()}
    return {} if value is None else {name: value}


def _in_words(boundary: Any) -> str | dict[str, str] | None:
    """A short text for all the walls, or for each one that is named. It may not be checked yet."""
    if isinstance(boundary, Mapping):
        return {str(side): _condition(given) for side, given in boundary.items()}
    if isinstance(boundary, list | tuple | np.ndarray):
        words = boundary.ravel() if isinstance(boundary, np.ndarray) else boundary
        return words[0] if len(set(map(str, words))) == 1 else ", ".join(map(str, words))
    return None if boundary is None else str(boundary)


def _condition(side: Any) -> str:
    if isinstance(side, str):
        return side
    if not isinstance(side, Mapping) or "dtype" in side:
        side = {"value": side}
    words = []
    for key, amount in side.items():
        number = f"{float(amount):.6g}" if isinstance(amount, Real) else "given values"
        words.append({"value": f"at {number}", "where": "in part"}.get(key, f"with {key} {number}"))
    return " ".join(words)
