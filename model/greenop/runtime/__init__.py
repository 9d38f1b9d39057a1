"""Running a trained network without torch: ONNX Runtime, and compiled kernels on the CPU."""

from ._folder import Manifest, ModelFolder
from ._map import LearnedMap, in_chunks
from ._network import Runner
from ._session import choose_device

__all__ = ["LearnedMap", "Manifest", "ModelFolder", "Runner", "choose_device", "in_chunks"]
