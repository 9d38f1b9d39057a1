"""A model that was trained on a user's data alone."""

from __future__ import annotations  # help() then shows Array by its name

import math
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from greenop_client import Dense, Gradient, Solution
from greenop_client.toolkit import Scene, with_scene

from .._cache import Cache
from .._checks import Limits, cell_indices, check_deadline, check_method, check_outputs
from .._dense import BLOCK_VALUES
from .._errors import InvalidValue, NotCovered, quote
from .._labelled import labelled
from .._model import Model
from .._progress import Progress
from .._support.arrays import Array, Shape
from .._warnings import warn
from ..runtime import ONLY_SOURCE, Manifest, ModelFolder, Runner, source_warnings
from ..runtime._element import ElementForm
from ..runtime._layout import ROLES
from ..runtime._opening import AnyRunner
from .encoded import Encoded
from .operator import DataOperator
from .parts import Given, Parts

_POINT_SOURCES = (
    "Each column of G answers a point source, which is unlike the training data. So G may be far "
    "off, though it suits sources like those."
)


class DataModel(Model):
    """It has no equation to check against, so every answer is one pass of its network.

    Where eta, f or u has several parts, it is a dict of arrays by name. One that the training
    data lacked is left out. `info` lists the parts.
    """

    def __init__(
        self, manifest: Manifest, runner: AnyRunner, device: str, limits: Limits, cache: Cache
    ) -> None:
        assert manifest.familiar is not None
        assert isinstance(runner, Runner | ElementForm)
        self.manifest, self.device, self.limits, self.cache = manifest, device, limits, cache
        self.name, self.shape, self.problem = manifest.name, manifest.architecture.shape, None
        self._runner = self._form = runner
        self._familiar = manifest.familiar
        self._layout, self._only_source = self._familiar.layout, runner.arrays.get(ONLY_SOURCE)
        self._parts = Parts(self.name, self._layout, self.shape, limits)

    def info(self) -> dict[str, Any]:
        """The model's entry in ``GET /models``."""
        return {
            "name": self.name,
            "shape": list(self.shape),
            "parameters": self.manifest.parameters,
            "problem": None,
            "architecture": self.manifest.architecture.kind,
            "equation": None,
            "boundaries": [],
            "keys": [],
            "covers": self.manifest.architecture.coverage(False),
            "outputs": [],
            "errors": self.manifest.errors,
            "parts": self._layout.listed(*ROLES),
            "dependence": self._layout.dependence,
            "failed": self._familiar.failure,
        }

    def sample(self, seed: int = 0) -> tuple[Any, Any]:
        """``(eta, f)`` of a held-out case."""
        found = []
        for role in ROLES[:2]:
            arrays, parts = [], self._layout.parts(role)
            if parts:
                cases = self._runner.arrays[f"samples.{role}"]
                plain = cases[seed % len(cases)].reshape(-1, *self.shape)
                for part, array in zip(parts, self._layout.unpack(role, plain, 0), strict=True):
                    array = array if part.complex else array.real
                    arrays.append(np.array(array.flat[0] if part.number else array))
            found.append(self._layout.named(role, arrays))
        return found[0], found[1]

    def check_shape(self, shape: Shape) -> None:
        """Refuse a shape of eta that is past the limit on cells."""
        self.limits.check("elliptic_cells", math.prod(shape), "cells", "eta")

    def workspace(self, cells: int, values: int) -> int:
        """Roughly the most bytes that answering needs, for this many values of f."""
        return 600 * math.prod(self.shape) + 40 * values * sum(self._layout.widths[1:])

    def _check(
        self,
        method: str = "auto",
        tol: float | None = None,
        outputs: Any = None,
        deadline: float | None = None,
        progress: Progress = None,
        **keys: Any,
    ) -> float | None:
        """Refuse the options that need an equation, and return the deadline."""
        check_method(method, tol)
        check_outputs(outputs, (), self.name)
        asked = {"tol": tol, "method": method if method == "classical" else None, **keys}
        for name, value in asked.items():
            if value is not None:
                self._refuse(f"honour {quote(name)}. Leave that out", name)
        return deadline

    def _refuse(self, what: str, field: str = "model") -> NoReturn:
        raise NotCovered(
            f"{self.name} was trained on data alone. It has no equation, so it cannot {what}.",
            field,
        )

    def _encoded(self, eta: Given, deadline: float | None) -> Encoded:
        self.check_shape(self.shape)
        check_deadline(deadline)
        key = self.cache.key(eta.plain, self._runner)
        encoded = self.cache.get(key, eta.plain) or Encoded(self._form, self._familiar, eta.plain)
        self.cache.put(key, encoded)
        return encoded

    def _standing_warnings(self, f: Array | None) -> list[str]:
        failure = self._familiar.failure
        return ([failure] if failure else []) + source_warnings(self._only_source, f)

    def _report(self, warnings: list[str]) -> dict[str, Any]:
        warn(warnings)
        return {
            "model": self.name,
            "method": "learned",
            "error_estimate": None,
            "warnings": warnings,
        }

    def _solution(self, eta: Given, f: Given, deadline: float | None) -> dict[str, Any]:
        """The fields of a `Solution`."""
        encoded, familiar = self._encoded(eta, deadline), self._familiar
        answers, statistics = [], []
        step = max(1, BLOCK_VALUES // 8 // math.prod(self.shape))
        for sources in np.split(f.plain, range(step, len(f.plain), step)):
            check_deadline(deadline)
            answers.append(encoded(sources))
            statistics.append(
                familiar.source_statistics(sources)
                | familiar.answer_statistics(sources, answers[-1])
            )
        figures = {key: np.concatenate([x[key] for x in statistics]) for key in statistics[0]}
        expected = familiar.expected_errors(encoded.statistics | figures)
        warnings = encoded.warnings + familiar.warnings(figures) + self._standing_warnings(f.plain)
        return self._report(warnings) | {
            "u": self._parts.answer(np.concatenate(answers), f.shape),
            "iterations": 0,
            "expected_error": None if expected is None else float(expected.max()),
        }

    def _scene(self, eta: Given) -> Scene:
        fields = self._layout.unpack("eta", eta.plain, 0)
        parts = zip(self._layout.eta, eta.arrays, fields, strict=True)
        shown = [given.copy() if part.number else field for part, given, field in parts]
        return Scene(self._layout.named("eta", shown), None, None, "as in the data", self.shape)

    @labelled
    def apply(self, eta: Any = None, f: Any = None, **keys: Any) -> Solution:
        """u for one eta, and for one f or a stack of them. A number is a uniform source.

        The result's ``expected_error`` is the worst over the stack. Its ``warnings`` say if an
        input is unlike the training data. ``tol`` and the keys of an equation are refused.
        """
        deadline = self._check(**keys)
        medium, sources = self._parts.read("eta", eta), self._parts.read("f", f)
        result = Solution(**self._solution(medium, sources, deadline))
        return with_scene(result, self._scene(medium))

    @labelled
    def gradient(
        self, eta: Any = None, f: Any = None, weights: Any = None, **keys: Any
    ) -> Gradient:
        """u, and the network's derivatives of ``sum(weights * u)`` by eta and f. It needs torch.

        For complex values that sum is the real part of ``sum(conj(weights) * u)``. A complex
        gradient holds the derivatives by the real and imaginary parts, as in PyTorch.
        """
        deadline = self._check(**keys)
        medium, sources = self._parts.read("eta", eta), self._parts.read("f", f)
        weight = self._parts.read("u", weights, "weights")
        if len(weight.plain) != len(sources.plain):
            raise InvalidValue(
                f"weights has shape {weight.shape} but u has shape {sources.shape}. "
                "Give one weight for each value of u.",
                "weights",
            )
        differentiate, fields = self._derivatives, self._solution(medium, sources, deadline)
        by_eta, by_f = differentiate(medium.plain, sources.plain, weight.plain)
        fields["eta_gradient"] = self._parts.gradient("eta", by_eta, medium)
        fields["f_gradient"] = self._parts.gradient("f", by_f, sources)
        return with_scene(Gradient(**fields), self._scene(medium))

    @cached_property
    def _derivatives(self) -> Any:
        try:
            from .derivatives import Derivatives
        except ModuleNotFoundError as error:
            raise NotCovered(
                f"The gradient of {self.name}, a model of data, needs {error.name}. Install "
                "greenop with its train extra: pip install 'greenop[train]'.",
                "model",
            ) from error
        return Derivatives(ModelFolder(self._runner.folder), self.manifest)

    def effective(self, *arguments: Any, **keys: Any) -> NoReturn:
        """Refused: it needs an equation."""
        self._refuse("give an effective conductivity")

    def evolve(self, *arguments: Any, **keys: Any) -> NoReturn:
        """Refused: it needs an equation."""
        self._refuse("step through time")

    def _linear_part(self, eta: Any, deadline: float | None) -> Encoded:
        if self._layout.dependence == "nonlinear":
            reason = "is nonlinear in f" if self._layout.f else "was trained without a source f"
            raise NotCovered(f"{self.name} {reason}, so it has no operator G. Use apply.", "model")
        return self._encoded(self._parts.read("eta", eta), deadline)

    def _operator_warnings(self, encoded: Encoded) -> list[str]:
        return encoded.warnings + self._standing_warnings(None)

    @labelled
    def operator(
        self, eta: Any = None, *, versions: Collection[int] | None = None, **keys: Any
    ) -> DataOperator:
        """The part of u that is linear in f, for one eta. An affine model adds u at f = 0."""
        encoded = self._linear_part(eta, self._check(**keys))
        origin = DataModel.operator, (self, self._scene(self._parts.read("eta", eta)).eta)
        return DataOperator(self._parts, encoded, self._operator_warnings(encoded), origin)

    @labelled
    def dense_blocks(
        self, eta: Any = None, *, columns: Any = None, rows: Any = None, **keys: Any
    ) -> Iterator[Dense]:
        """The matrix of `operator`, a few columns at a time. The parts follow one another."""
        deadline = self._check(**keys)
        encoded, cells = self._linear_part(eta, deadline), math.prod(self.shape)
        size = len(self._layout.f) * cells
        chosen = cell_indices(columns, size, "columns")
        kept = cell_indices(rows, len(self._layout.u) * cells, "rows")
        self._parts.check_dense(len(kept), len(chosen), "columns")
        step = max(1, BLOCK_VALUES // size // len(self._layout.u))
        for part in np.split(chosen, range(step, len(chosen), step)):
            check_deadline(deadline)
            units = self._parts.from_flat(np.arange(size)[:, None] == part)
            is_new = bool(self._familiar.warnings(self._familiar.source_statistics(units)))
            warnings = self._operator_warnings(encoded) + [_POINT_SOURCES] * is_new
            block = self._parts.to_flat(encoded(units, linear_part=True))
            yield Dense(G=block[kept], **self._report(warnings))
