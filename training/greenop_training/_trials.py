"""Choosing between networks for a user's data, by training each for a short while."""

import math
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from greenop import GreenopError
from greenop.toolkit import peaks, relative_errors

from ._checkpoint import Checkpoint
from ._dataset import Dataset
from ._element_learner import ElementLearner
from ._loop import Losses, Progress, agreed, make_optimiser, minimise
from ._run import learner_for

_TRIAL, _EQUATION = 0.035, 0.025
"""The shares of the budget for each trial, and for fitting an equation before one."""
_LONGEST_MINUTES = 30.0
"""A longer budget makes the trials no longer."""
_FEWEST_STEPS = 50
"""A trial that ends while its rate is still warming up tells little."""
_JUDGES = 8


def _train(checkpoint: Checkpoint, losses: Losses, share: float, speed: float = 1.0) -> None:
    """Train on this process alone, for a share of the budget, at ``speed`` times the rate."""
    network, whole = checkpoint.network, checkpoint.recipe.schedule
    minutes = whole.minutes and share * min(whole.minutes, _LONGEST_MINUTES)
    steps = math.ceil(max(share * whole.steps, min(_FEWEST_STEPS, whole.steps / 5)))
    schedule = replace(whole, minutes=minutes, steps=steps, rate=speed * whole.rate)
    with suppress(GreenopError):  # one that diverges simply loses
        minimise(
            network, make_optimiser(network, schedule), losses, schedule, Progress(), alone=True
        )


def _trial(checkpoint: Checkpoint, data: Dataset, cases: Sequence[int], device: str) -> float:
    """The mean error after a short training, on the last few of the cases, which it leaves out."""
    count = min(_JUDGES, math.ceil(len(cases) / 8))
    checkpoint.network.to(device)
    learner = learner_for(checkpoint, data, cases[:-count] or cases)
    is_new = "start" not in checkpoint.data
    if is_new and isinstance(learner, ElementLearner) and learner.design.start == "fitted":
        _train(checkpoint, learner.equation_losses, _EQUATION, 2.25)
    _train(checkpoint, learner.losses, _TRIAL)
    errors = [
        relative_errors(learner.answer(eta, f), u)[peaks(u) > 0]
        for eta, f, u in map(data.plain, cases[-count:])
    ]
    return float(
        np.nan_to_num(np.concatenate(errors), nan=math.inf).sum() / max(1, sum(map(len, errors)))
    )


def best_of(
    candidates: dict[str, Checkpoint], data: Dataset, device: str, show: bool
) -> Checkpoint:
    """The candidate that learns best. It keeps what it learned, and the time counts as spent.

    Held-out cases take no part. Every process makes its own trials, and the first one decides.
    """
    checkpoints = list(candidates.values())
    if len(checkpoints) == 1:
        return checkpoints[0]
    began, cpu_began, errors = time.monotonic(), time.process_time(), {}
    cases = data.split(checkpoints[0].recipe.schedule.seed)[0]
    for name, checkpoint in candidates.items():
        errors[name] = _trial(checkpoint, data, cases, device)
        if show:
            print(f"trial of {name}: error {errors[name]:.2g}", file=sys.stderr)
    best = checkpoints[int(agreed(float(np.argmin(list(errors.values()))), device))]
    best.progress = Progress(0, time.monotonic() - began, time.process_time() - cpu_began)
    return best
