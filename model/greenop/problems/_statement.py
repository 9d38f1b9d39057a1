"""What a problem is, apart from eta and f."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._support.arrays import checksum
from .._support.lazy import lazy
from ._grid import Grid
from ._keys import KEYS, Fixed
from ._sides import Side, SideForms, Sides, closed_word, named_sides
from ._values import Values, frozen

_FIELD_KEYS = [name for name, key in KEYS.items() if key.parse]


@dataclass(frozen=True, eq=False)
class Statement:
    """A caller's keys, checked once. Get one from `Problem.state`.

    Two statements are equal if all of their values are, so one can be the key of a cache.
    """

    grid: Grid
    sides: Sides
    closed: str
    """The word that holds on a side that is not named."""
    anisotropy: tuple[Values, ...] | None = None
    reaction: Values | None = None
    fixed: Fixed | None = None
    absorption: Values | None = None

    @classmethod
    def on(cls, grid: Grid) -> "Statement":
        """The statement that gives nothing but a grid."""
        sides = tuple((Side.from_word(word),) * 2 for word in grid.boundary)
        return cls(grid, sides, "vacuum" if "vacuum" in grid.boundary else "neumann")

    @classmethod
    def parse(
        cls, grid: Grid, keys: Mapping[str, Any], words: Sequence[str], forms: SideForms
    ) -> "Statement":
        """Add to a grid the keys that it did not take: named sides, and the fields."""
        parts = {
            name: parse(value, grid.shape)
            for name, value in keys.items()
            if (parse := KEYS[name].parse)
        }
        if isinstance(keys.get("boundary"), Mapping):
            parts["sides"] = named_sides(grid.shape, keys["boundary"], words, forms)
            ends = [{side.word(closed_word(words)) for side in pair} for pair in parts["sides"]]
            boundary = tuple(pair.pop() if len(pair) == 1 else "mixed" for pair in ends)
            parts["grid"] = replace(grid, boundary=boundary)
        return replace(cls.on(grid), **parts)

    def linear(self) -> "Statement":
        """The statement of G: every given value, flux and light is 0."""
        sides = tuple(
            (low.linear(self.closed), high.linear(self.closed)) for low, high in self.sides
        )
        pairs = zip(sum(sides, ()), sum(self.sides, ()), strict=True)
        if self.fixed is None and all(ours is theirs for ours, theirs in pairs):
            return self
        return replace(self, sides=sides, fixed=self.fixed and Fixed(self.fixed.where, frozen(0.0)))

    @lazy
    def _leaves(self) -> list[Any]:
        """All that it holds, as words, arrays and None."""
        fields = [part for name in _FIELD_KEYS for part in (name, *_parts(getattr(self, name)))]
        sides = [part for pair in self.sides for side in pair for part in _parts(side)]
        return [self.grid, self.closed, *fields, *sides]

    @lazy
    def _fields(self) -> list[Values]:
        return [leaf for leaf in self._leaves if isinstance(leaf, np.ndarray) and leaf.ndim]

    @lazy
    def _summary(self) -> tuple[Any, ...]:
        """The leaves, with a number that few arrays share in place of each field."""
        return tuple(_summarised(x) if isinstance(x, np.ndarray) else x for x in self._leaves)

    @property
    def nbytes(self) -> int:
        """The memory of its arrays."""
        return sum(field.nbytes for field in self._fields)

    def __hash__(self) -> int:
        return hash(self._summary)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Statement) or self._summary != other._summary:
            return False
        pairs = zip(self._fields, other._fields, strict=True)
        return all(a is b or np.array_equal(a, b) for a, b in pairs)


def _parts(value: Any) -> tuple[Any, ...]:
    if isinstance(value, Fixed | Side):
        return tuple(vars(value).values())
    return value if isinstance(value, tuple) else (value,)


def _summarised(values: Values) -> Any:
    if values.ndim == 0:
        return values.item()
    return values.shape, np.count_nonzero(values) if values.dtype == bool else checksum(values)
