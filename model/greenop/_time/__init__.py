"""Elliptic problems in time: ``storage ∂u/∂t + L u = f``."""

from .history import history
from .transient import Solver, Transient

__all__ = ["Solver", "Transient", "history"]
