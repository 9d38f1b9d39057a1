"""The batches and losses on which an element form learns a user's data."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from greenop.nn import ElementNetwork
from greenop.toolkit import Array

from ._contents import ROLES
from ._dataset import Dataset
from ._loop import loss_and_error
from ._recipe import Schedule

_HELD_VALUES = 1 << 26


class ElementLearner:
    """Each batch is a function of the step alone, so a resumed run sees the same ones."""

    def __init__(
        self, network: ElementNetwork, schedule: Schedule, data: Dataset, cases: Sequence[int]
    ) -> None:
        self.network, self.schedule, self.data, self.cases = network, schedule, data, cases
        self.design = network.architecture
        # Converting a case would take a tenth of each step.
        held = _HELD_VALUES // (data.sources * math.prod(data.shape) * sum(data.layout.widths))
        self._case = lru_cache(held)(self._standard_case)

    def _standard_case(self, index: int) -> list[Array]:
        arrays = zip(ROLES, self.data.plain(index), strict=True)
        return [self.design.standard(role, x).astype(np.float32) for role, x in arrays]

    def draw(self, step: int, rank: int) -> list[Tensor]:
        """eta, f and u in the network's units."""
        rng, design = np.random.default_rng([self.schedule.seed, step, rank]), self.design
        cases = [self._case(index) for index in rng.choice(self.cases, self.schedule.etas)]
        eta, f, u = (np.stack(column) for column in zip(*cases, strict=True))
        sources = rng.permutation(self.data.sources)[: self.schedule.sources]
        f, u = f[:, sources], u[:, sources]
        if self.data.layout.commutes_with_i and design.dependence == "linear":
            angles = rng.uniform(0, 2 * np.pi, (*f.shape[:2], 1, *(1,) * design.ndim))
            f, u = _turned(f, angles), _turned(u, angles)
        return [torch.from_numpy(x).to(self.network.spline) for x in (eta, f, u)]

    def losses(self, model: nn.Module, step: int, rank: int) -> tuple[Tensor, Tensor]:
        """The loss and the error of u."""
        eta, f, u = self.draw(step, rank)
        return loss_and_error(model(eta, f), u, self.schedule)

    def equation_losses(self, model: nn.Module, step: int, rank: int) -> tuple[Tensor, Tensor]:
        """The same for the coarse equation. No resonance can trap this, as it needs no solve."""
        return loss_and_error(*self.network.equation(*self.draw(step, rank)), self.schedule)

    @torch.no_grad()
    def answer(self, eta: Array, f: Array) -> Array:
        """The plain u of one case, in the user's units."""
        inputs = (torch.tensor(x[None], device=self.network.spline.device) for x in (eta, f))
        return self.network.in_user_units(*inputs)[0].numpy(force=True)


def _turned(x: Array, angles: Array) -> Array:
    """Pairs of channels, as complex numbers, times a phase. This teaches that G commutes with i."""
    z = (x[:, :, ::2] + 1j * x[:, :, 1::2]) * np.exp(1j * angles)
    return np.stack([z.real, z.imag], 3).reshape(x.shape)
