"""The linear part of a model of a user's data, for one eta."""

import math
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._operator import GreenOperator
from .._support.arrays import Array
from .encoded import Encoded
from .parts import Parts


class DataOperator(GreenOperator):
    """``G @ f`` takes f as the model does. A flat vector holds the parts one after another."""

    def __init__(self, parts: Parts, encoded: Encoded, warnings: list[str], origin: Any) -> None:
        self.model, self.shape = parts.model, parts.shape
        self.error_estimate, self.warnings = None, warnings
        self._parts, self._encoded, self._origin = parts, encoded, origin
        cells = math.prod(self.shape)
        self._sides = len(parts.layout.u) * cells, len(parts.layout.f) * cells

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled operator is the call that made it."""
        return self._origin

    @property
    def nbytes(self) -> int:
        """The size of C_eta."""
        return self._encoded.map.nbytes

    def __matmul__(self, f: Any) -> Any:
        f = self._labels.source(f) if self._labels else f
        is_flat = not isinstance(f, dict) and np.shape(f) == self._sides[1:] != self.shape
        if is_flat:
            f = self._parts.layout.named("f", list(np.reshape(f, (-1, *self.shape))))
        given = self._parts.read("f", f)
        u = self._encoded(given.plain, linear_part=True)
        return self._parts.to_flat(u)[:, 0] if is_flat else self._parts.answer(u, given.shape)

    def _columns(self, x: Array) -> Array:
        return self._parts.to_flat(self._encoded(self._parts.from_flat(x), linear_part=True))

    def as_linear_operator(self) -> LinearOperator:
        """The same map on flat vectors, for SciPy's solvers."""
        dtype = complex if any(part.complex for part in self._parts.layout.u) else float
        return LinearOperator(self._sides, self._columns, matmat=self._columns, dtype=dtype)

    def to_dense(self) -> Array:
        """The matrix that takes a flat f to a flat u."""
        self._parts.check_dense(*self._sides, "eta")
        return self._columns(np.eye(self._sides[1], dtype=np.float32))

    def compressed(self) -> dict[str, Any]:
        """The reply of ``/operator``. ``greenop_client.Operator`` applies and saves it."""
        form, arrays = self._encoded.map.describe()
        if not self._parts.layout.is_scalar:
            form = form | {"parts": self._parts.layout.listed("f", "u")}
        return {
            "version": 3 if form["kind"] == "element" else 1,
            "model": self.model,
            "shape": list(self.shape),
            "error_estimate": None,
            "warnings": self.warnings,
            "form": form,
            "arrays": arrays,
        }
