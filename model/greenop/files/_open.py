"""Recognising a file by its content, and handing it to the reader of that format."""

import bz2
import gzip
import importlib
import lzma
import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from .._errors import GreenopError, InvalidValue, LimitExceeded, printable
from .._support.memory import available_memory
from ._foreign import foreign, refuse_foreign
from ._formats import eclipse, esri, gslib, json_text, maps, netcdf, numpy_files, octave, raw, vtk
from ._options import Options
from ._stored import Contents
from ._tables.readings import read_text
from ._tables.text import decode

_PACKERS: dict[bytes, tuple[str, Callable[[Path], Any]]] = {
    b"\x1f\x8b\x08": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
}
_BYTES_A_VALUE = 64
"""What a text file or an archive may take, for each value allowed."""
_BINARY_SUFFIXES = ".npy .npz .h5 .hdf5 .nc .xlsx .tif .tiff .png .mat"
_TEXT_FORMATS = (octave, esri, eclipse, json_text, gslib)


@contextmanager
def open_arrays(path: Path, options: Options | None = None) -> Iterator[Contents]:
    """The arrays of a file, not yet loaded. Whatever fails in the block names the file."""
    label = printable(str(path))
    try:
        with ExitStack() as stack:
            yield _open(path, options or Options(), stack)
    except GreenopError as error:
        error.message, error.field = f"{label} {error.message}", "file"
        error.args = (error.message,)
        raise
    except MemoryError:
        raise LimitExceeded(f"{label} does not fit in memory.", "file") from None
    except Exception as error:  # many libraries read these files, and share no base class
        reason = "it is damaged, cut off, or in a form that greenop does not know. Save it again"
        if isinstance(error, OSError) and error.errno and error.filename:
            reason = os.strerror(error.errno)
        kind = " as a zip archive" * isinstance(error, zipfile.BadZipFile)
        raise InvalidValue(f"{label} cannot be read{kind}: {reason}.", "file") from error


def _format(name: str) -> Any:
    """The module of a format whose library is too slow to import until it is needed."""
    return importlib.import_module(f"._formats.{name}", __package__)


def _unpacked(source: IO[bytes], name: str, options: Options, stack: ExitStack) -> Path:
    """A temporary file with the bytes of a stream."""
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="greenop-"))
    path = Path(folder, "unpacked" + re.sub(r"[^.\w]", "", Path(name).suffix[:10]))
    with source, path.open("wb") as file:
        for piece in iter(lambda: source.read(1 << 20), b""):
            file.write(piece)
            _check_bytes(file.tell(), options)
    return path


def _check_bytes(count: int, options: Options) -> None:
    most = available_memory() / 10 if options.trusted else 64 << 20  # parsed text swells
    if count > min(most, _BYTES_A_VALUE * options.most + (1 << 20)):
        raise LimitExceeded(
            f"is too large, at {count >> 20:,} MiB or more. Save a part of it, or save it as .npy."
        )


def _open(path: Path, options: Options, stack: ExitStack, depth: int = 0) -> Contents:
    if path.is_dir():
        return _format("images").read_folder(path, options)
    if path.is_fifo():  # it can be read only once
        path = _unpacked(path.open("rb"), path.name, options, stack)
    with path.open("rb") as file:
        start = file.read(4096)
    if raw.is_meant(path, options):
        return raw.read(path, options)
    packer = next((_PACKERS[mark] for mark in _PACKERS if start.startswith(mark)), None)
    if packer is not None and depth < 2:
        inner = _unpacked(packer[1](path), path.stem, options, stack)
        contents = _open(inner, options, stack, depth + 1)
        contents.format += f" in {packer[0]}"
        return contents
    refuse_foreign(start.removeprefix(b"\xef\xbb\xbf"))
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")) and depth < 2:
        return _open_zip(path, options, stack, depth)
    return _open_binary(path, start, options, stack) or _open_text(path, options)


def _open_zip(path: Path, options: Options, stack: ExitStack, depth: int) -> Contents:
    archive = stack.enter_context(zipfile.ZipFile(path))
    names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX", name)]
    if "xl/workbook.xml" in names:
        return _format("workbook").read(path, archive, options)
    if not names or any(name.endswith(".npy") for name in names):
        return numpy_files.read_archive(archive)
    if "xl/workbook.bin" in names:
        raise foreign("a binary Excel workbook (.xlsb)", "Save it as .xlsx")
    if any(name.endswith("data.pkl") for name in names):
        raise foreign("a PyTorch file, which could run code", "Save the tensor with numpy.save")
    if len(names) > 1:
        raise foreign(f"a zip archive of {len(names)} files", "Unpack it first")
    inner = _unpacked(archive.open(names[0]), names[0], options, stack)
    contents = _open(inner, options, stack, depth + 1)
    contents.format += " in zip"
    return contents


def is_hdf5(path: Path) -> bool:
    """HDF5's mark is at the start, or after a block of 512 bytes times a power of two."""
    with path.open("rb") as file:
        for offset in (0, *(512 << k for k in range(12))):
            file.seek(offset)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return True
    return False


def _open_binary(path: Path, start: bytes, options: Options, stack: ExitStack) -> Contents | None:
    if start.startswith(b"\x93NUMPY"):
        return numpy_files.read(path)
    if start.startswith(b"# vtk DataFile"):
        _check_bytes(path.stat().st_size, options)
        return vtk.read(path.read_bytes(), options)
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\x89PNG")) and len(start) > 32:
        return _format("images").read(path, options)
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return netcdf.read_classic(path, stack)
    is_version_4 = path.suffix.lower() == ".mat" and 0 in start[:4] and start[8:16].count(0) > 4
    if not (is_hdf5(path) or is_version_4 or start[124:128] in (b"\0\x01IM", b"\x01\0MI")):
        return None
    if not options.trusted:
        raise InvalidValue(
            "is HDF5, netCDF 4 or .mat, which can refer to other files, so a server does not open "
            "it. Save it as .npy or TIFF, or use greenop solve."
        )
    return _format("hdf5").read(path, stack) if is_hdf5(path) else _format("matlab").read(path)


def _open_text(path: Path, options: Options) -> Contents:
    with path.open("rb") as file:
        is_text = decode(file.read(4096), whole=False) is not None
    if is_text:
        _check_bytes(path.stat().st_size, options)
    text = decode(path.read_bytes()) if is_text else None
    if text is None and path.suffix.lower() in _BINARY_SUFFIXES.split():
        raise InvalidValue(f"is not what {path.suffix} promises, or is damaged. Save it again.")
    if text is None:
        return raw.read(path, options)
    refuse_foreign(text[:4096].encode(errors="replace"))
    for module in _TEXT_FORMATS:
        if (contents := module.read(text, options)) is not None:
            if module is esri and options.trusted:
                maps.place_by_neighbours(contents.arrays[""], path)
            return contents
    return read_text(text, options)
