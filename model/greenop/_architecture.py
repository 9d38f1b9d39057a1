"""The description of a network, which training, the runtime and the manifest share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ._support.arrays import Array, Shape

WINDOW = 8
"""The width of the adapted form's filters."""
HALO = WINDOW // 2 - 1


def with_tuples(parsed: dict[str, Any]) -> dict[str, Any]:
    """Parsed JSON or TOML with its lists as tuples, as a frozen dataclass holds them."""

    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    return {key: frozen(value) for key, value in parsed.items()}


@dataclass(frozen=True)
class Architecture:
    """What to build. The lists have one entry for each level, the finest first.

    Every manifest holds all of the fields, but a kind ignores those that are listed for another.

    Attributes
    ----------
    kind
        ``adapted``, ``paper`` for the paper's Algorithm 2, or ``graph``. That has no levels of its
        own, and ``widths`` are its two hidden layers.
    shape, padded
        The grid of the training data, and the grid that the levels halve.
    inputs
        What eta is to the encoder. With ``conductivity`` and ``potential`` the network is
        local, and runs on other grids and boundaries too. ``extinction`` is ``opacity`` with
        absorption as a second input.
    gains
        The size of the operator at each level, and last at the coarse block.
    alpha, widths, blocks
        The channels of the transform, and the encoder's channels and residual blocks (for
        ``paper``, its layers).
    beta, coarse : for ``adapted``
        The channels that each level passes on, and the coarse block: the inverse of a ``local``
        positive operator, of a general ``band``, or the ``slab`` or ``plane`` transport problem.
        ``moments`` is the plane problem on any grid, with channels for the light's angular moments.
    walls, absorbs : for ``adapted``
        Whether the training data had walls, and absorption, so that the network takes them.
    sides : for ``moments``
        The shortest and the longest side of the grids that it is trained for.
    reach, filters : for ``local`` and ``band``
        How many cells a coarse filter reaches each way, and how many each coarse cell has.
    softest : for ``band``
        Its size on a constant relative to its size on a rough field.
    log_eta, centre, spread : for ``paper`` and for ``generic`` inputs
        The network sees ``(eta - centre) / spread``, after a logarithm if asked.
    output_scale : for ``generic`` inputs
        The factor from the network's output to u.
    """

    shape: Shape
    padded: Shape
    periodic: bool
    inputs: Literal["conductivity", "potential", "opacity", "extinction", "generic"]
    gains: tuple[float, ...]
    alpha: tuple[int, ...]
    widths: tuple[int, ...]
    blocks: tuple[int, ...]
    kind: Literal["adapted", "paper", "graph"] = "adapted"
    beta: tuple[int, ...] = ()
    coarse: Literal["local", "band", "slab", "plane", "moments"] = "local"
    reach: int = 1
    filters: int = 4
    softest: float = 1.0
    walls: bool = False
    symmetric: bool = True
    log_eta: bool = False
    centre: float = 0.0
    spread: float = 1.0
    output_scale: float = 1.0
    absorbs: bool = False
    sides: tuple[int, int] | None = None

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Architecture":
        """Build from parsed JSON or TOML."""
        return cls(**with_tuples(data))

    @property
    def ndim(self) -> int:
        """How many axes the grid has."""
        return len(self.shape)

    @property
    def boundary(self) -> tuple[str, ...]:
        """The network's own boundary on each axis."""
        return ("periodic" if self.periodic else "open",) * self.ndim

    @property
    def levels(self) -> int:
        """How many times the grid is halved."""
        return len(self.alpha)

    @property
    def is_local(self) -> bool:
        """Whether this is an elliptic network, which runs on any grid and between walls."""
        return self.kind == "adapted" and self.inputs in ("conductivity", "potential")

    @property
    def is_resizable(self) -> bool:
        """Whether the graphs leave the grid's sides free."""
        return self.is_local or self.coarse == "moments"

    @property
    def sees_absorption(self) -> bool:
        """Whether the encoder's input is eta, absorption and a mask, on the padded grid."""
        return self.inputs == "extinction"

    @property
    def adds_free_space(self) -> bool:
        """Whether the levels give only what eta changes, and the rest is applied by FFT."""
        return self.coarse in ("plane", "moments")

    def padded_for(self, shape: Shape) -> Shape:
        """The grid that the levels halve. Vacuum needs room for the filters to overhang."""
        if not self.is_resizable:
            return self.padded
        block, overhang = 2**self.levels, 0 if self.is_local else 2 * HALO
        return tuple(-(-(n + overhang) // block) * block for n in shape)

    @property
    def zero_mean(self) -> bool:
        """Whether constants are in the null space, when no wall fixes u."""
        return self.inputs == "conductivity"

    def is_singular(self, boundary: Sequence[str]) -> bool:
        """Whether f and u have their means removed under this boundary."""
        return self.zero_mean and "dirichlet" not in boundary

    def coverage(self, has_equation: bool) -> str:
        """The grids on which one pass is sound, in words."""
        if self.kind == "graph":
            return "every grid, boundary and key"
        grids = " x ".join(map(str, self.shape)) + " cells"
        if self.is_local and has_equation:
            block = 2**self.levels
            grids = f"grids of square cells whose sides are multiples of {block}, from {2 * block}"
        if self.sides and has_equation:
            grids = f"grids whose sides are from {self.sides[0]} to {self.sides[1]} cells"
        return grids + (", periodic" if self.periodic and not self.walls else "")

    def standardise(self, eta: Array) -> Array:
        """The encoder's input for a user's eta. This is done in float64, outside the graph."""
        values = np.log(np.maximum(eta, 1e-300)) if self.log_eta else eta
        return np.asarray((values - self.centre) / self.spread)


def cell_places(n: int, padded: int, spread: bool) -> Array:
    """Where n cells sit among ``padded``: in the middle, or with the gaps spread evenly."""
    if spread:
        return ((2 * np.arange(n) + 1) * padded) // (2 * n)
    return np.arange(n) + (padded - n) // 2


def nearest_cells(n: int, padded: int) -> Array:
    """For each of ``padded`` places, the cell that it repeats when the gaps are spread."""
    return ((2 * np.arange(padded) + 1) * n) // (2 * padded)
