"""The optimisation loop."""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

from greenop import GreenopError

from ._batches import Batch, Batches
from ._recipe import Schedule
from ._soap import MatrixSOAP

Losses = Callable[[nn.Module, int, int], tuple[Tensor, Tensor]]
"""From a model, a step and a process's rank to the loss and the error."""
_WARM_UP, _KEEP_EVERY = 50, 25
_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left{postfix}"


@dataclass
class Progress:
    """How far a run has come. ``error`` is a running mean over the training batches."""

    step: int = 0
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    error: float = 1.0

    def fraction(self, schedule: Schedule) -> float:
        """The share of the budget that is spent."""
        if schedule.minutes is None:
            return self.step / schedule.steps
        return (self.cpu_seconds if schedule.clock == "cpu" else self.seconds) / (
            60 * schedule.minutes
        )


def make_optimiser(network: nn.Module, schedule: Schedule) -> torch.optim.Optimizer:
    """SOAP, at the schedule's highest rate."""
    return MatrixSOAP(network, schedule.rate, schedule.head_rate)


def predict(network: nn.Module, batch: Batch, device: torch.device) -> Tensor:
    """The network's u for a batch."""
    fields, f = (torch.from_numpy(x).to(device) for x in (batch.fields, batch.f))
    eta, *absorption = fields.unbind(1)
    return network(eta, f, batch.walls, *(x for x in absorption if x.any()))


def loss_and_error(answer: Tensor, u: Tensor, schedule: Schedule) -> tuple[Tensor, Tensor]:
    """The loss, and the mean relative 2-norm error, for (etas, sources, *grid)."""

    def differences(x: Tensor) -> Tensor:
        return torch.cat([x.diff(dim=axis).flatten(2) for axis in range(2, x.dim())], 2)

    def relative(top: Tensor, bottom: Tensor, floor: Tensor | float) -> Tensor:
        size = bottom.norm(dim=2) + floor
        return top.norm(dim=2) * (size > 0) / size.clamp(min=1e-20)

    miss = answer - u
    loss = error = relative(miss.flatten(2), u.flatten(2), 0.0)
    if schedule.smoothness:
        floor = 1e-3 * u.flatten(2).norm(dim=2)
        loss = error + schedule.smoothness * relative(differences(miss), differences(u), floor)
    return (loss + 1e-12).pow(schedule.power).mean(), error.detach().mean()


def fit(
    network: nn.Module,
    optimiser: torch.optim.Optimizer,
    batches: Batches,
    progress: Progress,
    label: str | None = None,
) -> None:
    """`minimise` the error on batches of triples."""
    losses = partial(triple_losses, batches)
    minimise(network, optimiser, losses, batches.schedule, progress, label=label)


def triple_losses(
    batches: Batches, model: nn.Module, step: int, rank: int
) -> tuple[Tensor, Tensor]:
    """The loss and the error on one step's batch."""
    batch, device = batches.draw(step, rank), next(model.parameters()).device
    u = torch.from_numpy(batch.u).to(device)
    return loss_and_error(predict(model, batch, device), u, batches.schedule)


class _Retreat:
    """Recent weights, to go back to when a step has made a learned operator all but singular."""

    def __init__(self, network: nn.Module, optimiser: torch.optim.Optimizer) -> None:
        self._network, self._optimiser = network, optimiser
        self._kept = deque([self._weights()], maxlen=2)

    def _weights(self) -> dict[str, Tensor]:
        return {name: x.clone() for name, x in self._network.state_dict().items()}

    def keep(self) -> None:
        self._kept.append(self._weights())

    @torch.no_grad()
    def go_back(self, is_better: Callable[[], float]) -> bool:
        """Try the older weights. If they are no better, the batch was at fault, so undo that."""
        latest = self._weights()
        self._network.load_state_dict(self._kept[0])
        if not is_better():
            self._network.load_state_dict(latest)
            return False
        self._kept.append(self._kept[0])
        for state in self._optimiser.state.values():
            state.get("exp_avg", torch.empty(0)).zero_()
        return True


def minimise(
    network: nn.Module,
    optimiser: torch.optim.Optimizer,
    losses: Losses,
    schedule: Schedule,
    progress: Progress,
    save: Callable[[], None] = lambda: None,
    save_every: float = math.inf,
    label: str | None = None,
    alone: bool = False,
) -> None:
    """Train until the budget is spent, calling ``save`` every so many seconds and at the end.

    In a process group, each process draws its own batches and the first one saves, unless each
    trains ``alone``. ``label`` names the progress bar; None hides it.
    """
    device = next(network.parameters()).device
    shared = distributed.is_initialized() and not alone
    settle = partial(agreed, device=device) if shared else float
    rank = distributed.get_rank() if shared else 0
    model = DistributedDataParallel(network, broadcast_buffers=False) if shared else network
    start, cpu_start = (
        time.monotonic() - progress.seconds,
        time.process_time() - progress.cpu_seconds,
    )
    saved, failures, retreat = time.monotonic(), 0, _Retreat(network, optimiser)

    def is_better() -> float:
        return settle(float(5 * losses(network, progress.step, rank)[1] < error))

    bar = tqdm(
        desc=label,
        total=1000,
        initial=min(1000, int(1000 * progress.fraction(schedule))),
        bar_format=_BAR,
        mininterval=2.0,
        smoothing=0.05,
        disable=label is None or rank > 0,
    )
    with bar:
        while (spent := settle(progress.fraction(schedule))) < 1:
            share = min(1, (progress.step + 1) / _WARM_UP) * (1 - spent) ** 1.5
            for group in optimiser.param_groups:
                group["lr"] = schedule.rate * share
            optimiser.zero_grad()
            loss, error = losses(model, progress.step, rank)
            loss.backward()
            size = nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
            has_jumped = settle(float(error > max(0.5, 10 * progress.error)))
            if math.isfinite(size) and not (has_jumped and retreat.go_back(is_better)):
                optimiser.step()
                progress.error += (float(error) - progress.error) / min(progress.step + 1, 100)
                failures = 0
            elif (failures := failures + 1) == 50:
                raise GreenopError("Training diverged: 50 steps in a row could not be taken.")
            progress.step += 1
            if progress.step % _KEEP_EVERY == 0:
                retreat.keep()
            progress.seconds = time.monotonic() - start
            progress.cpu_seconds = time.process_time() - cpu_start
            bar.set_postfix_str(f"step {progress.step}, error {progress.error:.2e}", refresh=False)
            bar.update(int(1000 * spent) - bar.n)
            if rank == 0 and time.monotonic() - saved > save_every:
                save()
                saved = time.monotonic()
        bar.update(1000 - bar.n)
    if rank == 0:
        save()


def agreed(own: float, device: torch.device | str) -> float:
    """The first process's value, so that all make one choice, and stop at one step."""
    if not distributed.is_initialized():
        return own
    value = torch.tensor(own, dtype=torch.float64, device=device)
    distributed.broadcast(value, 0)
    return float(value)
