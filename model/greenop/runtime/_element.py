"""Serving the element form: three ONNX graphs, with a banded LU between the last two."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._element_design import ElementDesign
from .._stencil import Band, Factors
from .._support.arrays import Array, Shape
from .._support.threads import check_stopped
from ._folder import APPLY, ENCODER, RESTRICT, ModelFolder, Reference
from ._form import Form
from ._session import Session

_CHUNK_VALUES = 1 << 16
"""The most values of u that are computed at once."""
_SHARED_CELLS = 1 << 14
"""On a smaller grid, waking a second thread for each layer costs more than it saves."""


class ElementForm(Form[ElementDesign]):
    """A model of a user's data. It works on plain arrays, in the user's units."""

    def __init__(self, folder: ModelFolder, device: str, portable: bool = False) -> None:
        super().__init__(folder, ElementDesign)
        design = self.architecture
        threads = 1 if math.prod(design.shape) <= _SHARED_CELLS else None
        names = [ENCODER, APPLY] + [RESTRICT] * bool(design.f)
        self._graphs = {name: Session(folder.read(name), device, threads) for name in names}
        self.band = Band(design.coarse, design.periodic, len(design.u))

    def covers(self, shape: Shape, boundary: tuple[str, ...], absorbs: bool = False) -> bool:
        return shape == self.architecture.shape and not absorbs

    def encode(self, eta: Array) -> "ElementMap":
        """The operator for eta of shape (fields, *grid)."""
        return ElementMap(self, self.architecture.standard("eta", eta))

    def reproduce(self, case: Reference) -> Array:
        """One sweep with a product in place of the solve, which would magnify rounding errors."""
        code, f = self.code(self.arrays[case.eta]), self.arrays[case.f]
        return self.sweep(code, lambda v: v * np.abs(code["stencil"]).sum((2, 3)), f)

    def code(self, seen: Array) -> dict[str, Array]:
        """C_eta for the fields that the encoder sees. Each array has a first axis of length 1."""
        mask = np.ones((1, *self.architecture.shape))
        return self._graphs[ENCODER].run(eta=np.concatenate([seen, mask], dtype=np.float32)[None])

    def sweep(
        self,
        code: Mapping[str, Array],
        solve: Callable[[Array], Array],
        f: Array,
        linear: bool = False,
    ) -> Array:
        """`ElementNetwork.sweep` for one eta. The ``linear`` part leaves out its own sources."""
        check_stopped()
        passed = {}
        if self.architecture.f:
            passed = self._run(RESTRICT, {**code, "f": f[None].astype(np.float32)})
        for name in () if linear else self.architecture.own_sources:
            passed[name] = passed.get(name, 0) + code[f"own_{name}"][:, None]
        passed["coarse"] = solve(passed["coarse"][0])[None]
        return self._run(APPLY, {**code, **passed})["u"][0]

    def _run(self, name: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
        graph = self._graphs[name]
        return graph.run(None, **{key: arrays[key] for key in graph.inputs})


class ElementMap:
    """The learned operator of one eta. f and u have the shape (sources, channels, *grid)."""

    def __init__(self, form: ElementForm, eta: Array) -> None:
        self._form, self._design, self._eta, self.nbytes = form, form.architecture, eta, eta.nbytes
        if self._design.sweeps == 1:
            self._code = form.code(eta)
            self._factors = Factors(form.band, self._code["stencil"])
            self.nbytes = self._factors.nbytes + sum(x.nbytes for x in self._code.values())

    def __call__(self, f: Array, linear: bool = False) -> Array:
        """u in float64. It may hold NaN."""
        design, f = self._design, self._design.standard("f", f)
        if design.sweeps > 1:
            answers = [self._by_sweeps(source) for source in f]
        else:
            step = max(1, _CHUNK_VALUES // math.prod(design.shape))
            chunks = np.split(f, range(step, len(f), step))
            answers = [self._form.sweep(self._code, self._factors.solve, x, linear) for x in chunks]
        return np.asarray(
            design.in_user_units(np.concatenate(answers, dtype=float), np, not linear)
        )

    def linear(self, f: Array) -> Array:
        """The part of u that is linear in f."""
        return self(f, linear=True)

    def _by_sweeps(self, f: Array) -> Array:
        u = np.zeros((1, len(self._design.u), *self._design.shape))
        for _ in range(self._design.sweeps):
            code = self._form.code(np.concatenate([self._eta, np.arcsinh(f), u[0]]))
            u = self._form.sweep(code, Factors(self._form.band, code["stencil"]).solve, f[None])
        return u

    def describe(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The ``form`` and ``arrays`` of the linear part, as a compressed operator."""
        design, band = self._design, self._form.band
        form = {
            "kind": "element",
            "levels": len(design.widths),
            "boundary": ["periodic" if wraps else "open" for wraps in design.periodic],
            "zero_mean": design.zero_mean,
            "gain": 1.0,
            "f_units": [scaling.spread for scaling in design.f],
            "u_units": [scaling.spread for scaling in design.u],
        }
        arrays = {k: v for k, v in self._form.arrays.items() if k.startswith(("down", "up"))}
        arrays |= {k: v[0] for k, v in self._code.items() if not k.startswith("own_")}
        return form, arrays | {"coarse_places": band.order.astype(np.float64)}
