"""Helpers for programs that speak the service's JSON themselves, as `greenop_app` does."""

from ._calls import VERSIONS_HEADER, Case, case_keys
from ._coordinates import Axis, Coordinates, role_of
from ._files import atomic_path
from ._labels import line_up
from ._masks import first_masked
from ._progress import Progress as CaseCounter
from ._results import Report, with_scene
from ._scene import Scene
from ._wire import ARRAY_KEYS, DTYPES, loads, packed_shape

__all__ = [
    "ARRAY_KEYS",
    "DTYPES",
    "VERSIONS_HEADER",
    "Axis",
    "Case",
    "CaseCounter",
    "Coordinates",
    "Report",
    "Scene",
    "atomic_path",
    "case_keys",
    "first_masked",
    "line_up",
    "loads",
    "packed_shape",
    "role_of",
    "with_scene",
]
