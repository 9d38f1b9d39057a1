"""Reading the files that a command names, and saying what each one held."""

import argparse
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from greenop import InvalidValue, files
from greenop.toolkit import Array, Shape, printable
from greenop_client.toolkit import line_up

from ._common import words


def as_number(text: str, may_be_complex: bool = False) -> Any:
    """The number that an argument is, or None."""
    for kind in (float, complex)[: 1 + may_be_complex]:
        with suppress(ValueError):
            return kind(text)
    return None


def _long_sides(shape: Shape) -> Shape:
    return tuple(n for n in shape if n > 1)


def _fitted(array: Array, shape: Shape, stack: bool) -> Array | None:
    """The array as a number, a field of this shape or a stack of them, if it is one."""
    if array.size == 1:
        return array.reshape(())
    if _long_sides(array.shape) == _long_sides(shape):
        return array.reshape(shape)
    is_stack = stack and _long_sides(array.shape[1:]) == _long_sides(shape)
    return array.reshape(-1, *shape) if is_stack else None


class Inputs:
    """The files of one command, each lined up with eta's. ``paths`` lists those that were read."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._arguments = arguments
        self.paths: list[Path] = []
        self.like: files.Field | None = None
        """The field whose coordinates an output keeps."""
        self._lead(None)

    def _lead(self, eta: files.Field | None) -> Any:
        self.labels, arrays, _ = line_up({"eta": eta}, {}, sized=False, warn=lambda _: None)
        self.labels.cure = (
            "Put both on one grid, or add :coordinates=ignore after the file's name to take its "
            "cells as they are stored."
        )
        self.like = eta
        return arrays["eta"]

    def _options(self, source: str, *flags: str, **more: Any) -> tuple[Path, files.Options]:
        """What follows the file's name overrides the command's flags."""
        path, own = files.split_source(source)
        said = {flag: getattr(self._arguments, flag) for flag in (*_FOR_ALL, *flags)}
        self.paths.append(path)
        return path, files.Options(**files.parse_options(said | own), **more)

    def _report(self, role: str, field: files.Field, lines: list[str]) -> None:
        head = f"{role} is {printable(field.source)}: {field.summary()}"
        print(head, *lines, sep="\n  ", file=sys.stderr)

    def eta(self, ndim: int | None) -> Array:
        """The coefficient in its own type, with the model's count of axes if that is known."""
        source = only(self._arguments.eta, "eta")
        field = files.read_with(*self._options(source, "phases", "shape", ndim=ndim))
        lines = replace(field, values=field.compact, warnings=()).report("give --widths file")
        is_used = self._arguments.widths == ["file"]
        self._report("eta", field, field.notes if is_used else lines)
        return self._lead(field)

    def _read(self, source: str, shape: Shape, stack: bool, **more: Any) -> files.Field:
        path, options = self._options(
            source, fits=lambda array: _fitted(array, shape, stack) is not None, **more
        )
        if self._arguments.shape and options.shape is None and shape:
            with suppress(InvalidValue):  # as eta's file needed a shape, this one may too
                return files.read_with(path, replace(options, shape=shape))
        try:
            return files.read_with(path, options)
        except InvalidValue:
            # A map, such as an earlier answer, may lack data wherever eta's map is inactive.
            eta = self.like
            if eta and eta.coordinates and eta.coordinates.gaps is not None:
                field = files.read_with(path, replace(options, missing=0))
                if field.coordinates and field.coordinates.gaps is not None:
                    gaps = self.labels.take(replace(field, values=field.coordinates.gaps), source)
                    if gaps.shape == eta.shape and not eta.compact[gaps > 0].any():
                        return field
            raise

    def values(
        self,
        source: str,
        role: str,
        shape: Shape,
        stack: bool = False,
        axes: Callable[[int], bool] | None = None,
        **more: Any,
    ) -> Any:
        """A number, or a file's values for each place of ``shape``, which has those ``axes``."""
        if (number := as_number(source, more.get("complex", False))) is not None:
            return number
        field = self._read(source, shape, stack, **more)
        self._report(role, field, field.notes)
        fitted = _fitted(self.labels.take(field, role, axes), shape, stack)
        if fitted is None:
            raise InvalidValue(
                f"{role} has shape {field.shape}, but it must be a number or have shape "
                f"{shape}{', or be a stack of those' * stack}.",
                role,
            )
        if self.like is None and field.shape == shape != ():
            self.like = field
        return fitted if np.ndim(fitted) else fitted.item()

    def listed(self, entries: list[str], role: str) -> list[float]:
        """Numbers that are given one by one, or in a file."""
        numbers = [as_number(word) for word in words(entries)]
        if None not in numbers:
            return numbers
        if len(entries) > 1:
            raise InvalidValue(f"--{role} takes numbers, or one file of them.", role)
        return files.read_with(*self._options(entries[0], ndim=1)).values.tolist()

    def parts(self, role: str, parts: list[dict[str, Any]], grid: Shape) -> Any:
        """eta or f for a model of a user's data: None, one field, or its parts by name."""
        entries, names = getattr(self._arguments, role) or [], [part["name"] for part in parts]
        if not parts or not entries:
            if parts or entries:
                raise InvalidValue(f"This model {'needs' if parts else 'has no'} --{role}.", role)
            return None
        if role == "eta" and self._arguments.phases:
            raise InvalidValue("Put a part's phases after its file, as in :phases=0=1,255=2.", role)
        pairs = [entry.partition("=") for entry in entries]
        sources = {name: source for name, _, source in pairs if name in names}
        if len(entries) == 1 and not sources:
            sources = {name: _member(entries[0], role, name) for name in names}
        if len(entries) > len(sources) or len(sources) < len(names):
            listed = " ".join(f"{printable(name or '')}=FILE" for name in names)
            raise InvalidValue(f"Give each part of {role} once, as in --{role} {listed}.", role)
        found = {}
        for part, name in zip(parts, names, strict=True):
            label, shape = f"{role}.{name}" if name else role, () if part["number"] else grid
            flags = {"complex": part["complex"]}
            found[name] = self.values(sources[name], label, shape, role == "f", **flags)
        return found.get(None, found)


def only(entries: list[str] | None, role: str) -> str:
    """The one argument of a flag that takes several only for a model with named parts."""
    if entries is None or len(entries) > 1:
        raise InvalidValue(f"Give --{role} with one argument.", role)
    return entries[0]


def _member(source: str, role: str, name: str | None) -> str:
    """Where one part is, in a file that holds them all, as ``eta/speed`` or just ``speed``."""
    if name is None or as_number(source, True) is not None:
        return source
    with files.open_arrays(files.split_source(source)[0]) as contents:
        found = [key for joint in "/._" if (key := f"{role}{joint}{name}") in contents.arrays]
    return f"{source}:{found[0] if found else name}"


_FOR_ALL = ("header", "index", "decimal", "missing")


def add_flags(parser: argparse.ArgumentParser) -> None:
    """``--eta``, and the flags that say how to read files."""
    text = "FILE:NAME picks an array, sheet or column; a model's named parts are PART=FILE"
    parser.add_argument("--eta", nargs="+", action="extend", metavar="FILE", help=text)
    add = parser.add_argument_group(
        "reading files", "For one file alone, put these after its name, as in rock.csv:header=yes."
    ).add_argument
    add("--phases", metavar="LABEL=VALUE,...", help="eta for each label, as in 0..89=1,other=0")
    add("--shape", metavar="N,M,...", help="the cells of a raw file or a list, slowest axis first")
    add("--missing", metavar="inactive|NUMBER", help="the value of missing cells; inactive is 0")
    yes_or_no = argparse.BooleanOptionalAction
    add("--header", action=yes_or_no, help="a first row of numbers is labels")
    add("--index", action=yes_or_no, help="a first column of numbers is labels")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
