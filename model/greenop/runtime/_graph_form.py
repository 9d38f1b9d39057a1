"""The graph form: a multigrid cycle whose coarse links and interpolation a network corrects."""

import numpy as np

from .._architecture import Architecture
from .._support.arrays import Array, Shape
from ..solvers.elliptic import Tuning
from ._folder import ENCODER, ModelFolder, Reference
from ._form import Form
from ._session import Session


def _is_stable(weights: tuple[float, ...]) -> bool:
    eigenvalues = np.linspace(0.01, 2, 200)[:, None]
    return bool(np.abs(np.prod(1 - eigenvalues * weights, axis=1)).max() < 1)


class GraphForm(Form[Architecture]):
    """The network that tunes the cycle. It covers every elliptic problem in 2D and 3D.

    ``encode.onnx`` runs it, whatever ``portable`` says. The cycle itself is always on the CPU.
    """

    def __init__(self, folder: ModelFolder, device: str, portable: bool = False) -> None:
        super().__init__(folder, Architecture)
        self._encoder = Session(folder.read(ENCODER), device, threads=1)
        self._tunings = {}
        for axes in (2, 3):
            smoothing = tuple(
                tuple(self.arrays[f"smoothing{kind}"][axes - 2].tolist()) for kind in range(3)
            )
            if not all(map(_is_stable, smoothing)):
                raise ValueError("its smoother would amplify some errors")
            # The finest levels have most of the links, so there it costs more than it saves.
            self._tunings[axes] = Tuning(smoothing, self.encode, adjust_from=axes + 3)

    def covers(self, shape: Shape, boundary: tuple[str, ...], absorbs: bool = False) -> bool:
        return len(shape) in self._tunings and not absorbs

    def reproduce(self, case: Reference) -> Array:
        return self.encode(self.arrays[case.eta])

    def encode(self, features: Array) -> Array:
        """The factors, shape (4, links), for `link_features`."""
        return np.ascontiguousarray(self._encoder.run(features=features)["factors"])

    def tuning(self, axes: int) -> Tuning:
        """What it changes in the cycle of a grid with this many axes."""
        return self._tunings[axes]
