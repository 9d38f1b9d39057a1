"""What a model of a user's data computes from eta alone, and then applies to any source."""

from typing import Any

import numpy as np

from .._errors import InvalidValue, NotCovered
from .._support.arrays import Array, binary_scales, per_field
from ..runtime import Runner
from ..runtime._element import ElementForm
from ..runtime._familiar import Familiar, eta_warnings


def _no_answer() -> NotCovered:
    return NotCovered(
        "This input is so unlike the training data that the network has no finite answer.", "eta"
    )


class _WaveletMap:
    """A wavelet network's operator on plain arrays, in the user's units."""

    def __init__(self, runner: Runner, eta: Array) -> None:
        architecture = runner.architecture
        self._map = runner.encode(architecture.standardise(eta[0]).clip(-1e30, 1e30))
        self._gain, self.nbytes = architecture.output_scale, self._map.nbytes

    def __call__(self, f: Array) -> Array:
        return self._gain * self._map(f[:, 0])[:, None]

    linear = __call__

    def describe(self) -> tuple[dict[str, Any], dict[str, Array]]:
        form, arrays = self._map.describe()
        return form | {"gain": self._gain}, arrays


class Encoded:
    """The network's operator for one plain eta, and how familiar that eta is. It is cached."""

    def __init__(self, runner: Runner | ElementForm, familiar: Familiar, eta: Array) -> None:
        self.eta, self._layout = eta, familiar.layout
        self.statistics = familiar.eta_statistics(eta)
        self.warnings = familiar.warnings(self.statistics)
        if isinstance(runner, Runner) and not familiar.usual:
            self.warnings = eta_warnings(familiar, runner.architecture.standardise(eta[0]))
        try:
            self.map = (
                _WaveletMap(runner, eta) if isinstance(runner, Runner) else runner.encode(eta)
            )
        except np.linalg.LinAlgError:
            raise _no_answer() from None

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return self.eta.nbytes + self.map.nbytes

    def __call__(self, f: Array, linear_part: bool = False) -> Array:
        """The plain u for a plain f, or only the part of it that is linear in f."""
        imaginary = None
        if self._layout.commutes_with_i and f[:, 1::2].any():
            # The network commutes with i only nearly. By halves, it is one complex matrix.
            f, imaginary = f.copy(), np.zeros_like(f)
            imaginary[:, ::2], f[:, 1::2] = f[:, 1::2], 0
        with np.errstate(all="ignore"):
            is_linear = linear_part or self._layout.dependence == "linear"
            u = self._linear(f) if is_linear else self.map(f)
            if imaginary is not None:
                turned = self._linear(imaginary)
                u[:, ::2] -= turned[:, 1::2]
                u[:, 1::2] += turned[:, ::2]
        if not np.isfinite(u).all():
            raise _no_answer()
        return u

    def _linear(self, f: Array) -> Array:
        """Each source goes in at a size of 1, so none is too large or small for float32."""
        units = per_field(binary_scales(f), f)
        unscaled = self.map.linear(f / units)
        u = unscaled * units
        if np.isfinite(unscaled).all() and not np.isfinite(u).all():
            raise InvalidValue("The answer is too large for float64. Change the units of f.", "f")
        return u
