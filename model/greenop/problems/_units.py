"""Taking answers and derivatives from cell units back to the caller's, without overflow."""

import numpy as np

from .._errors import InvalidValue
from .._support.arrays import Array, peaks, per_field


def out_of_range() -> InvalidValue:
    """The error for an answer that float64 cannot hold."""
    return InvalidValue(
        "The answer is too large or too small for float64. Change the units of f.", "f"
    )


def restore(u: Array, gain: float, units: Array) -> Array:
    """Scale a stack from cell units to the caller's, in place. Each f was over its unit."""
    with np.errstate(all="ignore"):
        factors, sizes = gain * units, peaks(u)
        is_outside = ~((sizes * factors > 1e-290) & (sizes * factors < 1e305))
        is_outside |= min(gain, factors.min()) < 1e-300
    if (is_outside & (sizes != 0)).any():
        raise out_of_range()
    u *= per_field(np.where(sizes == 0, 0.0, factors), u)
    return u


def pair_shares(units: Array, weight_units: Array, live: Array) -> tuple[Array, int]:
    """What each pair of a source and a weight counts for in a derivative: ``shares * 2**top``.

    The units are powers of two, and their product may overflow. Pairs not ``live`` count for 0.
    """
    exponents = np.frexp(units)[1] + np.frexp(weight_units)[1] - 2
    top = int(exponents[live].max()) if live.any() else 0
    return np.ldexp(live.astype(np.float64), np.minimum(exponents - top, 0)), top


def restore_derivative(derivative: Array, gain: float, scale: float, top: int) -> Array:
    """A derivative in the caller's units: times ``gain * scale * 2**top``."""
    (a, a_exponent), (b, b_exponent) = np.frexp(gain), np.frexp(scale)
    with np.errstate(all="ignore"):
        restored = np.ldexp(derivative * a * b, top + a_exponent + b_exponent)
    if derivative.any() and not 1e-290 < np.abs(restored).max() < np.inf:
        raise InvalidValue(
            "The derivative is too large or too small for float64. Rescale weights.", "weights"
        )
    return restored
