"""The optimiser."""

import math
from typing import Any

import torch
from pytorch_optimizer import SOAP
from torch import Tensor, nn

_DECAYS = (0.95, 0.99)
_FLOOR = 1e-12


class MatrixSOAP(SOAP):
    """SOAP, which is Adam in the eigenbases of Shampoo's preconditioner, for small matrices.

    The state, the eigenbases and the result are the library's. Its step serves tensors of any
    rank, and for our networks took a third of the training time.
    """

    def __init__(self, network: nn.Module, rate: float, head_rate: float = 1.0) -> None:
        super().__init__(
            network.parameters(),
            lr=rate,
            betas=_DECAYS,
            weight_decay=0.0,
            precondition_frequency=20,
            max_precondition_dim=600,
            eps=_FLOOR,
        )
        last = getattr(network, "last_layers", ("head.",))
        named = network.named_parameters()
        self._shares = {p: head_rate for name, p in named if any(x in name for x in last)}

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        """Move the parameters by their gradients."""
        (group,) = self.param_groups
        parameters = [p for p in group["params"] if p.grad is not None]
        if not group.get("step") or any(p.dim() > 2 or not self.state[p] for p in parameters):
            super().step()
            return
        step, group["step"] = group["step"], group["step"] + 1
        size = group["lr"] * math.sqrt(1 - _DECAYS[1] ** step) / (1 - _DECAYS[0] ** step)
        for parameter in parameters:
            state, share = self.state[parameter], self._shares.get(parameter, 1.0)
            parameter.sub_(_direction(parameter.grad, state), alpha=size * share)
            if step % state["precondition_frequency"] == 0:
                state["Q"] = self.get_orthogonal_matrix_qr(state)


def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    """Adam's direction in the eigenbases. This also adds the gradient to the running means."""
    mean, square = state["exp_avg"].lerp_(gradient, 1 - _DECAYS[0]), state["exp_avg_sq"]
    # An axis that is not preconditioned has an empty list in place of its basis.
    left, right = (q if isinstance(q, Tensor) else None for q in (*state["Q"], None)[:2])
    turned = gradient
    if left is not None:
        turned, mean = left.T @ turned, left.T @ mean
        state["GG"][0].addmm_(gradient, gradient.T, beta=_DECAYS[1], alpha=1 - _DECAYS[1])
    if right is not None:
        turned, mean = turned @ right, mean @ right
        state["GG"][1].addmm_(gradient.T, gradient, beta=_DECAYS[1], alpha=1 - _DECAYS[1])
    direction = mean / square.lerp_(turned * turned, 1 - _DECAYS[1]).sqrt().add_(_FLOOR)
    direction = direction if left is None else left @ direction
    return direction if right is None else direction @ right.T
