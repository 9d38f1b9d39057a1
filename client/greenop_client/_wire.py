"""Arrays in JSON. orjson and pybase64 are used if they are installed, for speed only."""

from __future__ import annotations  # help() then shows ArrayLike by its name

import json
import math
import re
import secrets
from collections.abc import Mapping, Sequence, Set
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
Fields: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None
"""An array; or, for a model of your own data, its parts by name, or None if it takes none."""
_FLOATS = ("float64", "float32", "complex128", "complex64")
DTYPES: dict[str, np.dtype[Any]] = {
    name: np.dtype(name).newbyteorder("<")
    for name in (*_FLOATS, "int32", "uint16", "uint8", "bool")
}
"""What a packed array may hold."""
ARRAY_KEYS = frozenset({"dtype", "shape", "data", "real", "imag"})
"""An object with none of these keys is not an array, but holds named parts."""
_DATA = re.compile(rb'"data": ?"')
_LONG_BODY = 1 << 15
_MOST_LIFTED, _MOST_DEPTH = 32, 3
_MOST_LISTED = 16
"""A shorter array inside a key, such as an extent, is sent as a list."""


def first_masked(value: Any, depth: int = 8) -> tuple[int, ...] | None:
    """The index of the first masked entry of an array, or of nested lists of arrays.

    `numpy.asarray` would silently take such an entry as data.
    """
    if np.ma.is_masked(value):
        return tuple(np.argwhere(np.ma.getmaskarray(value))[0].tolist())
    may_hold_masks = (list, tuple, np.ma.MaskedArray)
    if depth and isinstance(value, list | tuple):
        # Asking for the types first keeps a long row of numbers quick.
        is_nested = any(issubclass(kind, may_hold_masks) for kind in set(map(type, value)))
        for index, part in enumerate(value if is_nested else ()):
            if (inner := first_masked(part, depth - 1)) is not None:
                return index, *inner
    return None


def real_array(value: ArrayLike, name: str) -> Array:
    """``value`` as an array, if it holds nothing but real numbers."""
    if np.iscomplexobj(array := _numbers(value, name)):
        raise InvalidValue(f"{name} must hold a real number in every cell.", name)
    return array


def _numbers(value: ArrayLike, name: str) -> Array:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InvalidValue(f"{name} is ragged. Give every row the same length.", name) from error
    if array.dtype.kind not in "cfiub" or first_masked(value) is not None:
        raise InvalidValue(f"{name} must hold a number in every cell, and none masked.", name)
    return array


def _pack(array: Array, compact: bool) -> tuple[dict[str, Any], bytes]:
    kept = DTYPES if compact else (*_FLOATS, "bool")
    widest = "complex128" if np.iscomplexobj(array) else "float64"
    dtype = array.dtype.name if array.dtype.name in kept else widest
    raw = np.ascontiguousarray(array, dtype=DTYPES[dtype]).reshape(-1).view(np.uint8)
    if dtype == "bool":  # Pillow's masks hold 255 for true
        raw = np.minimum(raw, 1)
    return {"dtype": dtype, "shape": list(array.shape)}, b64encode(raw.data)


def encode_array(value: ArrayLike, name: str = "array", *, compact: bool = False) -> dict[str, Any]:
    """The packed form of an array. Integers become float64.

    With ``compact``, uint8, uint16 and int32 are kept, which makes an image much smaller.
    """
    head, data = _pack(_numbers(value, name), compact)
    return head | {"data": data.decode("ascii")}


def dumps(arrays: Mapping[str, Fields], keys: Mapping[str, Any]) -> bytes:
    """One JSON object. ``arrays`` are packed, as is each long NumPy array inside ``keys``.

    Their data is copied only once. NaN is written as such, so that the server names its index.
    """
    mark, data = secrets.token_hex(16), list[bytes]()

    def packed(array: Array) -> dict[str, Any]:
        head, text = _pack(array, compact=True)
        data.append(text)
        return head | {"data": mark}

    def plain(value: Any, key: str) -> Any:
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, Mapping):
            return {str(name): plain(part, key) for name, part in value.items()}
        if isinstance(value, Sequence | Set):
            return [plain(part, key) for part in value]
        if isinstance(value, np.ndarray) and value.dtype.kind in "UO":
            return plain(value.tolist(), key)
        array = real_array(value, key)
        if array.size > _MOST_LISTED:
            return packed(array)
        return (array.astype(float) if array.dtype.kind == "f" else array).tolist()

    def field(value: Any, name: str) -> Any:
        if not isinstance(value, Mapping):
            return packed(_numbers(value, name))
        return {str(key): packed(_numbers(part, name)) for key, part in value.items()}

    content = {key: plain(value, key) for key, value in keys.items() if value is not None}
    content |= {name: field(value, name) for name, value in arrays.items() if value is not None}
    between = json.dumps(content).encode().split(mark.encode())
    return b"".join(part for pair in zip(between, [*data, b""], strict=True) for part in pair)


def loads(body: bytes) -> Any:
    """Parsed JSON. A packed array may come with its data decoded, for `decode_array`."""
    try:
        parsed = _lifted(body) if len(body) > _LONG_BODY else None
    except ValueError:
        parsed = None
    return _parse(body) if parsed is None else parsed


def _lifted(body: bytes) -> dict[str, Any] | None:
    """Decode the base64 where it lies and parse the rest, which is several times quicker.

    Gives None unless each string that was cut out proves to be the data of an object.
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
    _put_back(parsed, decoded, _MOST_DEPTH)
    return None if decoded else parsed


def _put_back(value: Any, decoded: dict[str, bytearray], depth: int) -> None:
    """Swap each mark for its data. A long list holds numbers, and is passed over."""
    if isinstance(value, dict):
        if isinstance(text := value.get("data"), str):
            value["data"] = decoded.pop(text, text)
        value = list(value.values())
    if depth and isinstance(value, list) and len(value) <= _MOST_LIFTED:
        for part in value:
            if decoded and isinstance(part, dict | list):
                _put_back(part, decoded, depth - 1)


def packed_shape(value: dict[str, Any], name: str) -> tuple[int, ...]:
    """The shape that a packed array claims, checked without decoding its data."""
    if value.keys() != {"dtype", "shape", "data"}:
        odd = ascii(sorted(value.keys() ^ {"dtype", "shape", "data"})[0])[:40]
        raise InvalidValue(
            f"A packed {name} has just the keys dtype, shape and data; see {odd}.", name
        )
    if not isinstance(value["dtype"], str) or value["dtype"] not in DTYPES:
        raise InvalidValue(
            f"{name}.dtype must be float32 or float64, or one of {', '.join(list(DTYPES)[2:])}.",
            name,
        )
    shape = value["shape"]
    valid = isinstance(shape, list) and len(shape) <= 8
    if not valid or not all(type(n) is int and 0 <= n < 2**48 for n in shape):
        raise InvalidValue(f"{name}.shape must be a short list of whole numbers.", name)
    if 0 in shape:
        raise InvalidValue(f"{name} is empty. Give one value for each cell.", name)
    return tuple(shape)


def decode_array(value: Any, name: str = "array") -> Array:
    """An array from its packed form, from nested lists, or from its ``real`` and ``imag``."""
    if not isinstance(value, dict):
        return _numbers(value, name)
    if value.keys() == {"real", "imag"}:
        real, imag = real_array(value["real"], name), real_array(value["imag"], name)
        if real.shape != imag.shape:
            raise InvalidValue(
                f"{name}.real has shape {real.shape}, but {name}.imag has {imag.shape}.", name
            )
        return np.stack([real, imag], -1, dtype=np.float64).view(np.complex128)[..., 0]
    shape, data = packed_shape(value, name), value["data"]
    dtype = DTYPES[value["dtype"]]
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
        array = np.frombuffer(raw, dtype).reshape(shape)
    except ValueError as error:
        raise InvalidValue(f"{name}.data is not standard, padded base64.", name) from error
    if dtype.kind == "b" and (octets := array.view(np.uint8)).max() > 1:
        first = np.unravel_index(np.argmax(octets > 1), shape)
        raise InvalidValue(
            f"{name}{''.join(f'[{i}]' for i in first)} is the byte {octets[first]}, but a bool is "
            "0 or 1. Send it as uint8.",
            name,
        )
    return array
