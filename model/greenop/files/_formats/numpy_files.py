"""NumPy's ``.npy`` and ``.npz``, and SciPy's sparse ``.npz``."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ..._errors import InvalidValue
from .._stored import Contents, Stored


def _stored(file: IO[bytes], size: int, load: Any) -> Stored | None:
    """From the header alone. Text is not an array that anyone means as a field."""
    is_first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        return Stored.refused(
            shape, "holds Python objects, and greenop never sets allow_pickle. Save plain numbers."
        )
    if dtype.kind in "SU":
        return None
    if dtype.kind not in "fiub":
        fault = f"holds {dtype.name} values, not real numbers."
        return Stored.lazy(shape, load, fault=fault, is_complex=dtype.kind == "c")
    extra = size - file.tell() - math.prod(shape) * dtype.itemsize
    if extra > 0:
        return Stored.refused(
            shape, f"has {extra:,} bytes after its array. Save several arrays with numpy.savez."
        )
    if extra < 0:
        return Stored.refused(shape, f"is cut off: {-extra:,} bytes of its array are missing.")
    return Stored.lazy(shape, load, itemsize=dtype.itemsize)


def read(path: Path) -> Contents:
    """One array."""
    with path.open("rb") as file:
        stored = _stored(file, path.stat().st_size, partial(np.load, path, allow_pickle=False))
    if stored is None:
        raise InvalidValue("holds text, not real numbers.")
    return Contents("NumPy .npy", {"": stored})


def read_archive(archive: zipfile.ZipFile) -> Contents:
    """Each member that is an array."""

    def load(member: zipfile.ZipInfo) -> Any:
        with archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    arrays = {}
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            with archive.open(member) as file:
                if stored := _stored(file, member.file_size, partial(load, member)):
                    arrays[member.filename.removesuffix(".npy")] = stored
    if "format.npy" in archive.namelist() and {"shape", "data"} <= arrays.keys():
        raise InvalidValue("is a SciPy sparse matrix. Save its toarray() with numpy.save.")
    return Contents("NumPy .npz", arrays)
