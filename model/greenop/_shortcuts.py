"""The divergence form in one call, with no model to choose."""

from __future__ import annotations  # help() then shows ArrayLike by its name

import functools
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from greenop_client import Effective, Solution

from ._cache import Cache
from ._checks import real_array
from ._errors import InvalidValue
from ._load import load
from ._model import Model
from ._warnings import warn

_CACHE = Cache(keep_last=True)
_NO_WALLS = (
    "No boundary was given, so the domain is periodic: what leaves through one side enters through "
    'the opposite one. Give boundary="closed" for walls, or boundary="periodic" if you mean it.'
)
_UNDRIVEN = (
    "u is zero everywhere, because nothing drives it. Give a source f, or set walls, as in "
    'boundary={"0-": 1, "0+": 0}.'
)


@functools.cache
def shared_model(name: str) -> Model:
    """A model that stays open, so that a second call with the same eta reuses its set-up."""
    return load(name, cache=_CACHE)


def _model_for(eta: ArrayLike) -> Model:
    if isinstance(eta, str | os.PathLike):
        raise InvalidValue("eta must be an array. Read a file with greenop.files.read.", "eta")
    shape = real_array(getattr(eta, "compact", eta), "eta").shape
    if not 1 <= len(shape) <= 3:
        raise InvalidValue(
            f"eta has shape {shape}. Give a 1D, 2D or 3D array, with a value for each cell.", "eta"
        )
    return shared_model(f"divergence-{len(shape)}d")


def solve(eta: ArrayLike, f: ArrayLike = 0, **keys: Any) -> Solution:
    """Solve ``-∇·(eta ∇u) = f`` for u: a pressure, a temperature or a concentration.

    Parameters
    ----------
    eta : 1D, 2D or 3D array
        The conductivity or permeability of each cell. Nothing flows through a cell with 0.
    f : number or array
        The source for each unit of volume: uniform, a field, or a stack of fields.
    boundary : mapping or str, default "periodic"
        The walls, as in ``{"left": 1, "right": 0}``; those that are not named are closed. A side
        is also an axis and an end, such as ``"0-"``. Its condition is a value, ``{"flux": q}``
        or ``{"value": g, "transfer": t}``. ``"dirichlet"`` holds every wall at 0. Leaving
        it out gets a warning.
    extent, widths : optional
        The domain's length along each axis, or its cells' widths. By default the cells are
        square and the longest side is 1.
    tol : float, default 1e-2
        The largest relative error that you accept, against the exact answer on this grid.
    outputs : list of {"flows", "flux"}, optional
        Adds the net inflow through each side, and the flux on every face.
    **keys
        ``anisotropy``, ``reaction``, ``fixed``, and the rest of `Model.apply`'s arguments.

    Returns
    -------
    Solution
        With ``u``, ``error_estimate`` and ``plot()``.

    Examples
    --------
    >>> import greenop
    >>> result = greenop.solve([1, 3], boundary={"left": 1, "right": 0}, outputs=["flows"])
    >>> result.u.round(3).tolist(), round(result.flows["0-"], 3)
    ([0.625, 0.125], 1.5)
    """
    result = _model_for(eta).apply(eta, f, **keys)
    if keys.get("boundary") is None:
        added = [_NO_WALLS] + [_UNDRIVEN] * (not keys.get("fixed") and not np.any(f))
        result.warnings.extend(added)
        warn(added)
    return result


def evolve(
    eta: ArrayLike,
    start: ArrayLike,
    times: ArrayLike,
    f: ArrayLike = 0,
    storage: ArrayLike = 1,
    **keys: Any,
) -> Solution:
    """Solve ``storage ∂u/∂t - ∇·(eta ∇u) = f``, from ``u = start`` at time 0.

    Parameters
    ----------
    eta : 1D, 2D or 3D array
    start : number or array
    times : list of float
        The increasing times at which you want u. They do not set the steps, which greenop chooses.
    f : number or array
        A uniform source, a field, or a stack with a field for each interval that ends at a time.
    storage : number or array
        The heat capacity or storage coefficient, for each unit of volume. It may be 0 where eta is.
    tol : float, default 1e-2
        The largest error that you accept at each time, against the exact solution in time. It is
        relative to the larger of u's variation and its change since the start.
    **keys
        Those of `solve`, but walls that you do not name are closed.

    Returns
    -------
    Solution
        ``u``, each of ``flows`` and each ``flux`` have a first axis for the ``times``.

    Examples
    --------
    >>> import greenop
    >>> greenop.evolve([1, 1], [0, 1], times=[0.1, 10], tol=1e-4).u.round(3).tolist()
    [[0.275, 0.725], [0.5, 0.5]]
    """
    return _model_for(eta).evolve(eta, start, times, f, storage, **keys)


def effective(eta: ArrayLike, **keys: Any) -> Effective:
    """The effective conductivity and tortuosity of a medium, between proved bounds.

    Parameters
    ----------
    eta : 1D, 2D or 3D array
        The conductivity of each cell. For a pore image, True or 1 in the pores.
    axes : list of int, default all
        The directions of flow.
    periodic : bool, default False
        Whether the medium repeats. Otherwise each axis is taken between two walls.
    tol : float, default 1e-2
        The most that ``upper / lower - 1`` may be.
    **keys
        ``anisotropy``, ``extent`` or ``widths``, and the rest of `Model.effective`'s arguments.

    Examples
    --------
    >>> import greenop
    >>> [round(k, 6) for k in greenop.effective([[1, 1], [3, 3]]).conductivity]
    [1.5, 2.0]
    """
    return _model_for(eta).effective(eta, **keys)
