"""Helpers for programs that speak the service's JSON themselves, as `greenop_app` does."""

from ._calls import VERSIONS_HEADER
from ._coordinates import Axis, Coordinates, role_of
from ._files import atomic_path
from ._labels import Labels, line_up
from ._many import Case, case_keys, check_in_flight, in_order
from ._progress import Progress as CaseCounter
from ._results import Report, with_scene
from ._scene import Scene
from ._wire import ARRAY_KEYS, DTYPES, first_masked, loads, packed_shape

__all__ = [
    "ARRAY_KEYS",
    "DTYPES",
    "VERSIONS_HEADER",
    "Axis",
    "Case",
    "CaseCounter",
    "Coordinates",
    "Labels",
    "Report",
    "Scene",
    "atomic_path",
    "case_keys",
    "check_in_flight",
    "first_masked",
    "in_order",
    "line_up",
    "loads",
    "packed_shape",
    "role_of",
    "with_scene",
]
