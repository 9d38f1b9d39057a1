"""NumPy's ``.npy`` and ``.npz``, and SciPy's sparse ``.npz``."""

import math
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from numpy.lib import format as npy

from ..._errors import InvalidValue
from ..._support.arrays import Array
from .._stored import Contents, Stored


def _stored(opened: Callable[[], Any], size: int) -> Stored | None:
    """From the header alone. Text is not an array that anyone means as a field."""

    def load() -> Array:
        with opened() as file:
            return npy.read_array(file, allow_pickle=False)

    with opened() as file:
        is_first = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, _, dtype = header(file)
        extra = size - file.tell() - math.prod(shape) * dtype.itemsize
    stored = Stored.lazy(shape, load, itemsize=dtype.itemsize)
    if dtype.hasobject:
        stored.fault = "holds Python objects, and greenop never sets allow_pickle. Save numbers."
    elif extra > 0:
        stored.fault = f"has {extra:,} bytes after its array. Save several arrays with numpy.savez."
    elif extra < 0:
        stored.fault = f"is cut off: {-extra:,} bytes of its array are missing."
    elif dtype.kind not in "fiub":
        stored.fault = f"holds {dtype.name} values, not real numbers."
        stored.is_complex = dtype.kind == "c"
    return None if dtype.kind in "SU" else stored


def read(path: Path) -> Contents:
    """One array."""
    if (stored := _stored(partial(path.open, "rb"), path.stat().st_size)) is None:
        raise InvalidValue("holds text, not real numbers.")
    return Contents("NumPy .npy", {"": stored})


def read_archive(archive: zipfile.ZipFile) -> Contents:
    """Each member that is an array."""
    arrays = {}
    for member in (member for member in archive.infolist() if member.filename.endswith(".npy")):
        if stored := _stored(partial(archive.open, member), member.file_size):
            arrays[member.filename.removesuffix(".npy")] = stored
    if "format.npy" in archive.namelist() and {"shape", "data"} <= arrays.keys():
        raise InvalidValue("is a SciPy sparse matrix. Save its toarray() with numpy.save.")
    return Contents("NumPy .npz", arrays)
