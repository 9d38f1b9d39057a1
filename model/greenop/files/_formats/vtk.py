"""VTK's legacy format, for the data sets that are regular grids."""

import math
import re
from collections.abc import Sequence
from urllib.parse import unquote

import numpy as np

from greenop_client.toolkit import Axis

from ..._errors import InvalidValue, quote
from ..._support.arrays import Array, Shape
from .._foreign import foreign
from .._options import Options
from .._stored import Contents, Stored
from .streams import numbers, shaped

_TYPES = {
    **{"float": "f4", "double": "f8", "char": "i1", "signed_char": "i1", "short": "i2"},
    **{"int": "i4", "vtkidtype": "i4", "long": "i8", "vtktypeint64": "i8", "vtktypeuint64": "u8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
}
_PARTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
"""The components of arrays that are passed over. Lists of identifiers have one."""
_LINE = re.compile(rb"\s*(\S[^\n]*)\n?")
_KEYWORD = re.compile(rb"^[ \t]*(?!nan|inf)[A-Za-z_]", re.MULTILINE)


class _Cursor:
    """Reads lines of keywords, and the values between them."""

    def __init__(self, raw: bytes, place: int) -> None:
        self.raw, self.place = raw, place
        self.is_binary = self.words()[0].upper() == "BINARY"

    def words(self) -> list[str]:
        line = _LINE.match(self.raw, self.place)
        self.place = line.end() if line else len(self.raw)
        return line[1].decode(errors="replace").split() if line else []

    def colours(self, shape: Sequence[int]) -> Array:
        """Bytes, which text holds as fractions. VTK writes any array of uint8 in this way."""
        values = self.values(shape, "unsigned_char")
        return values if self.is_binary else np.round(255 * values)

    def skip(self, pattern: bytes) -> None:
        if match := re.compile(pattern, re.DOTALL).match(self.raw, self.place):
            self.place = match.end()

    def values(self, shape: Sequence[int], kind: str) -> Array:
        if kind.lower() not in _TYPES:
            raise InvalidValue(f"holds values of the type {quote(kind)}. Save them as float.")
        start = self.place
        if self.is_binary:
            dtype = np.dtype(">" + _TYPES[kind.lower()])
            count = min(math.prod(shape), (len(self.raw) - start) // dtype.itemsize)
            self.place += count * dtype.itemsize
            return shaped(np.frombuffer(self.raw, dtype, count, start), shape)
        keyword = _KEYWORD.search(self.raw, start)
        self.place = keyword.start() if keyword else len(self.raw)
        return shaped(numbers(self.raw[: self.place].decode("latin-1"), start, self.place), shape)


def read(raw: bytes, options: Options) -> Contents:
    """Each scalar array on the points or the cells, with axes (z, y, x)."""
    cursor = _Cursor(raw, raw.index(b"\n", raw.index(b"\n") + 1))
    kind = cursor.words()[-1].upper()
    if kind not in ("STRUCTURED_POINTS", "RECTILINEAR_GRID"):
        raise foreign(f"a VTK {quote(kind)}", "Resample it to an image")
    points: Shape = ()
    shape: Shape = ()
    geometry = {"ORIGIN": np.zeros(3), "SPACING": np.zeros(3)}
    found: dict[str, Array] = {}
    while words := cursor.words():
        match [words[0].upper().replace("ASPECT_RATIO", "SPACING"), *words[1:]]:
            case ["DIMENSIONS", x, y, z]:
                points = int(z), int(y), int(x)
                options.check_size([max(1, n - 1) for n in points])
            case ["ORIGIN" | "SPACING" as key, x, y, z]:
                geometry[key] = np.array([z, y, x], float)
            case ["X_COORDINATES" | "Y_COORDINATES" | "Z_COORDINATES" as key, count, kind]:
                geometry[key[0]] = cursor.values([int(count)], kind).astype(float)
            case ["POINT_DATA" | "CELL_DATA" as place, _]:
                shape = tuple(max(1, n - (place == "CELL_DATA")) for n in points)
            case ["SCALARS", name, kind, *parts]:
                cursor.skip(rb"\s*LOOKUP_TABLE[^\n]*\n")
                found[name] = cursor.values((*shape, int(parts[0]) if parts else 1), kind)
            case ["COLOR_SCALARS", name, count]:
                found[name] = cursor.colours((*shape, int(count)))
            case ["LOOKUP_TABLE", _, count]:
                cursor.colours((int(count), 4))
            case ["TEXTURE_COORDINATES", _, count, kind]:
                cursor.values((*shape, int(count)), kind)
            case [key, _, kind] if key in _PARTS or key.endswith("_IDS"):
                cursor.values((*shape, _PARTS.get(key, 1)), kind)
            case ["METADATA"]:
                cursor.skip(rb".*?\n\r?\n")
            case ["FIELD" | "DIRECTION", *_]:
                pass
            case [_, parts_, count, kind] if parts_.isdigit() and count.isdigit():
                values = cursor.values((int(count), int(parts_)), kind)
                if shape:
                    found[words[0]] = shaped(values, (*shape, int(parts_)))
            case _:
                raise InvalidValue(f"holds {quote(words[0], 30)}, which greenop does not read.")

    def axis(k: int, count: int) -> Axis:
        step = geometry["SPACING"][k]
        edges = geometry.get("ZYX"[k], geometry["ORIGIN"][k] + step * np.arange(points[k]))
        is_cells = count < len(edges)
        places = (edges[1:] + edges[:-1]) / 2 if is_cells else edges
        widths = abs(step) or (np.abs(np.diff(edges)) if is_cells else None)
        return Axis("zyx"[k], places if np.ptp(edges) else None, widths)

    arrays = {}
    for name, values in found.items():
        if values.shape[-1] == 1:
            stored = Stored.of(values[..., 0], notes=["Axes are z, y, x."], padded=True)
            arrays[unquote(name)] = stored.on([axis(k, n) for k, n in enumerate(stored.shape)])
    return Contents("legacy VTK", arrays)
