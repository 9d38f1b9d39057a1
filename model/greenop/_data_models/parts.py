"""Checking a caller's eta, f and weights against a model's parts, and giving results their form."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import Limits, finite, real_array
from .._errors import InvalidValue, NotCovered, quote
from .._support.arrays import Array, Shape
from ..runtime._layout import Layout, Part, Role, resample


def _squeezed(shape: Shape) -> Shape:
    return tuple(n for n in shape if n != 1)


def _numbers(value: Any, name: str, may_be_complex: bool) -> Array:
    """A finite array of float64, or of complex128 where that is allowed."""
    if may_be_complex and not isinstance(value, Mapping):
        try:
            is_complex = np.iscomplexobj(value)
        except ValueError:  # it is ragged, which `real_array` will say
            is_complex = False
        if is_complex:
            return _numbers(np.real(value), name, False) + 1j * _numbers(
                np.imag(value), name, False
            )
    return finite(real_array(value, name), name)


@dataclass(frozen=True)
class Given:
    """A caller's value as a plain array, with the ``arrays`` that its parts came as.

    For f and weights, ``shape`` is the one in which each part of u goes back.
    """

    plain: Array
    arrays: list[Array]
    shape: Shape


@dataclass(frozen=True)
class Parts:
    """Converts between a caller's arrays or dicts of them, and the network's plain arrays."""

    model: str
    layout: Layout
    shape: Shape
    limits: Limits

    def read(self, role: Role, value: Any, field: str | None = None) -> Given:
        """eta as (fields, *grid); or f, or values like u, as (sources, channels, *grid)."""
        field, parts = field or role, self.layout.parts(role)
        given, arrays, stacks = [], [], {}
        for part, item in zip(parts, self._items(role, value, field), strict=True):
            name = field if part.name is None else f"{field}/{part.name}"
            try:
                array = _numbers(item, name, self.layout.takes_complex(role, part))
                arrays.append(self._on_grid(array, role, part, name))
            except InvalidValue as error:
                error.field = field
                raise
            given.append(array)
            if role != "eta" and array.ndim:
                lead = arrays[-1].shape[:1] if array.ndim > len(self.shape) else ()
                is_own = arrays[-1].shape[1:] == self.shape
                stacks[len(arrays[-1])] = array.shape if is_own else (*lead, *self.shape)
            elif isinstance(item, bool | np.bool_) and not part.number:
                raise InvalidValue(f"{name} is {item}. Give a number or a field.", field)
        if len(stacks) > 1:
            raise InvalidValue(
                f"The parts of {field} are stacks of {' and '.join(map(str, stacks))} fields. Give "
                "each part as many.",
                field,
            )
        count, shape = next(iter(stacks.items()), (1, self.shape))
        lead = () if role == "eta" else (count,)
        values = count * math.prod(self.shape) * max(len(self.layout.u), len(parts))
        self.limits.check("stack_values", values * (role != "eta"), "values", field)
        return Given(self.layout.pack(role, arrays, self.shape, lead), given, shape)

    def _items(self, role: Role, value: Any, field: str) -> list[Any]:
        names = [part.name for part in self.layout.parts(role)]
        if value is None and not names:
            return []
        if not names:
            raise InvalidValue(f"{self.model} was trained without {role}. Leave it out.", field)
        if len(names) == 1 and value is not None and not isinstance(value, Mapping):
            return [value]
        if isinstance(value, Mapping) and set(value) == set(names):
            return [value[name] for name in names]
        wanted = f"the parts {', '.join(map(quote, names))} by name" if names[0] else "one array"
        found = "it is missing" if value is None else "it is one array"
        if isinstance(value, Mapping):
            found = f"it has the parts {quote(list(value), 200)}"
        raise InvalidValue(f"{self.model} takes {wanted} for {field}, but {found}.", field)

    def _on_grid(self, array: Array, role: Role, part: Part, name: str) -> Array:
        """A number, a field of eta, or a stack of fields. Axes of length 1 do not count."""
        if part.number and array.size > 1:
            raise InvalidValue(f"{name} has shape {array.shape}, but must be one number.")
        if part.number or (array.ndim == 0 and role != "eta"):
            return array.reshape(())
        given = _squeezed(array.shape)
        for grid in (self.shape, part.grid or self.shape):
            if role == "eta" and given == _squeezed(grid):
                return array.reshape(grid)
            if role != "eta" and _squeezed(grid) in (given, _squeezed(array.shape[1:])):
                return array.reshape(-1, *grid)
        cells = f"{' x '.join(map(str, self.shape))} cells"
        if role == "eta" and array.ndim == len(self.shape):
            raise NotCovered(
                f"{self.model} covers {cells} only, but {name} has shape {array.shape}. "
                "Resample to it.",
                "eta",
            )
        others = ", a stack of them along a new first axis, or a number" * (role != "eta")
        raise InvalidValue(f"{name} has shape {array.shape}. Give one field of {cells}{others}.")

    def answer(self, u: Array, shape: Shape) -> Any:
        """A plain u as the caller gets it."""
        return self.layout.named("u", [x.reshape(shape).copy() for x in self.layout.unpack("u", u)])

    def gradient(self, role: Role, plain: Array, given: Given) -> Any:
        """The gradient by a plain eta or f, as one by what the caller gave."""
        found, arrays = [], self.layout.unpack(role, plain, int(role == "f"))
        for part, array, value in zip(self.layout.parts(role), arrays, given.arrays, strict=True):
            array = array if np.iscomplexobj(value) else array.real
            if part.number:
                array = np.asarray(array.sum())
            elif part.grid and _squeezed(value.shape)[-len(part.grid) :] == part.grid:
                array = resample(array, part.grid, self.shape, transposed=True)
            found.append(array.reshape(value.shape if value.ndim or part.number else given.shape))
        return self.layout.named(role, found)

    def from_flat(self, columns: Array) -> Array:
        """A plain f from a matrix, each of whose columns is all the parts of one source."""
        fields = columns.T.reshape(-1, len(self.layout.f), *self.shape)
        return self.layout.pack("f", list(fields.swapaxes(0, 1)), self.shape, (len(fields),))

    def to_flat(self, u: Array) -> Array:
        """The same matrix for a plain u."""
        return np.stack(self.layout.unpack("u", u), axis=1).reshape(len(u), -1).T

    def check_dense(self, rows: int, columns: int, field: str) -> None:
        """Refuse a block of G that is past the limit."""
        entry = 16 if any(part.complex for part in self.layout.u) else 8
        self.limits.check("dense_bytes", entry * rows * columns, "bytes of G", field)
