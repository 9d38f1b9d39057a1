"""Solving on a conductance graph: coarsening, the cycle, CG, the bound and elimination."""

from ..._support.threads import spans
from .comparison import BorrowedBound
from .cycle import Cycle, Tuning
from .features import FEATURES
from .graph import Graph
from .parts import VOID, Parts, label
from .polynomial import Polynomial
from .proof import EPSILON, Estimate, norm
from .solver import Solver
from .solver import StoppingTest as Watch

__all__ = [
    "EPSILON",
    "FEATURES",
    "VOID",
    "BorrowedBound",
    "Cycle",
    "Estimate",
    "Graph",
    "Parts",
    "Polynomial",
    "Solver",
    "Tuning",
    "Watch",
    "label",
    "norm",
    "pieces",
]


def pieces(count: int, share: bool = True) -> list[range]:
    """``range(count)`` in one piece for each core that it is worth."""
    return spans(count, 60_000) if share else [range(count)]
