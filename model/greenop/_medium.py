"""One eta on one grid: its units, its discrete equation and its learned operator."""

from collections.abc import Generator

import numpy as np

from ._arrays import Array, binary_scales, each, peaks
from ._errors import InvalidValue, NotCovered
from ._grid import Grid
from ._lazy import lazy
from .problems import Iterate, Problem, System
from .runtime import LearnedMap, Runner, in_chunks

_TRUSTED_ERROR = 0.05
"""A network that was worse than this on held-out data is not used to estimate errors."""


class Medium:
    """Everything that depends on eta and not on f. The costly parts are built on first use.

    ``problem`` is None for a model that was trained on a user's own data. ``trained_error`` is
    the network's mean error on held-out data.
    """

    def __init__(
        self, runner: Runner, problem: Problem | None, eta: Array, grid: Grid, trained_error: float
    ) -> None:
        self._runner, self.problem, self.eta, self.grid = runner, problem, eta.copy(), grid
        architecture = runner.architecture
        self._trusted = architecture.kind == "adapted" and trained_error <= _TRUSTED_ERROR
        if problem is None:
            self.scale, self.gain = 1.0, architecture.output_scale
            self._scaled = architecture.standardise(eta).clip(-1e30, 1e30)
            return
        problem.check_eta(eta, grid)
        self.scale, self.gain = problem.units(eta, grid)
        peak = float(eta.max())
        if peak and not 1e-100 < self.scale * peak < 1e100:
            raise InvalidValue(
                "In units of the cell size, eta is outside 1e-100 to 1e100, where float64 can "
                "solve for it. Check the units of eta and extent.",
                "eta",
            )
        self._scaled = self.scale * eta

    @lazy
    def system(self) -> System:
        """The discrete equation, in cell units."""
        assert self.problem is not None
        return self.problem.system(self._scaled, self.grid)

    @lazy
    def network(self) -> LearnedMap | None:
        """The learned operator in cell units, or None if the network fails on this eta."""
        try:
            return self._runner.encode(self._scaled, self.grid.boundary)
        except np.linalg.LinAlgError:
            return None

    @property
    def nbytes(self) -> int:
        """The memory held so far."""
        parts = (vars(self).get(name) for name in ("system", "network"))
        return 2 * self.eta.nbytes + sum(part.nbytes for part in parts if part is not None)

    @lazy
    def fits(self) -> bool:
        """Whether the network runs on this grid at all, if only as a preconditioner."""
        architecture, grid = self._runner.architecture, self.grid
        if {"dirichlet", "neumann"} & set(grid.boundary) and not architecture.walls:
            return False
        if architecture.is_local and self.problem:
            return min(grid.shape) >= 2 ** (architecture.levels + 1)
        return grid.shape == architecture.shape

    @lazy
    def sound(self) -> bool:
        """Whether one pass of the network is an answer on this grid."""
        architecture = self._runner.architecture
        whole = not any(n % 2**architecture.levels for n in self.grid.shape)
        return self.fits and self.grid.has_square_cells and (whole or not architecture.is_local)

    def require_network(self) -> LearnedMap:
        """The learned operator, where one pass is sound."""
        if not self.sound:
            cure = "Use method auto, which takes any grid." if self.problem else "Resample to it."
            cells = "square" if self.grid.has_square_cells else "oblong"
            covered = self._runner.architecture.coverage(bool(self.problem))
            raise NotCovered(
                f"One pass of this network covers {covered}. This grid is "
                f"{' x '.join(map(str, self.grid.shape))}, with {cells} cells and boundary "
                f"{', '.join(self.grid.boundary)}. {cure}",
                "eta",
            )
        if self.network is None:
            raise self._failure()
        return self.network

    def _failure(self) -> NotCovered:
        cure = " Use method auto." if self.problem else ""
        message = "This eta is so unlike the training data that the network has no finite answer."
        return NotCovered(message + cure, "eta")

    def one_pass(self, f: Array) -> Array:
        """The network's u for a stack of sources, in the caller's units."""
        network = self.require_network()

        def work(sources: Array) -> Array:
            units = binary_scales(sources)
            u = network.chunk(sources / each(units, sources))
            if not np.isfinite(u).all():
                raise self._failure()
            return self.restore(u, units)

        return in_chunks(work, f)

    def restore(self, u: Array, units: Array) -> Array:
        """Scale a stack from cell units to the caller's, in place. Each f was over its unit."""
        with np.errstate(all="ignore"):
            factors, sizes = self.gain * units, peaks(u)
            out_of_range = ~((sizes * factors > 1e-290) & (sizes * factors < 1e305))
            out_of_range |= min(self.gain, factors.min()) < 1e-300
        if (out_of_range & (sizes != 0)).any():
            raise InvalidValue(
                "The answer is too large or too small for float64. Change the units of f.", "f"
            )
        u *= each(np.where(sizes == 0, 0.0, factors), u)
        return u

    def iterates(self, f: Array, method: str) -> Generator[Iterate, None, None]:
        """Ever better answers in cell units: the network's where it helps, then classical ones."""
        system = self.system
        usable = self.fits and system.suits_network(self.sound) and (self._trusted or self.sound)
        if method == "auto" and usable and self.network is not None:
            attempt = system.assisted if self._trusted else system.compared
            for iterate in attempt(f, self.network):
                if self.sound or iterate.method != "learned":
                    yield iterate
        yield from system.classical(f)
