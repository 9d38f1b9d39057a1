"""netCDF's conventions for packing, missing cells and coordinates; and its classic files."""

import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from greenop_client.toolkit import Axis

from ..._errors import quote
from ..._support.arrays import Array
from .._stored import Contents, Stored, masked

Variable = tuple[Mapping[str, Any], Sequence[str]]
"""Its attributes, and the names of its dimensions."""
_STORAGE = "_|valid_|actual_range|missing_value|scale_factor$|add_offset"
_DEFAULT_FILLS = {
    **{"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63, "f4": 15 * 2.0**119},
    **{"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2, "f8": 15 * 2.0**119},
}


def text_of(value: Any) -> str:
    """An attribute as text."""
    parts = np.ravel(value).tolist()
    return " ".join(x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in parts)


def _numbers(attributes: Mapping[str, Any], *names: str) -> list[Any]:
    found = [np.ravel(attributes[name]) for name in names if name in attributes]
    return [float(x) if values.dtype.kind in "SUO" else x for values in found for x in values]


def unpacked(data: Any, attributes: Mapping[str, Any], is_netcdf: bool) -> Stored:
    """A variable, with its fill values masked and its scale and offset applied.

    ``data`` is a dataset or a mapped array, which is read only when it is indexed.
    """
    dtype = data.dtype.newbyteorder("=")
    fills = _numbers(attributes, "_FillValue", "missing_value")
    if is_netcdf and "_FillValue" not in attributes and dtype.str[1:] in _DEFAULT_FILLS:
        fills.append(_DEFAULT_FILLS[dtype.str[1:]])
    lows = _numbers(attributes, "valid_min") or _numbers(attributes, "valid_range")[:1]
    highs = _numbers(attributes, "valid_max") or _numbers(attributes, "valid_range")[1:2]
    scale, *_ = _numbers(attributes, "scale_factor") or [1]
    offset, *_ = _numbers(attributes, "add_offset") or [0]
    is_packed = (scale, offset) != (1, 0)
    signed = {"true": "u", "false": "i"}.get(text_of(attributes.get("_Unsigned")).lower())
    meant = np.dtype(f"{signed}{dtype.itemsize}") if signed and dtype.kind in "iu" else dtype

    def load(index: Any) -> Array:
        held = np.array(data[index], dtype, copy=isinstance(data, np.ndarray) or None)
        gaps = np.zeros(held.shape, bool)
        for fill in fills:
            gaps |= held == (dtype.type(fill) if dtype.kind == "f" else fill)
        values = held.astype(meant, copy=False)
        scaled = values * np.float64(scale) + np.float64(offset) if is_packed else values
        for limits, beyond in ((lows, np.less), (highs, np.greater)):
            for limit in map(np.asarray, limits):
                # A limit of the packed type is for the packed values.
                is_raw = limit.dtype.kind == dtype.kind
                gaps |= beyond(values, limit.astype(meant)) if is_raw else beyond(scaled, limit)
        return masked(scaled, gaps)

    notes = [f"Values are unpacked as {scale:g} x stored + {offset:g}."] * bool(is_packed)
    if "units" in attributes:
        notes.append(f"Its unit is {quote(text_of(attributes['units']))}.")
    gap = "the file's fill value" + " or outside its valid range" * bool(lows or highs)
    return Stored(data.shape, load, 8 if is_packed else dtype.itemsize, notes, gap=gap)


def describe(arrays: Mapping[str, Stored], variables: Mapping[str, Variable]) -> None:
    """Give each array its coordinates and projection, and mark the arrays that only hold those."""

    def values(name: str, *shape: int) -> Array | None:
        fits = name in arrays and arrays[name].shape == shape and not arrays[name].fault
        return np.ma.getdata(arrays[name][...]) if fits and shape[0] <= 1 << 24 else None

    def facts(name: str) -> dict[str, Any]:
        """Attributes, less those that only say how a variable is stored."""
        said = variables.get(name, ({}, []))[0]
        keys = [key for key in said if key.islower() and not re.match(_STORAGE, key)]
        numeric = {key: said[key] for key in keys if np.ravel(said[key]).dtype.kind in "fiu"}
        return {key: text_of(said[key]) for key in keys} | numeric

    for name, (attributes, dimensions) in variables.items():
        keys, folder = ("coordinates", "bounds", "grid_mapping"), name[: name.rfind("/") + 1]
        named = {key: text_of(attributes.get(key, "")).replace(":", " ").split() for key in keys}
        for helper in {folder + word for words in named.values() for word in words} & arrays.keys():
            arrays[helper].minor = True
        if name not in arrays or not dimensions or name in dimensions:
            continue
        stored, axes = arrays[name], []
        for dimension, n in zip(dimensions, stored.shape, strict=True):
            said = facts(dimension)
            ends = values(folder + said.pop("bounds", ""), n, 2)
            widths = None if ends is None else np.ptp(ends, axis=1)
            label = dimension.rpartition("/")[2]
            axes.append(Axis(label, values(dimension, n), widths, attributes=said))
        stored.notes.append(f"Its axes are {', '.join(quote(axis.name, 30) for axis in axes)}.")
        stored.on(axes, projection=facts(folder + "".join(named["grid_mapping"][:1])))


def read_classic(path: Path, stack: ExitStack) -> Contents:
    """netCDF 3, mapped into memory."""
    from scipy.io import netcdf_file

    def close() -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the views below, which are only ever copied
            file.close()

    file = netcdf_file(path, mmap=True)
    stack.callback(close)
    arrays, variables = {}, dict[str, Variable]()
    for key, variable in file.variables.items():
        name, data, attributes = _name(key), variable.data, variable._attributes
        variables[name] = attributes, list(map(_name, variable.dimensions))
        if data.dtype.kind in "fiu":
            arrays[name] = unpacked(data, attributes, True)
            arrays[name].minor = key in file.dimensions
    describe(arrays, variables)
    return Contents("netCDF 3", arrays)


def _name(latin: str) -> str:
    """SciPy decodes names as Latin-1, but netCDF writes UTF-8."""
    return latin.encode("latin-1").decode(errors="replace")
