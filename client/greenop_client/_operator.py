"""A compressed Green's operator that needs no server."""

from __future__ import annotations  # help() then shows ArrayLike by its name

import json
import operator
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ._errors import InvalidOperator
from ._files import atomic_path
from ._forms import element_form, wavelet_form
from ._graph_form import GraphForm
from ._labels import Labels
from ._parts import Parts
from ._wire import Array, Fields, decode_array

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

VERSIONS = (1, 2, 3)
_HEADER = "header"
_FORMS: dict[str, Any] = {"graph": GraphForm, "element": element_form}
_DAMAGE = ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError


class Operator:
    """The learned operator of one eta. ``G @ f`` takes a field, a stack, or a flat vector.

    Where a model of your own data has several parts, f and u are dicts of them, and a flat vector
    holds one part after another.

    Build one from the compressed reply of ``/operator``; `Client.operator` and
    `load_operator` do that for you. Applying it is one unchecked pass of the network.

    Attributes
    ----------
    model : str
    shape : tuple of int
        The grid.
    error_estimate : float or None
        The worst error that the server measured on probe sources.
    warnings : list of str
    """

    _labels: Labels | None = None
    """Those of eta, if it had any, on which each source is lined up."""

    def __init__(self, compressed: Mapping[str, Any]) -> None:
        version = compressed.get("version")
        if version not in VERSIONS:
            raise InvalidOperator(
                f"This operator has version {ascii(version)[:20]}, but this client reads "
                f"versions up to {VERSIONS[-1]}. Upgrade greenop_client."
            )
        try:
            with np.errstate(all="ignore"):
                self._read(compressed)
        except (*_DAMAGE, MemoryError) as error:
            raise InvalidOperator(
                f"This operator is damaged ({ascii(error)[:200]}). Download it again."
            ) from error

    def _read(self, compressed: Mapping[str, Any]) -> None:
        self._header = {key: value for key, value in compressed.items() if key != "arrays"}
        self.model: str = compressed["model"]
        self.error_estimate: float | None = compressed["error_estimate"]
        self.warnings: list[str] = list(compressed["warnings"])
        self._arrays = {k: decode_array(v, k) for k, v in compressed["arrays"].items()}
        form, self.shape = compressed["form"], tuple(map(operator.index, compressed["shape"]))
        apply = _FORMS.get(form["kind"], wavelet_form)(form, self._arrays, self.shape)
        gain = float(form["gain"])
        self._parts = Parts(lambda f: gain * apply(f), form.get("parts"), self.shape)
        if not np.isfinite(self._parts.columns(np.ones(self._parts.sides[1]))).all():
            raise ValueError("it holds values that are not finite")

    def __repr__(self) -> str:
        return f"<Operator of {self.model} on {self.shape}, {self.nbytes:,} bytes>"

    @property
    def nbytes(self) -> int:
        """The size of C_eta and the filters."""
        return sum(array.nbytes for array in self._arrays.values())

    @property
    def arrays(self) -> Mapping[str, Array]:
        """C_eta and the filters, by name."""
        return self._arrays

    def __matmul__(self, f: Fields) -> Any:
        return self._parts.product(self._labels.source(f) if self._labels else f)

    def as_linear_operator(self) -> LinearOperator:
        """The same map on flat vectors, for SciPy's solvers. This alone needs SciPy."""
        from scipy.sparse.linalg import LinearOperator

        parts = self._parts
        return LinearOperator(parts.sides, parts.columns, matmat=parts.columns, dtype=parts.dtype)

    def to_dense(self) -> Array:
        """The matrix for which ``u.ravel() = G @ f.ravel()``."""
        return self._parts.columns(np.eye(self._parts.sides[1], dtype=np.float32))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an ``.npz`` file to exactly this path, atomically."""
        header = np.frombuffer(json.dumps(self._header).encode(), dtype=np.uint8)
        content: dict[str, Any] = {_HEADER: header, **self._arrays}
        with atomic_path(Path(path)) as scratch, scratch.open("wb") as file:
            np.savez(file, **content)

    def __reduce__(self) -> tuple[Any, ...]:
        return Operator, ({**self._header, "arrays": self._arrays},)


def load_operator(path: str | os.PathLike[str]) -> Operator:
    """Read what `Operator.save` wrote. Nothing in the file is unpickled."""
    try:
        with Path(path).open("rb") as file:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not an .npz file, or is cut off")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
        compressed = {**json.loads(arrays.pop(_HEADER).tobytes()), "arrays": arrays}
    except Exception as error:  # zipfile, zlib and NumPy share no base class
        raise InvalidOperator(f"{os.fspath(path)} is not a saved operator: {error}") from error
    return Operator(compressed)
