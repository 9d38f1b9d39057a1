"""What a solve returns, in the library and from the service. The names are those of the JSON."""

from __future__ import annotations  # help() then shows Array by its name

import importlib.util
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ._errors import InvalidValue
from ._labels import Labels, to_dataset
from ._scene import Scene, named_parts
from ._wire import Array, decode_array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ._plot import Destination, Picture

Values: TypeAlias = Array | Any
"""An array; or, from a model of your own data with several parts, a dict of arrays by name."""
_USUAL_WALLS = {"divergence": "periodic", "schrodinger": "periodic", "rte": "vacuum"}
_MOST_TIMES = (10, 5, 2)
"""How many times a picture has room for, in 1D, 2D and 3D."""


class Flows(dict[str, Any]):
    """Flows keyed ``"0-"`` and so on, which also answer to names such as ``"left"``."""

    def __init__(self, flows: Any = (), ndim: int = 0) -> None:
        super().__init__(flows)
        self._sides = {
            1: {"left": "0-", "right": "0+"},
            2: {"top": "0-", "bottom": "0+", "left": "1-", "right": "1+"},
        }.get(ndim, {})

    def _side(self, name: Any) -> Any:
        return self._sides.get(name.lower(), name) if isinstance(name, str) else name

    def __missing__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(f"{name!r} is not one of the flows: {', '.join(self) or 'none'}")
        return self.get(name)

    def __contains__(self, name: object) -> bool:
        return super().__contains__(self._side(name))

    def get(self, name: str, default: Any = None, /) -> Any:
        return super().get(self._side(name), default)


@dataclass(frozen=True, kw_only=True, repr=False)
class Report:
    """How an answer was made, and how good it is.

    Attributes
    ----------
    method : str
        ``learned`` (one pass of the network), ``refined`` (iterated, with the network as
        preconditioner) or ``classical``.
    error_estimate : float or None
        Of the relative 2-norm error, the worst over the sources. None if nothing was checked.
    proved : bool
        Whether ``error_estimate`` is a proved bound.
    expected_error : float or None
        For a model of your own data, what the error stays under in 19 of 20 such cases.
    chance_of_miss : float or None
        Where a long stack was checked with random fields, the most chance that its bound is wrong.
    """

    model: str
    method: str
    error_estimate: float | None
    warnings: list[str]
    proved: bool = False
    expected_error: float | None = None
    chance_of_miss: float | None = None
    _scene: ClassVar[Scene | None] = None
    """Set by `with_scene`. It is no field, so it stays out of comparisons and of the JSON."""
    _labels: ClassVar[Labels | None] = None
    """Set likewise by `Labels.attach`."""

    def __repr__(self) -> str:
        lines = [f"<{type(self).__name__} of {self._headline()}", *self._summary()]
        return "\n  ".join(lines + [f"warning: {text}" for text in self.warnings]) + ">"

    def _headline(self) -> str:
        if self.error_estimate is None:
            expected = (
                self.expected_error and f", expected under {_rounded_up(self.expected_error)}"
            )
            return f"{self.model}: method {self.method}, error not checked{expected or ''}"
        kind = "proved under" if self.proved else "estimated as"
        chance = f", but for a chance of {self.chance_of_miss:.0e}" if self.chance_of_miss else ""
        error = f"error {kind} {_rounded_up(self.error_estimate)}{chance}"
        return f"{self.model}: method {self.method}, {error}"

    def _summary(self) -> Iterable[str]:
        for name, value in ((item.name, getattr(self, item.name)) for item in fields(self)):
            parts = named_parts(name, value)
            if any(isinstance(part, np.ndarray) for part in parts.values()):
                yield from (f"{key}: {_span(np.asarray(part))}" for key, part in parts.items())
            elif name == "flux" and value:
                yield "flux: one array for each axis"
            elif name != "warnings" and isinstance(value, list | dict):
                yield f"{name}: {_brief(value)}"

    def _picture(self, *options: Any) -> Picture:
        if importlib.util.find_spec("matplotlib") is None:
            raise ImportError("plot needs matplotlib. Run: pip install matplotlib")
        if self._scene is None:
            raise InvalidValue(
                "This result does not know its eta, because it did not come straight from a solve. "
                "Draw its arrays with matplotlib."
            )
        from ._plot import Picture

        return Picture(self._scene, self.model.startswith("divergence"), *options)

    @classmethod
    def from_json(cls, reply: dict[str, Any]) -> Self:
        """Build from a parsed reply. Keys from a newer server are passed over."""
        values = {}
        for item in fields(cls):
            if item.default is MISSING or reply.get(item.name) is not None:
                values[item.name] = _DECODERS.get(str(item.type), lambda x: x)(reply[item.name])
        return cls(**values)


@dataclass(frozen=True, kw_only=True, repr=False)
class Solution(Report):
    """``u = G_eta f``, shaped as f.

    Attributes
    ----------
    flows : dict or None
        If ``outputs`` asked for it, the net inflow through each side, keyed ``"0-"`` and so on,
        and from the ``"fixed"`` cells. For a stack, each is a list.
    flux : list of arrays or None
        If ``outputs`` asked for it, ``-k ∂u`` on the faces across each axis.
    times : list of float or None
        From ``evolve``, the times along the first axis of u, of each flow and of each flux.

    Notes
    -----
    ``flows["left"]`` works wherever ``left`` names a wall.
    """

    u: Values
    iterations: int
    flows: dict[str, Any] | None = None
    flux: list[Array] | None = None
    times: list[float] | None = None

    def __post_init__(self) -> None:
        if self.flows:
            is_stack = isinstance(next(iter(self.flows.values())), list | np.ndarray)
            object.__setattr__(self, "flows", Flows(self.flows, np.ndim(self.u) - is_stack))

    def _summary(self) -> Iterable[str]:
        yield from super()._summary()
        usual = _USUAL_WALLS.get(self.model.partition("-")[0])
        unnamed = "vacuum" if usual == "vacuum" else "closed"
        default = usual if self.times is None else "closed"
        if self._scene is not None and (walls := self._scene.walls(default, unnamed)):
            yield f"walls: {walls}"

    def to_xarray(self) -> Any:
        """u and the other fields as an `xarray.Dataset`, with eta's own axes and coordinates."""
        return to_dataset(self, self._scene.edges() if self._scene else None)

    def plot(
        self,
        path: Destination = None,
        *,
        f: ArrayLike | Mapping[str, ArrayLike] | None = None,
        source: int = 0,
        labels: Mapping[str, str] | None = None,
        units: str | None = None,
        at: Sequence[int] | None = None,
        stretch: float | None = None,
        time: int | None = None,
    ) -> Figure:
        """Draw eta and u in the domain's true shape, and return the matplotlib figure.

        u is grey in cells that conduct nothing. A 3D field is shown as three slices. A 2D
        one has flow lines if the solve's ``outputs`` included ``flux``.

        Parameters
        ----------
        path : str or path, optional
            A file to save it in. Without one, pyplot has the figure, and ``show()`` opens it.
        f : array, optional
            The source, to draw it too.
        source : int
            Which source of a stack to draw.
        labels : mapping, optional
            What to call a field, as in ``{"eta": "permeability (mD)", "u": "pressure (bar)"}``.
        units : str, optional
            The unit of length, for the axes.
        at : three ints, optional
            The cell that the slices pass through; by default the middle one.
        stretch : float, optional
            Draws the first axis this many times longer. By default it is 1, unless the domain
            is over 60 times as long as it is wide. The axis says when it is stretched.
        time : int, optional
            Which of ``times`` to draw, by its index. By default several are, on one scale.
        """
        picture = self._picture(labels, units, at, stretch)
        from ._plot import field_layers, time_layers

        shape, grid = np.shape(next(iter(named_parts("u", self.u).values()))), picture.scene.shape
        count, title = math.prod(shape[: -len(grid)]), self._headline()
        if source not in range(count):
            raise InvalidValue(f"source must be from 0 to {count - 1}.", "source")
        if time is not None and time not in range(-len(self.times or ()), len(self.times or ())):
            raise InvalidValue("time must be an index into the result's times.", "time")
        if self.times is None:
            shown = {"f": f, "u": self.u, "eta_gradient": getattr(self, "eta_gradient", None)}
            layers = field_layers(shown, grid, count, int(source), self.flux)
            title += f"; source {source} of 0 to {count - 1}" * int(count > 1)
        else:
            spread = np.linspace(0, count - 1, min(count, _MOST_TIMES[len(grid) - 1]))
            chosen = spread.round().astype(int).tolist() if time is None else [int(time)]
            layers = field_layers({"f": f}, grid, count, chosen[-1], None)
            layers += time_layers(self.u, self.times, chosen, self.flux)
        return picture.draw(layers, title, path)


@dataclass(frozen=True, kw_only=True, repr=False)
class Gradient(Solution):
    """u, and the derivatives of ``sum(weights * u)`` by each entry of eta and of f.

    Those by ``reaction`` and ``absorption`` are there when that key was given. A model of
    your own data that has no eta, or no f, has None for that derivative.
    """

    eta_gradient: Values = None
    f_gradient: Values = None
    reaction_gradient: Array | None = None
    absorption_gradient: Array | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Dense(Report):
    """Columns of the matrix for which ``u.ravel() = G @ f.ravel()``."""

    G: Array


@dataclass(frozen=True, kw_only=True, repr=False)
class Effective(Report):
    """How well a medium conducts as a whole. Each list has one entry for each of ``axes``.

    Attributes
    ----------
    conductivity : list of float
        Flow x length / area, between two walls held at 1 and 0. It is 0 if no path joins them.
    lower, upper : list of float
        Proved bounds on each conductivity.
    tortuosity : list of float or None
        The mean conductivity of the cells over ``conductivity``; None where that is 0.
    tensor : list of lists, or None
        For a periodic medium, the homogenised tensor.
    """

    axes: list[int]
    conductivity: list[float]
    lower: list[float]
    upper: list[float]
    tortuosity: list[float | None]
    iterations: int
    tensor: list[list[float]] | None = None

    def plot(
        self,
        path: Destination = None,
        *,
        labels: Mapping[str, str] | None = None,
        units: str | None = None,
        at: Sequence[int] | None = None,
        stretch: float | None = None,
    ) -> Figure:
        """Draw the medium under its conductivities. The options are those of `Solution.plot`."""
        lines = [
            f"axis {axis}: conductivity {k:.4g}, " + (f"tortuosity {t:.4g}" if t else "no path")
            for axis, k, t in zip(self.axes, self.conductivity, self.tortuosity, strict=True)
        ]
        return self._picture(labels, units, at, stretch).draw([], "\n".join(lines), path)


Drawable = TypeVar("Drawable", bound=Report)


def with_scene(result: Drawable, scene: Scene) -> Drawable:
    """The same result, now able to draw itself."""
    object.__setattr__(result, "_scene", scene)
    return result


def _rounded_up(bound: float) -> str:
    """Two digits that are no less than the bound."""
    nearest = f"{bound:.1e}"
    step = 10.0 ** (int(nearest.partition("e")[2] or 0) - 1)
    return nearest if float(nearest) >= bound else f"{float(nearest) + step:.1e}"


def _span(array: Array) -> str:
    if array.ndim == 0:
        return f"{array.item():.4g}"
    shape = " x ".join(map(str, array.shape))
    if np.iscomplexobj(array):
        return f"{shape} complex values of size up to {np.abs(array).max():.4g}"
    return f"{shape} values from {array.min():.4g} to {array.max():.4g}"


def _brief(value: Any) -> str:
    """Lists and mappings of numbers, with few digits and few entries."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_brief(part)}" for key, part in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join([*map(_brief, value[:3]), *["..."] * (len(value) > 3)]) + "]"
    return "None" if value is None else f"{value + 0:.6g}"


def _decode_values(value: Any) -> Values:
    if isinstance(value, dict) and not value.keys() & {"dtype", "real"}:
        return {name: decode_array(part) for name, part in value.items()}
    return decode_array(value)


_DECODERS: dict[str, Callable[[Any], Any]] = {
    "Values": _decode_values,
    "Array": decode_array,
    "Array | None": decode_array,
    "list[Array] | None": lambda arrays: [decode_array(array) for array in arrays],
}
