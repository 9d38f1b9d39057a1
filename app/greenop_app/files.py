"""The first interface for reading and writing fields, kept on top of `greenop.files`."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from greenop import InvalidValue, files
from greenop.toolkit import Array

__all__ = ["Hints", "check_output", "read_array", "split_name", "write_solution"]


@dataclass(frozen=True)
class Hints:
    """Whether a table's first row and column are labels, its decimal mark, and what shapes fit."""

    header: bool | None = None
    index: bool | None = None
    decimal: str | None = None
    fits: Callable[[Array], bool] = field(default=lambda _: True)


def split_name(argument: str) -> tuple[Path, str | None]:
    """``file.h5:name`` as a path and a name. A file that exists under the whole text wins."""
    path, given = files.split_source(argument)
    return path, given.get("name")


def read_array(
    path: Path, name: str | None = None, hints: Hints | None = None, most: float = math.inf
) -> Array:
    """The array in a file, as float64. Give ``most``, a limit, for a file that is not trusted."""
    trusted, said = most == math.inf, vars(hints or Hints())
    options = files.Options(name, most=most, trusted=trusted, literal=True, **said)
    return files.read_with(path, options).values


def check_output(out: str, ndim: int, flux: bool = False) -> None:
    """Refuse, before any work, a destination that cannot take an answer. ``-`` prints CSV."""
    if out != "-":
        files.check_destination(Path(out), ndim, flux)
    elif ndim > 2 or flux:
        raise InvalidValue(
            "--out - prints CSV, which holds one 1D or 2D array. Give a file.", "out"
        )


def write_solution(out: str, u: Any, facts: dict[str, Any], **more: Any) -> None:
    """Write u as `greenop.files.write` does, or print it as CSV for ``-``."""
    if out == "-":
        np.savetxt(sys.stdout, u, fmt="%.16e", delimiter=",")
    else:
        files.write(out, u, facts=facts, **more)
