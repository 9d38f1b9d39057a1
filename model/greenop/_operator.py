"""The learned operator of one eta, as an object."""

from __future__ import annotations  # help() then shows ArrayLike by its name

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from greenop_client import Operator
from greenop_client.toolkit import Labels

from ._checks import Limits, real_array, source_array
from ._support.arrays import Array, Shape
from .problems import Statement
from .problems._learned import LearnedOperator
from .problems._medium import Medium


class GreenOperator:
    """The compressed operator for a fixed eta. It is linear in f, and checks no answer.

    Attributes
    ----------
    shape : tuple of int
        The grid.
    error_estimate : float or None
        The worst error measured on probe sources. None where there is no equation.
    """

    _labels: Labels | None = None

    def __init__(
        self,
        model: str,
        medium: Medium,
        limits: Limits,
        error_estimate: float | None,
        warnings: list[str],
        *,
        owner: Any = None,
        form: LearnedOperator | None = None,
    ) -> None:
        self._owner = owner
        self.model, self.error_estimate, self.warnings = model, error_estimate, warnings
        self.shape: Shape = medium.grid.shape
        self._medium, self._limits, self._learned = medium, limits, form or medium.learned()

    def __repr__(self) -> str:
        return f"<GreenOperator of {self.model} on {self.shape}, {self.nbytes:,} bytes>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled operator is its model and its eta, from which C_eta is computed again."""
        medium, aim = self._medium, getattr(self._learned, "aim", None)
        facts = self.error_estimate, self.warnings, aim
        return _rebuild, (self._owner, medium.eta, medium.statement, *facts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to an ``.npz`` file, which ``greenop_client.load_operator`` reads."""
        Operator(self.compressed()).save(path)

    @property
    def nbytes(self) -> int:
        """The size of C_eta."""
        return self._learned.nbytes

    def __matmul__(self, f: ArrayLike) -> Array:
        """u for a field, a stack of fields, or a flat vector."""
        f = self._labels.source(f) if self._labels else f
        array, size = real_array(f, "f"), self._medium.grid.size
        flat = array.shape == (size,)
        field = source_array(
            array.reshape(self.shape) if flat else array, "f", self.shape, self._limits
        )
        u = self._learned.apply(field.reshape(-1, *self.shape))
        return u.reshape(size if flat else field.shape)

    def as_linear_operator(self) -> LinearOperator:
        """The same map on flat vectors, for SciPy's solvers."""
        size = self._medium.grid.size

        def product(x: Array) -> Array:
            fields = np.asarray(x, dtype=np.float64).T.reshape(-1, *self.shape)
            return self._learned.apply(fields).reshape(-1, size).T

        return LinearOperator((size, size), product, matmat=product, dtype=np.float64)

    def to_dense(self) -> Array:
        """The matrix for which ``u.ravel() = G @ f.ravel()``."""
        size = self._medium.grid.size
        self._limits.check("dense_bytes", 8 * size**2, "bytes of G", "eta")
        return self.as_linear_operator() @ np.eye(size)

    def compressed(self) -> dict[str, Any]:
        """The reply of ``/operator``. ``greenop_client.Operator`` applies and saves it."""
        version, form, arrays = self._learned.describe()
        return {
            "version": version,
            "model": self.model,
            "shape": list(self.shape),
            "error_estimate": self.error_estimate,
            "warnings": self.warnings,
            "form": form,
            "arrays": arrays,
        }


def _rebuild(
    model: Any,
    eta: Array,
    statement: Statement,
    error: float | None,
    warnings: list[str],
    aim: float | None = None,
) -> GreenOperator:
    if model.problem is None:
        return model.operator(eta)
    medium = model._new_medium(eta, statement)
    form = medium.graph_operator(aim) if aim else None
    return GreenOperator(model.name, medium, model.limits, error, warnings, owner=model, form=form)
