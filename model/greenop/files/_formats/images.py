"""PNG and TIFF images, alone or as the slices in a folder."""

import re
from pathlib import Path

import imagecodecs
import numpy as np

from ..._errors import InvalidValue, quote
from .._foreign import foreign
from .._options import Options
from .._stored import Contents, Stored
from . import maps, tiff

_SUFFIXES = (".tif", ".tiff", ".png")


def read(path: Path, options: Options) -> Contents:
    """The pixels as they are stored, with the top row first and slices along the first axis."""
    with path.open("rb") as file:
        is_png = file.read(4) == b"\x89PNG"
    contents = _png(path.read_bytes(), options) if is_png else tiff.read(path, options)
    for stored in contents.arrays.values() if options.trusted else ():
        maps.place_by_neighbours(stored, path)
    return contents


def _png(data: bytes, options: Options) -> Contents:
    options.check_size([int.from_bytes(data[k : k + 4]) for k in (20, 16)])
    if b"\0\0\0\x08acTL" in data[: data.find(b"IDAT")]:
        raise foreign("an animated PNG", "Save the stack as TIFF")
    pixels, has_palette = np.atleast_3d(imagecodecs.png_decode(data)), data[25] == 3
    bits, clear = 8 if has_palette else data[24], np.zeros((), bool)
    if pixels.shape[-1] in (2, 4):
        pixels, clear = pixels[..., :-1], pixels[..., -1] == 0
    if bits < 8:  # the decoder stretches them to 255
        pixels //= 255 // (2**bits - 1)
    notes = ["Its palette is applied."] * has_palette
    notes += [f"Its values are those stored, in {bits} bits."] * (1 < bits < 8)
    stored = tiff.from_channels(pixels, clear, notes=notes, gap="transparent")
    return Contents("PNG", {"": stored}, {"bits": bits})


def read_folder(folder: Path, options: Options) -> Contents:
    """The images of a folder as the slices of one volume, in the order of their numbers."""
    paths = [p for p in folder.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] != "."]
    if not paths:
        raise InvalidValue("is a folder with no TIFF or PNG slices in it. Give a file.")
    parts = {path: re.fullmatch(r"(.*?)(\d+)(\D*)", path.name) for path in paths}
    numbered = sorted((int(part[2]), path) for path, part in parts.items() if part)
    if len(numbered) < len(paths) or len({(p[1], p[3]) for p in parts.values() if p}) > 1:
        raise InvalidValue("holds images whose names differ by more than a slice's number.")
    slices, kinds = list[Stored](), set()
    for k, (number, path) in enumerate(numbered, start=numbered[0][0]):
        if number != k:
            raise InvalidValue(f"has no single slice {k}: the next is {quote(path.name)}.")
        contents = read(path, options)
        if (stored := contents.arrays.get(options.name or "")) is None:
            raise InvalidValue(f"holds {quote(path.name)}, with several bands. Pick one, as :1.")
        options.check_size((len(paths), *stored.shape))
        slices.append(stored)
        kinds.add((stored.shape, contents.attributes["bits"]))
        if len(kinds) > 1:
            raise InvalidValue(
                f"holds {quote(path.name)}, whose size or bit depth is not that of the first, so "
                "its values may not mean the same. Save every slice alike."
            )
    colours = any(part.colours for part in slices)
    stack = [p[...] * np.uint32(0x010101) if colours and not p.colours else p[...] for p in slices]
    volume = np.ma.stack(stack) if any(map(np.ma.is_masked, stack)) else np.stack(stack)
    notes = [f"Its slices are {quote(numbered[0][1].name)} to {quote(numbered[-1][1].name)}."]
    stored = Stored.of(volume, notes=notes, colours=colours, gap=slices[0].gap)
    stored.warnings = list(dict.fromkeys(text for part in slices for text in part.warnings))
    stored.on(getattr(slices[0].coordinates, "axes", ()))
    return Contents("folder of images", {"": stored}, picked=True)
