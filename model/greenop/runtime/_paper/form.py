"""From eta to a linear map of the paper's form. Both steps are ONNX graphs."""

from collections.abc import Mapping

import numpy as np

from ..._support.arrays import Array, Shape
from .._folder import APPLY, ENCODER, ModelFolder
from .._form import WaveletForm
from .._map import LearnedMap
from .._session import Graph


class PaperForm(WaveletForm):
    """It covers the grid and the boundary that it was trained on."""

    def __init__(
        self, folder: ModelFolder, arrays: Mapping[str, Array], device: str, portable: bool
    ) -> None:
        super().__init__(folder, arrays, device, portable)
        self._encoder = Graph(folder.read(ENCODER), device, threads=1)
        self._graph, self._filters = Graph(folder.read(APPLY), device), self.filters()

    def covers(self, shape: Shape, boundary: tuple[str, ...], absorbs: bool = False) -> bool:
        walled = {"dirichlet", "neumann", "mixed"} & set(boundary)
        return shape == self.architecture.shape and not (walled or absorbs)

    def encode(
        self, eta: Array, boundary: tuple[str, ...] | None = None, absorption: Array | None = None
    ) -> LearnedMap:
        architecture = self.architecture
        with np.errstate(all="ignore"):
            code = self._encoder.run(None, eta=np.ascontiguousarray(eta[None, None], np.float32))
        resident = self._graph.upload(code)
        form = {
            "kind": "paper",
            "levels": architecture.levels,
            "boundary": [*architecture.boundary],
        }
        return LearnedMap(
            lambda f: self._graph.run(resident, f=f[:, None])["u"][:, 0],
            eta.shape,
            architecture.padded,
            spread=architecture.periodic,
            zero_mean=architecture.zero_mean,
            measure=lambda: sum(value.nbytes for value in code.values()),
            describe=lambda: (form, self._filters | {k: value[0] for k, value in code.items()}),
        )
