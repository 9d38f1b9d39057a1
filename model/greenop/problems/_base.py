"""What an equation must provide.

Solvers and networks work in *cell units*, where a cell is 1 wide and the coefficient is of
order 1. `Problem.units` is the only place that knows the caller's units.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InvalidValue, ToleranceNotMet, quote
from .._support.arrays import (
    Array,
    LinearMap,
    Shape,
    binary_scales,
    first_index,
    per_field,
    relative_errors,
)
from ._fields import other_source
from ._grid import Boundary, Extent, Grid
from ._keys import KEYS
from ._sides import SideForms
from ._statement import Statement


@dataclass(frozen=True)
class Iterate:
    """A candidate answer for a stack of m sources, in cell units.

    Attributes
    ----------
    u : (m, *grid) float64
    error : (m,) float64
        A safe estimate of ``||u - exact||_2 / ||exact||_2``.
    method : str
        ``learned``, ``refined`` or ``classical``.
    iterations : int
    correction : callable or None
        Gives a stack like ``exact - u``, safety factor included, where the method has one.
    proved : bool
        Whether ``error`` is a proved bound.
    """

    u: Array
    error: Array
    method: str
    iterations: int
    correction: Callable[[], Array] | None = None
    proved: bool = False


class System(ABC):
    """The discrete equation for one eta, in cell units.

    Its solvers are generators of ever better answers. The caller stops at the first that is
    good enough; a generator ends when it can do no better.
    """

    def __init__(self, eta: Array, grid: Grid) -> None:
        self.eta = eta
        self.grid = grid

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that this system holds on to."""

    @abstractmethod
    def classical(self, f: Array) -> Iterator[Iterate]:
        """Solve for a stack of sources with no network."""

    def assisted(self, f: Array, network: LinearMap) -> Iterator[Iterate]:
        """Check one pass of an accurate network, then refine it."""
        return self.compared(f, network)

    def compared(self, f: Array, network: LinearMap) -> Iterator[Iterate]:
        """Measure one pass against the classical answer, then carry on classically.

        This trusts the network in nothing. In 1D it also costs less than an estimate would.
        """
        solver = self.classical(f)
        for exact in solver:
            if exact.error.max() < 1e-4:
                u = network(f)
                error = relative_errors(u, exact.u) * (1 + exact.error) + exact.error
                yield Iterate(u, error, "learned", 0)
                yield exact
                yield from solver

    @abstractmethod
    def sensitivity(self, f: Array, u: Array, adjoint: Array) -> Array:
        """``Σ_m w_mᵀ (dG/d eta) f_m`` as a field, given ``u = G f`` and ``adjoint = G w``.

        ``f`` holds the m sources and then the m weights w.
        """

    def suits_network(self, sound: bool) -> bool:
        """Whether `assisted` is worth trying. ``sound`` says that one pass fits this grid."""
        return sound

    def admissible(self, f: Array) -> Array:
        """The part of each source that the equation can balance."""
        return f

    def warnings(self, f: Array) -> list[str]:
        """What the caller should know about the answer for these sources."""
        return []


class Problem(ABC):
    """An equation, its admissible inputs and the families that it is tested on."""

    equation: str
    boundaries: tuple[str, ...]
    """The boundary conditions that it takes, the default first."""
    keys: tuple[str, ...] = ("extent", "boundary")
    """Those of `KEYS` that it takes."""
    side_forms: SideForms = ()
    """The objects that it takes as the condition on a side."""
    outputs: tuple[str, ...] = ()
    """The results that it can give beside u."""
    limit: str
    """The field of `greenop.Limits` that bounds its cell count."""
    families: tuple[str, ...] = ("paper",)
    allows_zero = True
    """Whether eta may be zero in a cell."""

    def __init__(self, name: str, shape: Shape) -> None:
        self.name = name
        self.shape = shape

    @abstractmethod
    def units(self, eta: Array, grid: Grid) -> tuple[float, float]:
        """``(a, b)`` such that ``G_eta = b G'_(a eta)``, with G' in cell units."""

    @abstractmethod
    def system(self, eta: Array, grid: Grid) -> System:
        """The discrete equation for an eta that is in cell units."""

    def stated_system(self, eta: Array, statement: Statement) -> System:
        """`system` with the problem's other keys, which are still in the caller's units."""
        return self.system(eta, statement.grid)

    @abstractmethod
    def draw_eta(self, rng: np.random.Generator, family: str, shape: Shape) -> Array:
        """A random coefficient of one of ``families``, for the default extent."""

    @abstractmethod
    def draw_paper_source(self, rng: np.random.Generator, shape: Shape) -> Array:
        """A random source of the paper family."""

    @abstractmethod
    def workspace(self, cells: int) -> int:
        """Roughly the most bytes that the solvers need for a grid, apart from the sources."""

    def draw_source(self, rng: np.random.Generator, kind: str, shape: Shape) -> Array:
        """A random source of one of `SOURCE_KINDS`."""
        if kind == "paper":
            return self.draw_paper_source(rng, shape)
        return other_source(rng, kind, shape)

    def sample(
        self, seed: int | list[int] = 0, family: str = "paper", shape: Shape | None = None
    ) -> tuple[Array, Array]:
        """A seeded ``(eta, f)``, on the reference grid unless ``shape`` is given."""
        if family not in self.families:
            raise InvalidValue(
                f"{self.name} has no family {quote(family)}. Use {' or '.join(self.families)}.",
                "family",
            )
        rng, shape = np.random.default_rng(seed), shape or self.shape
        return self.draw_eta(rng, family, shape), self.draw_paper_source(rng, shape)

    def grid(self, shape: Shape, extent: Extent = None, boundary: Boundary = None) -> Grid:
        """The grid for a caller's options, once they are checked."""
        return Grid.build(shape, extent, boundary, self.boundaries)

    def state(self, shape: Shape, **keys: Any) -> Statement:
        """Check a caller's keys for an eta of this shape. A key that is None is left out."""
        given = {name: value for name, value in keys.items() if value is not None}
        for name in keys:
            if name not in KEYS or (name in given and name not in self.keys):
                raise InvalidValue(
                    f"{self.name} takes no {quote(name)}. Its keys are: {', '.join(self.keys)}.",
                    name,
                )
        words = None if isinstance(given.get("boundary"), Mapping) else given.get("boundary")
        grid = self.grid(shape, given.get("extent"), words)
        if "widths" in given:
            if "extent" in given:
                raise InvalidValue("Give widths or extent, not both.", "widths")
            grid = grid.with_widths(given["widths"])
        return Statement.parse(grid, given, self.boundaries, self.side_forms)

    def check_eta(self, eta: Array, grid: Grid) -> None:
        """Refuse a finite eta that the equation does not admit."""
        bad = eta < 0 if self.allows_zero else eta <= 0
        if bad.any():
            need = "zero or positive" if self.allows_zero else "positive"
            raise InvalidValue(
                f"eta{first_index(bad)} is {eta[bad][0]:g}, but {self.name} needs every "
                f"value of eta to be {need}. If these are logarithms, exponentiate them.",
                "eta",
            )

    def source_cells(self, eta: Array) -> Array | bool:
        """The cells in which a source has a finite answer."""
        return True

    def check_source(self, eta: Array, f: Array, name: str) -> None:
        """Refuse a source, or a stack of them, that lies outside `source_cells`."""
        allowed = self.source_cells(eta)
        if allowed is not True and (bad := (f != 0) & ~np.asarray(allowed)).any():
            raise InvalidValue(
                f"{name}{first_index(bad)} puts a source in a clear cell (eta = 0), where the "
                "answer is infinite. Leave that source out, or give the cell a positive eta.",
                name,
            )

    def check_gradient(self, eta: Array, f: Array, weights: Array) -> None:  # noqa: B027
        """Refuse stacks f and weights for which the derivative by eta is not finite."""

    def solve(
        self,
        eta: Array,
        f: Array,
        *,
        extent: Extent = None,
        boundary: Boundary = None,
        tol: float = 1e-9,
        **keys: Any,
    ) -> Array:
        """``G_eta f`` by the classical solver, for a field or a stack. eta and f are unchecked.

        ``keys`` are the problem's other `keys`, such as ``absorption``.
        """
        eta = np.asarray(eta, dtype=np.float64)
        statement = self.state(eta.shape, extent=extent, boundary=boundary, **keys)
        scale, gain = self.units(eta, statement.grid)
        system = self.stated_system(scale * eta, statement)
        stack = np.asarray(f, dtype=np.float64).reshape(-1, *eta.shape)
        unit = per_field(binary_scales(stack), stack)
        for iterate in system.classical(system.admissible(stack / unit)):
            if iterate.error.max() <= tol:
                return (gain * unit * iterate.u).reshape(np.shape(f))
        raise ToleranceNotMet(f"The classical solver cannot reach {tol:g} on this eta.", "tol")
