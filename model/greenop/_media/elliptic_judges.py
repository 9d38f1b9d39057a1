"""What the tolerance of an elliptic answer is measured against."""

import math
from collections.abc import Callable

import numpy as np

from .._support.arrays import Array
from ..problems._elliptic.load import Load
from ..solvers.elliptic import Estimate, norm

Judge = Callable[[Estimate], float]
"""The bound on an answer's error, over the size that the tolerance is measured against."""


def relative(miss: float, size: float) -> float:
    """``miss / size``, where nothing misses nothing by 0."""
    return miss / size if size > 0 and miss == miss else 0.0 if miss == 0 else math.inf


class JudgeOfU:
    """The error of u, against ``u - centre``."""

    def __init__(self, load: Load, offsets: Array | float) -> None:
        self._shift, self._rounding = offsets / load.step, load.rounding()
        self._is_shifted = bool(np.any(offsets))
        self._may_cancel = load.conduction.reaction is not None

    def _size(self, x: Estimate) -> float:
        return norm(x.u + self._shift) if self._is_shifted else x.size

    def is_level(self, x: Estimate) -> bool:
        """Whether f cancels the reaction at the centre, so that only its rounding drives u."""
        most = 2 * self._rounding
        return self._may_cancel and x.size > 0 and x.error <= most and self._size(x) <= most

    def __call__(self, x: Estimate) -> float:
        if x.error == math.inf:
            return math.inf
        miss = x.error + (self._rounding if x.size else 0.0)
        return 0.0 if self.is_level(x) else relative(miss, self._size(x))


def judge_of_adjoint(volumes: Array | None) -> Judge:
    """The error of the derivative by f, which is the adjoint times each cell's volume."""
    if volumes is None:
        return lambda x: relative(x.error, x.size)
    return lambda x: relative(x.error * float(volumes.max()), norm(x.u * volumes))


def within_energy(judge: Judge, energy: float, goal: float) -> Judge:
    """A judge that also wants the error's energy norm to be under ``energy``."""
    return lambda x: max(judge(x), goal * relative(x.energy, energy))
