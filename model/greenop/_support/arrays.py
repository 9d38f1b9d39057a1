"""Array types, and reductions over a stack of fields."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .jit import exact_kernel

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
LinearMap: TypeAlias = Callable[[Array], Array]
"""Takes a stack of fields, shape (m, *grid), to another."""


def dots(a: Array, b: Array) -> Array:
    """The inner product of each field of one stack with its twin in another; shape (m,)."""
    return np.einsum("ij,ij->i", a.reshape(len(a), -1), b.reshape(len(b), -1))


def norms(stack: Array) -> Array:
    """The 2-norm of each field of a stack; shape (m,)."""
    return np.sqrt(dots(stack, stack))


def peaks(stack: Array) -> Array:
    """The largest magnitude in each field of a stack; shape (m,)."""
    flat = stack.reshape(len(stack), -1)
    return np.maximum(flat.max(axis=1), -flat.min(axis=1))


def ratio(top: Array, bottom: Array) -> Array:
    """``top / bottom``, where 0 / 0 is 0 and anything undefined is infinite."""
    with np.errstate(all="ignore"):
        result = np.where(top == 0, 0.0, top / bottom)
    return np.where(np.isnan(result) | np.isinf(bottom), np.inf, result)


def relative_bound(miss: Array, size: Array) -> Array:
    """The most relative error of an answer of norm ``size`` that is off by at most ``miss``."""
    return ratio(miss, np.maximum(size - miss, 0))


def relative_errors(u: Array, exact: Array) -> Array:
    """``||u - exact||_2 / ||exact||_2`` for each field of a stack."""
    unit = per_field(binary_scales(exact), exact)
    return ratio(norms((u - exact) / unit), norms(exact / unit))


def binary_scales(stack: Array) -> Array:
    """A power of two near each field's peak. Dividing by it rounds nothing."""
    return np.ldexp(1.0, np.frexp(peaks(stack))[1] - 1)


def per_field(values: Array, stack: Array) -> Array:
    """One value a field, shaped to broadcast against ``stack``."""
    return values.reshape((-1,) + (1,) * (stack.ndim - 1))


def first_index(mask: Array) -> str:
    """The first true entry of ``mask``, written as ``[i][j]``."""
    return "".join(f"[{i}]" for i in np.unravel_index(int(np.argmax(mask)), mask.shape))


@exact_kernel
def _checksum(words: Array) -> int:
    """A weighted sum that wraps round. It is several times quicker than a CRC."""
    total = 0
    for k in range(len(words)):
        total += (words[k] ^ words[k] >> 32) * (2 * k + 1)
    return total


def checksum(array: Array) -> int:
    """A number that few contiguous arrays share."""
    words = array.reshape(-1).view(np.uint8)[: array.nbytes // 8 * 8].view(np.int64)
    words.flags.writeable = False  # so that one compiled form serves every array
    return _checksum(words)


@exact_kernel
def _word_range(words: Array) -> tuple[Any, Any, Any]:
    """Floats that are not negative are in the order of their bits, which compare in vectors."""
    mask, one = np.uint64(2**63 - 1), np.uint64(1)
    least, least_positive, most = mask, mask, np.uint64(0)
    for k in range(len(words)):
        word = words[k] & mask
        least, least_positive, most = (
            min(least, word),
            min(least_positive, word - one),
            max(most, word),
        )
    return least, least_positive + one, most


def positive_range(values: Array) -> tuple[float, float, bool]:
    """The least size above 0 (infinite if there is none), the greatest, and whether none is 0."""
    words = np.ascontiguousarray(values, np.float64).reshape(-1).view(np.uint64)
    words.flags.writeable = False  # so that one compiled form serves every array
    least, *ends = _word_range(words)
    least_positive, most = np.array(ends, np.uint64).view(np.float64).tolist()
    return least_positive if most else np.inf, most, least > 0
