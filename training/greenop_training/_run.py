"""One training run: a data set, a checkpoint, and the split between training and held-out eta."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from greenop import InvalidValue
from greenop.problems import get_problem
from greenop.toolkit import Array, peaks, per_field, relative_errors

from ._batches import Batch, Batches
from ._checkpoint import Checkpoint
from ._dataset import Dataset
from ._evaluate import summary
from ._judging import judge
from ._loop import fit, make_optimiser, predict
from ._recipe import Recipe


def make_batches(recipe: Recipe, data: Dataset) -> tuple[Batches, list[int]]:
    """The training batches, and the cases that they never use."""
    architecture, sources = recipe.architecture, list(range(data.sources))
    problem = get_problem(recipe.problem) if recipe.problem else None

    def scale(eta: Array) -> tuple[Array, float]:
        if problem is None:
            return architecture.standardise(eta), architecture.output_scale
        factor, gain = problem.units(eta, problem.grid(eta.shape))
        return factor * eta, gain

    if data.plan and recipe.data:
        kinds = data.plan["kinds"]
        sources = [k for k in sources if kinds[k % len(kinds)] in recipe.data.kinds] or sources
        favoured = [k for k in sources if kinds[k % len(kinds)] == recipe.schedule.favours]
        rest = [k for k in sources if k not in favoured]
        if favoured and rest:
            turns, odds = itertools.cycle(favoured), recipe.schedule.odds
            sources = [k for other in rest for k in (*itertools.islice(turns, odds), other)]
    cases, held_out = data.split(recipe.schedule.seed, 0.03 if problem else 0.1)
    if not architecture.is_local and any(map(data.walls, range(len(data)))):
        raise InvalidValue(
            f"{data.path} has cases with walls, which this network does not take.", "data"
        )
    if data.absorption(0) is not None and not architecture.absorbs:
        cases, held_out = (
            [k for k in part if not np.any(data.absorption(k))] for part in (cases, held_out)
        )
        if not (cases and held_out):
            raise InvalidValue(
                f"This network takes no absorption, and {data.path} has too few cases without it.",
                "data",
            )
    return Batches(data, cases, sources, scale, recipe.schedule, architecture.periodic), held_out


def held_out_errors(network: torch.nn.Module, batches: Batches, cases: Sequence[int]) -> Array:
    """The relative error for every source of these cases whose u is not zero."""
    device, errors = next(network.parameters()).device, []
    with torch.no_grad():
        for index in cases:
            batch = batches.case(index, sorted(set(batches.sources)))
            answer, u = predict(network, batch, device)[0].cpu().numpy(), batch.u[0]
            errors.append(relative_errors(answer, u)[u.reshape(len(u), -1).any(axis=1)])
    return np.concatenate(errors)


def run(
    checkpoint: Checkpoint,
    data: Dataset,
    path: Path,
    device: str,
    show: bool,
    save_every: float,
    others: Sequence[Dataset] = (),
) -> None:
    """Carry a run on to the end of its budget, saving it to ``path`` as it goes.

    ``others`` are data on other grids.
    """
    network = checkpoint.network.to(device)
    batches, held_out = make_batches(checkpoint.recipe, data)
    batches = replace(batches, others=[make_batches(checkpoint.recipe, part)[0] for part in others])
    optimiser = make_optimiser(network, checkpoint.recipe.schedule)
    if checkpoint.optimiser:
        optimiser.load_state_dict(checkpoint.optimiser)

    @torch.no_grad()
    def answer(eta: Array, f: Array) -> Array:
        (fields, gain), units = batches.scale(eta), per_field(peaks(f), f).clip(1e-300)
        inputs = (x[None].astype(np.float32) for x in (fields, (f / units)[:, 0], f[:0]))
        u = predict(network, Batch(*inputs, None), torch.device(device))
        return gain * units * u[0, :, None].cpu().numpy()

    def save() -> None:
        finished = checkpoint.progress.fraction(checkpoint.recipe.schedule) >= 1
        if finished and "familiar" in checkpoint.data:
            checkpoint.data["familiar"], checkpoint.errors = judge(
                answer, data, batches.cases, held_out, checkpoint.data["familiar"]
            )
        else:
            errors = held_out_errors(network, batches, held_out) if finished else np.empty(0)
            checkpoint.errors = {"held_out": summary(errors)} if len(errors) else {}
        replace(checkpoint, optimiser=optimiser.state_dict()).save(path)

    label = checkpoint.name if show else None
    fit(
        network,
        optimiser,
        batches,
        checkpoint.progress,
        save=save,
        save_every=save_every,
        label=label,
    )
    network.cpu()
