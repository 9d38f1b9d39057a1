"""A model: the one path that HTTP, the command line and `greenop.load` all take."""

from __future__ import annotations  # help() then shows ArrayLike by its name

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from greenop_client import Dense, Effective, Gradient, Solution
from greenop_client.toolkit import Case, Scene, with_scene

from ._cache import Cache
from ._checks import (
    DEFAULT_TOL,
    Limits,
    check_method,
    check_outputs,
    column_indices,
    finite,
    real_array,
    source_array,
)
from ._errors import GreenopError, InvalidValue, NotCovered
from ._many import solve_many
from ._media import METHOD_ORDER, Answer, Medium, Request, effective, subject_of
from ._operator import GreenOperator
from ._progress import Progress, reporter
from ._support.arrays import Array, Shape
from ._warnings import warn
from .problems import Statement
from .runtime import Manifest
from .runtime._opening import AnyRunner

BLOCK_VALUES = 1 << 21
_UNCHECKED = "method learned is one unchecked pass, so tol was not enforced. Use method auto."


def _scene(medium: Medium, boundary: Any = None) -> Scene:
    return Scene(medium.eta, medium.grid.extent, medium.grid.uneven, boundary)


class Model:
    """A trained network with its equation. Get one from `greenop.load`; threads may share it.

    The methods take the keys of the HTTP routes. ``deadline`` is a `time.monotonic` value, at
    which the work stops between two iterations.
    """

    def __init__(
        self, manifest: Manifest, runner: AnyRunner, device: str, limits: Limits, cache: Cache
    ) -> None:
        self.manifest, self.device, self.limits, self.cache = manifest, device, limits, cache
        self.name: str = manifest.name
        self.shape: Shape = manifest.architecture.shape
        self._runner, self._subject = runner, subject_of(manifest, runner, device)
        self.problem = self._subject.problem

    def __repr__(self) -> str:
        return f"<greenop model {self.name} on {self.device}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled model is its folder's name, so each process opens that folder once."""
        from ._load import reopen, shipped_models

        folder = self._runner.folder.resolve()
        is_shipped = folder in (path.resolve() for path in shipped_models().values())
        place, sizes = (
            folder.name if is_shipped else folder,
            (self.cache.max_bytes, self.cache.keep_last),
        )
        return reopen, (place, tuple(self.manifest.sha256.items()), self.device, self.limits, sizes)

    def info(self) -> dict[str, Any]:
        """The model's entry in ``GET /models``."""
        return {
            "name": self.name,
            "shape": list(self.shape),
            "parameters": self.manifest.parameters,
            "problem": self.manifest.problem,
            "architecture": self.manifest.architecture.kind,
            **self._subject.facts(),
            "outputs": list(self._subject.outputs),
            "errors": self.manifest.errors,
        }

    def sample(self, seed: int = 0) -> tuple[Array, Array]:
        """``(eta, f)`` from the paper family; for a user's own model, a held-out case."""
        return self._subject.sample(seed)

    def check_shape(self, shape: Shape) -> None:
        """Refuse a shape of eta that has the wrong axes or is past the limit on cells."""
        if len(shape) != len(self.shape):
            raise InvalidValue(
                f"eta has shape {shape}, but {self.name} takes one {len(self.shape)}D field.", "eta"
            )
        self.limits.check(self._subject.limit, math.prod(shape), "cells", "eta")

    def workspace(self, cells: int, values: int) -> int:
        """Roughly the most bytes that solving needs, for this many cells and values of f."""
        return self._subject.workspace(cells) + 40 * values

    def _field(self, eta: ArrayLike, convert: bool = True) -> Array:
        field = real_array(eta, "eta")
        self.check_shape(field.shape)
        return finite(field, "eta") if convert else field

    @contextmanager
    def _medium(self, eta: ArrayLike, keys: dict[str, Any]) -> Iterator[tuple[Medium, Statement]]:
        """The cached work for this eta and these keys, and the keys once they are checked."""
        field = self._field(eta)
        statement = self._subject.state(field.shape, keys)
        linear = statement.linear()
        key = self.cache.key(field, self._runner, linear)
        medium = self.cache.get(key, field) or self._subject.medium(field, linear)
        del field
        yield medium, statement
        self.cache.put(key, medium)

    def _method(self, method: str, tol: float | None) -> str:
        check_method(method, tol)
        return self._subject.method(method, tol)

    def _sources(self, medium: Medium, value: ArrayLike, name: str) -> Array:
        field = source_array(value, name, medium.grid.shape, self.limits)
        medium.check_source(field, name)
        return field

    def _report(self, answer: Answer, tol: float | None) -> dict[str, Any]:
        sentences = answer.warnings + [_UNCHECKED] * (answer.error is None and tol is not None)
        warn(sentences)
        return {
            "model": self.name,
            "method": answer.method,
            "error_estimate": answer.error,
            "proved": answer.proved,
            "warnings": sentences,
        }

    def _solution(self, answer: Answer, f: Array, tol: float | None) -> dict[str, Any]:
        """The fields of a `Solution`, each with a first axis only if f is a stack."""
        pick = slice(None) if f.ndim > len(self.shape) else 0
        return self._report(answer, tol) | {
            "u": answer.u[pick],
            "iterations": answer.iterations,
            "flows": answer.flows and {k: v[pick].tolist() for k, v in answer.flows.items()},
            "flux": answer.flux and [faces[pick] for faces in answer.flux],
        }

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
            The largest acceptable ``||u - exact||_2 / ||exact||_2`` for each source.
        outputs : list of {"flows", "flux"}, optional
            Results to return beside u.
        progress : bool or callable, optional
            Whether a long solve shows a bar on standard error; by default, only in a terminal or
            a notebook. A function is called with the share that is done, from 0 to 1.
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
        method = self._method(method, tol)
        wanted = check_outputs(outputs, self._subject.outputs, self.name)
        with self._medium(eta, keys) as (medium, statement), reporter(progress) as report:
            field, uniform = self._sources(medium, f, "f"), np.ndim(f) == 0
            request = Request(
                statement, method, tol or DEFAULT_TOL, wanted, deadline, report, uniform
            )
            answer = medium.solve(field.reshape(-1, *medium.grid.shape), request)
        result = Solution(**self._solution(answer, field, tol))
        return with_scene(result, _scene(medium, keys.get("boundary")))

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
        **keys: Any,
    ) -> Gradient:
        """u, and the derivatives of ``sum(weights * u)`` by eta and f, by the adjoint method.

        ``weights`` is shaped as u. Every result meets ``tol``; the rest is as for `apply`.
        """
        check_method(method, tol)
        wanted = check_outputs(outputs, self._subject.outputs, self.name)
        with self._medium(eta, keys) as (medium, statement), reporter(progress) as report:
            field, weight = self._sources(medium, f, "f"), self._sources(medium, weights, "weights")
            if weight.shape != field.shape:
                raise InvalidValue(
                    f"weights has shape {weight.shape} but u has shape {field.shape}. "
                    "Give one weight for each value of u.",
                    "weights",
                )
            uniform, stacks = np.ndim(f) == 0, (-1, *medium.grid.shape)
            request = Request(
                statement, method, tol or DEFAULT_TOL, wanted, deadline, report, uniform
            )
            answer = medium.gradient(field.reshape(stacks), weight.reshape(stacks), request)
        answer.gradients["f_gradient"] = answer.gradients["f_gradient"].reshape(field.shape)
        result = Gradient(**self._solution(answer, field, tol) | answer.gradients)
        return with_scene(result, _scene(medium, keys.get("boundary")))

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
        check_method(method, tol)
        field = self._field(eta, convert=False)
        chosen = effective.check_request(self.name, self.problem, field.ndim, axes, periodic, keys)
        tensor, found = None, []
        with reporter(progress) as report:
            for done, axis in enumerate(chosen[:1] if periodic else chosen):
                walls = {} if periodic else {"boundary": {f"{axis}-": 1.0, f"{axis}+": 0.0}}
                with self._medium(field, keys | walls) as (medium, statement):
                    request = Request(
                        statement, method, tol or DEFAULT_TOL, deadline=deadline, report=report
                    )
                    if periodic:
                        every, tensor = effective.periodic(medium, request)
                        found = [every[axis] for axis in chosen]
                    else:
                        request = effective.share_of(request, done, len(chosen))
                        found.append(effective.between_walls(medium, axis, request))
                if periodic or done == len(chosen) - 1:
                    scene = _scene(medium)
                del medium  # before the next one is built
        answer, results = effective.summary(found, chosen, tensor, method)
        return with_scene(Effective(**self._report(answer, tol), **results), scene)

    def operator(
        self, eta: ArrayLike, *, deadline: float | None = None, **keys: Any
    ) -> GreenOperator:
        """The learned operator for one eta, with its error measured on four probe sources."""
        with self._medium(eta, keys) as (medium, _):
            try:
                error, warnings = medium.assess(deadline)
            except NotCovered as refusal:  # its cure is a method, which this call does not take
                cure = refusal.message.replace("Solve with method auto", "Use apply instead")
                raise NotCovered(cure, refusal.field) from None
            return GreenOperator(self.name, medium, self.limits, error, warnings, owner=self)

    def dense_blocks(
        self,
        eta: ArrayLike,
        *,
        columns: Sequence[int] | Array | None = None,
        method: str = "auto",
        tol: float | None = None,
        deadline: float | None = None,
        **keys: Any,
    ) -> Iterator[Dense]:
        """`dense_result`, a few columns at a time. Every input is checked before the first."""
        method = self._method(method, tol)
        with self._medium(eta, keys) as (medium, _):
            size, shape = medium.grid.size, medium.grid.shape
            cells = column_indices(columns, size)
            self.limits.check("dense_bytes", 8 * size * len(cells), "bytes of G", "columns")
            chosen = np.bincount(cells.astype(np.intp), minlength=size).reshape(shape)
            medium.check_source(chosen, "columns")
            request = Request(medium.statement, method, tol or DEFAULT_TOL, deadline=deadline)
            step = max(1, BLOCK_VALUES // size)
            for start in range(0, len(cells), step):
                part = cells[start : start + step]
                units = np.zeros((len(part), size))
                units[np.arange(len(part)), part] = 1.0
                answer = medium.solve(units.reshape(-1, *shape), request)
                yield Dense(G=answer.u.reshape(-1, size).T, **self._report(answer, tol))

    def dense_result(self, eta: ArrayLike, **options: Any) -> Dense:
        """G or some ``columns`` of it, as `apply` on unit sources; the keys of `dense_blocks`."""
        blocks = list(self.dense_blocks(eta, **options))
        errors = [block.error_estimate for block in blocks if block.error_estimate is not None]
        return Dense(
            model=self.name,
            G=np.concatenate([block.G for block in blocks], axis=1),
            method=max((block.method for block in blocks), key=METHOD_ORDER.index),
            error_estimate=max(errors, default=None),
            proved=all(block.proved for block in blocks),
            warnings=list(dict.fromkeys(text for block in blocks for text in block.warnings)),
        )

    def dense(self, eta: ArrayLike, **options: Any) -> Array:
        """The matrix of `dense_result` alone, of shape (cells, columns)."""
        return self.dense_result(eta, **options).G
