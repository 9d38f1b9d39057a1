"""Finding masked values, which `numpy.asarray` would silently take as data."""

from typing import Any

import numpy as np

_MOST_DEPTH = 8


def first_masked(value: Any, depth: int = _MOST_DEPTH) -> tuple[int, ...] | None:
    """The index of the first masked entry of an array, or of nested lists of arrays."""
    if np.ma.is_masked(value):
        return tuple(np.argwhere(np.ma.getmaskarray(value))[0].tolist())
    may_hold_masks = (list, tuple, np.ma.MaskedArray)
    if depth and isinstance(value, list | tuple):
        # Asking for the types first keeps a long row of numbers quick.
        is_nested = any(issubclass(kind, may_hold_masks) for kind in set(map(type, value)))
        for index, part in enumerate(value if is_nested else ()):
            if (inner := first_masked(part, depth - 1)) is not None:
                return index, *inner
    return None
