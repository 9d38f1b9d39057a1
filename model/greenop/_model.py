"""A model: the one path that HTTP, the command line and `greenop.load` all take."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Array, Shape, relative_errors
from ._cache import Cache
from ._checks import (
    DEFAULT_TOL,
    Limits,
    check_method,
    column_indices,
    finite,
    real_array,
    source_array,
)
from ._errors import InvalidValue, NotCovered
from ._familiar import SOURCE, eta_warnings, source_warnings
from ._grid import Boundary, Extent, Grid
from ._medium import Medium
from ._operator import GreenOperator
from ._results import Dense, Gradient, Solution
from ._tolerance import check_deadline, differentiate, solve
from .problems import SOURCE_KINDS, get_problem
from .runtime import Manifest, Runner

BLOCK_VALUES = 1 << 21
_METHOD_ORDER = ("learned", "refined", "classical")
_UNCHECKED = "method learned is one unchecked pass, so tol was not enforced. Use method auto."


class Model:
    """A trained network with its equation. Get one from `greenop.load`; threads may share it.

    The methods take the keys of the HTTP routes. ``deadline`` is a `time.monotonic` value, at
    which the work stops between two iterations.
    """

    def __init__(
        self, manifest: Manifest, runner: Runner, device: str, limits: Limits, cache: Cache
    ) -> None:
        self.manifest, self.device, self.limits, self.cache = manifest, device, limits, cache
        self.name: str = manifest.name
        self.shape: Shape = manifest.architecture.shape
        self.problem = get_problem(manifest.problem) if manifest.problem else None
        self._runner = runner
        self._trained_error = float(manifest.errors.get("held_out", {}).get("mean", math.inf))

    def __repr__(self) -> str:
        return f"<greenop model {self.name} on {self.device}>"

    def info(self) -> dict[str, Any]:
        """The model's entry in ``GET /models``."""
        manifest, problem = self.manifest, self.problem
        return {
            "name": self.name,
            "shape": list(self.shape),
            "parameters": manifest.parameters,
            "problem": manifest.problem,
            "equation": problem.equation if problem else None,
            "boundaries": list(problem.boundaries) if problem else [],
            "architecture": manifest.architecture.kind,
            "covers": manifest.architecture.coverage(bool(problem)),
            "errors": manifest.errors,
        }

    def sample(self, seed: int = 0) -> tuple[Array, Array]:
        """``(eta, f)`` from the paper family; for a user's own model, a held-out case."""
        if self.problem is not None:
            return self.problem.sample(seed)
        eta, f = (self._runner.arrays[f"samples.{name}"] for name in ("eta", "f"))
        return eta[seed % len(eta)].copy(), f[seed % len(f)].copy()

    def check_shape(self, shape: Shape) -> None:
        """Refuse a shape of eta that has the wrong axes or is past the limit on cells."""
        if len(shape) != len(self.shape):
            raise InvalidValue(
                f"eta has shape {shape}, but {self.name} takes one {len(self.shape)}D field.", "eta"
            )
        limit = self.problem.limit if self.problem else "elliptic_cells"
        self.limits.check(limit, math.prod(shape), "cells", "eta")

    def workspace(self, cells: int, values: int) -> int:
        """Roughly the most bytes that solving needs, for this many cells and values of f."""
        return (self.problem.workspace(cells) if self.problem else 600 * cells) + 80 * values

    @contextmanager
    def _medium(self, eta: ArrayLike, extent: Extent, boundary: Boundary) -> Iterator[Medium]:
        field = real_array(eta, "eta")
        self.check_shape(field.shape)
        field = finite(field, "eta")
        if self.problem is not None:
            grid = self.problem.grid(field.shape, extent, boundary)
        else:
            self._refuse_without_equation(extent=extent, boundary=boundary)
            grid = Grid.build(field.shape, None, None, self.manifest.architecture.boundary)
        key = self.cache.key(field, self._runner, grid)
        medium = self.cache.get(key, field)
        medium = medium or Medium(self._runner, self.problem, field, grid, self._trained_error)
        yield medium
        self.cache.put(key, medium)

    def _refuse_without_equation(self, **options: object) -> None:
        for name, value in options.items():
            if value is not None:
                raise NotCovered(
                    f"{self.name} was trained on data alone. It has no equation, so it cannot "
                    f"honour this {name}. Leave {name} out.",
                    name,
                )

    def _method(self, method: str, tol: float | None) -> str:
        check_method(method, tol)
        if self.problem is not None:
            return method
        self._refuse_without_equation(tol=tol, method=method if method == "classical" else None)
        return "learned"

    def _sources(self, medium: Medium, value: ArrayLike, name: str) -> Array:
        field = source_array(value, name, medium.grid.shape, self.limits)
        if self.problem is not None:
            self.problem.check_source(medium.eta, field, name)
        return field

    def _unchecked_warnings(self, medium: Medium, f: Array | None, tol: float | None) -> list[str]:
        if self.manifest.familiar is None:
            warnings = [] if f is None else medium.system.warnings(f)
            return warnings + [_UNCHECKED] * (tol is not None)
        standard = self.manifest.architecture.standardise(medium.eta).clip(-1e30, 1e30)
        warnings = eta_warnings(self.manifest.familiar, standard)
        return warnings + source_warnings(self._runner.arrays.get(SOURCE), f)

    def _solve(
        self, medium: Medium, f: Array, method: str, tol: float | None, deadline: float | None
    ) -> Solution:
        stack = f.reshape(-1, *medium.grid.shape)
        if method == "learned":
            check_deadline(deadline)
            u, error, steps = medium.one_pass(stack), None, 0
            warnings = self._unchecked_warnings(medium, stack, tol)
        else:
            best, warnings = solve(medium, stack, method, tol or DEFAULT_TOL, deadline)
            u, method, error, steps = best.u, best.method, float(best.error.max()), best.iterations
        return Solution(
            model=self.name,
            u=u.reshape(f.shape),
            method=method,
            error_estimate=error,
            iterations=steps,
            warnings=warnings,
        )

    def apply(
        self,
        eta: ArrayLike,
        f: ArrayLike,
        *,
        method: str = "auto",
        tol: float | None = None,
        extent: Extent = None,
        boundary: Boundary = None,
        deadline: float | None = None,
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
        extent : sequence of float, optional
            The domain's length along each axis. One number gives the longest side.
        boundary : str or sequence of str, optional
            ``periodic``, ``dirichlet`` or ``neumann``, for all axes or for each.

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
        with self._medium(eta, extent, boundary) as medium:
            return self._solve(medium, self._sources(medium, f, "f"), method, tol, deadline)

    def gradient(
        self,
        eta: ArrayLike,
        f: ArrayLike,
        weights: ArrayLike,
        *,
        method: str = "auto",
        tol: float | None = None,
        extent: Extent = None,
        boundary: Boundary = None,
        deadline: float | None = None,
    ) -> Gradient:
        """u, and the derivatives of ``sum(weights * u)`` by eta and f, by the adjoint method.

        ``weights`` is shaped as u. All three results meet ``tol``; the rest is as for `apply`.
        """
        if self.problem is None:
            raise NotCovered(
                f"{self.name} was trained on data alone, so it has no equation to differentiate. "
                "Load its checkpoint and use PyTorch's autograd on the network.",
                "model",
            )
        check_method(method, tol)
        with self._medium(eta, extent, boundary) as medium:
            field, weight = self._sources(medium, f, "f"), self._sources(medium, weights, "weights")
            if weight.shape != field.shape:
                raise InvalidValue(
                    f"weights has shape {weight.shape} but u has shape {field.shape}. "
                    "Give one weight for each value of u.",
                    "weights",
                )
            sources, detectors = (x.reshape(-1, *medium.grid.shape) for x in (field, weight))
            self.problem.check_gradient(medium.eta, sources, detectors)
            best, by_eta, warnings = differentiate(
                medium, sources, detectors, method, tol or DEFAULT_TOL, deadline
            )
        u, by_f = best.u.reshape(2, *field.shape)
        unchecked = method == "learned"
        return Gradient(
            model=self.name,
            u=u,
            eta_gradient=by_eta,
            f_gradient=by_f,
            method=best.method,
            error_estimate=None if unchecked else float(best.error.max()),
            iterations=best.iterations,
            warnings=warnings + [_UNCHECKED] * (unchecked and tol is not None),
        )

    def operator(
        self,
        eta: ArrayLike,
        *,
        extent: Extent = None,
        boundary: Boundary = None,
        deadline: float | None = None,
    ) -> GreenOperator:
        """The learned operator for one eta, with its error measured on four probe sources."""
        with self._medium(eta, extent, boundary) as medium:
            medium.require_network()
            error, warnings = None, self._unchecked_warnings(medium, None, None)
            if self.problem is not None:
                rng, shape = np.random.default_rng(0), medium.grid.shape
                probes = np.stack([self.problem.draw_source(rng, k, shape) for k in SOURCE_KINDS])
                probes *= self.problem.source_cells(medium.eta)
                exact, _ = solve(medium, probes, "auto", 1e-4, deadline)
                error = float(relative_errors(medium.one_pass(probes), exact.u).max())
                if error > DEFAULT_TOL:
                    warnings.append(
                        f"This operator is off by up to {error:.2g} on probe sources. Use it as a "
                        "preconditioner, or use method auto, which meets a tolerance."
                    )
            return GreenOperator(self.name, medium, self.limits, error, warnings)

    def dense_blocks(
        self,
        eta: ArrayLike,
        *,
        columns: Sequence[int] | Array | None = None,
        method: str = "auto",
        tol: float | None = None,
        extent: Extent = None,
        boundary: Boundary = None,
        deadline: float | None = None,
    ) -> Iterator[Dense]:
        """`dense_result`, a few columns at a time. Every input is checked before the first."""
        method = self._method(method, tol)
        with self._medium(eta, extent, boundary) as medium:
            size, shape = medium.grid.size, medium.grid.shape
            cells = column_indices(columns, size)
            self.limits.check("dense_bytes", 8 * size * len(cells), "bytes of G", "columns")
            if self.problem is not None:
                chosen = np.bincount(cells.astype(np.intp), minlength=size).reshape(shape)
                self.problem.check_source(medium.eta, chosen, "columns")
            step = max(1, BLOCK_VALUES // size)
            for start in range(0, len(cells), step):
                part = cells[start : start + step]
                units = np.zeros((len(part), size))
                units[np.arange(len(part)), part] = 1.0
                result = self._solve(medium, units.reshape(-1, *shape), method, tol, deadline)
                yield Dense(
                    model=self.name,
                    G=result.u.reshape(-1, size).T,
                    method=result.method,
                    error_estimate=result.error_estimate,
                    warnings=result.warnings,
                )

    def dense_result(self, eta: ArrayLike, **options: Any) -> Dense:
        """G or some ``columns`` of it, as `apply` on unit sources; the keys of `dense_blocks`."""
        blocks = list(self.dense_blocks(eta, **options))
        errors = [block.error_estimate for block in blocks if block.error_estimate is not None]
        return Dense(
            model=self.name,
            G=np.concatenate([block.G for block in blocks], axis=1),
            method=max((block.method for block in blocks), key=_METHOD_ORDER.index),
            error_estimate=max(errors, default=None),
            warnings=list(dict.fromkeys(text for block in blocks for text in block.warnings)),
        )

    def dense(self, eta: ArrayLike, **options: Any) -> Array:
        """The matrix of `dense_result` alone, of shape (cells, columns)."""
        return self.dense_result(eta, **options).G
