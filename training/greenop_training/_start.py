"""Choosing what a new run starts from: a recipe, a survey of the data, or another model."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from greenop import InvalidValue, get_problem
from greenop.nn import Network, build
from greenop.runtime import WEIGHTS, ModelFolder
from greenop.toolkit import find_model, relative_errors

from ._checkpoint import Checkpoint
from ._dataset import Dataset
from ._judging import describe_data
from ._recipe import Recipe, load_recipe
from ._survey import recipe_for, schedule_for

_FINE_TUNING_RATE = 5e-4
_SAMPLES = 4


def describe(data: Dataset) -> dict[str, Any]:
    """What a checkpoint remembers of its data, to notice if it changes."""
    ends = (np.ascontiguousarray(array) for index in (0, len(data) - 1) for array in data[index])
    checksum = zlib.crc32(b"".join(array.tobytes() for array in ends))
    return {"count": len(data), "sources": data.sources, "plan": data.plan, "checksum": checksum}


def _solves(name: str, data: Dataset) -> bool:
    """Whether the data are answers to that problem, with its default extent and boundary."""
    problem = get_problem(name)
    if data.plan is not None or len(data.shape) != len(problem.shape):
        return data.plan is not None and data.plan["problem"] == name
    eta, f, u = (array.astype(np.float64) for array in data[0])
    try:
        problem.check_eta(eta, problem.grid(eta.shape))
    except InvalidValue:
        return False
    return bool(relative_errors(u, problem.solve(eta, f, tol=1e-5)).max() < 1e-3)


def _on_grid(recipe: Recipe, data: Dataset) -> Recipe:
    architecture = recipe.architecture
    if data.shape == architecture.shape:
        return recipe
    block = 2**architecture.levels
    fits = all(n % block == 0 and n >= 2 * block for n in data.shape)
    if not architecture.is_local:
        fits = architecture.is_resizable
    if not (fits and len(data.shape) == architecture.ndim):
        raise InvalidValue(
            f"{data.path} has the grid {data.shape}, but this network takes "
            f"{architecture.coverage(True)}.",
            "data",
        )
    padded = architecture.padded_for(data.shape)
    return replace(recipe, architecture=replace(architecture, shape=data.shape, padded=padded))


def _fine_tuned(model: str | Path, data: Dataset, cases: Sequence[int]) -> tuple[Recipe, Network]:
    """Another model's network. It keeps its equation only if the data obey that equation."""
    folder = ModelFolder(find_model(model))
    name, architecture = folder.manifest.problem, folder.manifest.architecture
    schedule = replace(schedule_for(data), rate=_FINE_TUNING_RATE)
    recipe = _on_grid(Recipe(name, architecture, schedule), data)
    network = build(recipe.architecture)
    if not isinstance(network, Network):
        raise InvalidValue(f"{model} draws its own problems. Leave out --data.", "data")
    network.load_state_dict({k: torch.tensor(v) for k, v in folder.arrays(WEIGHTS).items()})
    if name is None:
        return recipe, network
    if _solves(name, data):
        return recipe.with_schedule(augment=True), network
    problem, eta = get_problem(name), data.eta(cases[0])
    grid = problem.grid(eta.shape)
    if architecture.kind != "adapted":
        raise InvalidValue(f"{model} can be fine-tuned only on data of its own equation.", "from")
    problem.check_eta(eta, grid)
    architecture = replace(recipe.architecture, spread=1 / problem.units(eta, grid)[0])
    _, f, u = (array.astype(np.float64) for array in data[cases[0]])
    with torch.no_grad():
        inputs = (architecture.standardise(eta), f / (np.abs(f).max() or 1))
        answer = network(*(torch.tensor(x[None], dtype=torch.float32) for x in inputs))[0].numpy()
    scale = float((answer * u).sum() / (answer**2).sum() / (np.abs(f).max() or 1))
    if not (math.isfinite(scale) and scale):
        raise InvalidValue(f"{model} has no answer for this data. Train without --from.", "from")
    network.architecture = replace(architecture, output_scale=scale)
    return Recipe(None, network.architecture, schedule), network


def start(
    name: str,
    data: Dataset,
    recipe: Recipe | None,
    boundary: str | None,
    start_from: str | Path | None,
    schedule: dict[str, Any],
) -> Checkpoint:
    """The checkpoint at step 0. ``schedule`` overrides the recipe's."""
    if len(data) < 2:
        raise InvalidValue(
            f"{data.path} has one eta. Training needs more, and holds some out.", "data"
        )
    seed = schedule.get("seed") or 0
    torch.manual_seed(seed)
    cases, network = data.split(seed)[0], None
    if start_from is not None:
        recipe, network = _fine_tuned(start_from, data, cases)
    elif recipe is None and data.plan is None:
        recipe = recipe_for(data, cases, boundary)
    else:
        recipe = (recipe or load_recipe((data.plan or {})["problem"])).in_one_stage()
        if recipe.problem is None or not _solves(recipe.problem, data):
            raise InvalidValue(
                f"{data.path} does not hold answers to {recipe.problem}. To learn the operator "
                "that it does hold, give the model a name of your own.",
                "data",
            )
        recipe = _on_grid(recipe, data)
    if boundary is not None and (boundary == "periodic") != recipe.architecture.periodic:
        raise InvalidValue(
            f"This network cannot be made {boundary}. Leave out --boundary.", "boundary"
        )
    walls = any(map(data.walls, cases))
    # The network will be known to be good only for what these data hold.
    absorbs = recipe.architecture.sees_absorption and data.absorption(0) is not None
    architecture = replace(recipe.architecture, walls=walls, absorbs=absorbs, sides=None)
    recipe = replace(recipe, architecture=architecture, start=None)
    recipe = recipe.with_schedule(**schedule)
    checkpoint = Checkpoint(
        name, recipe, network or build(recipe.architecture), data=describe(data)
    )
    if recipe.problem is None:
        checkpoint.data["reading"] = asdict(data.reading)
        checkpoint.data["familiar"], checkpoint.arrays = describe_data(data, *data.split(seed))
    return checkpoint
