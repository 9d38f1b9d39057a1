"""What a model has learned: an equation, or a user's data alone. `greenop.Model` is either."""

import functools
import math
from typing import Any, Protocol

from .._errors import NotCovered, quote
from .._support.arrays import Array, Shape
from ..problems import Grid, Problem, Statement, get_problem
from ..problems._elliptic.problem import Elliptic
from ..problems._transport.problem import Transport
from ..runtime import GraphForm, Manifest, ModelFolder, Runner
from ..runtime._opening import SHIPPED, AnyRunner, checked_runner
from .base import Medium
from .data import DataMedium
from .elliptic import EllipticMedium
from .elliptic_networks import Networks
from .system import SystemMedium
from .transport import TransportMedium

_ACCURATE = 0.05
"""A network that was worse than this on held-out data is not used to iterate."""


class Subject(Protocol):
    """The part of a model that differs between the two kinds."""

    problem: Problem | None
    limit: str
    """The field of `greenop.Limits` that bounds its cells."""
    outputs: tuple[str, ...]

    def facts(self) -> dict[str, Any]:
        """Its part of the model's entry in ``GET /models``."""

    def sample(self, seed: int) -> tuple[Array, Array]:
        """An ``(eta, f)`` to try."""

    def workspace(self, cells: int) -> int:
        """Roughly the most bytes that solving needs, apart from the sources."""

    def method(self, method: str, tol: float | None) -> str:
        """The method that will be used for the one asked for."""

    def state(self, shape: Shape, keys: dict[str, Any]) -> Statement:
        """Check a caller's keys."""

    def medium(self, eta: Array, statement: Statement) -> Medium:
        """A new medium, for the linear part of a statement."""


class _Equation:
    def __init__(self, manifest: Manifest, runner: AnyRunner, problem: Problem) -> None:
        self.problem: Problem | None = problem
        self._problem, self._manifest, self._runner = problem, manifest, runner
        self.limit, self.outputs = problem.limit, problem.outputs
        trained_error = float(manifest.errors.get("held_out", {}).get("mean", math.inf))
        self._is_accurate = manifest.architecture.kind != "paper" and trained_error <= _ACCURATE

    def facts(self) -> dict[str, Any]:
        return {
            "equation": self._problem.equation,
            "boundaries": list(self._problem.boundaries),
            "keys": list(self._problem.keys),
            "covers": self._manifest.architecture.coverage(True),
        }

    def sample(self, seed: int) -> tuple[Array, Array]:
        return self._problem.sample(seed)

    def workspace(self, cells: int) -> int:
        return self._problem.workspace(cells)

    def method(self, method: str, tol: float | None) -> str:
        return method

    def state(self, shape: Shape, keys: dict[str, Any]) -> Statement:
        return self._problem.state(shape, **keys)

    def medium(self, eta: Array, statement: Statement) -> Medium:
        assert isinstance(self._runner, Runner)
        if isinstance(self._problem, Transport):
            return TransportMedium(self._problem, eta, statement, self._runner, self._is_accurate)
        return SystemMedium(self._problem, eta, statement, self._runner, self._is_accurate)


@functools.cache
def _shipped_graph_form(problem: str, device: str) -> GraphForm:
    """The graph form of an equation's 3D model, which serves its 2D models too."""
    form = checked_runner(ModelFolder(SHIPPED / f"{problem.rpartition('-')[0]}-3d"), device)
    assert isinstance(form, GraphForm)
    return form


class _EllipticEquation(_Equation):
    def __init__(
        self, manifest: Manifest, runner: AnyRunner, problem: Elliptic, device: str
    ) -> None:
        super().__init__(manifest, runner, problem)
        self._elliptic = problem
        if isinstance(runner, GraphForm):
            self._networks = Networks(graph=runner)
            return
        has_graph = manifest.architecture.kind == "adapted" and len(problem.shape) == 2
        usual = manifest.errors.get("paper", {}).get("paper", {}).get("mean", 0.0)
        graph = _shipped_graph_form(problem.name, device) if has_graph else None
        self._networks = Networks(runner, float(usual), graph)

    def facts(self) -> dict[str, Any]:
        graph = self._networks.graph
        return super().facts() | ({"covers": graph.architecture.coverage(True)} if graph else {})

    def medium(self, eta: Array, statement: Statement) -> Medium:
        return EllipticMedium(self._elliptic, eta, statement, self._networks)


class _Data:
    problem: Problem | None = None
    limit = "elliptic_cells"
    outputs: tuple[str, ...] = ()

    def __init__(self, manifest: Manifest, runner: Runner) -> None:
        self._manifest, self._runner = manifest, runner

    def facts(self) -> dict[str, Any]:
        covers = self._manifest.architecture.coverage(False)
        return {"equation": None, "boundaries": [], "keys": [], "covers": covers}

    def sample(self, seed: int) -> tuple[Array, Array]:
        eta, f = (self._runner.arrays[f"samples.{name}"] for name in ("eta", "f"))
        return eta[seed % len(eta)].copy(), f[seed % len(f)].copy()

    def workspace(self, cells: int) -> int:
        return 600 * cells

    def _refuse(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            if value is not None:
                raise NotCovered(
                    f"{self._manifest.name} was trained on data alone. It has no equation, so it "
                    f"cannot honour {quote(name)}. Leave that out.",
                    name,
                )

    def method(self, method: str, tol: float | None) -> str:
        self._refuse({"tol": tol, "method": method if method == "classical" else None})
        return "learned"

    def state(self, shape: Shape, keys: dict[str, Any]) -> Statement:
        self._refuse(keys)
        return Statement.on(Grid.build(shape, None, None, self._manifest.architecture.boundary))

    def medium(self, eta: Array, statement: Statement) -> Medium:
        return DataMedium(self._manifest, self._runner, eta, statement)


def subject_of(manifest: Manifest, runner: AnyRunner, device: str) -> Subject:
    """The subject of a model folder."""
    problem = get_problem(manifest.problem) if manifest.problem else None
    if isinstance(problem, Elliptic):
        return _EllipticEquation(manifest, runner, problem, device)
    if isinstance(runner, GraphForm):
        raise ValueError("the graph form is for the elliptic problems")
    return _Data(manifest, runner) if problem is None else _Equation(manifest, runner, problem)
