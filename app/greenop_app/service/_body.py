"""From the bytes of a body to a JSON object, refusing what is too large before building it."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson

from greenop import InvalidValue, LimitExceeded, Limits
from greenop.problems import KEYS
from greenop.toolkit import Array, exact_kernel
from greenop_client.toolkit import loads

from ..json_arrays import MOST_AXES
from ._errors import NotJson, safe_key

_SMALL = 1 << 21
"""Up to this many bytes, parsing a body is quicker than a second whatever it holds."""
_MOST_KEYS = 32
_MOST_DEPTH = 8
_STACKS = ("f", "weights", "start", "times")
_OTHER_ITEMS = 1 << 10
_BYTES_PER_ITEM = 80
_OPENS_OBJECT = re.compile(rb"(?:\xef\xbb\xbf)?\s*\{")
_NOT_AN_OBJECT = 'The body must be a JSON object, such as {"model": ..., "eta": ...}.'


@exact_kernel
def _skip_plain(text: Array, i: int) -> int:
    """Move on by whole blocks that hold no quote or backslash, a vector at a time."""
    while i + 256 <= len(text):
        block, found = text[i : i + 256], False
        for k in range(len(block)):
            found |= (block[k] == 34) | (block[k] == 92)
        if found:
            break
        i += 256
    return i


@exact_kernel
def _outline(text: Array, most: int) -> Array:
    """For each top-level member: its key's start and end, and its commas, brackets and depth."""
    members = np.zeros((_MOST_KEYS + 1, 5), np.int64)
    count, depth, i, n, expect_key = 0, 0, 0, len(text), True
    commas = brackets = deepest = 0
    while i < n:
        byte = text[i]
        if byte == 44:  # ,
            if depth == 1 and count:
                members[count - 1, 2:] = commas, brackets, deepest
                expect_key = True
            else:
                commas += 1
                if commas > most:
                    break
        elif byte == 34:  # "
            start = i = i + 1
            while i < n and text[i] != 34:
                i += 2 if text[i] == 92 else 1
                if i == start + 64:
                    i = _skip_plain(text, i)
            if depth == 1 and expect_key:
                members[count, :2] = start, i
                count, expect_key, commas, brackets, deepest = count + 1, False, 0, 0, 0
                if count > _MOST_KEYS:
                    break
        elif byte | 32 == 123:  # [ or {
            depth, brackets, deepest = depth + 1, brackets + 1, max(deepest, depth)
            if depth > _MOST_DEPTH + 1:
                break
        elif byte | 32 == 125:  # ] or }
            depth -= 1
        i += 1
    if count:
        members[count - 1, 2:] = commas, brackets, deepest
    return members[:count]


def _members(body: bytes, most: int = 1 << 62) -> Iterator[tuple[str, int, int, int]]:
    for start, end, commas, brackets, depth in _outline(
        np.frombuffer(body, np.uint8), most
    ).tolist():
        key = body[start : min(end, start + 80)].decode(errors="replace")
        yield safe_key(key), commas + 1, brackets, depth


def _check_outline(body: bytes, limits: Limits) -> int:
    if not _OPENS_OBJECT.match(body):
        raise NotJson(_NOT_AN_OBJECT)
    cells = max(limits.elliptic_cells, limits.slab_cells, limits.plane_cells)
    in_all = max(3 * cells, 3 * limits.stack_values, _OTHER_ITEMS)
    most = dict.fromkeys(("eta", "storage", "rows", "columns", "sens"), cells)
    most |= dict.fromkeys(_STACKS, limits.stack_values) | {"input": 2 * cells}
    most |= dict.fromkeys([*KEYS, "config"], in_all)
    all_values, all_brackets, seen = 0, 0, set[str]()
    for key, values, brackets, depth in _members(body, in_all):
        if depth > _MOST_DEPTH:
            raise InvalidValue(
                f"{key} is nested too deeply. An array has at most {MOST_AXES} axes.", key
            )
        if key in seen or len(seen) == _MOST_KEYS:
            raise InvalidValue(f"The body repeats keys, or has too many, at {key}.", key)
        limit = max(most.get(key, 0), _OTHER_ITEMS)
        if key not in most and values > limit:
            raise InvalidValue(f"The key {key} is unknown, or does not take a long list.", key)
        if values > limit or brackets > 2 * limit:
            setting = "stack_values" if key in _STACKS else "elliptic_cells"
            raise LimitExceeded(
                f"{key} holds {max(values, brackets):,} values or more; the limit is {limit:,}. "
                f"Ask for less at once, or raise the {setting} limit.",
                key,
            )
        all_values, all_brackets = all_values + values, all_brackets + brackets
        if all_values > in_all + _OTHER_ITEMS or all_brackets > 2 * in_all:
            raise LimitExceeded(
                f"With {key}, the body's lists hold over {in_all:,} values, which is the limit. "
                "Pack its arrays as base64.",
                key,
            )
        seen.add(key)
    return all_values + all_brackets


def parsing_bytes(body: bytes, limits: Limits) -> int:
    """Roughly the memory that `parse` needs. Raises if a key is past its limit."""
    items = len(body) // 2 if len(body) <= _SMALL else _check_outline(body, limits)
    return 3 * len(body) + _BYTES_PER_ITEM * items


def parse(body: bytes, limits: Limits) -> dict[str, Any]:
    """The JSON object in a body. NaN and infinities are let through, to be refused by index."""
    body = body.removeprefix(b"\xef\xbb\xbf")
    try:
        parsed = loads(body)
    except orjson.JSONDecodeError as error:
        parsed = _second_look(body, error, limits)
    if not isinstance(parsed, dict):
        raise NotJson(_NOT_AN_OBJECT)
    return parsed


def _second_look(body: bytes, error: orjson.JSONDecodeError, limits: Limits) -> Any:
    if _OPENS_OBJECT.match(body):
        _check_outline(body, limits)
    if "infinity" in error.msg or error.doc.startswith(("NaN", "Infinity", "-Inf"), error.pos):
        try:
            return json.loads(body)
        except (ValueError, RecursionError):
            pass
    key = next(
        (member[0] for member in reversed(list(_members(error.doc[: error.pos + 1].encode())))),
        None,
    )
    cut = "end of data" in error.msg or not body.strip()
    cause = "is empty or cut off" if cut else f"is not JSON ({error.msg})"
    where = f" at character {error.pos:,}" + (f", in or after the key {key}" if key else "")
    raise NotJson(f"The body {cause}{where}. Send one JSON object in UTF-8.", key)


def warm_up() -> None:
    """Compile the scanner."""
    _outline(np.frombuffer(b"{}", np.uint8), 0)
