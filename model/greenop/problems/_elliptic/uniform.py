"""The bound of a uniform medium, which serves every mild eta on its grid."""

import functools
import math

import numpy as np

from ..._support.arrays import Shape
from ...solvers.elliptic import BorrowedBound, Solver
from .._grid import Grid
from .._statement import Statement
from .conduction import Conduction

_FAINTEST = 2.0**-30


@functools.lru_cache(maxsize=16)
def _uniform(shape: Shape, boundary: tuple[str, ...], reaction: float) -> Solver:
    """Unit cells of conductivity 1."""
    statement = Statement.on(Grid(shape, tuple(map(float, shape)), boundary))
    conduction = Conduction(np.ones(shape), np.array(reaction) if reaction else None, statement)
    return Solver(conduction.graph, conduction.parts)


def uniform_bound(solver: Solver, grid: Grid) -> BorrowedBound | None:
    """For a grid with one word on each axis. None where no uniform medium is weaker throughout.

    The reaction is rounded down to a power of two, so that many eta share each bound.
    """
    least = float(solver.graph.ground.min())
    reaction = math.ldexp(0.5, math.frexp(least)[1]) if least >= _FAINTEST else 0.0
    return solver.borrow(_uniform(grid.shape, grid.boundary, reaction))
