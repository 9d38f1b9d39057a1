"""TIFF: pictures, stacks of pages, and GeoTIFF's bands."""

import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from greenop_client.toolkit import Axis

from ..._errors import InvalidValue, quote
from ..._support.arrays import Array
from .._foreign import foreign
from .._options import Options, shape_text
from .._stored import Contents, Stored, masked
from . import maps

_FOR_A_SERVER = re.compile("NONE|LZW|.*DEFLATE|PACKBITS|CCITT.*|ZSTD|LZMA")
_ITEM = re.compile(r'sample="(\d+)" role="(scale|offset|description)"[^>]*>([^<]+)')


@contextmanager
def _complaints_refused() -> Iterator[None]:
    """tifffile logs that a file is damaged, and goes on with the slices that it could find."""
    complaints, thread = [], threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        is_ours = record.thread == thread
        if is_ours and (record.levelno >= logging.ERROR or "shape" in record.getMessage()):
            complaints.append(record)
        return not is_ours

    tifffile.logger().addFilter(note)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(note)
    if complaints:
        raise InvalidValue("is a damaged or cut-off TIFF. Save or copy it again.")


def from_channels(pixels: Array, clear: Array, **facts: Any) -> Stored:
    """Grey levels if the channels on the last axis agree, and else colours as one number each."""
    colours = bool(((pixels != pixels[..., :1]).any(-1) & ~clear).any())
    if colours and pixels.dtype != np.uint8:
        raise foreign("a colour image of more than 8 bits", "Save one channel")
    values = pixels @ np.array([1 << 16, 1 << 8, 1], np.uint32) if colours else pixels[..., 0]
    return Stored.of(masked(values, clear), colours=colours, **facts)


def read(path: Path, options: Options) -> Contents:
    """The pixels as they are stored, or each band if there are several."""
    flags: dict[str, Any] = {} if options.trusted else {"is_ome": False}  # it may name other files
    with _complaints_refused(), tifffile.TiffFile(path, is_uniform=False, **flags) as tiff:
        series = [part for part in tiff.series if not part.keyframe.is_reduced]
        pixels, axes = _pixels([part for part in series if not part.keyframe.is_mask], options)
        masks = [part for part in series if part.keyframe.is_mask]
        hidden = _pixels(masks, options)[0] == 0 if masks else np.zeros((), bool)
        if options.trusted and (beside := Path(f"{path}.msk")).is_file():
            hidden = tifffile.imread(beside) == 0
        page = series[0].keyframe
        arrays = _arrays(pixels, axes, hidden, tiff, page, options)
        for stored in arrays.values():
            _describe(stored, tiff, page)
    return Contents("TIFF", arrays, {"bits": page.bitspersample})


def _pixels(series: list[Any], options: Options) -> tuple[Array, str]:
    """All the pixels, and a letter for each of their axes."""
    if not series:
        raise InvalidValue("is a TIFF with no image in it. It may be cut off.")
    if series[0].is_multifile:
        raise foreign("one part of an OME-TIFF", "Save the stack as one file")
    parts = series
    if series[0].kind == "generic":  # tifffile groups pages by their tags, out of order
        parts = sorted((page for part in series for page in part.pages), key=lambda p: p.treeindex)
    if len({(part.shape, part.keyframe.bitspersample, part.dtype) for part in parts}) > 1:
        sizes = ", ".join(f"{shape_text(part.shape)} {part.dtype}" for part in series[:4])
        raise InvalidValue(f"holds images of different sizes or types ({sizes}). Save one stack.")
    for page in (part.keyframe for part in series):
        options.check_size(page.chunks[:2])
        codec = getattr(page.compression, "name", "NONE")
        is_known = page.compression in tifffile.TIFF.DECOMPRESSORS
        if not (is_known and (options.trusted or _FOR_A_SERVER.fullmatch(codec))):
            raise foreign(f"a TIFF with compression {page.compression:d}", "Save it with deflate")
        if page.bitspersample == 24:  # writers disagree on the order of their bytes
            raise foreign("a TIFF of 24-bit values", "Save it with 32 bits")
    shape, axes = (len(parts), *parts[0].shape), "I" + parts[0].axes
    options.check_size([n for n, axis in zip(shape, axes, strict=True) if axis != "S" or n > 4])
    if len(parts) == 1:
        return parts[0].asarray(maxworkers=1).reshape(shape[1:]), axes[1:]
    pixels = np.empty(shape, parts[0].dtype)
    for k, part in enumerate(parts):
        pixels[k] = part.asarray(maxworkers=1).reshape(shape[1:])
    return pixels, axes


def _arrays(
    pixels: Array, axes: str, hidden: Array, tiff: Any, page: Any, options: Options
) -> dict[str, Stored]:
    # tifffile itself stores a plain array's side of 3 or 4 as colours, or its slices as channels.
    is_colour = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    is_picture = is_colour and pixels.dtype == np.uint8 and axes[-1] == "S"
    is_array = tiff.is_shaped and not (is_picture or page.is_geotiff)
    is_mixed = (tiff.imagej_metadata or {}).get("mode") in ("composite", "color")
    band = axes.find("S") if not is_array else -1
    band = axes.find("C") if band < 0 and (is_mixed or pixels.ndim > 3) else band
    if band < 0:
        stored = _calibrated(pixels, hidden, 0, tiff, page)
        stored.notes += [f"Its axes are {axes}."] * (pixels.ndim > 2 and axes[0] in "ZTCS")
        if axes[0] == "C" and len(pixels) <= 4:
            stored.warnings.append(f"Its {len(pixels)} channels are taken as slices of a volume.")
        return {"": stored}
    bands = np.moveaxis(pixels, band, 0)
    if axes[band] == "S" and page.extrasamples and page.extrasamples[-1] in (1, 2):  # alpha
        bands, hidden = bands[:-1], hidden | (bands[-1] == 0)
    is_shown = len(bands) == 3 and is_colour and options.name is None
    if len(bands) == 1 or (is_shown and (bands == bands[0]).all()):
        return {"": _calibrated(bands[0], hidden, 0, tiff, page)}
    if is_shown and bands.dtype == np.uint8:
        hidden = hidden | (bands == _no_data(page)).all(0)
        return {"": from_channels(np.moveaxis(bands, 0, -1), hidden, gap="transparent")}
    arrays = {str(k + 1): _calibrated(b, hidden, k, tiff, page) for k, b in enumerate(bands)}
    arrays["all"] = Stored.of(np.ma.stack([stored[...] for stored in arrays.values()]))
    for k, role, text in _ITEM.findall(page.tags.valueof("GDAL_METADATA", "")):
        if role == "description" and int(k) < len(bands):
            arrays.setdefault(text, _calibrated(bands[int(k)], hidden, int(k), tiff, page))
    return arrays


def _no_data(page: Any) -> float:
    return float(page.tags.valueof("GDAL_NODATA", "nan").replace(",", ".") or "nan")


def _calibrated(pixels: Array, hidden: Array, band: int, tiff: Any, page: Any) -> Stored:
    """With GDAL's missing cells masked, and its or ImageJ's scale applied."""
    mark, imagej = _no_data(page), tiff.imagej_metadata or {}
    with np.errstate(over="ignore"):
        gaps = hidden if math.isnan(mark) else hidden | (pixels == mark)
    if imagej.get("cf", 0) != 0:
        raise InvalidValue("has a calibration that is not one straight line. Save it as 32-bit.")
    items = _ITEM.findall(page.tags.valueof("GDAL_METADATA", ""))
    stated = {role: text for k, role, text in items if int(k) == band}
    scale = float(stated.get("scale", imagej.get("c1", 1)))
    offset = float(stated.get("offset", imagej.get("c0", 0)))
    notes = [f"Values are unpacked as {scale:g} x stored + {offset:g}."]
    values = pixels if (scale, offset) == (1, 0) else pixels * np.float64(scale) + offset
    gap = "masked or transparent" if hidden.any() else f"the NODATA value {mark:g}"
    return Stored.of(masked(values, gaps), notes=notes * (values is not pixels), gap=gap)


def _describe(stored: Stored, tiff: Any, page: Any) -> None:
    """What the tags say of the values and the cells. A resolution for printing is no size."""
    if page.photometric in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.MINISWHITE):
        stored.notes.append("The values are those stored, not the shades that a viewer shows.")
    if page.compression in (COMPRESSION.OJPEG, COMPRESSION.JPEG, COMPRESSION.JPEG_LOSSY):
        stored.warnings.append("JPEG compression has changed its values.")
    if page.compression == COMPRESSION.LERC and page.dtype.kind == "f" and not stored[...].all():
        stored.warnings.append("Its zeros may be NaN, which LERC's decoder does not keep.")
    if page.tags.valueof("Orientation", 1) != 1:
        stored.warnings.append("Rows are as stored: the tag that turns the picture is not applied.")
    said = tiff.imagej_metadata or (tiff.shaped_metadata or [{}])[0]
    ome = dict(re.findall(r'PhysicalSize([XYZ]\w*)="([^"]+)"', tiff.ome_metadata or "")[::-1])
    unit = said.get("unit", "pixel")
    if any(code in page.tags for code in maps.PLACING_TAGS):
        return maps.place_geotiff(stored, page.tags)
    if ome and {ome.get(f"{a}Unit", "µm") for a in "XYZ" if a in ome} != {ome.get("XUnit", "µm")}:
        return stored.warnings.append("Its cell sizes are in several units, and are not read.")
    if ome:
        widths, unit = [ome.get(axis) for axis in "ZYX"], ome.get("XUnit", "µm")
    elif "widths" in said:  # greenop's own, where TIFF's fractions cannot hold them
        widths = [*str(said["widths"]).split()]
    elif unit not in ("pixel", "pixels"):
        widths = [said.get("spacing", 1), *(1 / (n or math.inf) for n in page.resolution[::-1])]
    else:
        return None
    unit = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), str(unit))
    stored.on([Axis(stated=width) for width in widths], unit=unit)
    stored.notes.append(f"Its unit of length is {quote(unit)}.")
    return None
