"""What every form of learned operator provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from .._architecture import Architecture
from .._element_design import ElementDesign
from .._support.arrays import Array, Shape
from ._folder import ModelFolder, Reference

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
