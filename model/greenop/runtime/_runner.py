"""A model folder of either wavelet form."""

from .._architecture import Architecture
from .._support.arrays import Array, Shape
from ._adapted.form import AdaptedForm
from ._folder import ModelFolder, Reference
from ._form import Form, WaveletForm
from ._map import LearnedMap
from ._paper.form import PaperForm

FORMS: dict[str, type[WaveletForm]] = {"adapted": AdaptedForm, "paper": PaperForm}
"""The form of each `Architecture.kind`."""


class Runner(Form[Architecture]):
    """A model folder's network on one device.

    On the CPU, compiled kernels apply the adapted form, unless ``portable`` asks for the ONNX
    graph. CUDA always uses the graph.
    """

    def __init__(self, folder: ModelFolder, device: str, portable: bool = False) -> None:
        super().__init__(folder, Architecture)
        self.form = FORMS[self.architecture.kind](folder, self.arrays, device, portable)

    def covers(self, shape: Shape, boundary: tuple[str, ...], absorbs: bool = False) -> bool:
        return self.form.covers(shape, boundary, absorbs)

    def reproduce(self, case: Reference) -> Array:
        return self.encode(self.arrays[case.eta])(self.arrays[case.f])

    def encode(
        self, eta: Array, boundary: tuple[str, ...] | None = None, absorption: Array | None = None
    ) -> LearnedMap:
        """The learned operator for eta, and any absorption, in cell units.

        An elliptic network takes any grid and ``boundary``. Raises `LinAlgError` if the coarse
        block cannot be factored.
        """
        if absorption is not None and not self.architecture.absorbs:
            raise ValueError("This network takes no absorption.")
        return self.form.encode(eta, boundary, absorption)
