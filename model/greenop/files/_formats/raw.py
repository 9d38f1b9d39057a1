"""Raw volumes: values one after another, with no header to say their shape or type."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InvalidValue
from ..._support.arrays import Array
from .._options import Choice, Options, ambiguous, shape_text
from .._stored import Contents, Stored

_TYPES = {1: ["u1"], 2: ["u2", "i2"], 4: ["f4", "i4"], 8: ["f8", "i8"]}


def is_meant(path: Path, options: Options) -> bool:
    """Whether to take a file as raw even if its bytes happen to look like something else."""
    sizes = [math.prod(options.shape or (0,)) * size for size in _TYPES]
    fits = options.shape is not None and path.stat().st_size in sizes
    return fits and (options.dtype is not None or path.suffix.lower() in (".raw", ".vol", ".bin"))


def _name(dtype: np.dtype[Any]) -> str:
    return dtype.name + "be" * (dtype.str[0] == ">")


def _is_plausible(values: Array) -> bool:
    """Bytes of another type or order give huge whole numbers, or wildly mixed magnitudes."""
    if values.dtype.kind != "f":
        is_signed_for_nothing = values.dtype.str[1:] == "i2" and values.min() >= 0
        is_small = values.min() > -(1 << 14) and values.max() < 1 << 24
        return bool(is_small and not is_signed_for_nothing)
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values[(values != 0) & ~np.isnan(values)])
    return bool(not sizes.size or (sizes.min() > 1e-30 and sizes.max() < 1e30))


def _find_type(data: Array, size: int) -> np.dtype[Any]:
    """The one type of this size under which the bytes make sense."""
    types = list(dict.fromkeys(np.dtype(end + kind) for kind in _TYPES[size] for end in "<>"))
    likely = [dtype for dtype in types if _is_plausible(data.view(dtype))]
    with np.errstate(invalid="ignore"):
        spans = {t: (data.view(t).min(), data.view(t).max()) for t in likely or types}
    # Floats and small labels are commoner than large whole numbers.
    usual = [t for t in likely if t.kind == "f" or 0 <= spans[t][0] <= spans[t][1] < 256]
    if len(usual or likely) == 1 or size == 1 or not data.any():
        return (usual or likely or types)[0]
    choices = [Choice(f"dtype={_name(t)}", f"{a:.6g} to {b:.6g}") for t, (a, b) in spans.items()]
    raise ambiguous(f"has {size} bytes for each cell, but does not say their type", choices)


def read(path: Path, options: Options) -> Contents:
    """The bytes in the shape that the user gave, with the last axis fastest."""
    count, shape = path.stat().st_size, options.shape
    if shape is None:
        raise InvalidValue(
            "is not text, nor any format that greenop knows. If it holds raw values, add "
            f":shape=Z,Y,X after its name; it has {count:,} bytes."
        )
    options.check_size(shape)
    size, rest = divmod(count, math.prod(shape))
    sizes = [np.dtype(options.dtype).itemsize] if options.dtype else list(_TYPES)
    if rest or size not in sizes:
        raise InvalidValue(
            f"has {count:,} bytes, but {shape_text(shape)} raw values take "
            f"{' or '.join(f'{n * math.prod(shape):,}' for n in sizes)}. Check the shape, and "
            "that the file has no header."
        )
    data = np.fromfile(path, np.uint8)
    dtype = np.dtype(options.dtype) if options.dtype else _find_type(data, size)
    stored = Stored.of(data.view(dtype).reshape(shape), notes=["The last axis varies fastest."])
    return Contents(f"raw {_name(dtype)}", {"": stored})
