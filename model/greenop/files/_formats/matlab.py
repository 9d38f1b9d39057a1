"""MATLAB's ``.mat``, versions 4 to 7."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from ..._errors import quote
from .._stored import Contents, Stored


def _dense(value: Any) -> Any:
    return value.toarray() if sparse.issparse(value) else value


def _load(path: Path, name: str) -> Any:
    return _dense(io.loadmat(path, appendmat=False, variable_names=[name])[name])


def _members(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    """The arrays inside a struct or a cell array, named as MATLAB would index them."""
    if sparse.issparse(value) or (value.dtype.kind in "fiubc" and value.size):
        is_one = value.shape == (1, 1)
        yield name, Stored.lazy(value.shape, partial(_dense, value), padded=True, minor=is_one)
    elif value.dtype.kind in "VO" and type(value) is np.ndarray:
        for k, item in enumerate(value.ravel("F"), start=1):
            place = name if value.size == 1 else f"{name}({k})"
            for key in value.dtype.names or ():
                yield from _members(f"{place}.{key}", item[key])
            if not value.dtype.names and item is not None:
                yield from _members(f"{name}{{{k}}}", item)


def read(path: Path) -> Contents:
    """Every numeric variable, and those inside structs and cell arrays."""
    arrays: dict[str, Stored] = {}
    for name, shape, kind in io.whosmat(path, appendmat=False):
        if kind in ("struct", "cell"):
            arrays |= dict(_members(name, _load(path, name)))
        elif kind in ("object", "opaque", "unknown"):
            reason = f"holds a MATLAB object, {quote(name)}. Save a plain matrix."
            arrays[name] = Stored.refused((2, 2), reason)
        elif kind not in ("char", "function") and not name.startswith("__") and 0 not in shape:
            load, size = partial(_load, path, name), 4 if kind == "single" else 8
            arrays[name] = Stored.lazy(shape, load, itemsize=size, padded=True)
    return Contents("MATLAB .mat", arrays)
