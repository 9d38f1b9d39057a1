"""Writing a field atomically, in the format that its file's name ends in."""

import io
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from greenop_client.toolkit import Axis, Coordinates, atomic_path

from .._checks import real_array
from .._errors import InvalidValue, printable
from .._support.arrays import Array
from .._warnings import warn
from . import _update
from ._formats.maps import geotiff_tags
from ._open import is_hdf5
from ._read import Field


@dataclass(frozen=True)
class _Output:
    """What to write. The last axes of each part are the grid's, and each of those has places."""

    parts: dict[str, Array]  # the field, or its parts as u/down
    grid: Coordinates
    is_placed: bool  # the places are an input's, and not counted from 0
    flux: Sequence[Array]
    facts: dict[str, Any]
    times: Array | None

    @property
    def field(self) -> Array:
        """The only part."""
        return next(iter(self.parts.values()))

    @property
    def arrays(self) -> dict[str, Any]:
        """The parts, the flux along each axis, and any times."""
        arrays = self.parts | {f"flux_{k}": faces for k, faces in enumerate(self.flux)}
        return arrays | ({} if self.times is None else {"times": self.times})

    def real_parts(self, gaps: bool = True) -> dict[str, Array]:
        """The parts, with a complex one as two, and NaN where eta had no data."""
        parts: dict[str, Array] = {}
        for key, part in self.parts.items():
            halves = {f"{key}_real": part.real, f"{key}_imag": part.imag}
            parts |= halves if np.iscomplexobj(part) else {key: part}
        if gaps and self.grid.gaps is not None:
            parts = {key: np.where(self.grid.gaps, np.nan, part) for key, part in parts.items()}
        return parts


def _mat(file: IO[bytes], out: _Output) -> None:
    from scipy.io import savemat

    savemat(file, out.arrays | ({"info": out.facts} if out.facts else {}), oned_as="column")


def _tiff(file: IO[bytes], out: _Output) -> None:
    """ImageJ and most viewers stop at float32, so that is the type unless it would overflow."""
    import tifffile

    field, steps = np.atleast_2d(next(iter(out.real_parts().values()))), out.grid.widths or ()
    is_narrow = 1e-30 < (np.abs(out.field).max() or 1) < 1e38
    tags = list(geotiff_tags(out.grid) if out.is_placed else ())
    if out.grid.projection and not tags:
        warn(["GeoTIFF holds only even cells along x and y, so the map is not kept. Write .nc."])
    is_bands = bool(tags) and field.ndim > 2
    tags += [(42113, "s", 0, "nan", True)] * (out.grid.gaps is not None)  # GDAL's NODATA
    metadata: dict[str, Any] = {"axes": ("TZYX" if len(steps) == 3 else "TYX")[-field.ndim :]}
    options: dict[str, Any] = {"planarconfig": "separate"} if is_bands else {}
    if len(steps) > 1 and not any(map(np.ndim, steps)):
        metadata["unit"] = ascii(out.grid.unit or "unit")[1:-1].replace("\\x", "\\u00")
        metadata |= {"spacing": steps[0]} if len(steps) == 3 else {}
        if all(1e-9 < step < 1e6 for step in steps):
            options["resolution"] = 1 / steps[-1], 1 / steps[-2]
        else:
            metadata["widths"] = " ".join(map(repr, steps))
    options |= {"imagej": is_narrow and not is_bands, "metadata": metadata, "extratags": tags}
    field = field.astype(np.float32) if is_narrow else field
    tifffile.imwrite(file, field, photometric="minisblack", **options)


def _netcdf(file: IO[bytes], out: _Output) -> None:
    from scipy.io import netcdf_file

    def add(name: str, values: Array, dimensions: list[str], facts: Mapping[str, Any]) -> None:
        for dimension, length in zip(dimensions, values.shape, strict=True):
            if dimension not in opened.dimensions:
                opened.createDimension(dimension, length)
        variable = opened.createVariable(name, "d", dimensions)
        variable[...] = values
        for key, fact in facts.items():
            if np.size(fact) and str(fact):
                value = fact.encode() if isinstance(fact, str) else np.asarray(fact, float)
                variable._attributes[key] = value

    grid, names = out.grid, [axis.name or "" for axis in out.grid.axes]
    if len({name for name in names if name.isascii() and name.isidentifier()}) < len(names):
        names = list(grid.roles or "zyx"[-len(names) :])
    stack = ["source" if out.times is None else "time"] * (out.field.ndim - len(names))
    facts = out.facts | ({} if grid.gaps is None else {"_FillValue": np.nan})
    opened = netcdf_file(memory := io.BytesIO(), "w", version=2)
    if grid.roles and any(map(str, grid.projection.values())):
        add("crs", np.zeros(()), [], grid.projection)
        facts["grid_mapping"] = "crs"
    elif grid.projection:
        warn(["netCDF cannot hold this map's projection or rotation. Write .tif to keep it."])
    if out.times is not None:
        add("time", out.times, ["time"], {})
    for k, (name, axis) in enumerate(zip(names, grid.axes, strict=True)):
        said = dict(axis.attributes)
        if out.is_placed and axis.role in ("x", "y") and not said:  # GDAL looks for these
            said.update(axis=axis.role.upper(), standard_name=f"projection_{axis.role}_coordinate")
        if np.ndim(axis.width):
            said["bounds"] = f"{name}_bounds"
            add(said["bounds"], np.c_[axis.edges[:-1], axis.edges[1:]], [name, "ends"], {})
        add(name, np.asarray(axis.places), [name], said)
        if out.flux:
            add(f"{name}_face", axis.edges, [f"{name}_face"], {})
            add(f"flux_{k}", out.flux[k], stack + [n + "_face" * (n == name) for n in names], {})
    for name, part in out.real_parts().items():
        add(name, part, stack + names, facts)
    opened.flush()
    file.write(memory.getvalue())
    memory.close()  # or SciPy's finaliser would write it all again


def _vtk(file: IO[bytes], out: _Output) -> None:
    """Cell data, with x along the last axis unless the axes have names. Flux is a cell's vector."""

    def add(head: str, values: Array | None = None) -> None:
        file.write(f"{head}\n".encode())
        if values is not None:
            file.write(np.ascontiguousarray(values, ">f8").tobytes() + b"\n")

    axes, ndim = out.grid.axes, len(out.grid.axes)
    slots = ["xyz".index(role) for role in out.grid.roles or "zyx"[-ndim:]]
    order = [*np.argsort(slots)[::-1]]
    edges = [axes[slots.index(k)].edges if k in slots else np.zeros(1) for k in range(3)]
    steps = [axes[slots.index(k)].width if k in slots else 1.0 for k in range(3)]
    is_image = not any(map(np.ndim, steps)) and all(places[0] <= places[-1] for places in edges)
    add("# vtk DataFile Version 3.0\nWritten by greenop\nBINARY")
    add(f"DATASET {'STRUCTURED_POINTS' if is_image else 'RECTILINEAR_GRID'}")
    add(f"DIMENSIONS {' '.join(str(len(places)) for places in edges)}")
    if is_image:
        add(f"ORIGIN {' '.join(str(e[0]) for e in edges)}\nSPACING {' '.join(map(repr, steps))}")
    for axis, places in zip("XYZ", [] if is_image else edges, strict=False):
        add(f"{axis}_COORDINATES {len(places)} double", places)
    shape, is_stack = out.field.shape[-ndim:], out.field.ndim > ndim
    add(f"CELL_DATA {np.prod(shape)}")
    for source in range(len(out.field) if is_stack else 1):
        tail, pick = (f"_{source}", source) if is_stack else ("", ...)
        for name, part in out.real_parts(gaps=False).items():
            add(f"SCALARS {name}{tail} double 1\nLOOKUP_TABLE default", part[pick].transpose(order))
        if out.flux:
            vectors = np.zeros((*shape, 3))
            for k, (slot, stack) in enumerate(zip(slots, out.flux, strict=True)):
                mean = (np.delete(stack[pick], 0, k) + np.delete(stack[pick], -1, k)) / 2
                vectors[..., slot] = mean * np.sign(edges[slot][-1] - edges[slot][0])
            add(f"VECTORS flux{tail} double", vectors.transpose(*order, ndim))


_WRITERS: dict[str, Callable[[IO[bytes], _Output], None]] = {
    ".npy": lambda file, out: np.save(file, out.field),
    ".npz": lambda file, out: np.savez(file, **out.arrays),
    ".csv": lambda file, out: np.savetxt(file, out.field, fmt="%.16e", delimiter=","),
    ".mat": _mat,
    ".nc": _netcdf,
    ".tif": _tiff,
    ".tiff": _tiff,
    ".vtk": _vtk,
}
_SUFFIXES = (*_WRITERS, ".h5", ".hdf5")
_ONE_ARRAY = (".npy", ".csv", ".tif", ".tiff")


def check_destination(path: Path, ndim: int = 1, flux: bool = False, name: str = "u") -> None:
    """Refuse, before any work, a file that cannot take ``ndim`` axes, or several arrays as flux."""
    suffix, label = path.suffix.lower(), printable(str(path))
    if suffix not in _SUFFIXES:
        raise InvalidValue(f"{label} must end in {', '.join(_SUFFIXES)}.", "out")
    if suffix == ".csv" and ndim > 2:
        raise InvalidValue(
            "CSV cannot hold a 3D field or a stack of 2D ones. Write .npy, .tif or .h5.", "out"
        )
    if flux and suffix in _ONE_ARRAY:
        several = ", ".join(key for key in _SUFFIXES if key not in _ONE_ARRAY)
        raise InvalidValue(f"{suffix} holds one array, and this is more. Write {several}.", "out")
    if not path.parent.is_dir() or path.is_dir():
        raise InvalidValue(f"Cannot write {label}: give a file in a folder that exists.", "out")
    if suffix not in _ONE_ARRAY:
        _update.check(path, name)


def write(
    path: str | os.PathLike[str],
    field: ArrayLike | Mapping[str, ArrayLike],
    *,
    name: str = "u",
    widths: Sequence[ArrayLike] | None = None,
    flux: Sequence[Array] | None = None,
    facts: Mapping[str, Any] | None = None,
    like: Field | None = None,
    times: ArrayLike | None = None,
) -> None:
    """Write a field, or a mapping of named parts. If that fails, the old file is left as it was.

    The other variables of an existing ``.npz``, ``.mat`` or HDF5 file are kept.

    Parameters
    ----------
    path : path
        It ends in ``.npy``, ``.npz``, ``.csv``, ``.mat``, ``.h5``, ``.nc``, ``.tif`` or ``.vtk``.
    widths : optional
        For each axis of the grid, one cell width or a list of them; by default, 1. A field with
        one more axis is a stack.
    flux, times : optional
        Those of a solution.
    facts : mapping, optional
        Text and numbers to keep beside the field, in ``.mat``, HDF5 and netCDF.
    like : Field, optional
        An input whose origin, cell size, projection and missing cells are to be kept.
    """
    path, suffix, parts = Path(path), Path(path).suffix.lower(), {}
    for label, part in field.items() if isinstance(field, Mapping) else [("", field)]:
        key = f"{name}/{label}".rstrip("/")
        key = key if suffix in (".npz", ".h5", ".hdf5") else re.sub(r"\W", "_", key)
        is_complex = isinstance(part, np.ndarray) and part.dtype.kind == "c"
        parts[key] = np.asarray(part) if is_complex else np.asarray(real_array(part, name), float)
    shape = parts[key].shape
    ndim = like.ndim if like else min(len(shape), 3) if widths is None else len(widths)
    cells = shape[-ndim:]
    if not 0 < ndim <= 3 or len(shape) - ndim not in (0, 1) or (like and like.shape != cells):
        raise InvalidValue(f"{name} has shape {shape}. Give a field on the grid, or a stack.", name)
    if not (name.isascii() and name.isidentifier()):
        raise InvalidValue("name must be letters, digits and underscores.", "name")
    is_split = suffix != ".npy" and any(map(np.iscomplexobj, parts.values()))
    check_destination(path, len(shape), bool(flux) or len(parts) > 1 or is_split, name)
    own = (like and like.coordinates) or Coordinates((Axis(),) * ndim)
    axes = tuple(map(Axis.sized, own.axes, cells, [None] * ndim if widths is None else widths))
    is_placed = bool(own.tags) or all(a.places is own.axes[k].places for k, a in enumerate(axes))
    grid = replace(own, axes=axes, unit=own.unit if widths is None else None)
    listed = None if times is None else np.asarray(times, float)
    out = _Output(parts, grid, is_placed, flux or (), dict(facts or {}), listed)
    is_merged = _update.can_merge(path)
    with atomic_path(path) as scratch:
        if suffix not in _WRITERS or (is_merged and suffix == ".mat" and is_hdf5(path)):
            return _update.write_hdf5(path, scratch, out.arrays, out.facts, name)
        # Libraries write to memory, because NumPy does not notice every write to disk that fails.
        _WRITERS[suffix](memory := io.BytesIO(), out)
        if is_merged:
            _update.add_others(path, memory, name)
        scratch.write_bytes(memory.getbuffer())
