"""Arrays in JSON. orjson and pybase64 are used if they are installed, for speed only."""

import json
import math
import re
import secrets
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._errors import InvalidValue

try:
    from orjson import loads as _parse
    from pybase64 import b64decode_as_bytearray, b64encode
except ImportError:
    from base64 import b64decode, b64encode  # type: ignore[assignment]
    from json import loads as _parse  # type: ignore[assignment]

    def b64decode_as_bytearray(s: Any, *, validate: bool) -> bytearray:  # type: ignore[misc]
        return bytearray(b64decode(s, validate=validate))


Array: TypeAlias = NDArray[Any]
_DTYPES: dict[str, np.dtype[Any]] = {"float32": np.dtype("<f4"), "float64": np.dtype("<f8")}
_DATA = re.compile(rb'"data": ?"')
_LONG_BODY = 1 << 15
_MOST_LIFTED = 4


def real_array(value: ArrayLike, name: str) -> Array:
    """``value`` as an array, if it holds nothing but real numbers."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InvalidValue(f"{name} is ragged. Give every row the same length.", name) from error
    if array.dtype.kind not in "fiu" or np.ma.is_masked(value):
        raise InvalidValue(f"{name} must hold a real number in every cell.", name)
    return array


def _pack(value: ArrayLike, name: str) -> tuple[dict[str, Any], bytes]:
    array = real_array(value, name)
    dtype = "float32" if array.dtype == np.float32 else "float64"
    raw = np.ascontiguousarray(array, dtype=_DTYPES[dtype]).reshape(-1).view(np.uint8)
    return {"dtype": dtype, "shape": list(array.shape)}, b64encode(raw.data)


def encode_array(value: ArrayLike, name: str = "array") -> dict[str, Any]:
    """The packed form of an array. float32 stays float32, and the rest becomes float64."""
    head, data = _pack(value, name)
    return head | {"data": data.decode("ascii")}


def dumps(keys: dict[str, Any], arrays: Mapping[str, ArrayLike]) -> bytes:
    """One JSON object of at least one key, then packed arrays, whose data is copied only once."""
    parts = [json.dumps(keys)[:-1].encode()]
    for name, value in arrays.items():
        head, data = _pack(value, name)
        parts += [f', "{name}": {json.dumps(head)[:-1]}, "data": "'.encode(), data, b'"}']
    return b"".join([*parts, b"}"])


def loads(body: bytes) -> Any:
    """Parsed JSON. A top-level packed array may come with its data decoded, for `decode_array`."""
    try:
        parsed = _lifted(body) if len(body) > _LONG_BODY else None
    except ValueError:
        parsed = None
    return _parse(body) if parsed is None else parsed


def _lifted(body: bytes) -> dict[str, Any] | None:
    """Decode the base64 where it lies and parse the rest, which is several times quicker.

    Gives None unless each string that was cut out proves to be the data of a top-level member.
    """
    view, parts, done = memoryview(body), [], 0
    decoded: dict[str, bytearray] = {}
    while match := _DATA.search(body, done):
        if len(decoded) == _MOST_LIFTED:
            return None
        end, mark = body.index(b'"', match.end()), secrets.token_hex(16)
        decoded[mark] = b64decode_as_bytearray(view[match.end() : end], validate=True)
        parts += [body[done : match.end()], mark.encode()]
        done = end
    parsed = _parse(b"".join([*parts, view[done:]])) if decoded else None
    if not isinstance(parsed, dict):
        return None
    for member in parsed.values():
        if isinstance(member, dict) and isinstance(text := member.get("data"), str):
            member["data"] = decoded.pop(text, text)
    return None if decoded else parsed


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
    if not isinstance(data, str | bytearray):
        raise InvalidValue(f"{name}.data must be a base64 string.", name)
    held = len(data) * 3 // 4 - data[-2:].count("=") if isinstance(data, str) else len(data)
    if held != size:
        raise InvalidValue(
            f"{name}.shape {list(shape)} needs {size:,} bytes of {value['dtype']}, but "
            f"{name}.data holds {max(held, 0):,}. Check the dtype, and send base64 in one line.",
            name,
        )
    try:
        raw = b64decode_as_bytearray(data, validate=True) if isinstance(data, str) else data
        return np.frombuffer(raw, dtype).reshape(shape)
    except ValueError as error:
        raise InvalidValue(f"{name}.data is not standard, padded base64.", name) from error
