"""One training run: a data set, a checkpoint, and the split between training and held-out eta."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from greenop import InvalidValue
from greenop.nn import ElementNetwork
from greenop.problems import get_problem
from greenop.toolkit import Array, peaks, per_field, relative_errors

from ._batches import Batch, Batches
from ._checkpoint import Checkpoint
from ._dataset import Dataset
from ._element_learner import ElementLearner
from ._evaluate import summary
from ._judging import judge
from ._loop import make_optimiser, minimise, predict, triple_losses
from ._recipe import Recipe


def make_batches(recipe: Recipe, data: Dataset) -> tuple[Batches, list[int]]:
    """The training batches, and the cases that they never use."""
    architecture, sources = recipe._wavelets, list(range(data.sources))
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


class WaveletLearner:
    """The losses and answers of a wavelet form."""

    def __init__(self, network: torch.nn.Module, batches: Batches) -> None:
        self.network, self.batches, self.losses = network, batches, partial(triple_losses, batches)

    @torch.no_grad()
    def _predict(self, batch: Batch) -> Array:
        return predict(self.network, batch, next(self.network.parameters()).device)[0].cpu().numpy()

    def answer(self, eta: Array, f: Array) -> Array:
        """The plain u of one case of a user's data."""
        (fields, gain), units = self.batches.scale(eta), per_field(peaks(f), f).clip(1e-300)
        fields, f = (x[None].astype(np.float32) for x in (fields, (f / units)[:, 0]))
        return gain * units * self._predict(Batch(fields, f, f[:0], None))[:, None]

    def errors(self, cases: Sequence[int]) -> Array:
        """The relative error for every source of these cases whose u is not zero."""
        batches = (self.batches.case(index, sorted(set(self.batches.sources))) for index in cases)
        return np.concatenate(
            [relative_errors(self._predict(x), x.u[0])[peaks(x.u[0]) > 0] for x in batches]
        )


def learner_for(
    checkpoint: Checkpoint, data: Dataset, cases: Sequence[int]
) -> ElementLearner | WaveletLearner:
    """What trains the checkpoint's network on these cases of a user's data."""
    network, recipe = checkpoint.network, checkpoint.recipe
    if isinstance(network, ElementNetwork):
        return ElementLearner(network, recipe.schedule, data, cases)
    return WaveletLearner(network, replace(make_batches(recipe, data)[0], cases=cases))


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
    network, recipe = checkpoint.network.to(device), checkpoint.recipe
    if recipe.problem is None:
        cases, held_out = data.split(recipe.schedule.seed)
        learner = learner_for(checkpoint, data, cases)
    else:
        batches, held_out = make_batches(recipe, data)
        batches = replace(batches, others=[make_batches(recipe, part)[0] for part in others])
        learner, cases = WaveletLearner(network, batches), list(batches.cases)
    optimiser = make_optimiser(network, recipe.schedule)
    if checkpoint.optimiser:
        optimiser.load_state_dict(checkpoint.optimiser)

    def save() -> None:
        checkpoint.errors = {}
        if checkpoint.progress.fraction(recipe.schedule) >= 1:
            if "familiar" in checkpoint.data:
                checkpoint.data["familiar"], checkpoint.errors = judge(
                    learner.answer, data, cases, held_out, checkpoint.data["familiar"]
                )
            elif isinstance(learner, WaveletLearner) and len(errors := learner.errors(held_out)):
                checkpoint.errors = {"held_out": summary(errors)}
        replace(checkpoint, optimiser=optimiser.state_dict()).save(path)

    label, progress = checkpoint.name if show else None, checkpoint.progress
    minimise(network, optimiser, learner.losses, recipe.schedule, progress, save, save_every, label)
    network.cpu()
