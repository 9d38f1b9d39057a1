"""Running a trained network without torch: ONNX Runtime, and compiled kernels on the CPU."""

from ._familiar import (
    ONLY_SOURCE,
    Familiar,
    are_multiples,
    eta_warnings,
    field_statistics,
    source_warnings,
)
from ._folder import (
    APPLY,
    ARRAYS,
    ENCODER,
    MANIFEST,
    NAME_PATTERN,
    WEIGHTS,
    Manifest,
    ModelFolder,
)
from ._folder import RESTRICT as RESTRICT
from ._graph_form import GraphForm
from ._map import LearnedMap, in_chunks
from ._runner import Runner
from ._session import DEVICES, check_device, choose_device

__all__ = [
    "APPLY",
    "ARRAYS",
    "DEVICES",
    "ENCODER",
    "MANIFEST",
    "NAME_PATTERN",
    "ONLY_SOURCE",
    "WEIGHTS",
    "Familiar",
    "GraphForm",
    "LearnedMap",
    "Manifest",
    "ModelFolder",
    "Runner",
    "are_multiples",
    "check_device",
    "choose_device",
    "eta_warnings",
    "field_statistics",
    "in_chunks",
    "source_warnings",
]
