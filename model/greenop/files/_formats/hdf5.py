"""HDF5, and the formats built on it: netCDF 4, MATLAB 7.3 and Octave's."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from ..._errors import InvalidValue, LimitExceeded, quote
from .._stored import Contents, Stored
from .netcdf import Variable, describe, text_of, unpacked

_MOST_ITEMS = 20_000
_UNKNOWN = (2, 2)
"""The shape under which to list something that might be the field, but cannot be read."""


def read(path: Path, stack: ExitStack) -> Contents:
    """Every array of numbers, through groups and links."""
    file = stack.enter_context(h5py.File(path))
    if "pandas_type" in next(iter(filter(None, file.values())), file).attrs:
        raise InvalidValue("is a pandas HDFStore, which splits a table up. Save it with to_csv.")
    arrays, variables, kinds = {}, dict[str, Variable](), set()
    seen: dict[Any, str] = {}
    stored: Stored | None
    is_netcdf = "_NCProperties" in file.attrs
    for count, (name, item) in enumerate(_walk(file, "", ())):
        if count > _MOST_ITEMS:
            raise LimitExceeded("holds too many arrays. Save the field in a file of its own.")
        if item is None:
            stored = Stored.refused(_UNKNOWN, f"has a link {quote(name)} that leads nowhere.")
        elif "OCTAVE_NEW_FORMAT" in item.attrs:
            kinds.add("Octave's HDF5")
            stored = _octave(item)
        elif "MATLAB_class" in item.attrs:
            kinds.add("MATLAB 7.3")
            stored = _matlab(item)
        else:
            stored = _plain(item, is_netcdf)
            has_scales = "DIMENSION_LIST" in item.attrs and all(map(len, item.dims))
            variables[name] = item.attrs, [axis[0].name[1:] for axis in item.dims if has_scales]
        if stored is not None:
            stored.minor |= item is not None and seen.setdefault(item.id, name) != name
            arrays[name] = stored
    describe(arrays, variables)
    kind = "netCDF 4" if is_netcdf else min(kinds, default="HDF5")
    return Contents(kind, arrays, file.attrs)


def _walk(group: h5py.Group, prefix: str, above: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    """The datasets and sparse matrices below a group, and None for a broken link."""
    for key in group:
        if key.startswith("#"):  # MATLAB's own
            continue
        item, name = group.get(key), prefix + key
        if not isinstance(item, h5py.Group):
            if not isinstance(item, h5py.Datatype):
                yield name, item
        elif "OCTAVE_NEW_FORMAT" in item.attrs:
            if text_of(item["type"][()]) == "scalar struct":
                yield from _walk(item["value"], name + ".", above)
            else:
                yield name, item
        elif "MATLAB_sparse" in item.attrs:
            yield name, item
        elif item.id not in (*above, group.id):
            joint = "." if "MATLAB_class" in item.attrs else "/"
            yield from _walk(item, name + joint, (*above, group.id))


def _not_real(dataset: h5py.Dataset, stored: Stored) -> Stored | None:
    """The refusal of complex or compound values, which ``stored`` fetches as they are."""
    if dataset.dtype.kind in "fiub":
        return None
    is_complex = dataset.dtype.kind == "c" or dataset.dtype.names == ("real", "imag")

    def fetch(index: Any) -> Any:
        values = stored.fetch(index)
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    fault = f"holds {'complex' if is_complex else 'compound'} values, not real numbers."
    return Stored(stored.shape, fetch, dataset.dtype.itemsize, fault=fault, is_complex=is_complex)


def _plain(dataset: h5py.Dataset, is_netcdf: bool) -> Stored | None:
    attributes: Mapping[str, Any] = dataset.attrs
    is_bare_axis = text_of(attributes.get("NAME", "")).startswith("This is a netCDF dimension but")
    if dataset.shape is None or dataset.dtype.kind in "SUO" or is_bare_axis:
        return None
    if refused := _not_real(dataset, Stored(dataset.shape, dataset.__getitem__)):
        return refused
    is_elsewhere = dataset.is_virtual or dataset.external
    if dataset.size and not (is_elsewhere or dataset.id.get_storage_size()):
        return Stored.refused(dataset.shape, "declares an array, but no value was written to it.")
    is_netcdf = is_netcdf or "_Netcdf4Coordinates" in attributes
    stored = unpacked(dataset, attributes, is_netcdf)
    stored.minor = bool(dataset.is_scale)
    return stored


def _reversed(dataset: h5py.Dataset) -> Stored:
    """MATLAB and Octave are column-major, so HDF5 lists their axes in reverse."""

    def fetch(index: Any) -> Any:
        return np.asarray(dataset[...] if index is ... else dataset[..., index]).T

    stored = Stored(dataset.shape[::-1], fetch, dataset.dtype.itemsize, padded=True)
    return _not_real(dataset, stored) or stored


def _sparse(rows: Any, data: Any, indices: Any, starts: Any) -> Stored:
    shape = (int(rows), starts.size - 1)

    def load() -> Any:
        if data is None:
            return np.zeros(shape)
        parts = (np.ravel(data), *(np.ravel(x).astype(np.int64) for x in (indices, starts)))
        matrix = sparse.csc_array(parts, shape)
        matrix.check_format()
        return matrix.toarray()

    return Stored.lazy(shape, load, padded=True)


def _matlab(item: Any) -> Stored | None:
    kind = text_of(item.attrs["MATLAB_class"])
    if kind == "char" or item.attrs.get("MATLAB_empty"):
        return None
    if "MATLAB_sparse" in item.attrs:
        return _sparse(item.attrs["MATLAB_sparse"], item.get("data"), item.get("ir"), item["jc"])
    if kind == "cell" or "MATLAB_object_decode" in item.attrs:
        return Stored.refused(_UNKNOWN, f"holds a MATLAB {quote(kind)}. Save a plain matrix.")
    return _reversed(item)


def _octave(group: h5py.Group) -> Stored | None:
    kind, value = text_of(group["type"][()]), group["value"]
    if "string" in kind or "OCTAVE_EMPTY_MATRIX" in group.attrs:
        return None
    if "sparse" in kind:
        return _sparse(value["nr"][()], value["data"], value["ridx"], value["cidx"])
    if "range" in kind:
        (base, _, step), count = value[()], int(value.attrs["OCTAVE_RANGE_NELEM"])
        return Stored.lazy((count,), lambda: base + step * np.arange(count))
    if isinstance(value, h5py.Group):
        return Stored.refused(_UNKNOWN, f"holds an Octave {quote(kind)}. Save a plain matrix.")
    return _reversed(value)
