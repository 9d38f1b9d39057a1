"""Pictures of results. This module alone needs matplotlib, and `plot` imports it on first use."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

from ._errors import InvalidValue
from ._files import atomic_path
from ._scene import Scene, named_parts
from ._wire import Array, real_array

Destination = str | os.PathLike[str] | None
_MOST_SLENDER = 60
"""A domain that is longer than this for its width would be a line, so it is stretched."""
_THIN = 12
"""Past this, the short side has room for one tick."""
_LINE_POINTS = 200
_VOID = "#b8b8b8"
_FORMULA = re.compile(r"(?<!\\)\$[^$\s](?:[^$]*[^$\s])?\$(?!\d)|\\\$")


@dataclass(frozen=True)
class Layer:
    """One field to draw. Its masked cells are grey, and ``flux`` becomes flow lines."""

    name: str
    values: Array
    colours: str = "viridis"
    may_be_logarithmic: bool = False
    flux: Sequence[Array] | None = None
    note: str = ""
    """What tells it from other layers of the same name."""
    span: Array | None = None
    """The values that set the scale, if not its own."""

    def scale(self) -> dict[str, Any]:
        """Its colour map, and the map from values to colours."""
        values = np.ma.compressed(self.values if self.span is None else self.span)
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
        name, norm = self.colours, colors.Normalize(low, high)
        if self.may_be_logarithmic and 0 < 20 * low < high:
            norm = colors.LogNorm(low, high)
        elif min(-low, high) > 0.05 * (peak := max(-low, high)):
            name, norm = "RdBu_r", colors.Normalize(-peak, peak)
        elif low == high:
            norm = colors.Normalize(min(low, 0.0), max(high, 0.0) if low else 1.0)
        return {"cmap": colormaps[name].with_extremes(bad=_VOID), "norm": norm}


def _real_layers(name: str, values: Array, **style: Any) -> list[Layer]:
    if not np.iscomplexobj(values):
        return [Layer(name, values, **style)]
    return [Layer(name, values.real, note="real"), Layer(name, values.imag, note="imaginary")]


def field_layers(
    fields: Mapping[str, Any],
    shape: tuple[int, ...],
    count: int,
    index: int,
    flux: Sequence[Array] | None,
) -> list[Layer]:
    """A layer for each part of each field. Of a stack of ``count``, it is the one at ``index``."""

    def chosen(array: Array) -> Array:
        return array[index] if array.ndim > len(shape) else array

    layers = []
    for field, value in fields.items():
        for name, part in named_parts(field, value).items():
            array = np.asarray(part) if np.iscomplexobj(part) else real_array(part, field)
            if array.shape not in ((), shape, (count, *shape)):
                raise InvalidValue(f"{name} has shape {array.shape} on a grid of {shape}.", field)
            if array.ndim or field == "f":
                lines = [chosen(faces) for faces in flux] if flux and name == "u" else None
                layers += _real_layers(name, np.broadcast_to(chosen(array), shape), flux=lines)
    return layers


def time_layers(
    u: Array, times: Sequence[float], chosen: Sequence[int], flux: Sequence[Array] | None
) -> list[Layer]:
    """u at the chosen times, all on one scale."""
    span = u[chosen]
    return [
        Layer("u", u[k], flux=flux and [x[k] for x in flux], note=f"t = {times[k]:.4g}", span=span)
        for k in chosen
    ]


def _with_medium(scene: Scene, layers: Sequence[Layer], conducts: bool) -> list[Layer]:
    """The fields of eta, and then the layers, which are grey where nothing is conducted."""
    if conducts and isinstance(scene.eta, np.ndarray):
        void = scene.eta == 0
        is_binary = (void | (scene.eta == scene.eta.max())).all()
        scene = replace(scene, eta=np.ma.masked_where(void & ~is_binary, scene.eta, copy=False))

        def greyed(values: Array) -> Array:
            return np.ma.masked_where(void & (values == 0), values, copy=False)

        layers = [
            replace(x, values=greyed(x.values), span=None if x.span is None else greyed(x.span))
            for x in layers
        ]
    drawn = []
    for name, part in named_parts("eta", scene.eta).items():
        if np.ndim(part):
            drawn += _real_layers(name, part, colours="cividis", may_be_logarithmic=True)
    return [*drawn, *layers]


@dataclass(frozen=True)
class Picture:
    """How the fields of one grid are drawn. `Solution.plot` describes the options."""

    scene: Scene
    conducts: bool
    labels: Mapping[str, str] | None = None
    units: str | None = None
    at: Sequence[int] | None = None
    stretch: float | None = None

    def __post_init__(self) -> None:
        shape = self.scene.shape
        if self.at is not None and not (
            np.shape(self.at) == (len(shape),) == (3,)
            and all(i in range(n) for i, n in zip(self.at, shape, strict=True))
        ):
            raise InvalidValue(f"at must be a cell of a 3D grid; this one has shape {shape}.", "at")
        if self.stretch is not None and not 0 < self.stretch < math.inf:
            raise InvalidValue("stretch must be a positive number.", "stretch")

    @cached_property
    def edges(self) -> list[Array]:
        """The faces of the cells along each axis."""
        return self.scene.edges()

    def draw(self, layers: Sequence[Layer], title: str, path: Destination) -> Figure:
        """A figure of eta and the layers. It is saved to ``path``, or else left open in pyplot."""
        layers = _with_medium(self.scene, layers, self.conducts)
        figure = (self._curves, self._maps, self._slices)[len(self.edges) - 1](layers, path)
        for text in figure.findobj(Text):
            if "$" in text.get_text():
                text.set_parse_math(_has_only_formulas(text.get_text()))
        figure.suptitle(title, fontsize="medium", parse_math=False)
        if path is not None:
            with atomic_path(Path(path)) as scratch:
                figure.savefig(scratch, format=_format(path), dpi=100, bbox_inches="tight")
        return figure

    def _label(self, layer: Layer, with_note: bool = True) -> str:
        label = (self.labels or {}).get(layer.name, layer.name)
        return f"{label}, {layer.note}" if with_note and layer.note else label

    def _letter(self, axis: int) -> str:
        return "zyx"[axis - len(self.edges)]

    def _axis_label(self, axis: int) -> str:
        return f"{self._letter(axis)} ({self.units or f'axis {axis}'})"

    def _stretch(self, down: int, across: int) -> float:
        ratio = self.edges[down][-1] / self.edges[across][-1]
        if self.stretch is not None:
            return self.stretch if down == 0 else 1.0
        if 1 / _MOST_SLENDER <= ratio <= _MOST_SLENDER:
            return 1.0
        return float(f"{np.clip(ratio, 0.1, 10) / ratio:.1g}")

    def _ratio(self, down: int, across: int) -> float:
        """A panel's height over its width."""
        return self._stretch(down, across) * self.edges[down][-1] / self.edges[across][-1]

    def _curves(self, layers: Sequence[Layer], path: Destination) -> Figure:
        """A row for each name, with a curve for each of its layers."""
        names = list(dict.fromkeys(layer.name for layer in layers))
        figure = _figure((7.5, 0.8 + 1.9 * len(names)), path)
        rows = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        for layer in layers:
            self._curve(rows[names.index(layer.name)], layer)
        rows[-1].set_xlabel(self._axis_label(0))
        return figure

    def _curve(self, axes: Axes, layer: Layer) -> None:
        edges = self.edges[0]
        if layer.name.partition("/")[0] in ("eta", "f"):
            steps = np.ma.filled(layer.values, 0)
            axes.stairs(steps, edges, baseline=None, linewidth=1.5, label=layer.note)
        else:
            axes.plot((edges[1:] + edges[:-1]) / 2, layer.values, label=layer.note)
        if layer.note:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="x-small")
        is_logarithmic = isinstance(layer.scale()["norm"], colors.LogNorm)
        axes.set(ylabel=self._label(layer, False), yscale="log" if is_logarithmic else "linear")
        axes.set_xlim(0, edges[-1])
        axes.grid(alpha=0.3)

    def _image(self, axes: Axes, values: Array, down: int, across: int, **scale: Any) -> Any:
        """The first row is at the top, as the side ``top`` is."""
        y, x, stretch = self.edges[down], self.edges[across], self._stretch(down, across)
        if all(np.allclose(np.diff(axis), axis[1], rtol=1e-6, atol=0) for axis in (x, y)):
            image: Any = axes.imshow(values, extent=(0, x[-1], y[-1], 0), origin="upper", **scale)
        else:
            image = axes.pcolormesh(x, y, values, rasterized=True, **scale)
        note = f"stretched {stretch:g}" if stretch > 1 else f"shrunk {1 / stretch:.2g}"
        note = "" if stretch == 1 else f",\n{note} times"
        axes.set(xlabel=self._axis_label(across), ylabel=self._axis_label(down) + note)
        axes.set(xlim=(0, x[-1]), ylim=(y[-1], 0), aspect=stretch)
        if (ratio := self._ratio(down, across)) < 1 / _THIN:
            axes.set_yticks([y[-1]])
        elif ratio > _THIN / 3:  # labels are wider than they are high
            axes.set_xticks([x[-1]])
        return image

    def _maps(self, layers: Sequence[Layer], path: Destination) -> Figure:
        """Up to three side by side, or one above the other for a wide domain."""
        count, ratio = len(layers), self._ratio(0, 1)
        is_wide = ratio < 0.45
        width = 8.0 if is_wide else min(3.4, 5 / ratio)
        height = max(ratio * width, 0.9) + 0.7
        rows = count if is_wide else math.ceil(count / 3)
        columns = math.ceil(count / rows)
        figure = _figure((columns * (width + 1.7), rows * height + 0.3 * is_wide), path)
        for place, layer in enumerate(layers, 1):
            axes = figure.add_subplot(rows, columns, place)
            image = self._image(axes, layer.values, 0, 1, **layer.scale())
            if layer.flux is not None:
                self._flow_lines(axes, layer.flux)
            length = max(1.0, 1.1 / (ratio * width))
            bar = axes.inset_axes(
                (1 + (0.12 if length == 1 else 0.3) / width, (1 - length) / 2, 0.14 / width, length)
            )
            figure.colorbar(image, bar, label=self._label(layer))
        return figure

    def _flow_lines(self, axes: Axes, flux: Sequence[Array]) -> None:
        """Lines along the flux, which are thick where it is strong."""
        (y, rows, down), (x, columns, across) = map(_even_points, self.edges)
        cells = np.ix_(rows, columns)
        v = (1 - down[:, None]) * flux[0][cells] + down[:, None] * flux[0][1:][cells]
        u = (1 - across) * flux[1][cells] + across * flux[1][:, 1:][cells]
        speed = np.hypot(u, v)
        if speed.any():
            strong = np.percentile(speed[speed > 0], 95)
            density = np.clip([2 / self._ratio(0, 1), 2 * self._ratio(0, 1)], 0.15, 1.0)
            width = 0.15 + 1.2 * np.minimum(speed / strong, 1)
            style: dict[str, Any] = {"color": "white", "arrowsize": 0.7, "linewidth": width}
            axes.streamplot(x, y, u / strong, v / strong, density=tuple(density), **style)

    def _slices(self, layers: Sequence[Layer], path: Destination) -> Figure:
        """A row for each layer, with the three planes through one cell."""
        at = [(len(axis) - 1) // 2 for axis in self.edges] if self.at is None else self.at
        planes = list(combinations(range(3), 2))[::-1]
        widths = [min(3.0, 3.0 / self._ratio(*plane)) for plane in planes]
        height = max(1.2, *(w * self._ratio(*p) for w, p in zip(widths, planes, strict=True)))
        figure = _figure((sum(widths) + 3.4, len(layers) * (height + 0.85) + 0.3), path)
        rows = figure.subplots(len(layers), 3, squeeze=False, width_ratios=widths)
        for row, layer in zip(rows, layers, strict=True):
            scale = layer.scale()
            for normal, (axes, plane) in enumerate(zip(row, planes, strict=True)):
                index = int(at[normal])
                image = self._image(axes, layer.values.take(index, normal), *plane, **scale)
                place = self.edges[normal][index : index + 2].mean()
                title = f"{self._letter(normal)} = {place:.4g} {self.units or ''}"
                axes.set_title(title.strip(), fontsize="medium")
            figure.colorbar(image, ax=row, label=self._label(layer), shrink=0.9)
        return figure


def _has_only_formulas(text: str) -> bool:
    """Whether each dollar sign marks a formula that matplotlib can set, rather than money."""
    try:
        MathTextParser("path").parse(text.replace("\n", " "))
    except ValueError:
        return False
    return "$" not in _FORMULA.sub("", text)


def _even_points(edges: Array) -> tuple[Array, Array, Array]:
    """Evenly spaced points, the cell of each, and how far across that cell it lies."""
    points = np.linspace(0, edges[-1], _LINE_POINTS)
    cells = np.minimum(np.searchsorted(edges, points, "right"), len(edges) - 1) - 1
    return points, cells, (points - edges[cells]) / np.diff(edges)[cells]


def _format(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix[1:].lower()
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise InvalidValue("A picture's name must end in its format, such as .png.", "path")
    return suffix


def _figure(size: tuple[float, float], path: Destination) -> Figure:
    """A figure for a file stays out of pyplot, which would keep it alive and may open a window."""
    if path is not None:
        return Figure(figsize=size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")
