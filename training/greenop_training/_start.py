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
from greenop.nn import GraphNetwork, build
from greenop.runtime import WEIGHTS, ModelFolder
from greenop.toolkit import Architecture, Array, ElementDesign, find_model, relative_errors

from ._checkpoint import Checkpoint
from ._dataset import Dataset
from ._element_survey import element_recipes, element_schedule
from ._judging import describe_data
from ._recipe import Recipe, Schedule, load_recipe
from ._survey import recipe_for, schedule_for

_FINE_TUNING_RATE = 5e-4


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
    architecture = recipe._wavelets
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


def _with_weights(name: str, recipe: Recipe, folder: ModelFolder) -> Checkpoint:
    network = build(recipe.architecture)
    if isinstance(network, GraphNetwork):
        raise InvalidValue(
            f"{folder.manifest.name} draws its own problems. Leave out --data.", "data"
        )
    network.load_state_dict({k: torch.tensor(v) for k, v in folder.arrays(WEIGHTS).items()})
    return Checkpoint(name, recipe, network, data={"start": folder.manifest.training})


def _without_equation(
    architecture: Architecture, folder: ModelFolder, data: Dataset, index: int
) -> Architecture:
    """An equation's network, in the units of one case of data that do not obey that equation."""
    model, problem = folder.manifest.name, get_problem(str(folder.manifest.problem))
    if architecture.kind != "adapted":
        raise InvalidValue(f"{model} can be fine-tuned only on data of its own equation.", "from")
    eta, f, u = (array.astype(np.float64) for array in data[index])
    problem.check_eta(eta, grid := problem.grid(eta.shape))
    architecture = replace(architecture, spread=1 / problem.units(eta, grid)[0])
    network = _with_weights(model, Recipe(None, architecture, Schedule()), folder).network
    with torch.no_grad():
        inputs = (architecture.standardise(eta), f / (np.abs(f).max() or 1))
        answer = network(*(torch.tensor(x[None], dtype=torch.float32) for x in inputs))[0].numpy()
    scale = float((answer * u).sum() / (answer**2).sum() / (np.abs(f).max() or 1))
    if not (math.isfinite(scale) and scale):
        raise InvalidValue(f"{model} has no answer for this data. Train without --from.", "from")
    return replace(architecture, output_scale=scale)


def _fine_tuned(name: str, folder: ModelFolder, data: Dataset, index: int) -> Checkpoint:
    """Another model's network. It keeps its equation only if the data obey that equation."""
    problem, design, layout = folder.manifest.problem, folder.manifest.architecture, data.layout
    if isinstance(design, ElementDesign):
        takes = (design.shape, tuple(map(len, (design.eta, design.f, design.u))), design.dependence)
        fits = takes == (data.shape, layout.widths, layout.dependence)
        schedule = element_schedule(data, design)
    else:
        fits, schedule = layout.is_scalar, schedule_for(data)
    if not fits:
        raise InvalidValue(
            f"{folder.manifest.name} was made for another grid or other parts than {data.path} "
            "has, or its u depends on f in another way. Train without --from.",
            "from",
        )
    recipe = Recipe(problem, design, replace(schedule, rate=_FINE_TUNING_RATE))
    if isinstance(design, Architecture):
        recipe = _on_grid(recipe, data)
    if problem is not None and _solves(problem, data):
        recipe = recipe.with_schedule(augment=True)
    elif problem is not None:
        recipe = Recipe(
            None, _without_equation(recipe._wavelets, folder, data, index), recipe.schedule
        )
    return _with_weights(name, recipe, folder)


def _fresh_recipes(data: Dataset, cases: Sequence[int], boundary: str | None) -> dict[str, Recipe]:
    """What to try on data with no known equation. Between walls in 2D, wavelets never win."""
    found = element_recipes(data, cases, boundary)
    if data.layout.is_scalar and len(data.shape) < 3:
        recipe = recipe_for(data, cases, boundary)
        if len(data.shape) == 1 or recipe.architecture.periodic:
            found["the adapted form"] = recipe
    return found


def _of_equation(recipe: Recipe, data: Dataset) -> Recipe:
    if recipe.problem is None or not _solves(recipe.problem, data):
        raise InvalidValue(
            f"{data.path} does not hold answers to {recipe.problem}. To learn the operator "
            "that it does hold, give the model a name of your own.",
            "data",
        )
    return _on_grid(recipe.in_one_stage(), data)


def _for_these_data(recipe: Recipe, data: Dataset, cases: Sequence[int]) -> Recipe:
    """A wavelet form will be known to be good only for the walls and absorption that it saw."""
    if isinstance(recipe.architecture, ElementDesign):
        return recipe
    walls = any(map(data.walls, cases))
    absorbs = recipe.architecture.sees_absorption and data.absorption(0) is not None
    architecture = replace(recipe.architecture, walls=walls, absorbs=absorbs, sides=None)
    return replace(recipe, architecture=architecture, start=None)


def candidates(
    name: str,
    data: Dataset,
    recipe: Recipe | None,
    boundary: str | None,
    start_from: str | Path | None,
    schedule: dict[str, Any],
) -> dict[str, Checkpoint]:
    """The checkpoints that a run could start from, each under its description.

    There is one where the equation is known. Otherwise even ``start_from`` has rivals, since its
    boundary or its physics may not suit the data. ``schedule`` overrides each recipe's.
    """
    if len(data) < 2:
        raise InvalidValue(
            f"{data.path} has one eta. Training needs more, and holds some out.", "data"
        )
    seed = schedule.get("seed") or 0
    torch.manual_seed(seed)
    (cases, held_out), found, recipes = data.split(seed), {}, {}
    if start_from is not None:
        tuned = _fine_tuned(name, ModelFolder(find_model(start_from)), data, cases[0])
        found[f"the weights of {start_from}"] = tuned
    elif recipe is not None or data.plan is not None:
        recipes[name] = _of_equation(recipe or load_recipe((data.plan or {})["problem"]), data)
    if not (recipes or data.plan or any(x.recipe.problem for x in found.values())):
        recipes = _fresh_recipes(data, cases, boundary)
    for label, fresh in recipes.items():
        fresh = _for_these_data(fresh, data, cases)
        found[label] = Checkpoint(name, fresh, build(fresh.architecture))
    facts, arrays = describe(data), dict[str, Array]()
    if next(iter(found.values())).recipe.problem is None:
        facts["reading"] = asdict(data.reading)
        facts["familiar"], arrays = describe_data(data, cases, held_out)
    for checkpoint in found.values():
        if boundary and (boundary == "periodic") != np.all(checkpoint.recipe.architecture.periodic):
            raise InvalidValue(
                f"This network cannot be made {boundary}. Leave out --boundary.", "boundary"
            )
        checkpoint.recipe = _for_these_data(checkpoint.recipe, data, cases).with_schedule(
            **schedule
        )
        checkpoint.data, checkpoint.arrays = facts | checkpoint.data, arrays
    return found
