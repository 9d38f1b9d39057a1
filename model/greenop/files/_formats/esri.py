"""ESRI's ASCII grid, and GRASS's, which differs only in its header."""

import re

import numpy as np

from ..._errors import InvalidValue
from ..._support.arrays import Array
from .._options import Options
from .._stored import Contents, Stored, masked, ruler
from .streams import number, numbers, shaped

_LINE = re.compile(
    r"\s*(n?cols|n?rows|[xy]ll(?:corner|center)|cellsize|dx|dy|nodata_value"
    r"|north|south|east|west|null|type|multiplier)[: \t]+(\S+)[ \t]*\n",
    re.IGNORECASE,
)


def read(text: str, options: Options) -> Contents | None:
    """The grid, with north in its first row. None if the text is something else."""
    header, start = {}, 0
    while line := _LINE.match(text, start):
        key, start = line[1].lower(), line.end()
        if key != "type" and line[2] != "*":
            header[key] = number(line[2].replace(",", "."), text, line.start(1))
    is_grass = {"rows", "cols", "north", "south", "east", "west"} <= header.keys()
    if not is_grass and not header.keys() & {"nrows", "ncols"}:
        return None
    sides = [header.get(key, 0) for key in (("rows", "cols") if is_grass else ("nrows", "ncols"))]
    if not all(side >= 1 and side.is_integer() for side in sides):
        raise InvalidValue("is an ESRI grid, but its header lacks a whole nrows or ncols.")
    shape, factor = (int(sides[0]), int(sides[1])), header.get("multiplier", 1)
    down, across = (header.get(key, header.get("cellsize", 0)) for key in ("dy", "dx"))
    west = header.get("xllcenter", across / 2) - across / 2 + header.get("xllcorner", 0)
    south = header.get("yllcenter", down / 2) - down / 2 + header.get("yllcorner", 0)
    if is_grass:
        west, south = header["west"], header["south"]
        down, across = (header["north"] - south) / shape[0], (header["east"] - west) / shape[1]
    mark = header.get("nodata_value", header.get("null", -9999))

    def load() -> Array:
        # ArcGIS writes the decimal mark of its locale.
        body = text.replace(",", ".").replace("*", "nan") if re.search(r"[,*]", text) else text
        values = shaped(numbers(body, start + 2 * text.count("*", 0, start), len(body)), shape)
        return masked(values * factor, np.isclose(values, mark, 1e-6, 0))

    notes = ["The first row is the northern one."]
    notes += [f"Every value is multiplied by {factor:g}, as the header says."] * (factor != 1)
    gap = f"the NODATA value {mark:g}"
    axes = ruler("y", south + down * shape[0], -down, shape[0]), ruler("x", west, across, shape[1])
    stored = Stored.lazy(shape, load, notes=notes, gap=gap, padded=True).on(axes)
    return Contents(f"{'GRASS' if is_grass else 'ESRI'} ASCII grid", {"": stored})
