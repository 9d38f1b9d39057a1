"""What every form of learned operator provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

from .._architecture import Architecture
from .._element_design import ElementDesign
from .._support.arrays import Array, Shape
from ._folder import ModelFolder, Reference
from ._map import LearnedMap

Design = TypeVar("Design", Architecture, ElementDesign)


class Form(ABC, Generic[Design]):
    """One kind of network, with a folder's weights, on one device.

    It says what it `covers`, and can ``encode`` a medium. For the wavelet and element forms that
    gives a map: calling it applies the operator, and its ``describe`` gives the compressed
    operator. The graph form gives factors to the multigrid cycle, which does both for it.

    ``arrays`` is the content of the folder's ``arrays.safetensors``.
    """

    encode: Callable[..., Any]

    def __init__(self, folder: ModelFolder, design: type[Design]) -> None:
        if not isinstance(folder.manifest.architecture, design):
            raise ValueError(f"it holds no {type(self).__name__}")
        self.architecture: Design = folder.manifest.architecture
        self.arrays, self.folder = folder.arrays(), folder.path

    @abstractmethod
    def covers(self, shape: Shape, boundary: tuple[str, ...], absorbs: bool = False) -> bool:
        """Whether one pass is an answer on this grid of square cells."""

    @abstractmethod
    def reproduce(self, case: Reference) -> Array:
        """What the folder's reference case should give, if the network works on this device."""


class WaveletForm(ABC):
    """What `Runner` needs of the adapted form and of the paper's, which work in cell units."""

    def __init__(
        self, folder: ModelFolder, arrays: Mapping[str, Array], device: str, portable: bool
    ) -> None:
        assert isinstance(folder.manifest.architecture, Architecture)
        self.architecture, self.arrays = folder.manifest.architecture, arrays

    @abstractmethod
    def covers(self, shape: Shape, boundary: tuple[str, ...], absorbs: bool = False) -> bool:
        """Whether one pass is an answer on this grid of square cells."""

    def runs(self, shape: Shape, boundary: tuple[str, ...], absorbs: bool = False) -> bool:
        """Whether the network runs on this grid at all, if only as a preconditioner."""
        return self.covers(shape, boundary, absorbs)

    @abstractmethod
    def encode(
        self, eta: Array, boundary: tuple[str, ...] | None = None, absorption: Array | None = None
    ) -> LearnedMap:
        """The learned operator for fields in cell units, where the network `runs`.

        Raises `LinAlgError` if its coarse block cannot be factored.
        """

    def filters(self) -> dict[str, Array]:
        """A wavelet form's filters, which do not depend on eta."""
        levels = range(self.architecture.levels)
        return {f"{way}{i}": self.arrays[f"{way}{i}"] for way in ("down", "up") for i in levels}
