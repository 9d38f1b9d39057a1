"""Octave's text format, which is what its ``save`` writes by default."""

import math
import re
from collections.abc import Iterator

import numpy as np

from ..._errors import InvalidValue, quote
from ..._support.arrays import Array
from .._options import Options
from .._stored import Contents, Stored
from .streams import numbers, shaped

_VARIABLE = re.compile(
    r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n((?:[#%] (?!name:).*\n)*)", re.M
)


class _Variable:
    """One variable's header, and the offsets between which its values lie."""

    def __init__(self, head: re.Match[str], end: int) -> None:
        self.text, self.name, self.kind = head.string, head[1].strip(), head[2].strip()
        self.start, self.end = head.end(), end
        said = head[3] + (self.text[self.start : end] if "struct" in self.kind else "")
        self.facts = {key: int(count) for key, count in re.findall(r"[#%] (\w+): (\d+)", said)}
        self.shape = tuple(self.facts[key] for key in ("rows", "columns") if key in self.facts)
        if "ndims" in self.facts and "string" not in self.kind:
            self.start = self.text.index("\n", self.start)
            self.shape = tuple(map(int, self.text[head.end() : self.start].split()))

    def load(self) -> Array:
        """The values of a matrix."""
        values, shape = numbers(self.text, self.start, self.end), self.shape
        if "ndims" in self.facts:
            return shaped(values, shape[::-1]).T
        if not re.search("sparse|diagonal", self.kind):
            return shaped(values, shape)
        dense = np.zeros(shape)
        if "diagonal" in self.kind:
            np.fill_diagonal(dense, shaped(values, (min(shape),)))
        else:
            entries = shaped(values, (self.facts["nnz"], 3)).T
            dense.flat[np.ravel_multi_index(tuple(entries[:2].astype(int) - 1), shape)] = entries[2]
        return dense


def read(text: str, options: Options) -> Contents | None:
    """Every numeric variable, and those inside structs. None if the text is something else."""
    if not _VARIABLE.search(text, 0, 1000):
        return None
    heads = list(_VARIABLE.finditer(text))
    ends = [head.start() for head in heads[1:]] + [len(text)]
    variables = map(_Variable, heads, ends)
    arrays: dict[str, Stored] = {}
    for variable in variables:
        for name, stored in _arrays(variable.name, variable, variables):
            if arrays.setdefault(name, stored) is not stored:
                raise InvalidValue(f"holds two variables called {quote(name)}. Save it again.")
    return Contents("Octave text", arrays)


def _arrays(
    name: str, variable: _Variable, following: Iterator[_Variable]
) -> Iterator[tuple[str, Stored]]:
    """The arrays of one variable. The members of a struct or a cell are those that follow it."""
    kind, shape = variable.kind, variable.shape
    if "string" in kind:
        return
    if "struct" in kind or kind == "cell":
        for k in range(math.prod(shape) if kind == "cell" else variable.facts["length"]):
            if (member := next(following, None)) is None:
                raise InvalidValue(f"is cut off inside {quote(name)}.")
            place = f"{name}{{{k + 1}}}" if kind == "cell" else f"{name}.{member.name}"
            yield from _arrays(place, member, following)
    elif "range" in kind:
        base, limit, step = numbers(variable.text, variable.start, variable.end)[:3]
        count = max(0, math.floor((limit - base) / step + 1e-9) + 1)
        yield name, Stored.lazy((count,), lambda: base + step * np.arange(count))
    elif re.search("complex|permutation", kind) or not re.search("matrix|scalar|bool", kind):
        yield name, Stored.refused(shape, f"holds an Octave {quote(kind)}. Save a real matrix.")
    elif 0 not in shape:
        yield name, Stored.lazy(shape, variable.load, padded=True)
