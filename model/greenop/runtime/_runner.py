"""A model folder of either wavelet form: from eta to a linear map."""

from typing import Any

import numpy as np

from .._architecture import Architecture, nearest_cells
from .._support.arrays import Array, Shape
from .._support.neighbours import ENDS, Ends
from .._support.threads import one_blas_thread
from ._adapted.coarse import factor_coarse
from ._adapted.levels import Filters
from ._adapted.operator import AdaptedOperator
from ._folder import APPLY, ENCODER, ModelFolder, Reference
from ._form import Form
from ._map import LearnedMap
from ._session import Session


class _PaperOperator:
    """The paper's form for one eta, which is all in ``apply.onnx``."""

    def __init__(self, code: dict[str, Array], graph: Session) -> None:
        self._graph, self.arrays = graph, code.copy
        self._resident = graph.upload({name: value[None] for name, value in code.items()})
        self.nbytes = sum(value.nbytes for value in code.values())

    def __call__(self, f: Array) -> Array:
        return self._graph.run(self._resident, f=f[:, None])["u"][:, 0]


class Runner(Form[Architecture]):
    """The adapted form or the paper's on one device. It works in cell units.

    On the CPU, compiled kernels apply the adapted form, unless ``portable`` asks for
    ``apply.onnx``. CUDA and the paper's form always use that graph.
    """

    def __init__(self, folder: ModelFolder, device: str, portable: bool = False) -> None:
        super().__init__(folder, Architecture)
        # Waking a second thread for each small layer costs more than it saves.
        self._encoder = Session(folder.read(ENCODER), device, threads=1)
        is_adapted, graph = self.architecture.kind == "adapted", folder.read(APPLY)
        is_compiled = is_adapted and device == "cpu" and not portable
        self._graph = None if is_compiled else Session(graph, device)
        levels = range(self.architecture.levels) if is_adapted else ()
        self._filters = [Filters(self.arrays[f"down{i}"], self.arrays[f"up{i}"]) for i in levels]

    def runs(self, shape: Shape, boundary: tuple[str, ...], absorbs: bool = False) -> bool:
        """Whether the network runs on this grid at all, if only as a preconditioner."""
        architecture, walled = self.architecture, {"dirichlet", "neumann"} & set(boundary)
        if "mixed" in boundary or (walled and not (architecture.walls and architecture.is_local)):
            return False
        if absorbs and not architecture.absorbs:
            return False
        if architecture.is_local:
            return min(shape) >= 2 ** (architecture.levels + 1)
        if architecture.sides:
            return architecture.sides[0] <= min(shape) and max(shape) <= architecture.sides[1]
        return shape == architecture.shape

    def covers(self, shape: Shape, boundary: tuple[str, ...], absorbs: bool = False) -> bool:
        # An elliptic grid that does not halve is stretched, which changes the equation.
        stretched = self.architecture.is_local and self.architecture.padded_for(shape) != shape
        return self.runs(shape, boundary, absorbs) and not stretched

    def reproduce(self, case: Reference) -> Array:
        return self.encode(self.arrays[case.eta])(self.arrays[case.f])

    def encode(
        self, eta: Array, boundary: tuple[str, ...] | None = None, absorption: Array | None = None
    ) -> LearnedMap:
        """The learned operator for eta, and any absorption, where the network `runs`.

        An elliptic network takes any grid and ``boundary``. Raises `LinAlgError` if the coarse
        block cannot be factored.
        """
        architecture = self.architecture
        if absorption is not None and not architecture.absorbs:
            raise ValueError("This network takes no absorption.")
        if boundary is None or not architecture.is_local:
            boundary = architecture.boundary
        ends, padded = tuple(ENDS[word] for word in boundary), architecture.padded_for(eta.shape)
        singular, filters, graph = architecture.is_singular(boundary), self._filters, self._graph
        with np.errstate(all="ignore"), one_blas_thread:
            code = self._code(eta.astype(np.float32), absorption, padded, ends)
            operator: AdaptedOperator | _PaperOperator
            if architecture.kind == "paper" and graph:
                operator = _PaperOperator(code, graph)
            else:
                coarse = factor_coarse(architecture, code["coarse"], self.arrays, ends, singular)
                operator = AdaptedOperator(architecture, filters, code, coarse, ends, graph)

        def describe() -> tuple[dict[str, Any], dict[str, Array]]:
            form = {"kind": architecture.kind, "levels": architecture.levels}
            fixed = {k: v for k, v in self.arrays.items() if k.startswith(("down", "up"))}
            return form | {"boundary": list(boundary)}, fixed | operator.arrays()

        return LearnedMap(
            operator,
            eta.shape,
            padded,
            spread=architecture.periodic,
            zero_mean=singular,
            measure=lambda: operator.nbytes,
            describe=describe,
        )

    def _code(
        self, eta: Array, absorption: Array | None, padded: Shape, ends: Ends
    ) -> dict[str, Array]:
        """The encoder's outputs without their batch axis."""
        inputs = {}
        if self.architecture.is_local:
            inputs["ends"] = np.array(ends, dtype=np.float32)
            if padded != eta.shape:
                eta = eta[np.ix_(*map(nearest_cells, eta.shape, padded))]
        sees_absorption = self.architecture.sees_absorption
        fields = _in_vacuum(eta, absorption, padded) if sees_absorption else eta[None]
        code = self._encoder.run(None, eta=np.ascontiguousarray(fields[None]), **inputs)
        return {name: value[0] for name, value in code.items()}


def _in_vacuum(eta: Array, absorption: Array | None, padded: Shape) -> Array:
    """eta, absorption and ones, in the middle of the padded grid."""
    fields = np.zeros((3, *padded), np.float32)
    middle = (slice((m - n) // 2, (m + n) // 2) for n, m in zip(eta.shape, padded, strict=True))
    inside = fields[:, *middle]
    inside[0], inside[1], inside[2] = eta, 0 if absorption is None else absorption, 1
    return fields
