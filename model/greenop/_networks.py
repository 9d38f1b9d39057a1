"""Joining a model folder's networks to the equations, which know only `LearnedOperator`."""

import functools
import math
from typing import Any

import numpy as np

from ._errors import NotCovered
from ._support.arrays import Array, binary_scales, per_field
from ._support.lazy import lazy
from .problems import Grid, Problem
from .problems._elliptic.equation import EllipticEquation
from .problems._learned import LearnedOperator, Networks
from .problems._units import restore
from .runtime import GraphForm, LearnedMap, Manifest, ModelFolder, Runner, in_chunks
from .runtime._opening import SHIPPED, AnyRunner, checked_runner

_ACCURATE = 0.05
"""A network that was worse than this on held-out data is not used to iterate."""
_FAILED = (
    "This eta is so unlike the training data that the network has no finite answer. "
    "Solve with method auto."
)


class WaveletOperator(LearnedOperator):
    """The adapted form or the paper's, for an eta and any absorption in cell units.

    ``gain`` takes its u to the caller's units.
    """

    def __init__(
        self, runner: Runner, eta: Array, grid: Grid, gain: float, absorption: Array | None
    ) -> None:
        self._runner, self._eta, self._grid, self._gain = runner, eta, grid, gain
        self._absorption = absorption
        asked = grid.shape, grid.boundary, absorption is not None
        self.runs = runner.runs(*asked)
        self.covers = self.runs and grid.has_square_cells and runner.covers(*asked)

    @lazy
    def _map(self) -> LearnedMap | None:
        try:
            return self._runner.encode(self._eta, self._grid.boundary, self._absorption)
        except np.linalg.LinAlgError:
            return None

    @property
    def nbytes(self) -> int:
        built = vars(self).get("_map")
        return 0 if built is None else built.nbytes

    def encode(self) -> LearnedMap | None:
        return self._map

    def require(self) -> None:
        architecture, grid = self._runner.architecture, self._grid
        if self._absorption is not None and not architecture.absorbs:
            message = "This network was not trained with absorption. Solve with method auto."
            raise NotCovered(message, "absorption")
        if not self.covers:
            raise NotCovered(
                f"One pass of this network covers {architecture.coverage(True)}. This grid is "
                f"{' x '.join(map(str, grid.shape))}, with "
                f"{'square' if grid.has_square_cells else 'oblong'} cells and boundary "
                f"{', '.join(grid.boundary)}. Solve with method auto, which takes any grid.",
                "eta",
            )
        if self._map is None:
            raise NotCovered(_FAILED, "eta")

    def apply(self, f: Array) -> Array:
        def work(sources: Array) -> Array:
            assert self._map is not None
            units = binary_scales(sources)
            is_moderate = units.min() > 2.0**-20 and units.max() < 2.0**20  # for float32
            units = np.ones(len(units)) if is_moderate else units
            u = self._map.chunk(sources if is_moderate else sources / per_field(units, sources))
            if not np.isfinite(np.einsum("i->", u.ravel())):
                raise NotCovered(_FAILED, "eta")
            return restore(u, self._gain, units)

        self.require()
        return in_chunks(work, f)

    def describe(self) -> tuple[int, dict[str, Any], dict[str, Array]]:
        assert self._map is not None
        form, arrays = self._map.describe()
        return 2 if "coarse_kernel" in arrays else 1, form | {"gain": self._gain}, arrays


@functools.cache
def _shipped_graph_form(problem: str, device: str) -> AnyRunner:
    """The graph form of an equation's 3D model, which serves its 2D models too."""
    return checked_runner(ModelFolder(SHIPPED / f"{problem.rpartition('-')[0]}-3d"), device)


def networks_of(problem: Problem, manifest: Manifest, runner: AnyRunner, device: str) -> Networks:
    """The networks of a model folder that has an equation."""
    kind, axes, errors = manifest.architecture.kind, len(problem.shape), manifest.errors
    is_elliptic = isinstance(problem, EllipticEquation)
    if isinstance(runner, GraphForm):
        if not is_elliptic:
            raise ValueError("the graph form is for the elliptic problems")
        return Networks(tuning=runner.tuning(axes) if axes > 1 else None)
    if not isinstance(runner, Runner):
        raise ValueError("the element form is for models of data")
    has_graph = is_elliptic and kind == "adapted" and axes == 2
    graph = _shipped_graph_form(problem.name, device) if has_graph else None
    return Networks(
        functools.partial(WaveletOperator, runner),
        float(errors.get("paper", {}).get("paper", {}).get("mean", 0.0)),
        kind != "paper" and float(errors.get("held_out", {}).get("mean", math.inf)) <= _ACCURATE,
        graph.tuning(axes) if isinstance(graph, GraphForm) else None,
    )
