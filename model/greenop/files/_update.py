"""Writing into a file that exists without losing the other variables that it holds."""

import io
import re
import shutil
import sys
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import GreenopError, InvalidValue, printable, quote
from ._guarded import writing_hdf5
from ._open import open_arrays

_MERGED = {".npz": "NumPy .npz", ".mat": "MATLAB .mat", ".h5": "HDF5", ".hdf5": "HDF5"}
_NATIVE_MAT = b"\0\x01IM" if sys.byteorder == "little" else b"\x01\0MI"


def _is_ours(variable: str, name: str) -> bool:
    """Whether `write` makes such a variable. A flux from an earlier answer must not outlive it."""
    return bool(re.fullmatch(rf"{name}|flux_\d", variable))


def _can_merge(path: Path) -> bool:
    import h5py

    suffix = path.suffix.lower()
    with path.open("rb") as file:
        start = file.read(128)
    if suffix == ".npz":
        return zipfile.is_zipfile(path)
    if suffix == ".mat" and not h5py.is_hdf5(path):
        # Objects are kept in a part of the file whose place the header records.
        return start[124:] == _NATIVE_MAT and not start[116:124].strip(b"\0 ")
    if suffix not in _MERGED or not h5py.is_hdf5(path):
        return False
    with h5py.File(path) as old:
        is_octaves = any("OCTAVE_NEW_FORMAT" in item.attrs for item in old.values() if item)
        return not is_octaves and "_NCProperties" not in old.attrs


def check(path: Path, name: str) -> None:
    """Refuse to replace a file whose other variables cannot be kept."""
    if not path.is_file() or _can_merge(path):
        return
    try:
        with open_arrays(path) as contents:
            arrays = contents.arrays
    except GreenopError:
        return  # there is no variable to lose
    ours = rf"|{name}(_\w+)?|flux_\d|info\..*"
    is_grid = contents.format == "netCDF 3" and any(re.fullmatch(ours, key) for key in arrays)
    if others := [
        k for k, a in arrays.items() if not (re.fullmatch(ours, k) or (is_grid and a.minor))
    ]:
        raise InvalidValue(
            f"{printable(str(path))} also holds {', '.join(quote(k, 30) for k in others[:5])}, and "
            f"greenop cannot add to a file that is {contents.format}. Choose another name.",
            "out",
        )


def merge(path: Path, new: io.BytesIO, scratch: Path, name: str) -> bool:
    """Write the old file's other variables and the new ones to ``scratch``, if there are any."""
    import h5py

    if not path.is_file() or not _can_merge(path):
        return False
    if path.suffix.lower() == ".npz":
        _merge_npz(path, new, scratch, name)
    elif h5py.is_hdf5(path):
        _merge_hdf5(path, new, scratch, name)
    else:
        _merge_mat(path, new, scratch, name)
    return True


def _merge_npz(path: Path, new: io.BytesIO, scratch: Path, name: str) -> None:
    with zipfile.ZipFile(scratch, "w") as joined:
        for source in (new, path):
            with zipfile.ZipFile(source) as archive:
                for member in archive.infolist():
                    is_old = _is_ours(member.filename.removesuffix(".npy"), name)
                    if source is new or not (is_old or member.filename in joined.NameToInfo):
                        joined.writestr(member, archive.read(member))


def _merge_mat(path: Path, new: io.BytesIO, scratch: Path, name: str) -> None:
    """A .mat file is a header and then its variables, so the old ones are copied byte for byte."""
    from scipy.io.matlab import varmats_from_mat

    written = {key for key, _ in varmats_from_mat(new)}
    with path.open("rb") as old, scratch.open("wb") as file:
        file.write(new.getbuffer())
        for key, part in varmats_from_mat(old):
            if key not in written and not _is_ours(key, name):
                file.write(part.getbuffer()[128:])


def _merge_hdf5(path: Path, new: io.BytesIO, scratch: Path, name: str) -> None:
    import h5py
    from scipy.io import loadmat

    shutil.copyfile(path, scratch)
    arrays: dict[str, tuple[Any, Any]] = {}
    if path.suffix.lower() == ".mat":  # MATLAB 7.3 lists the axes in reverse
        found = {k: v for k, v in loadmat(new).items() if k != "info" and not k.startswith("__")}
        arrays = {k: (v.T, {"MATLAB_class": np.bytes_("double")}) for k, v in found.items()}
    else:
        with h5py.File(new) as source:
            keys = list[str]()
            source.visit(keys.append)
            found = {k: source[k] for k in keys if isinstance(source[k], h5py.Dataset)}
            arrays = {k: (v[...], dict(v.attrs)) for k, v in found.items()}
    with writing_hdf5(scratch, keep=True) as joined:
        for key in {*filter(lambda key: _is_ours(key, name), joined), *arrays}:
            if isinstance(joined.get(key), h5py.Group) and key in arrays:
                raise InvalidValue(
                    f"{printable(str(path))} has a group {quote(key)}. Choose another name.", "out"
                )
            if isinstance(joined.get(key), h5py.Dataset):
                del joined[key]
        for key, (values, attributes) in arrays.items():
            joined.create_dataset(key, data=values).attrs.update(attributes)
