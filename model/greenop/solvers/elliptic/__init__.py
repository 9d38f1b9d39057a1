"""Solving on a conductance graph: coarsening, the cycle, CG, the bound and elimination."""

from .comparison import BorrowedBound
from .cycle import Cycle, Tuning
from .features import FEATURES
from .graph import Graph, pieces
from .parts import VOID, Parts, label
from .polynomial import Polynomial
from .proof import EPSILON, Estimate, norm
from .solver import Solver, Watch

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
