"""Checking a caller's arrays and options, and the limits on their size."""

import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from greenop_client.toolkit import first_masked

from ._errors import DeadlineExceeded, InvalidValue, LimitExceeded, quote
from ._supervision import check_memory, check_wanted
from ._support.arrays import Array, Shape, first_index
from ._support.threads import check_stopped

METHODS = ("auto", "learned", "classical")
OUTPUTS = ("flows", "flux")
DEFAULT_TOL, LEAST_TOL, MOST_TOL = 1e-2, 1e-10, 0.5


@dataclass(frozen=True)
class Limits:
    """The largest problems that a model accepts. These defaults are the service's.

    A model that is loaded with none has only memory to limit its grids and its stacks.
    """

    elliptic_cells: int = 16_777_216
    slab_cells: int = 4_096
    plane_cells: int = 16_384
    stack_values: int = 16_777_216
    dense_bytes: int = 1 << 30

    def check(self, limit: str, amount: int, what: str, field: str) -> None:
        """Refuse an ``amount`` of ``what`` that is past the named limit."""
        most = getattr(self, limit)
        if amount > most:
            raise LimitExceeded(
                f"{field} asks for {amount:,} {what}, but the limit is {most:,}. "
                f"Ask for less at once, or raise the {limit} limit: with GREENOP_{limit.upper()} "
                f"for the service, or load(..., limits=greenop.Limits({limit}=...)) in Python.",
                field,
            )
        if limit == "stack_values":
            check_memory(BYTES_A_VALUE * amount, f"{field}, with {amount:,} {what},", field)


ONLY_MEMORY = Limits(*[sys.maxsize] * 4)
BYTES_A_VALUE = 16
"""What a solve takes for each value of f, beside f itself: a right side, and u."""


def real_array(value: Any, name: str) -> Array:
    """``value`` as an array of real numbers, with no copy if it is one."""
    if (index := first_masked(value)) is not None:
        where = "".join(f"[{i}]" for i in index)
        raise InvalidValue(f"{name}{where} is masked. Fill in every value.", name)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InvalidValue(f"{name} is ragged. Give every row the same length.", name) from error
    if array.dtype.kind not in "fiub":
        raise InvalidValue(f"{name} must hold real numbers, not {array.dtype.name}.", name)
    if array.size == 0:
        raise InvalidValue(f"{name} is empty. Give one value for each cell.", name)
    return array


def finite(array: Array, name: str, keep_small: bool = False) -> Array:
    """A real array as contiguous float64, if every value is finite.

    ``keep_small`` leaves a type of up to four bytes as it is, as that of an image's labels.
    """
    is_kept = keep_small and array.itemsize <= 4 and array.dtype.isnative
    array = np.asarray(array, dtype=None if is_kept else np.float64, order="C")
    good = np.isfinite(array)
    if not good.all():
        raise InvalidValue(
            f"{name}{first_index(~good)} is {array[~good][0]}. Every value must be finite.", name
        )
    return array


def source_array(value: Any, name: str, shape: Shape, limits: Limits) -> Array:
    """A field of ``shape`` or a stack of them. A number becomes a uniform field."""
    array = real_array(value, name)
    if array.ndim == 0:
        if array.dtype == bool:
            raise InvalidValue(f"{name} is {array}. Give a number or a field.", name)
        # Zeros take no memory until they are written to.
        return np.full(shape, value) if (value := finite(array, name)) else np.zeros(shape)
    if shape not in (array.shape, array.shape[1:]):
        raise InvalidValue(
            f"{name} has shape {array.shape} but eta has shape {shape}. Give one field on the "
            "same grid, a stack of them along a new first axis, or a number.",
            name,
        )
    limits.check("stack_values", array.size, "values", name)
    return finite(array, name)


def check_method(method: str, tol: float | None) -> None:
    """Refuse an unknown method, or a tolerance out of range."""
    if not isinstance(method, str) or method not in METHODS:
        raise InvalidValue(f"method {quote(method)} is not one of {', '.join(METHODS)}.", "method")
    if tol is not None and not (isinstance(tol, Real) and LEAST_TOL <= tol <= MOST_TOL):
        raise InvalidValue(f"tol is {quote(tol)}. Give a number from 1e-10 to 0.5.", "tol")


def check_deadline(deadline: float | None) -> None:
    """Raise if `time.monotonic` has passed ``deadline``, or the work is no longer wanted."""
    check_stopped()
    check_wanted()
    if deadline is not None and time.monotonic() > deadline:
        raise DeadlineExceeded(
            "The work was stopped at its deadline. Ask for fewer sources, a smaller grid or a "
            "larger tol, or raise the deadline."
        )


def check_outputs(outputs: Any, offered: Sequence[str], model: str) -> frozenset[str]:
    """The extra results that a caller asks for, if the model has them all."""
    names = [outputs] if isinstance(outputs, str) else [] if outputs is None else outputs
    if not isinstance(names, list | tuple | set | frozenset):
        raise InvalidValue(f"outputs is {quote(outputs)}. Give a list of names.", "outputs")
    for index, name in enumerate(names):
        if not isinstance(name, str) or name not in offered:
            choice = f"Choose from: {', '.join(offered)}" if offered else "Leave outputs out"
            raise InvalidValue(
                f"outputs[{index}] is {quote(name)}, which {model} does not give. {choice}.",
                "outputs",
            )
    return frozenset(names)


def cell_indices(indices: Any, cells: int, name: str) -> Array:
    """Flat cell indices; all of them for None."""
    if indices is None:
        return np.arange(cells)
    array = real_array(indices, name)
    if array.ndim != 1 or array.dtype.kind in "fb":
        raise InvalidValue(f"{name} must be a flat list of whole numbers.", name)
    bad = (array < 0) | (array >= cells)
    if bad.any():
        raise InvalidValue(
            f"{name}{first_index(bad)} is {array[bad][0]}, but cells are numbered from 0 to "
            f"{cells - 1}.",
            name,
        )
    return array.astype(np.intp)
