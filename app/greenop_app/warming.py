"""Small solves that reach every compiled kernel, so that no caller waits for the compiler.

Only the solver for contrasts over 1e22, which few servers ever meet, is left to compile on demand.
"""

from typing import Any

import numpy as np

from greenop import Model

_MULTIGRID_SHAPE = (416, 416)
"""Just large enough for the adapted form's coarse block to use multigrid."""
_SHAPES = {1: (64,), 2: (48, 40), 3: (14, 12, 10)}
"""For each number of axes, enough cells to iterate on."""


def warm(model: Model) -> None:
    """Solve one case for each way in which a model can solve its equation."""
    if model.problem is None:
        return
    ndim, keys = len(model.shape), model.problem.keys
    options: dict[str, Any] = {"outputs": model.problem.outputs, "progress": False}
    rng = np.random.default_rng(0)
    for shape in ((4,) * ndim, _SHAPES[ndim]):
        eta, f = rng.uniform(1, 2, (2, *shape))
        model.gradient(eta, f, f * f, **options)
    if ndim == 3:  # one pass of the graph form has kernels of its own, in float32
        model.apply(eta, f, method="learned", progress=False)
    if model.manifest.architecture.is_local and ndim == 2:
        large = model.problem.sample(shape=_MULTIGRID_SHAPE)
        model.apply(*large, method="learned", progress=False)
    if "anisotropy" in keys:
        _warm_on_hard_media(model, rng)


def _warm_on_hard_media(model: Model, rng: np.random.Generator) -> None:
    shape = _SHAPES[len(model.shape)]
    eta, f = rng.choice([0, 1, 1e4], shape, p=[0.2, 0.5, 0.3]), rng.random(shape)
    keys: dict[str, Any] = {
        "widths": [rng.uniform(1, 2, n) for n in shape],
        "anisotropy": [1 + f] * len(shape),
        "reaction": f * f,
        "fixed": {"where": f > 0.99, "value": 1},
        "boundary": {"0-": 1},
    }
    for given in ({}, keys):
        model.gradient(eta, f, f, tol=1e-6, outputs=["flows", "flux"], progress=False, **given)
    for periodic in (False, True):
        model.effective(eta, periodic=periodic, progress=False)
