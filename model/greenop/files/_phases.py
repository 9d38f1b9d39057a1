"""Turning the labels or grey levels of an image into values."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import InvalidValue, quote
from .._support.arrays import Array


class Phase(NamedTuple):
    """The labels from ``low`` to ``high``, both included, and their value."""

    text: str
    low: float
    high: float
    value: float


Phases = tuple[Phase, ...]
_PIECE = 1 << 20


def _span(label: str) -> tuple[float, float]:
    if label in ("other", "*"):
        return -math.inf, math.inf
    if re.fullmatch(r"#[0-9a-f]{6}", label):
        return (int(label[1:], 16),) * 2
    low, dots, high = re.sub(r"^(\d+)-(\d+)$", r"\1..\2", label).partition("..")
    low, high = ({"true": "1", "false": "0"}.get(end, end) for end in (low, high))
    return (float(low or "-inf"), float(high or "inf")) if dots else (float(low),) * 2


def parse_phases(given: str | Mapping[Any, Any]) -> Phases:
    """From ``"0=1,255=12"`` or a mapping. ``other`` comes last, wherever it was given."""
    pairs = (pair.split("=") for pair in given.split(",")) if isinstance(given, str) else None
    phases: list[Phase] = []
    for label, value in pairs or dict(given).items():  # type: ignore[arg-type]
        text = "..".join(map(str, label)) if isinstance(label, tuple) else str(label).strip()
        phase = Phase(text, *_span(text.lower()), float(value))
        if not (phase.low <= phase.high and math.isfinite(phase.value)):
            raise ValueError
        for earlier in phases:
            overlap = max(phase.low, earlier.low) <= min(phase.high, earlier.high)
            if overlap and _is_rest(phase) == _is_rest(earlier):
                both = f"{quote(earlier.text)} and {quote(text)}"
                raise InvalidValue(f"The phases {both} overlap. Give a label one value.", "phases")
        phases.append(phase)
    return tuple(sorted(phases, key=_is_rest))


def _is_rest(phase: Phase) -> bool:
    return (phase.low, phase.high) == (-math.inf, math.inf)


def list_labels(labels: Array, colours: bool) -> str:
    """The distinct labels, in a few words."""
    found = [f"#{int(x):06x}" if colours else f"{x:g}" for x in np.unique(labels)[:4096]]
    if len(found) <= 12:
        return ", ".join(found)
    return f"{', '.join(found[:3])} and many more" + f", up to {labels.max():g}" * (not colours)


def apply_phases(labels: Array, gaps: Array, phases: Phases, colours: bool) -> tuple[Array, str]:
    """The value of each cell that is not a gap, and a sentence with each phase's share.

    A scan is large, so it is taken in pieces, into the smallest type that is exact.
    """
    wanted = np.array([phase.value for phase in phases])
    with np.errstate(all="ignore"):
        dtype = next(t for t in (np.uint8, np.float32, float) if (wanted.astype(t) == wanted).all())
    values, counts = np.zeros(labels.size, dtype), np.zeros(len(phases))
    flat, known = labels.ravel(), np.broadcast_to(~gaps.ravel(), labels.size)
    for start in range(0, labels.size, _PIECE):
        piece = slice(start, start + _PIECE)
        part, left = flat[piece], known[piece].copy()
        for k, phase in enumerate(phases):
            inside = left & (part >= phase.low) & (part <= phase.high)
            values[piece] += inside * values.dtype.type(phase.value)
            left &= ~inside
            counts[k] += 100 * np.count_nonzero(inside) / labels.size
        if left.any():
            raise InvalidValue(
                f"holds labels that have no phase: {list_labels(part[left], colours)}. Give each a "
                "value, or use a range such as 0..89=1, or other=0."
            )
    pairs = zip(phases, counts, strict=True)
    said = "; ".join(f"{p.text} is {p.value:g} ({share:.4g}% of the cells)" for p, share in pairs)
    return values.reshape(labels.shape), f"Phases: {said}."
