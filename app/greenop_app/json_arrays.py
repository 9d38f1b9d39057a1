"""Arrays in JSON, as nested lists or packed."""

import itertools
import json
import math
import secrets
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import orjson
import pybase64

from greenop import GreenopError, InvalidValue
from greenop.toolkit import Array, Shape, quote
from greenop_client import decode_array
from greenop_client.toolkit import ARRAY_KEYS, DTYPES, packed_shape

_WORDS = {type(None): "null", bool: "true or false", str: "text", dict: "an object", list: "a list"}
MOST_AXES = 4
"""Those of a stack of 3D fields."""
_LONG_BYTES = 1 << 20


def _is_complex_lists(value: Any) -> bool:
    is_pair = isinstance(value, dict) and value.keys() == {"real", "imag"}
    return is_pair and not any(isinstance(half, dict) for half in value.values())


def claimed_shape(value: Any, name: str) -> Shape:
    """The shape that an array claims, found without building it."""
    if _is_complex_lists(value):
        return claimed_shape(value["real"], f"{name}.real")
    if isinstance(value, dict):
        return packed_shape(value, name)
    shape: list[int] = []
    while isinstance(value, list):
        if not value:
            raise InvalidValue(
                f"{name}{'[0]' * len(shape)} is empty. Give a value for each cell.", name
            )
        if len(shape) == MOST_AXES:
            raise InvalidValue(
                f"{name} is nested too deeply. An array has at most {MOST_AXES} axes.", name
            )
        shape.append(len(value))
        value = value[0]
    return tuple(shape)


def decode(value: Any, name: str) -> Array:
    """The array, or an error that gives the first index at which it is ragged or not a number.

    An array that holds nothing but true and false is boolean.
    """
    if _is_complex_lists(value):
        value = {key: decode(half, f"{name}.{key}") for key, half in value.items()}
    if isinstance(value, dict):
        return decode_array(value, name)
    shape, items = claimed_shape(value, name), [value]

    def place(flat: int, axes: int) -> str:
        return name + "".join(
            f"[{i}]" for i in (np.unravel_index(flat, shape[:axes]) if axes else ())
        )

    for axis, length in enumerate(shape):
        if set(map(type, items)) != {list} or set(map(len, items)) != {length}:
            bad = next(
                k for k, row in enumerate(items) if type(row) is not list or len(row) != length
            )
            row = items[bad]
            found = f"has {len(row)} values" if type(row) is list else f"is {_word(row)}"
            raise InvalidValue(
                f"{name} is ragged: {place(bad, axis)} {found}, but {place(0, axis)} is a list of "
                f"{length}. Give every row the same length.",
                name,
            )
        items = list(itertools.chain.from_iterable(items))
    kinds = set(map(type, items))
    if shape and kinds == {bool}:
        return np.array(items).reshape(shape)
    if shape and type(items[0]) is bool:
        bad = next(k for k, item in enumerate(items) if type(item) is not bool)
        raise InvalidValue(
            f"{place(0, len(shape))} is true or false, but {place(bad, len(shape))} is "
            f"{_word(items[bad])}. Give numbers only, or true and false only.",
            name,
        )
    if not kinds <= {int, float}:
        bad = next(k for k, item in enumerate(items) if type(item) not in (int, float))
        raise InvalidValue(
            f"{place(bad, len(shape))} is {_word(items[bad])}. Every value must be a number.", name
        )
    try:
        return np.array(items, dtype=np.float64).reshape(shape)
    except OverflowError:  # whole numbers past float64, which are then refused as infinite
        return np.array([x if abs(x) < 1e308 else math.inf for x in items], float).reshape(shape)


def _word(value: Any) -> str:
    return _WORDS.get(type(value), "a number")


def map_parts(visit: Callable[[Any, str], Any], value: Any, name: str) -> Any:
    """``visit(array, its name)`` of a field that may be absent, or an object of named parts."""
    try:
        if not isinstance(value, dict) or value.keys() & ARRAY_KEYS:
            return None if value is None else visit(value, name)
        return {key: visit(part, f"{name}[{quote(key)}]") for key, part in value.items()}
    except GreenopError as error:
        raise type(error)(error.message, name) from None


def map_arrays(visit: Callable[[Any, str], Any], value: Any, name: str, schema: Any) -> Any:
    """A key's value, with ``visit(array, its name)`` in place of each array inside it.

    The key's JSON schema tells a list with one entry for each axis from an array. The model
    refuses what does not fit the schema, so a member that it does not know keeps only its name.
    """
    forms = schema.get("anyOf", [schema])
    if isinstance(value, list):
        entry = next((form["items"] for form in forms if form.get("items")), None)
        if entry is not None and len(value) < MOST_AXES:
            return [map_arrays(visit, x, f"{name}[{i}]", entry) for i, x in enumerate(value)]
        return value if set(map(type, value)) == {str} and entry else visit(value, name)
    if not isinstance(value, dict):
        return value
    if "dtype" in value:
        return visit(value, name)
    parts = {key: None if isinstance(x, list | dict) else x for key, x in value.items()}
    for form in forms:
        for key, part in itertools.islice(value.items(), 32):
            if key in form.get("properties", ()):
                parts[key] = map_arrays(visit, part, f"{name}.{key}", form["properties"][key])
            elif others := form.get("additionalProperties"):
                label = json.dumps(quote(key)[1:-1])
                parts[key] = map_arrays(visit, part, f"{name}[{label}]", others)
    return parts


class Base64:
    """The base64 of some bytes, made a part at a time as it is sent."""

    def __init__(self, raw: Array) -> None:
        self._raw = raw

    def __len__(self) -> int:
        return 4 * math.ceil(len(self._raw) / 3)

    def __iter__(self) -> Iterator[bytes]:
        step = _LONG_BYTES // 4 * 3
        for start in range(0, len(self._raw), step):
            yield pybase64.b64encode(self._raw[start : start + step].data)


def _whole(piece: bytes | Base64) -> bytes:
    return piece if isinstance(piece, bytes) else b"".join(piece)


def json_pieces(content: Any, encoding: str = "list") -> list[bytes | Base64]:
    """JSON in which every array has the given encoding. A long array is a piece of its own.

    Joining them would hold each three more times, which for a large 3D field is half a gigabyte.
    """
    long: list[bytes | Base64] = []
    mark = b""

    def convert(value: Any) -> Any:
        nonlocal mark
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError
        if encoding == "list" and np.iscomplexobj(value):
            return {"real": value.real, "imag": value.imag}
        if not value.ndim:
            return value.item()
        array = np.ascontiguousarray(value, DTYPES.get(value.dtype.name, DTYPES["float64"]))
        piece: bytes | Base64
        if encoding == "list":
            piece = orjson.dumps(array, option=orjson.OPT_SERIALIZE_NUMPY)
        else:
            piece = Base64(array.reshape(-1).view(np.uint8))
        if len(piece) > _LONG_BYTES:
            long.append(piece)
            text = mark = mark or secrets.token_hex(16).encode()
        else:
            text = _whole(piece)
        if encoding == "list":
            return orjson.Fragment(text)
        data = orjson.Fragment(b'"%b"' % text)
        return {"dtype": array.dtype.name, "shape": array.shape, "data": data}

    outline = orjson.dumps(content, default=convert)
    if not long:
        return [outline]
    first, *between = outline.split(mark)
    return [first, *itertools.chain.from_iterable(zip(long, between, strict=True))]


def to_json(content: Any, encoding: str = "list") -> bytes:
    """`json_pieces`, joined."""
    return b"".join(map(_whole, json_pieces(content, encoding)))
