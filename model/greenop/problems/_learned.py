"""What the equations know of networks: one interface, which every learned form has."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._support.arrays import Array
from ..solvers.elliptic import Tuning
from ._grid import Grid


class LearnedOperator(ABC):
    """One form of the learned operator, for one eta.

    Attributes
    ----------
    covers
        Whether one pass is an answer to this problem.
    runs
        Whether it runs on this problem at all, if only as a preconditioner.
    """

    covers: bool = True
    runs: bool = True

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The size of C_eta."""

    @abstractmethod
    def encode(self) -> Any:
        """The map on stacks of sources in cell units, or None if it fails on this eta."""

    @abstractmethod
    def apply(self, f: Array) -> Array:
        """u for a stack of sources, in the caller's units."""

    @abstractmethod
    def describe(self) -> tuple[int, dict[str, Any], dict[str, Array]]:
        """The ``version``, ``form`` and ``arrays`` of a compressed operator."""

    def require(self) -> None:  # noqa: B027
        """Raise `NotCovered`, with the reason, if one pass is no answer here."""


@dataclass(frozen=True)
class Networks:
    """A model's networks. With the defaults there are none.

    Attributes
    ----------
    wavelets
        Gives the wavelet form for an eta in cell units, its grid, the gain to the caller's units
        and any absorption.
    usual_error
        The mean error of one pass of that form on the paper family.
    is_accurate
        Whether that form is good enough to iterate with, and to estimate errors with.
    tuning
        What the graph network changes in the multigrid cycle.
    """

    wavelets: Callable[[Array, Grid, float, Array | None], LearnedOperator] | None = None
    usual_error: float = 0.0
    is_accurate: bool = False
    tuning: Tuning | None = None
