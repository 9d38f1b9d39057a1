"""The named and complex parts of an operator's f and u, which its form sees as real channels."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ._errors import InvalidValue
from ._forms import LinearMap
from ._wire import Array, _numbers, real_array

_ONE_FIELD = {role: [{"name": None, "complex": False}] for role in "fu"}
_CHUNK_VALUES = 1 << 17


class Parts:
    """A form with the ``parts`` of its operator. Without them, f and u are one real field each.

    A stack here is (sources, parts, *grid). ``sides`` are the rows and columns of the matrix.
    """

    def __init__(self, form: LinearMap, listed: Any, shape: tuple[int, ...]) -> None:
        self._form = form
        self._f, self._u = ((listed or _ONE_FIELD)[role] for role in "fu")
        self.shape, self._is_complex_matrix = shape, all(part["complex"] for part in self._u)
        self.sides = len(self._u) * math.prod(shape), len(self._f) * math.prod(shape)
        self.dtype = np.complex128 if any(part["complex"] for part in self._u) else np.float64

    def _through(self, f: Array) -> Array:
        """The stack u for a stack f, a few sources at a time, to bound the form's memory."""
        u = np.empty((len(f), len(self._u), *self.shape), self.dtype)
        step = max(1, _CHUNK_VALUES // self.sides[1])
        for start in range(0, len(f), step):
            u[start : start + step] = self._by_channels(f[start : start + step])
        return u

    def _by_channels(self, f: Array) -> Array:
        """The form takes real channels, two for a complex part."""
        if self._is_complex_matrix and f.imag.any():
            return self._by_channels(f.real) + 1j * self._by_channels(f.imag)
        channels = []
        for k, part in enumerate(self._f):
            has_two = part["complex"] or self._is_complex_matrix
            channels += [f[:, k].real, f[:, k].imag] if has_two else [f[:, k].real]
        u = iter(self._form(np.stack(channels, 1, dtype=np.float64)).swapaxes(0, 1))
        return np.stack([next(u) + 1j * next(u) if x["complex"] else next(u) for x in self._u], 1)

    def product(self, f: Any) -> Any:
        """u for a field, a stack of fields, a dict of either, or a flat vector of all the parts."""
        names = [part["name"] for part in self._f]
        if not isinstance(f, Mapping):
            f = self._checked(f, "f", self._f[0])
            if f.shape == self.sides[1:] != self.shape:
                return self.columns(f)[:, 0]
            f = {None: f}
        if set(f) != set(names):
            wanted = f"a dict of the parts {names}" if names[0] else "one array"
            raise InvalidValue(f"This operator takes f as {wanted}.", "f")
        arrays = [self._checked(f[part["name"]], f"f/{part['name']}", part) for part in self._f]
        shapes = {array.shape for array in arrays}
        shape = shapes.pop()
        if shapes or self.shape not in (shape, shape[1:]):
            raise InvalidValue(
                f"f has shape {shape}, but this operator takes a field of shape {self.shape}, a "
                "stack of them along a new first axis, or one flattened. Parts must be alike.",
                "f",
            )
        stack = self._through(np.stack([x.reshape(-1, *self.shape) for x in arrays], 1))
        u = {
            part["name"]: (values if part["complex"] else values.real).reshape(shape)
            for part, values in zip(self._u, stack.swapaxes(0, 1), strict=True)
        }
        return u if len(u) > 1 else u.popitem()[1]

    def columns(self, x: Array) -> Array:
        """The same for a matrix whose columns are flat sources."""
        u = self._through(x.T.reshape(-1, len(self._f), *self.shape))
        return u.reshape(len(u), -1).T

    def _checked(self, value: Any, name: str, part: Mapping[str, Any]) -> Array:
        may_be_complex = part["complex"] or self._is_complex_matrix
        array = _numbers(value, name) if may_be_complex else real_array(value, name)
        if not np.isfinite(array).all():
            where = np.argwhere(~np.isfinite(array))[0].tolist()
            raise InvalidValue(f"{name}{where} is not finite.", "f")
        return array
