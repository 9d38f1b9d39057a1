"""Where a raster lies on a map: in GeoTIFF's tags, or in the files beside it."""

from pathlib import Path
from typing import Any

import numpy as np

from greenop_client.toolkit import Axis, Coordinates

from .._stored import Stored, ruler

_SCALE, _TIE, _MATRIX, _KEYS, _NUMBERS, _TEXT = 33550, 33922, 34264, 34735, 34736, 34737
_MODEL, _RASTER, _GEOGRAPHIC, _PROJECTED, _CITATION, _CUSTOM = 1024, 1025, 2048, 3072, 3073, 32767
PLACING_TAGS = _SCALE, _TIE, _MATRIX
_WKT = "ESRI PE String = "
"""How GDAL and ArcGIS keep a projection that has no code."""


def _axes(shape: tuple[int, ...], corner: Any, across: Any, down: Any) -> list[Axis]:
    """From x and y of the first corner, and of a step along each axis. Turned axes get no name."""
    axes = []
    for step, count in zip(np.array([down, across], float), shape[-2:], strict=True):
        way = step / np.hypot(*step) * np.sign(step[np.abs(step).argmax()]) if step.any() else step
        name = next((name for name, part in zip("xy", way, strict=True) if part == 1), None)
        axes.append(ruler(name, way @ corner, way @ step, count))
    return axes


def place_geotiff(stored: Stored, tags: Any) -> None:
    """Give an image the coordinates that its GeoTIFF tags state."""
    scale, tie, matrix, keys = (tags.valueof(code) for code in (_SCALE, _TIE, _MATRIX, _KEYS))
    said = {key: value for key, _, _, value in np.reshape(keys or (), (-1, 4))[1:].tolist()}
    axes = [] if scale is None else [Axis(stated=scale[1]), Axis(stated=scale[0])]
    if matrix is None and scale is not None and tie is not None:
        x, y = tie[3] - tie[0] * scale[0], tie[4] + tie[1] * abs(scale[1])
        matrix = scale[0], 0, 0, x, 0, -abs(scale[1]), 0, y  # GDAL ignores the sign, too
    if matrix is not None:
        across, down, _, corner = np.ravel(matrix)[:8].reshape(2, 4).T
        is_centred = said.get(_RASTER) == 2
        axes = _axes(stored.shape, corner - is_centred * (across + down) / 2, across, down)
    code = said.get(_GEOGRAPHIC if said.get(_MODEL) == 2 else _PROJECTED, _CUSTOM)
    text = tags.valueof(_TEXT, "").partition(_WKT)[2].partition("|")[0]
    key, text = ("srid", f"EPSG:{code}") if 0 < code < _CUSTOM else ("spatial_ref", text)
    own = filter(None, map(tags.get, (_SCALE, _TIE, _MATRIX, _KEYS, _NUMBERS, _TEXT)))
    values = ((tag, tag.value.encode() if tag.code == _TEXT else tag.value) for tag in own)
    kept = tuple((tag.code, tag.dtype, tag.count, value, True) for tag, value in values)
    stored.on(axes, projection={key: text} if text or said.get(_MODEL) else {}, tags=kept)
    stored.notes += ["Its cells are measured in degrees."] * (said.get(_MODEL) == 2)


def place_by_neighbours(stored: Stored, path: Path) -> None:
    """Heed a world file such as ``.tfw``, and a projection in a ``.prj``."""
    grid, end = stored.coordinates or Coordinates(()), path.suffix
    if len(stored.shape) != 2 or grid.tags:
        return
    axes, projection = list(grid.axes), path.with_suffix(".prj")
    worlds = (path.with_suffix(s) for s in (f"{end[:2]}{end[-1:]}w", f"{end}w", ".wld") if end)
    if world := next(filter(Path.is_file, worlds), None):
        words = world.read_text().replace(",", ".").split()
        across, down, centre = np.array(words, float).reshape(3, 2)
        axes = _axes(stored.shape, centre - (across + down) / 2, across, down)
    text = projection.read_text(errors="replace").strip() if projection.is_file() else ""
    if world or "[" in text:  # the old form of .prj is not well-known text
        stored.on(axes, projection={"spatial_ref": text} if "[" in text else {})


def geotiff_tags(grid: Coordinates) -> tuple[Any, ...]:
    """The tags that put an image on its map, with its rows in the order that they have."""
    if grid.tags or grid.roles not in ("yx", "xy"):
        return grid.tags
    matrix = np.diag([0.0, 0, 0, 1])
    for column, axis in zip((1, 0), grid.axes, strict=True):
        if axis.places is None or not isinstance(axis.width, float):
            return ()
        step = axis.steps.mean() if axis.steps.size else axis.width
        matrix["xy".index(str(axis.role)), [column, 3]] = step, axis.places[0] - step / 2
    (across, _, _, x), (_, down, _, y) = matrix[:2]
    tags: list[Any] = [(_MATRIX, "d", 16, tuple(matrix.ravel()))]
    if across > 0 > down:
        tags = [(_SCALE, "d", 3, (across, -down, 0)), (_TIE, "d", 6, (0, 0, 0, x, y, 0))]
    keys = [(_RASTER, 0, 1, 1)]
    if grid.epsg and grid.epsg < _CUSTOM:
        is_degrees = grid.wkt.startswith("GEOG") or grid.wkt == "EPSG:4326"
        keys.append((_MODEL, 0, 1, 2 if is_degrees else 1))
        keys.append((_GEOGRAPHIC if is_degrees else _PROJECTED, 0, 1, grid.epsg))
    elif grid.wkt:
        text = f"{_WKT}{grid.wkt}|".encode("ascii", "replace")
        keys += [(_MODEL, 0, 1, _CUSTOM), (_CITATION, _TEXT, len(text), 0)]
        tags.append((_TEXT, "s", 0, text))
    tags.append((_KEYS, "H", 4 + 4 * len(keys), sum(sorted(keys), (1, 1, 0, len(keys)))))
    return tuple((*tag, True) for tag in tags)
