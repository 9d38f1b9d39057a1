"""Differentiating a model of a user's data. Importing this module imports torch."""

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, binary_scales, per_field
from ..nn import ElementNetwork, build
from ..runtime import WEIGHTS, Manifest, ModelFolder


def _paired(real: Tensor, imaginary: Tensor) -> Tensor:
    return torch.stack([real, imaginary], 2).flatten(1, 2)


class Derivatives:
    """A folder's network in torch. It takes one case's plain arrays, in the user's units."""

    def __init__(self, folder: ModelFolder, manifest: Manifest) -> None:
        if folder.manifest.sha256 != manifest.sha256:
            raise folder.damaged("it has changed since it was loaded")
        assert manifest.familiar is not None
        self._layout = manifest.familiar.layout
        # Building it draws random weights, which must not disturb the caller's seed.
        with torch.random.fork_rng([]), torch.inference_mode(False):
            self._network = build(manifest.architecture).requires_grad_(False).eval()
            weights = {name: torch.tensor(x) for name, x in folder.arrays(WEIGHTS).items()}
            self._network.load_state_dict(weights)

    def __call__(self, eta: Array, f: Array, weights: Array) -> tuple[Array, Array]:
        """The derivatives of ``sum(weights * u)`` by eta and by f."""
        is_linear = self._layout.dependence == "linear"
        with torch.inference_mode(False), torch.enable_grad():
            inputs = torch.tensor(eta, requires_grad=True), torch.tensor(f, requires_grad=True)
            units = torch.tensor(per_field(binary_scales(f), f) if is_linear else 1.0)
            u = units * self._answer(inputs[0], inputs[1] / units)
            size = float(u.detach().abs().max()) * float(np.abs(weights).max()) or 1.0
            total = (u * torch.tensor(weights / size)).sum()  # near 1, for the sake of float32
            by_eta, by_f = torch.autograd.grad(total, inputs, materialize_grads=True)
        return size * by_eta.numpy(), size * by_f.numpy()

    def _answer(self, eta: Tensor, f: Tensor) -> Tensor:
        """u as `Encoded` computes it, which takes a complex source by halves."""
        if not self._layout.commutes_with_i:
            return self._pass(eta, f)
        halves = torch.cat([f[:, ::2], f[:, 1::2], torch.zeros_like(f[:1, ::2])])
        u, turned, offset = self._pass(eta, _paired(halves, 0 * halves)).split(len(f))
        return u + _paired(-(turned - offset)[:, 1::2], (turned - offset)[:, ::2])

    def _pass(self, eta: Tensor, f: Tensor) -> Tensor:
        if isinstance(self._network, ElementNetwork):
            return self._network.in_user_units(eta[None], f[None])[0]
        architecture = self._network.architecture
        values = eta.clamp_min(1e-300).log() if architecture.log_eta else eta
        standard = (values - architecture.centre) / architecture.spread
        u = self._network(standard.float(), f.transpose(0, 1).float())
        return architecture.output_scale * u.transpose(0, 1).double()
