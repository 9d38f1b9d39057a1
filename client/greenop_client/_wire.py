"""Arrays in JSON. orjson and pybase64 are used if they are installed, for speed only."""

import json
import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._errors import InvalidValue

try:
    from orjson import dumps, loads
    from pybase64 import b64decode, b64encode
except ImportError:
    from base64 import b64decode, b64encode  # type: ignore[assignment]
    from json import loads  # type: ignore[assignment]

    def dumps(value: Any) -> bytes:  # type: ignore[misc]
        return json.dumps(value).encode()


__all__ = ["Array", "decode_array", "dumps", "encode_array", "loads", "packed_shape", "real_array"]

Array: TypeAlias = NDArray[Any]
_DTYPES: dict[str, np.dtype[Any]] = {"float32": np.dtype("<f4"), "float64": np.dtype("<f8")}


def real_array(value: ArrayLike, name: str) -> Array:
    """``value`` as an array, if it holds nothing but real numbers."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InvalidValue(f"{name} is ragged. Give every row the same length.", name) from error
    if array.dtype.kind not in "fiu" or np.ma.is_masked(value):
        raise InvalidValue(f"{name} must hold a real number in every cell.", name)
    return array


def encode_array(value: ArrayLike, name: str = "array") -> dict[str, Any]:
    """The packed form of an array. float32 stays float32, and the rest becomes float64."""
    array = real_array(value, name)
    dtype = "float32" if array.dtype == np.float32 else "float64"
    raw = np.ascontiguousarray(array, dtype=_DTYPES[dtype]).reshape(-1).view(np.uint8)
    return {"dtype": dtype, "shape": list(array.shape), "data": b64encode(raw.data).decode("ascii")}


def packed_shape(value: dict[str, Any], name: str) -> tuple[int, ...]:
    """The shape that a packed array claims, checked without decoding its data."""
    if value.keys() != {"dtype", "shape", "data"}:
        odd = ascii(sorted(value.keys() ^ {"dtype", "shape", "data"})[0])[:40]
        raise InvalidValue(
            f"A packed {name} has just the keys dtype, shape and data; see {odd}.", name
        )
    if not isinstance(value["dtype"], str) or value["dtype"] not in _DTYPES:
        raise InvalidValue(f"{name}.dtype must be float32 or float64.", name)
    shape = value["shape"]
    valid = isinstance(shape, list) and len(shape) <= 8
    if not valid or not all(type(n) is int and 0 <= n < 2**48 for n in shape):
        raise InvalidValue(f"{name}.shape must be a short list of whole numbers.", name)
    if 0 in shape:
        raise InvalidValue(f"{name} is empty. Give one value for each cell.", name)
    return tuple(shape)


def decode_array(value: Any, name: str = "array") -> Array:
    """An array from its packed form or from nested lists."""
    if not isinstance(value, dict):
        return real_array(value, name)
    shape, data = packed_shape(value, name), value["data"]
    dtype = _DTYPES[value["dtype"]]
    size = math.prod(shape) * dtype.itemsize
    if not isinstance(data, str):
        raise InvalidValue(f"{name}.data must be a base64 string.", name)
    held = len(data) * 3 // 4 - data[-2:].count("=")
    if held != size:
        raise InvalidValue(
            f"{name}.shape {list(shape)} needs {size:,} bytes of {value['dtype']}, but "
            f"{name}.data holds {max(held, 0):,}. Check the dtype, and send base64 in one line.",
            name,
        )
    try:
        return np.frombuffer(bytearray(b64decode(data, validate=True)), dtype).reshape(shape)
    except ValueError as error:
        raise InvalidValue(f"{name}.data is not standard, padded base64.", name) from error
