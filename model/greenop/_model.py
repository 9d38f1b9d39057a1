"""A model: the one path that HTTP, the command line and `greenop.load` all take."""

from __future__ import annotations  # help() then shows ArrayLike by its name

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from greenop_client import Dense, Effective, Gradient, Solution
from greenop_client.toolkit import Case, Scene, with_scene

from . import _dense
from ._cache import Cache
from ._checks import (
    BYTES_A_VALUE,
    DEFAULT_TOL,
    Limits,
    check_method,
    check_outputs,
    finite,
    real_array,
    source_array,
)
from ._errors import GreenopError, InvalidValue, NotCovered, ToleranceNotMet
from ._labelled import labelled
from ._many import solve_many
from ._networks import networks_of
from ._operator import GreenOperator
from ._progress import Progress, reporter
from ._supervision import check_memory
from ._support.arrays import Array, Shape
from ._time import Solver, Transient, history
from ._warnings import warn
from .problems import Problem, Statement, get_problem
from .problems._custom.medium import SystemMedium
from .problems._elliptic import effective
from .problems._elliptic.equation import EllipticEquation
from .problems._elliptic.medium import EllipticMedium
from .problems._medium import Medium
from .problems._transport.medium import TransportMedium
from .problems._transport.problem import Transport
from .problems._work import Request
from .runtime import Manifest
from .runtime._opening import AnyRunner

Result = TypeVar("Result", Solution, Effective)


def _scene(medium: Medium, boundary: Any = None) -> Scene:
    return Scene(medium.eta, medium.grid.extent, medium.grid.uneven, boundary)


def _handed_over(result: Result, scene: Scene) -> Result:
    """The result with its warnings issued, and with what it needs to print and draw itself."""
    warn(result.warnings)
    return with_scene(result, scene)


class Model:
    """A trained network with its equation. Get one from `greenop.load`; threads may share it.

    The methods take the keys of the HTTP routes. ``deadline`` is a `time.monotonic` value, at
    which the work stops between two iterations.
    """

    _of_data: ClassVar[type[Model]]
    """The subclass for a model that learned from a user's data, and has no equation."""

    def __new__(cls, manifest: Manifest, *others: Any, **keys: Any) -> Self:
        return cast(Self, super().__new__(cls if manifest.problem else cls._of_data))

    def __init__(
        self, manifest: Manifest, runner: AnyRunner, device: str, limits: Limits, cache: Cache
    ) -> None:
        self.manifest, self.device, self.limits, self.cache = manifest, device, limits, cache
        self.name: str = manifest.name
        self.shape: Shape = manifest.architecture.shape
        self._runner, self._problem = runner, get_problem(manifest.problem or "")
        self.problem: Problem | None = self._problem
        self._networks = networks_of(self._problem, manifest, runner, device)

    def __repr__(self) -> str:
        return f"<greenop model {self.name} on {self.device}>"

    def info(self) -> dict[str, Any]:
        """The model's entry in ``GET /models``."""
        architecture, problem = self.manifest.architecture, self._problem
        covers = "every grid, boundary and key" if self._networks.tuning else None
        return {
            "name": self.name,
            "shape": list(self.shape),
            "parameters": self.manifest.parameters,
            "problem": self.manifest.problem,
            "architecture": architecture.kind,
            "equation": problem.equation,
            "boundaries": list(problem.boundaries),
            "keys": list(problem.keys),
            "covers": covers or architecture.coverage(True),
            "outputs": list(problem.outputs),
            "errors": self.manifest.errors,
        }

    def sample(self, seed: int = 0) -> tuple[Array, Array]:
        """``(eta, f)`` from the paper family; for a user's own model, a held-out case."""
        return self._problem.sample(seed)

    def check_shape(self, shape: Shape) -> None:
        """Refuse a shape of eta that has the wrong axes or is past the limit on cells."""
        if len(shape) != len(self.shape):
            raise InvalidValue(
                f"eta has shape {shape}, but {self.name} takes one {len(self.shape)}D field.", "eta"
            )
        self.limits.check(self._problem.limit, math.prod(shape), "cells", "eta")

    def workspace(self, cells: int, values: int) -> int:
        """Roughly the most bytes that solving needs, for this many cells and values of f."""
        return self._problem.workspace(cells) + 40 * values

    def _field(self, eta: ArrayLike, is_image: bool = False) -> Array:
        """eta, if there is room to solve on it. An image needs no f, and keeps its small type."""
        field = real_array(eta, "eta")
        self.check_shape(field.shape)
        # Another family's workspace is that of its worst case, which small grids seldom come to.
        is_large = field.size > getattr(Limits(), self._problem.limit)
        if is_large or isinstance(self._problem, EllipticEquation):
            each = field.itemsize if is_image else 8 + BYTES_A_VALUE
            needed = self._problem.workspace(field.size) + each * field.size
            grid = " x ".join(map(str, field.shape))
            check_memory(needed, f"A grid of {grid}", "eta", spare=self.cache.nbytes)
        return finite(field, "eta", keep_small=is_image)

    def _new_medium(self, eta: Array, statement: Statement) -> Medium:
        """Each family of equations has a medium of its own."""
        if isinstance(self._problem, EllipticEquation):
            return EllipticMedium(self._problem, eta, statement, self._networks)
        if isinstance(self._problem, Transport):
            return TransportMedium(self._problem, eta, statement, self._networks)
        return SystemMedium(self._problem, eta, statement, self._networks)

    @contextmanager
    def _opened(
        self,
        eta: ArrayLike,
        keys: dict[str, Any],
        method: str,
        tol: float | None,
        deadline: float | None,
        progress: Progress = False,
        outputs: Sequence[str] | None = None,
        is_image: bool = False,
    ) -> Iterator[tuple[Medium, Request]]:
        """The cached work for this eta and these keys, and the call once it is checked."""
        check_method(method, tol)
        wanted = check_outputs(outputs, self._problem.outputs, self.name)
        field = self._field(eta, is_image)
        statement = self._problem.state(field.shape, **keys)
        linear = statement.linear()
        key = self.cache.key(field, self._runner, linear)
        medium = self.cache.get(key, field) or self._new_medium(field, linear)
        del field
        with reporter(progress) as report:
            yield medium, Request(statement, method, tol, self.name, wanted, deadline, report)
        self.cache.put(key, medium)

    @contextmanager
    def _solver(
        self, eta: ArrayLike, keys: dict[str, Any], method: str, deadline: float | None
    ) -> Iterator[Solver]:
        """Solves on one set-up for greenop's own use, which warn of nothing and take any tol."""
        with self._opened(eta, keys, method, None, deadline) as (medium, request):
            given = replace(request, is_stack=False, is_inner=True)

            def solve(f: Array, tol: float, is_linear: bool) -> Solution:
                stated = medium.statement if is_linear else given.statement
                return medium.work(
                    f[None], replace(given, statement=stated, asked_tol=tol)
                ).finish()

            yield solve

    def _sources(
        self, medium: Medium, request: Request, f: ArrayLike, start: ArrayLike | None
    ) -> tuple[Array, Request]:
        """f as a stack, and the request with what f and ``start`` add to it."""
        shape = medium.grid.shape
        field = source_array(f, "f", shape, self.limits)
        medium.check_source(field, "f")
        stack, guess = field.reshape(-1, *shape), None
        if start is not None:
            guess = source_array(start, "start", shape, self.limits)
            if guess.shape not in (shape, field.shape):
                message = f"start has shape {guess.shape} but u has shape {field.shape}."
                raise InvalidValue(f"{message} Give one field, or one for each source.", "start")
            guess = np.broadcast_to(guess, stack.shape)
        is_stack = field.ndim > len(shape)
        return stack, replace(request, is_uniform=np.ndim(f) == 0, is_stack=is_stack, start=guess)

    @labelled
    def apply(
        self,
        eta: ArrayLike,
        f: ArrayLike,
        *,
        method: str = "auto",
        tol: float | None = None,
        outputs: Sequence[str] | None = None,
        deadline: float | None = None,
        progress: Progress = None,
        start: ArrayLike | None = None,
        **keys: Any,
    ) -> Solution:
        """Solve ``u = G_eta f``.

        Parameters
        ----------
        eta : array, one value a cell
        f : array or number
            A field of eta's shape, a stack of them along a new first axis, or a uniform source.
        method : {"auto", "learned", "classical"}
            ``auto`` and ``classical`` meet ``tol``. ``learned`` is one unchecked pass.
        tol : float, default 1e-2
            The largest acceptable error of each source's u, in the 2-norm. It is relative to the
            variation of an elliptic u about its mean, and to u itself for transport.
        outputs : list of {"flows", "flux"}, optional
            Results to return beside u.
        progress : bool or callable, optional
            Whether a long solve shows a bar on standard error; by default, only in a terminal or
            a notebook. A function is called with the share that is done, from 0 to 1.
        start : array or number, optional
            A guess at u, such as the last answer of a loop. It can only change the time taken.
        **keys
            What else states the problem: ``extent`` or ``widths``, ``boundary``, ``anisotropy``,
            ``reaction``, ``fixed`` and ``absorption``. `greenop.problems.KEYS` describes each.

        Raises
        ------
        InvalidValue, LimitExceeded, ToleranceNotMet, DeadlineExceeded

        Examples
        --------
        >>> import greenop
        >>> model = greenop.load("divergence-2d")
        >>> result = model.apply(*model.sample(), tol=1e-6)
        >>> result.method, result.error_estimate <= 1e-6
        ('refined', True)
        """
        with self._opened(eta, keys, method, tol, deadline, progress, outputs) as (medium, request):
            result = medium.work(*self._sources(medium, request, f, start)).finish()
        return _handed_over(result, _scene(medium, keys.get("boundary")))

    def map(
        self,
        cases: Iterable[Case],
        *,
        in_flight: int | None = None,
        progress: bool = True,
        **keys: Any,
    ) -> Iterator[Solution | GreenopError]:
        """`apply` to each case, ``in_flight`` at a time (one for each core), yielding in order.

        A case is ``(eta, f)``, or a mapping of `apply`'s arguments, which override ``keys``. One
        that fails yields its error, and the rest go on. An error in ``cases`` itself is raised,
        after the results that come before it.
        """
        return solve_many(self.apply, cases, keys, in_flight, progress)

    @labelled
    def gradient(
        self,
        eta: ArrayLike,
        f: ArrayLike,
        weights: ArrayLike,
        *,
        method: str = "auto",
        tol: float | None = None,
        outputs: Sequence[str] | None = None,
        deadline: float | None = None,
        progress: Progress = None,
        start: ArrayLike | None = None,
        **keys: Any,
    ) -> Gradient:
        """u, and the derivatives of ``sum(weights * u)`` by eta and f, by the adjoint method.

        ``weights`` is shaped as u. Every result meets ``tol``; the rest is as for `apply`.
        """
        with self._opened(eta, keys, method, tol, deadline, progress, outputs) as (medium, request):
            stack, request = self._sources(medium, request, f, start)
            weight = source_array(weights, "weights", medium.grid.shape, self.limits)
            medium.check_source(weight, "weights")
            if weight.shape != (shape := stack.shape[not request.is_stack :]):
                raise InvalidValue(
                    f"weights has shape {weight.shape} but u has shape {shape}. "
                    "Give one weight for each value of u.",
                    "weights",
                )
            result = medium.work(stack, request, weight.reshape(stack.shape)).finish()
        return cast(Gradient, _handed_over(result, _scene(medium, keys.get("boundary"))))

    @labelled
    def evolve(
        self,
        eta: ArrayLike,
        start: ArrayLike,
        times: ArrayLike,
        f: ArrayLike = 0,
        storage: ArrayLike = 1,
        *,
        method: str = "auto",
        tol: float | None = None,
        outputs: Sequence[str] | None = None,
        deadline: float | None = None,
        progress: Progress = None,
        **keys: Any,
    ) -> Solution:
        """Solve ``storage ∂u/∂t + L u = f`` from ``u = start``, for an elliptic model's L.

        `greenop.evolve` describes the arguments.
        """
        problem = self._problem
        if not isinstance(problem, EllipticEquation):
            raise NotCovered(
                f"{self.name} has no equation in time. Use an elliptic model.", "model"
            )
        check_method(method, tol)
        if method == "learned":
            raise NotCovered("evolve checks every step, so use method auto or classical.", "method")
        wanted, field = check_outputs(outputs, problem.outputs, self.name), self._field(eta).copy()
        keys["boundary"] = "closed" if keys.get("boundary") is None else keys["boundary"]
        statement = problem.state(field.shape, **keys)
        problem.check_eta(field, statement.grid)

        def opener(reaction: Array) -> AbstractContextManager[Solver]:
            if problem.eta_conducts:
                return self._solver(field, keys | {"reaction": reaction}, method, deadline)
            return self._solver(reaction, keys, method, deadline)

        given = {"start": start, "times": times, "f": f, "storage": storage}
        transient = Transient(problem.eta_conducts, field, statement, given, self.limits, opener)
        with reporter(progress) as report:
            fields = history(transient, wanted, tol or DEFAULT_TOL, report)
        scene = Scene(field, statement.grid.extent, statement.grid.uneven, keys["boundary"])
        return _handed_over(Solution(model=self.name, **fields), scene)

    @labelled
    def effective(
        self,
        eta: ArrayLike,
        *,
        axes: Sequence[int] | None = None,
        periodic: bool = False,
        method: str = "auto",
        tol: float | None = None,
        deadline: float | None = None,
        progress: Progress = None,
        **keys: Any,
    ) -> Effective:
        """The effective conductivity and tortuosity of a medium, between proved bounds.

        Parameters
        ----------
        eta : array
            The conductivity of each cell. For a pore image, True or 1 in the pores.
        axes : list of int, default all
        periodic : bool
            Whether the medium repeats. Otherwise each axis is taken between two walls.
        tol : float, default 1e-2
            The most that ``upper / lower - 1`` may be.
        **keys
            ``anisotropy``, and ``extent`` or ``widths``.

        Examples
        --------
        >>> import greenop
        >>> layers = [[1.0, 1.0], [3.0, 3.0]]
        >>> [round(k, 6) for k in greenop.load("divergence-2d").effective(layers).conductivity]
        [1.5, 2.0]
        """
        field = self._field(eta, is_image=True)
        chosen = effective.check_request(self.name, self.problem, field.ndim, axes, periodic, keys)
        found = []
        with reporter(progress) as report:
            how = method, tol, deadline, report
            for done, axis in enumerate(chosen[:1] if periodic else chosen):
                walls = {} if periodic else {"boundary": {f"{axis}-": 1.0, f"{axis}+": 0.0}}
                with self._opened(field, keys | walls, *how, is_image=True) as (medium, request):
                    assert isinstance(medium, EllipticMedium)
                    if periodic:
                        found.append(effective.periodic(medium, chosen, request))
                    else:
                        share = request.part(done, len(chosen))
                        found.append(effective.between_walls(medium, axis, share))
                scene = _scene(medium)
                del medium  # before the next one is built
        return _handed_over(found[0] if periodic else effective.joined(found), scene)

    @labelled
    def operator(
        self,
        eta: ArrayLike,
        *,
        tol: float | None = None,
        versions: Collection[int] | None = None,
        deadline: float | None = None,
        **keys: Any,
    ) -> GreenOperator:
        """The compressed operator for one eta, with its error measured on probe sources.

        Parameters
        ----------
        tol : float, optional
            The largest error that it may have. It decides the form and its degree. Without it, the
            form is chosen to meet 1e-2, and there is only a warning where none does.
        versions : set of int, optional
            The versions of the compressed operator that its reader knows, if not all.
        """
        with self._opened(eta, keys, "auto", tol, deadline) as (medium, request):
            try:
                form, error = medium.best_operator(request, versions)
            except NotCovered as refusal:  # its cure is a method, which this call does not take
                cure = refusal.message.replace("Solve with method auto", "Use apply instead")
                raise NotCovered(cure, refusal.field) from None
        advice = [
            f"This operator is off by up to {error:.2g} on probe sources. Use it as a "
            "preconditioner, or solve with apply, which meets a tolerance."
        ] * (not error <= request.tol)
        if advice and tol is not None:
            raise ToleranceNotMet(f"No form meets tol = {tol:g}. {advice[0]}", "tol")
        warn(advice)
        return GreenOperator(self.name, medium, self.limits, error, advice, owner=self, form=form)

    @labelled
    def dense_blocks(
        self,
        eta: ArrayLike,
        *,
        columns: Sequence[int] | Array | None = None,
        rows: Sequence[int] | Array | None = None,
        method: str = "auto",
        tol: float | None = None,
        deadline: float | None = None,
        progress: Progress = False,
        **keys: Any,
    ) -> Iterator[Dense]:
        """`dense_result`, a few columns at a time. Every input is checked before the first."""
        with self._opened(eta, keys, method, tol, deadline, progress) as (medium, request):
            for block in _dense.blocks(medium, request, rows, columns, self.limits):
                warn(block.warnings)
                yield block

    def dense_result(self, eta: ArrayLike, **options: Any) -> Dense:
        """G, as `apply` on unit sources. It takes the keys of `dense_blocks`.

        ``columns`` and ``rows`` are flat cell indices, and pick ``G[rows][:, columns]``. With
        ``rows``, the error is relative to the norm of that block.
        """
        return _dense.joined(list(self.dense_blocks(eta, **options)))

    def dense(self, eta: ArrayLike, **options: Any) -> Array:
        """The matrix of `dense_result` alone, of shape (rows, columns)."""
        return self.dense_result(eta, **options).G
