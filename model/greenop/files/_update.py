"""Writing into a file that exists without losing the other variables that it holds."""

import io
import re
import shutil
import sys
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import GreenopError, InvalidValue, printable, quote
from .._support.arrays import Array
from .._support.hdf5 import writing_hdf5
from ._open import is_hdf5, open_arrays

_NATIVE_MAT = b"\0\x01IM" if sys.byteorder == "little" else b"\x01\0MI"


def _is_ours(variable: str, name: str) -> bool:
    """Whether `write` makes such a variable. A flux from an earlier answer must not outlive it."""
    return bool(re.fullmatch(rf"{name}|flux_\d", variable))


def can_merge(path: Path) -> bool:
    """Whether there is a file here that new variables can be added to."""
    import h5py

    suffix = path.suffix.lower()
    if suffix not in (".npz", ".mat", ".h5", ".hdf5") or not path.is_file():
        return False
    if suffix == ".npz":
        return zipfile.is_zipfile(path)
    if not is_hdf5(path):
        with path.open("rb") as file:
            start = file.read(128)
        # Objects are kept in a part of the file whose place the header records.
        return suffix == ".mat" and start[124:] == _NATIVE_MAT and not start[116:124].strip(b"\0 ")
    with h5py.File(path) as old:
        is_octaves = any("OCTAVE_NEW_FORMAT" in item.attrs for item in old.values() if item)
        return not is_octaves and "_NCProperties" not in old.attrs


def check(path: Path, name: str) -> None:
    """Refuse to replace a file whose other variables cannot be kept."""
    if not path.is_file() or can_merge(path):
        return
    try:
        with open_arrays(path) as contents:
            arrays = contents.arrays
    except GreenopError:
        return  # there is no variable to lose
    ours = rf"|{name}(_\w+)?|flux_\d|info\..*"
    others = [key for key in arrays if not re.fullmatch(ours, key)]
    if contents.format == "netCDF 3" and len(others) < len(arrays):  # an answer, and its grid
        others = [key for key in others if not arrays[key].minor]
    if others:
        raise InvalidValue(
            f"{printable(str(path))} also holds {', '.join(quote(k, 30) for k in others[:5])}, and "
            f"greenop cannot add to a file that is {contents.format}. Choose another name.",
            "out",
        )


def add_others(path: Path, new: io.BytesIO, name: str) -> None:
    """Add the other variables of an ``.npz`` or ``.mat`` file to a new one, byte for byte."""
    from scipy.io.matlab import varmats_from_mat

    if path.suffix.lower() == ".npz":
        with zipfile.ZipFile(path) as archive, zipfile.ZipFile(new, "a") as joined:
            for member in set(archive.namelist()) - set(joined.namelist()):
                if not _is_ours(member.removesuffix(".npy"), name):
                    joined.writestr(archive.getinfo(member), archive.read(member))
        return
    written = {key for key, _ in varmats_from_mat(new)}
    new.seek(0, io.SEEK_END)
    with path.open("rb") as old:
        for key, part in varmats_from_mat(old):
            if key not in written and not _is_ours(key, name):
                new.write(part.getbuffer()[128:])


def write_hdf5(
    path: Path, scratch: Path, arrays: Mapping[str, Array], facts: Mapping[str, Any], name: str
) -> None:
    """Write the arrays, and any others that ``path`` holds. MATLAB 7.3 reverses the axes."""
    if keep := can_merge(path):
        shutil.copyfile(path, scratch)
    is_matlab = path.suffix.lower() == ".mat"
    with writing_hdf5(scratch, keep) as file:
        for key in {*(key for key in file if _is_ours(key, name)), *arrays}:
            if hasattr(file.get(key), "shape"):
                del file[key]
            elif key in arrays and key in file:
                label = printable(str(path))
                raise InvalidValue(f"{label} has a group {quote(key)}. Choose another name.", "out")
        for key, values in arrays.items():
            file[key] = (values[:, None] if values.ndim == 1 else values).T if is_matlab else values
            file[key].attrs.update({"MATLAB_class": np.bytes_("double")} if is_matlab else {})
        file[next(iter(arrays))].attrs.update({} if is_matlab else facts)
