"""What the slab and the plane share: ``u = K (eta u + f)``, with K that of ``eta + absorption``."""

from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from ..._support.arrays import Array, Shape
from ...solvers import transport as solvers
from ...solvers.transport import Candidate, Kernel, Scattering, Sources
from .._base import Iterate, Problem, System
from .._fields import paper_field
from .._grid import Grid
from .._statement import Statement
from .light import Light
from .plane_kernel import PlaneKernel


def relative_widths(grid: Grid) -> Array | float:
    """Each cell's width in cell units. Only the slab's may differ."""
    return 1.0 if grid.uneven is None else grid.widths(0) / grid.h


class TransportSystem(System):
    """A kernel with its eta and absorption, which are each cell's optical thicknesses."""

    def __init__(self, problem: "Transport", eta: Array, absorption: Array, grid: Grid) -> None:
        super().__init__(eta, grid)
        self.problem, self.absorption, self.widths = problem, absorption, relative_widths(grid)
        self.equation = Scattering(self.assemble(), eta, absorption)

    def assemble(self) -> Kernel:
        """A new kernel."""
        return self.problem.kernel(self.eta + self.absorption)

    @property
    def nbytes(self) -> int:
        return self.equation.nbytes

    def iterates_well(self, count: int) -> bool:
        """Whether iterating on this many sources is likely to beat a factorisation."""
        # One costs as much as iterating on about one source for each 40 cells.
        return self.eta.ndim == 2 and self.equation.factors is None and self.eta.size > 40 * count

    def candidates(
        self, sources: Sources, target: float = 1e-9, pause: Callable[[], None] = lambda: None
    ) -> Iterator[Candidate]:
        """Ever better answers with no network. The arguments are those of `solvers.iterate`."""
        kernel = self.equation.kernel
        if isinstance(kernel, PlaneKernel) and self.iterates_well(len(sources.f) + 12):
            spread = solvers.diffusion(self.equation, kernel.conductivity())
            yield from solvers.iterate(sources, spread, target, pause=pause)
        yield from solvers.direct(sources)

    def classical(self, f: Array) -> Iterator[Iterate]:
        for found in self.candidates(Sources(self.equation, f.reshape(len(f), -1) * self.widths)):
            u = found.u.reshape(f.shape)
            yield Iterate(u, found.error, "classical", found.iterations, proved=found.proved)

    def sensitivity(self, f: Array, u: Array, adjoint: Array) -> Array:
        given = f.reshape(2, len(u), -1)
        found = np.reshape([u, adjoint], given.shape)
        by_eta, _ = solvers.derivatives(self.equation, given, found, lambda detected: 0.0)
        return by_eta.reshape(self.eta.shape)

    def warnings(self, f: Array) -> list[str]:
        return self.problem.depth_warnings(self.equation.kernel.depth)


class Transport(Problem):
    """Radiative transfer with isotropic scattering. eta and absorption are per length."""

    boundaries = ("vacuum",)
    keys: tuple[str, ...] = ("extent", "boundary", "absorption")

    @abstractmethod
    def kernel(self, depth: Array) -> Kernel:
        """K in cell units, for each cell's optical thickness."""

    @abstractmethod
    def check_depth(self, depth: Array, name: str) -> None:
        """Refuse optical thicknesses beyond float64. ``name`` is the key at fault."""

    def depth_warnings(self, depth: Array) -> list[str]:
        """What the caller should know about cells of these optical thicknesses."""
        return []

    def light(self, kernel: Kernel, statement: Statement) -> Light | None:
        """What crosses the sides, for a problem that can be lit."""
        return None

    def units(self, eta: Array, grid: Grid) -> tuple[float, float]:
        return grid.h, grid.h

    def check_eta(self, eta: Array, grid: Grid) -> None:
        super().check_eta(eta, grid)
        with np.errstate(over="ignore"):
            self.check_depth(eta * (grid.h * relative_widths(grid)), "eta")

    def system(self, eta: Array, grid: Grid) -> TransportSystem:
        return self.stated_system(eta, Statement.on(grid))

    def stated_system(self, eta: Array, statement: Statement) -> TransportSystem:
        grid, absorption = statement.grid, np.zeros(eta.shape)
        eta = eta * relative_widths(grid)
        if statement.absorption is not None:
            absorption += statement.absorption * (grid.h * relative_widths(grid))
            self.check_depth(eta + absorption, "absorption")
        return TransportSystem(self, eta, absorption, grid)

    def draw_eta(self, rng: np.random.Generator, family: str, shape: Shape) -> Array:
        return paper_field(rng, shape)

    def workspace(self, cells: int) -> int:
        return 17 * cells**2 + 8192 * cells
