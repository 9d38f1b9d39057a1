"""Telling how like its training data an input is, for a model that has no equation."""

import math
from collections.abc import Mapping

import numpy as np
from pydantic import BaseModel

from .._support.arrays import Array, binary_scales, dots, norms, per_field
from ._layout import Layout

ONLY_SOURCE = "only_source"
"""The array that holds f, for a model whose training data had just one."""
Statistics = dict[str, Array]
"""Keyed as ``"f: roughness"``. Each is a number, or one for each source. NaN has no meaning."""


class Familiar(BaseModel):
    """What a user's training data looked like, and how well the model did on such data.

    Attributes
    ----------
    ranges
        For the first models, which have nothing else: the least and greatest of each of
        `field_statistics` over the training data.
    logarithmic
        Whether the statistics of each channel of eta are those of its logarithm.
    sizes
        The typical size of each channel of f, so that parts in different units count alike.
    usual
        The interval in which each statistic is familiar.
    slopes, intercept
        The logarithm of the expected error is linear in the statistics, once each is clipped to
        its interval and measured from the middle. Without an intercept, nothing was calibrated.
    failure
        A sentence that says so, if the fit has failed.
    """

    ranges: dict[str, tuple[float, float]] = {}
    layout: Layout = Layout()
    logarithmic: list[bool] = []
    sizes: list[float] = []
    usual: dict[str, tuple[float, float]] = {}
    slopes: dict[str, float] = {}
    intercept: float | None = None
    failure: str | None = None

    @np.errstate(all="ignore")
    def eta_statistics(self, eta: Array) -> Statistics:
        """A few numbers that describe each channel of a plain eta."""
        found: Statistics = {}
        channels = zip(self.layout.channels("eta"), self.logarithmic, eta, strict=False)
        for index, (part, logarithmic, field) in enumerate(channels):
            name = "eta" if part.name is None else f"eta/{part.name}"
            name += f" (channel {index})" * part.complex
            values = field.flat[:1] if part.number else field
            values = np.log(np.maximum(values, 1e-300)) if logarithmic else values
            figures = {"value": values[0]}
            if not part.number:
                steps, bends = _differences(values[None, None]) / math.sqrt(values.size)
                figures = {"minimum": values.min(), "maximum": values.max(), "mean": values.mean()}
                figures |= {"spread": values.std(), "roughness": steps[0], "fine detail": bends[0]}
            found |= {f"{name}: {key}": figure for key, figure in figures.items()}
        return found

    @np.errstate(all="ignore")
    def source_statistics(self, f: Array) -> Statistics:
        """The same for each source of a plain f. Its size counts only where u is not linear."""
        if not self.sizes:
            return {}
        f = f / per_field(np.array(self.sizes), f[0])
        size = _lengths(f)
        f /= per_field(size, f)
        energy = np.einsum("ij...,ij...->i...", f, f)
        steps, bends = np.log(_differences(f) + 1e-3)
        figures = {"roughness": steps, "fine detail": bends}
        figures["concentration"] = np.log(norms(energy))
        inside = (slice(None), *(slice(-(-n // 16), -n // 16) for n in energy.shape[1:]))
        figures["share at the edges"] = np.sqrt(abs(1 - _sums(energy[inside])))
        for axis, places in enumerate(np.indices(energy.shape[1:], sparse=True)):
            figures[f"place along axis {axis}"] = _sums(energy * places)
        if self.layout.dependence != "linear":
            figures["size"] = size
        return {f"f: {key}": figure for key, figure in figures.items()}

    @np.errstate(all="ignore")
    def answer_statistics(self, f: Array, u: Array) -> Statistics:
        """The same for the model's own answers. These foretell the error, and raise no warning."""
        size = _lengths(u)
        steps, bends = np.log(_differences(u / per_field(size, u)) + 1e-6)
        gain = np.log(size) - (np.log(_lengths(f)) if self.sizes else 0)
        return {"u: gain": gain, "u: roughness": steps, "u: fine detail": bends}

    def warnings(self, statistics: Mapping[str, Array]) -> list[str]:
        """A sentence for each input that has a statistic outside its usual interval."""
        unusual: dict[str, list[str]] = {}
        for key, values in statistics.items():
            name, _, figure = key.rpartition(": ")
            low, high = self.usual[key] if name != "u" else (-np.inf, np.inf)
            if (is_low := (values < low).any()) or (values > high).any():
                reason = f"its {figure} is too {'low' if is_low else 'high'}"
                unusual.setdefault(name, []).append(reason)
        return [_unlike(name, reasons) for name, reasons in unusual.items()]

    def centred(self, statistics: Mapping[str, Array], key: str) -> Array:
        """One statistic as `slopes` takes it."""
        low, high = self.usual[key]
        values = np.minimum(np.maximum(statistics[key], low), high) - (low + high) / 2
        return np.where(np.isnan(values), 0.0, values)

    def expected_errors(self, statistics: Mapping[str, Array]) -> Array | None:
        """For each source, what the error stays under in 19 of 20 such cases."""
        if self.intercept is None:
            return None
        terms = (slope * self.centred(statistics, key) for key, slope in self.slopes.items())
        return np.exp(sum(terms, np.array(self.intercept)))


def _sums(stack: Array) -> Array:
    return stack.sum(axis=tuple(range(1, stack.ndim)))


def _lengths(stack: Array) -> Array:
    """`norms`, for values whose squares might overflow."""
    scales = binary_scales(stack)
    return scales * norms(stack / per_field(scales, stack))


def _differences(stack: Array) -> Array:
    """The norms of the first and second differences of (sources, channels, *grid); (2, sources)."""
    squares = np.zeros((2, len(stack)))
    for axis in range(2, stack.ndim):
        steps = np.diff(stack, axis=axis)
        bends = np.diff(steps, axis=axis)
        squares += [dots(x, x) if x.size else np.zeros(len(x)) for x in (steps, bends)]
    return np.sqrt(squares)


def _unlike(name: str, reasons: list[str]) -> str:
    return f"{name} is unlike the training data ({', '.join(reasons)}), so u may be far off."


def field_statistics(eta: Array) -> dict[str, float]:
    """The numbers by which the first models describe a standardised eta."""
    steps = np.concatenate([np.diff(eta, axis=axis) for axis in range(eta.ndim)], axis=None)
    return {
        "minimum": float(eta.min()),
        "maximum": float(eta.max()),
        "mean": float(eta.mean()),
        "spread": float(eta.std()),
        "roughness": float(np.sqrt(np.mean(steps**2))),
    }


def eta_warnings(familiar: Familiar, eta: Array) -> list[str]:
    """A warning if some statistic is outside its training range, widened by a quarter."""
    unusual = []
    for name, value in field_statistics(eta).items():
        low, high = familiar.ranges.get(name, (-np.inf, np.inf))
        margin = 0.25 * (high - low) + 1e-4
        if not low - margin <= value <= high + margin:
            unusual.append(f"its {name} is too {'low' if value < low else 'high'}")
    return [_unlike("eta", unusual)] if unusual else []


def are_multiples(f: Array, source: Array) -> bool:
    """Whether every field of the stack f is a multiple of ``source``."""
    f, source = f / per_field(binary_scales(f), f), source / (np.abs(source).max() or 1.0)
    shares = f.reshape(len(f), -1) @ source.ravel() / (np.sum(source**2) or 1.0)
    return bool((norms(f - per_field(shares, f) * source) <= 1e-4 * norms(f)).all())


def source_warnings(source: Array | None, f: Array | None) -> list[str]:
    """A warning if the model knows one source only, and f (None for any) is not that one."""
    if source is None or (f is not None and are_multiples(f, source)):
        return []
    return ["This model was trained on a single source f, and holds for multiples of it only."]
