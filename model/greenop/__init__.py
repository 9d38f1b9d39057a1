"""Flow, heat, diffusion and light in any medium on a grid, to a tolerance that is checked.

`solve` gives u for a conductivity eta, `evolve` follows u in time, and `effective` gives the
conductivity and tortuosity of the medium as a whole. `load` opens any model, for gradients,
operators and many eta at once. `greenop.files` reads fields, and `greenop.autograd` joins
PyTorch.
"""

import importlib as _importlib
import types as _types

from greenop_client import Dense, Effective, Gradient, Solution

from ._cache import Cache
from ._checks import Limits
from ._errors import (
    DamagedModel,
    DeadlineExceeded,
    DeviceUnavailable,
    GreenopError,
    InvalidValue,
    LimitExceeded,
    NotCovered,
    ToleranceNotMet,
    UnknownModel,
)
from ._load import load, shipped_models
from ._model import Model
from ._nonstandard import NonstandardForm, compress
from ._operator import GreenOperator
from ._shortcuts import effective, evolve, solve
from ._version import __version__
from ._warnings import GreenopWarning
from .problems import get_problem

__all__ = [
    "Cache",
    "DamagedModel",
    "DeadlineExceeded",
    "Dense",
    "DeviceUnavailable",
    "Effective",
    "Gradient",
    "GreenOperator",
    "GreenopError",
    "GreenopWarning",
    "InvalidValue",
    "LimitExceeded",
    "Limits",
    "Model",
    "NonstandardForm",
    "NotCovered",
    "Solution",
    "ToleranceNotMet",
    "UnknownModel",
    "__version__",
    "compress",
    "effective",
    "evolve",
    "get_problem",
    "load",
    "shipped_models",
    "solve",
]


def __getattr__(name: str) -> _types.ModuleType:
    """These two are slow to import, so they wait for their first use."""
    if name in ("autograd", "files"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
