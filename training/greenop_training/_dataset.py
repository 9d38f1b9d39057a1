"""Reading cases (eta, f, u) from a file of named arrays. HDF5 and netCDF can be streamed."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from greenop import GreenopError, InvalidValue, files
from greenop.toolkit import Array, Dependence, Layout, Part, Role, Shape, printable, quote

from ._axes import MOST_COMPONENTS, Axes, Reading, read_axes
from ._batches import Triple
from ._contents import ROLES, find_arrays, open_contents, part_names
from ._generate import DATASET_VERSION, Plan
from ._regression import depends_on_others, has_offset

IN_MEMORY_BYTES = 1 << 30
_SURVEY_VALUES = 1 << 22
_MOST_HELD_OUT = 128


@dataclass
class _Column:
    """One of the file's arrays. ``values`` is still in the file, or in memory."""

    name: str
    axes: Axes
    values: Any


class Dataset:
    """n cases, each an eta with m pairs (f, u). Use it as a context manager.

    Attributes
    ----------
    shape : tuple of int
        The grid.
    sources : int
        m.
    plan : dict or None
        What `generate` was asked for, if it wrote the file.
    """

    def __init__(
        self, path: str | Path, memory: int = IN_MEMORY_BYTES, reading: Reading | None = None
    ) -> None:
        self.path, self.reading, self._files = Path(path), reading or Reading(), ExitStack()
        self.plan: dict[str, Any] | None = None
        self._may_be_affine = False
        try:
            contents = open_contents(self.path, self._files)
            self._read_attributes(contents.attributes)
            self._find_columns(contents.arrays)
            u = self._columns["u"][-1].axes
            self.shape: Shape = u.sizes("g")
            self.sources = math.prod(u.sizes("m"))
            every = self._every_column()
            size = sum(math.prod(x.axes.shape) * x.values.itemsize for x in every)
            self.streamed = size > memory and all(x.axes.letters[0] == "n" for x in every)
            for column in every * (not self.streamed):
                column.values = self._loaded(column.values, ...)
            self._parts = Layout(**{x: self._name_parts(x) for x in ROLES}, dependence="nonlinear")
        except GreenopError as error:
            error.field = "data"
            self.close()
            raise

    def __enter__(self) -> "Dataset":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the file."""
        self._files.close()

    def __len__(self) -> int:
        return self._columns["u"][0].axes.sizes("n")[0]

    def __getitem__(self, index: int) -> Triple:
        """eta (*grid), and f and u (m, *grid). For any but one real field of each, `plain`."""
        if (self._parts.eta, self._parts.f, self._parts.u) == ((Part(),),) * 3:
            (eta,), (f,), (u,) = (self._values(role, index) for role in ROLES)
            return eta, f, u
        eta, f, u = self.plain(index)
        return (eta[0], f[:, 0], u[:, 0]) if self.layout.is_scalar else (eta, f, u)

    def _values(self, role: Role, index: int) -> list[Array]:
        """One case's array for each part, as the file has it. f and u have an axis of sources."""
        cases = (x.axes.arranged(self._case(x, index))[0] for x in self._columns[role])
        stacks = [stack for case in cases for stack in case.swapaxes(0, 1)]
        return [stack[0, ...] for stack in stacks] if role == "eta" else stacks

    def plain(self, index: int) -> Triple:
        """One case as real arrays: eta (fields, *grid), and f and u (m, channels, *grid)."""
        eta, f, u = (self._plain(self.layout, role, index) for role in ROLES)
        return eta, f, u

    def requests(self) -> Iterator[tuple[Any, Any, Any]]:
        """eta, f and u for each source of each case, as a model takes and gives them."""
        for index in range(len(self)):
            eta, f, u = (self._values(role, index) for role in ROLES)
            for k in range(self.sources):
                yield (
                    self._parts.named("eta", eta),
                    self._parts.named("f", [part[k] for part in f]),
                    self._parts.named("u", [part[k] for part in u]),
                )

    def walls(self, index: int) -> tuple[str, ...] | None:
        """One case's boundary, if it is not the default."""
        return Plan(**self.plan).walls(index) if self.plan else None

    def absorption(self, index: int) -> Array | None:
        """One case's absorption, if `generate` was asked for any."""
        return self._case(self._absorption[0], index)[0] if self._absorption else None

    def eta(self, index: int) -> Array:
        """One case's eta alone, in float64, where it is one field."""
        return self._plain(self._parts, "eta", index)[0]

    def check_values(self) -> None:
        """Read every case once, and refuse NaN and infinities."""
        for index in range(len(self)):
            for column in self._every_column():
                values = self._case(column, index)
                bad = ~np.isfinite(values)
                if bad.any():
                    place = np.argwhere(bad)[0]
                    place[column.axes.letters.index("n")] = index
                    raise self._refusal(
                        f"has {values[bad][0]} at {column.name}{''.join(f'[{k}]' for k in place)}. "
                        "Every value must be present and finite: repair or drop that case."
                    )

    @cached_property
    def layout(self) -> Layout:
        """The parts, and how u depends on f. Call `check_values` first."""
        return self._parts.model_copy(update={"dependence": self._dependence()})

    @cached_property
    def groups(self) -> list[list[int]]:
        """The cases that share each eta. If all share one, those that share each f."""
        for role in ("eta", "f"):
            found: dict[bytes, list[int]] = {}
            for index in range(len(self)):
                content = b"".join(part.tobytes() for part in self._values(role, index))
                found.setdefault(hashlib.sha256(content).digest(), []).append(index)
            if len(found) > 1:
                return list(found.values())
        return [[index] for index in range(len(self))]

    def split(self, seed: int, share: float = 0.1) -> tuple[list[int], list[int]]:
        """Cases to train on and to hold out. No eta is on both sides, unless there is only one."""
        order = np.random.default_rng(seed).permutation(len(self.groups))
        count = min(max(1, round(share * len(order))), _MOST_HELD_OUT)
        held = {index for group in order[:count] for index in self.groups[group]}
        return [index for index in range(len(self)) if index not in held], sorted(held)

    @property
    def notes(self) -> list[str]:
        """Lines that say how the file was read."""
        lines = []
        for role, columns in self._columns.items():
            lines += [f"{role}: {x.name} is read as {x.axes}" for x in columns] or [f"{role}: none"]
        if self._parts.f and not self.plan:
            lines.append(f"u is taken to be {self.layout.dependence} in f")
        if self._may_be_affine:
            lines.append("warning: these f cannot show if f = 0 gives u = 0. If not, add --affine")
        if len(self.groups) < len(self):
            lines.append(f"only {len(self.groups)} cases differ; repeats are held out together")
        if self._unused:
            lines.append(f"warning: not used: {', '.join(self._unused)}. See --eta, --f and --u.")
        if not (self.reading.channels or self.reading.ndim or self.plan):
            lengths = (self.sources, self.shape[0], self.shape[-1])
            for n, end in zip(lengths, ("first", "first", "last"), strict=True):
                if 1 < n <= MOST_COMPONENTS:
                    lines.append(
                        f"warning: if the axis of length {n} holds components of one field, "
                        f"stop and add --channels {end}"
                    )
        return [printable(line) for line in lines]

    def _dependence(self) -> Dependence:
        if self.plan:
            return "linear"
        if not self._parts.f:
            return "nonlinear"
        cells = self.sources * math.prod(self.shape) * max(self._parts.widths)
        count = min(max(_SURVEY_VALUES // cells, 64 // self.sources), 1024 // self.sources) or 1
        cases = np.random.default_rng(0).permutation(len(self))[:count]
        f, u = (np.stack([self._plain(self._parts, x, k) for k in cases]) for x in ROLES[1:])
        for array in (f, u):
            if not array.any():
                raise self._refusal("has f or u zero throughout. There is nothing to learn.")
            array /= np.abs(array).max((0, 1, *range(3, array.ndim)), keepdims=True).clip(1e-300)
        is_open = self.reading.channels is None and 1 < self.sources <= 2 * MOST_COMPONENTS
        if is_open and any(
            depends_on_others(f[:, k], f[:, k - 1], u[:, k]) for k in range(self.sources)
        ):
            raise self._refusal(
                f"seems to have {self.sources} sources in each case, but the u of one depends on "
                "the f of another, as the components of one field do. Say which they are: "
                "--channels first for components, or --channels none for sources."
            )
        if self.reading.nonlinear:
            return "nonlinear"
        affine = self.reading.affine
        if affine is None:
            affine = has_offset(*(x.reshape(-1, *x.shape[2:]) for x in (f, u)))
        self._may_be_affine = affine is None
        return "affine" if affine else "linear"

    def _plain(self, layout: Layout, role: Role, index: int) -> Array:
        lead = () if role == "eta" else (self.sources,)
        return layout.pack(role, self._values(role, index), self.shape, lead)

    def _every_column(self) -> list[_Column]:
        return [column for role in ROLES for column in self._columns[role]] + self._absorption

    def _case(self, column: _Column, index: int) -> Array:
        """One case of an array, with all of its axes."""
        index, before = range(len(self))[index], column.axes.letters.index("n")
        case = slice(index, index + 1)
        if isinstance(column.values, np.ndarray):
            return column.values[(*(slice(None),) * before, case)]
        return self._loaded(column.values, case)

    def _refusal(self, reason: str) -> InvalidValue:
        return InvalidValue(printable(f"{self.path} {reason}"), "data")

    def _find_columns(self, arrays: Mapping[str, files.Stored]) -> None:
        try:
            chosen = find_arrays(list(arrays), self.reading)
        except ValueError as error:
            raise self._refusal(str(error)) from None
        used = [(role, name) for role in ROLES for name in chosen[role]]
        for _, name in used:
            if arrays[name].fault is not None and not arrays[name].is_complex:
                raise self._refusal(f"has an unusable {name}: it {arrays[name].fault}")
        shapes = [(role, tuple(arrays[name].shape)) for role, name in used]
        has = "has " + ", ".join(f"{name} of shape {arrays[name].shape}" for _, name in used)
        if any(0 in shape or not shape for _, shape in shapes):
            raise self._refusal(f"{has}. Each needs an axis of cases, and cannot be empty.")
        reading = replace(self.reading, cases="first") if self.plan else self.reading
        rows = max(16, _SURVEY_VALUES // 4 // math.prod(shapes[-1][1][1:]))
        try:
            axes = read_axes(shapes, self._loaded(arrays[used[-1][1]], slice(rows)), reading)
        except ValueError as error:
            raise self._refusal(f"{has}. {error}") from None
        self._columns: dict[Role, list[_Column]] = {role: [] for role in ROLES}
        for (role, name), found in zip(used, axes, strict=True):
            self._columns[role].append(_Column(name, found, arrays[name]))
        absorbs = bool(self.plan and self.plan.get("absorbing"))
        self._absorption = [_Column(x, axes[0], arrays[x]) for x in ["absorption"] * absorbs]
        names = [column.name for column in self._every_column()]
        self._unused = [x for x in arrays if x not in names and not self.plan]
        missing = [role for role in ROLES if not chosen[role]]
        fields = [x for x in self._unused if arrays[x].shape in [shape for _, shape in shapes]]
        if missing and fields and not any(getattr(self.reading, role) for role in ROLES):
            raise self._refusal(
                f"has no {missing[0]}, but it has {quote(fields[0])}. If that is an input, add "
                f"--{missing[0]} {fields[0]}. If not, name the arrays to use with --u."
            )

    def _name_parts(self, role: Role) -> tuple[Part, ...]:
        columns = self._columns[role]
        counts = [math.prod(column.axes.sizes("c")) for column in columns]
        try:
            names = iter(part_names([column.name for column in columns], counts))
        except ValueError as error:
            raise self._refusal(str(error)) from None
        parts = []
        for column, count in zip(columns, counts, strict=True):
            grid, is_complex = column.axes.sizes("g"), np.iscomplexobj(self._case(column, 0))
            own = grid if grid not in ((), self.shape) else None
            for _ in range(count):
                parts.append(Part(name=next(names), number=not grid, complex=is_complex, grid=own))
        return tuple(parts)

    def _loaded(self, stored: files.Stored, index: Any) -> Array:
        """Some or all of an array. A missing cell is NaN, for `check_values` to find."""
        try:
            values = np.asanyarray(stored.fetch(index))
        except InvalidValue as error:
            raise self._refusal(error.message) from error
        except MemoryError:
            raise self._refusal(
                "does not fit in memory. Save it as HDF5, which is streamed."
            ) from None
        except Exception as error:  # each format's library has its own
            raise self._refusal(f"cannot be read: {quote(str(error), 200)}.") from error
        if values.dtype.kind not in "fiubc":
            raise self._refusal(f"holds {values.dtype.name} values, not numbers.")
        gaps = np.ma.getmask(values)
        return np.asarray(np.where(gaps, np.nan, values) if gaps.any() else values)

    def _read_attributes(self, attributes: Mapping[str, Any]) -> None:
        if str(attributes.get("format")) != "greenop-dataset":
            return
        if attributes.get("version") not in range(1, DATASET_VERSION + 1):
            raise self._refusal(
                f"is a data set of version {attributes.get('version')}, but this greenop reads "
                f"up to version {DATASET_VERSION}. Upgrade greenop."
            )
        self.plan = json.loads(attributes["plan"])
