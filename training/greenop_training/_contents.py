"""Opening a user's data file, and finding which of its arrays are eta, f and u."""

import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from greenop import GreenopError, InvalidValue, files
from greenop.toolkit import Role, quote

from ._axes import Reading

ROLES: tuple[Role, ...] = ("eta", "f", "u")


def open_contents(path: Path, stack: ExitStack) -> files.Contents:
    """The arrays of any file that `greenop.files` reads, or the tensors of a PyTorch file."""
    if path.suffix.lower() not in (".pt", ".pth") or not path.is_file():
        return stack.enter_context(files.open_arrays(path))
    try:
        import torch
    except ImportError:
        raise GreenopError(f"Reading {path} needs torch. Install greenop[train].") from None
    try:
        # This loader builds only tensors and plain containers, whatever the file names.
        tree = torch.load(path, map_location="cpu", weights_only=True)
        return files.Contents("PyTorch", dict(_tensors(tree, "")))
    except Exception as error:  # pickle, zipfile and torch share no base class
        raise InvalidValue(
            f"{path} is damaged, or holds more than tensors. greenop loads no other objects, since "
            "they could run code. Save a dict of tensors with torch.save."
        ) from error


def _tensors(tree: Any, name: str) -> Iterator[tuple[str, files.Stored]]:
    if isinstance(tree, Mapping | list | tuple):
        for key, branch in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
            yield from _tensors(branch, f"{name}/{key}" if name else str(key))
    elif hasattr(tree, "numpy"):
        is_half = tree.is_floating_point() and tree.itemsize < 4
        yield name, files.Stored.of((tree.float() if is_half else tree).numpy(force=True))


def _members(keys: list[str], name: str) -> list[str]:
    """The array or the group of that name. It may lie inside one struct, or be in capitals."""
    for prefix, flags in (("", 0), (".*[./]", 0), ("", re.IGNORECASE)):
        pattern = re.compile(rf"({prefix}{re.escape(name)})([./].+)?", flags)
        found = [match for match in map(pattern.fullmatch, keys) if match]
        if len({match[1] for match in found}) == 1:
            return [match[0] for match in found if not match[2]] or [match[0] for match in found]
    return []


def find_arrays(keys: list[str], reading: Reading) -> dict[Role, list[str]]:
    """The names of the arrays that make up each of eta, f and u. Raises `ValueError`."""
    has = f"It has: {', '.join(quote(key) for key in keys[:20] if key) or 'no named array'}."
    chosen: dict[Role, list[str]] = {role: [] for role in ROLES}
    taken: list[str] = []
    for role in sorted(ROLES, key=lambda role: getattr(reading, role) is None):
        names = getattr(reading, role)
        if names is None:
            chosen[role] = _members([key for key in keys if key not in taken], role)
        for name in (names.split(",") if isinstance(names, str) else names) or ():
            if not (found := _members(keys, name.strip())):
                raise ValueError(f"has no array {quote(name)}, which --{role} names. {has}")
            chosen[role] += found
        taken += chosen[role]
    if not (chosen["u"] and (chosen["eta"] or chosen["f"])):
        raise ValueError(
            f"has no {'eta or f' if chosen['u'] else 'u'}. {has} Say which are the inputs and the "
            "answer with --eta, --f and --u, as in --eta coeff --u sol."
        )
    if twice := [key for key in taken if taken.count(key) > 1]:
        raise ValueError(f"has one {quote(twice[0])}, but it is named twice. Give it one role.")
    return chosen


def part_names(keys: list[str], components: list[int]) -> list[str | None]:
    """A name for each part of these arrays, which have so many components. Raises `ValueError`."""
    short = [re.split("[./]", key)[-1] for key in keys]
    stems = short if len(set(short)) == len(short) else keys
    names: list[str | None] = [
        stem if count == 1 else f"{stem}_{k}" if len(keys) > 1 else str(k)
        for stem, count in zip(stems, components, strict=True)
        for k in range(count)
    ]
    if len(names) == 1:
        return [None]
    for name in names:
        if name in ("dtype", "shape", "data", "real", "imag") or names.count(name) > 1:
            raise ValueError(
                f"would give a part the name {quote(name)}, which is taken: requests use dtype, "
                "shape, data, real and imag for arrays. Rename it, or save one complex array."
            )
    return names
