"""Helpers for code that builds on greenop, as its service and its training package do."""

from greenop_client.toolkit import atomic_path

from ._architecture import Architecture, with_tuples
from ._checks import LEAST_TOL, METHODS, MOST_TOL, OUTPUTS, check_deadline
from ._dense import BLOCK_VALUES
from ._element_design import ElementDesign, Scaling
from ._errors import printable, quote
from ._load import find_model
from ._supervision import supervised
from ._support.arrays import Array, Shape, first_index, norms, peaks, per_field, relative_errors
from ._support.jit import exact_kernel
from ._support.threads import core_count
from .problems._sides import _places as side_places
from .runtime._layout import Dependence, Layout, Part, Role
from .runtime._opening import checked_runner

__all__ = [
    "BLOCK_VALUES",
    "LEAST_TOL",
    "METHODS",
    "MOST_TOL",
    "OUTPUTS",
    "Architecture",
    "Array",
    "Dependence",
    "ElementDesign",
    "Layout",
    "Part",
    "Role",
    "Scaling",
    "Shape",
    "atomic_path",
    "check_deadline",
    "checked_runner",
    "core_count",
    "exact_kernel",
    "find_model",
    "first_index",
    "norms",
    "peaks",
    "per_field",
    "printable",
    "quote",
    "relative_errors",
    "side_places",
    "supervised",
    "with_tuples",
]
