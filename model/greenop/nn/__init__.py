"""The networks, as PyTorch modules. Nothing else in `greenop` imports torch."""

from typing import overload

from .._architecture import Architecture
from .._element_design import ElementDesign
from ._adapted import AdaptedNetwork
from ._element import ElementNetwork as ElementNetwork
from ._graph import GraphNetwork
from ._growth import grow
from ._network import Network
from ._paper import PaperNetwork

__all__ = [
    "AdaptedNetwork",
    "Architecture",
    "GraphNetwork",
    "Network",
    "PaperNetwork",
    "build",
    "grow",
]


@overload
def build(architecture: Architecture) -> Network | GraphNetwork: ...
@overload
def build(architecture: ElementDesign) -> ElementNetwork: ...
def build(architecture: Architecture | ElementDesign) -> Network | GraphNetwork | ElementNetwork:
    """A freshly initialised network, drawn from torch's global generator."""
    if isinstance(architecture, ElementDesign):
        return ElementNetwork(architecture)
    if architecture.kind == "graph":
        return GraphNetwork(architecture)
    kinds: dict[str, type[Network]] = {"adapted": AdaptedNetwork, "paper": PaperNetwork}
    return kinds[architecture.kind](architecture)
