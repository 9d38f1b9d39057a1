"""One solve as a function of its tensors, with its first two derivatives on plain arrays."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.autograd.functional import vhp

from greenop_client.toolkit import line_up

from .._checks import DEFAULT_TOL
from .._errors import NotCovered
from .._model import Model
from .._support.arrays import Array
from ..problems._elliptic.balance import Balance
from ..problems._elliptic.equation import EllipticEquation

INPUTS = ("eta", "f", "reaction", "absorption")
Arrays = Sequence[Array]


@dataclass(frozen=True)
class Slot:
    """The place of one tensor among a call's arguments."""

    index: int
    name: str
    part: str | None
    is_input: bool


def _replaced(
    value: Any, kind: type, new: Callable[[Any, tuple[Any, ...]], Any], *path: Any
) -> Any:
    """A copy of nested lists and mappings, with a ``new`` value for each one of a kind."""
    if isinstance(value, kind):
        return new(value, path)
    if isinstance(value, Mapping):
        return {key: _replaced(part, kind, new, *path, key) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_replaced(part, kind, new, *path, None) for part in value]
    return value if callable(value) else copy.deepcopy(value)


def _parts(u: Any) -> list[Array]:
    return list(u.values()) if isinstance(u, dict) else [u]


class Call:
    """The arguments of `Model.apply`, safe from later changes, with slots for their tensors.

    In each method, ``x`` fills the slots, ``v`` is a direction of x, and ``w`` is shaped as u.
    """

    def __init__(self, model: Model, arguments: dict[str, Any], tensors: list[Any]) -> None:
        def slot(tensor: torch.Tensor, path: tuple[Any, ...]) -> Slot:
            is_input = path[0] in INPUTS and None not in path and len(path) <= 2
            self.slots.append(Slot(len(tensors), path[0], (*path, None)[1], is_input))
            tensors.append(tensor)
            return self.slots[-1]

        self._model, self.slots, self._names = model, list[Slot](), list[str]()
        self._given = _replaced(arguments, torch.Tensor, slot)
        self.dtype = torch.float64

    def _arguments(self, x: Arrays) -> dict[str, Any]:
        def filled(slot: Slot, _: Any) -> Any:
            return x[slot.index] if x[slot.index].ndim else x[slot.index].item()

        return _replaced(self._given, Slot, filled)

    def as_u(self, parts: Sequence[Any]) -> Any:
        """The parts of u by name, or the only one."""
        return dict(zip(self._names, parts, strict=True)) if self._names else parts[0]

    def value(self, x: Arrays, w: Arrays, **options: Any) -> list[Array]:
        """The parts of u; or, with w, the gradient of ``sum(w * u)`` by each of x."""
        if not w:
            u = self._model.apply(**self._arguments(x) | options).u
            self._names = list(u) if isinstance(u, dict) else []
            return _parts(u)
        result = self._model.gradient(**self._arguments(x) | options, weights=self.as_u(w))

        def gradient(slot: Slot) -> Array:
            found = getattr(result, f"{slot.name}_gradient") if slot.is_input else 0 * x[slot.index]
            found = found[slot.part] if isinstance(found, dict) else found
            return np.asarray(found if x[slot.index].ndim else np.sum(found))

        return [gradient(slot).reshape(x[slot.index].shape) for slot in self.slots]

    def slope(self, x: Arrays, w: Arrays, v: Arrays) -> list[Array]:
        """The derivative of `value` along v."""
        if w and not any(map(np.any, w)):  # as when PyTorch makes a jvp out of two backward passes
            return [0.0 * array for array in x]
        v = [direction * slot.is_input for direction, slot in zip(v, self.slots, strict=True)]
        if isinstance(self._model.problem, EllipticEquation):
            with torch.inference_mode(False), torch.enable_grad():
                return self._exact_slope(self._model.problem, x, w, v)
        return self._differenced_slope(x, w, v)

    def _exact_slope(
        self, problem: EllipticEquation, x: Arrays, w: Arrays, v: Arrays
    ) -> list[Array]:
        """By the Lagrangian ``Σ volume z (f - L u)``, with z the adjoint.

        Its second derivatives along v are the sources of the changes of u and z. Those along all
        three changes together are the change of the gradient.
        """
        keys = self._arguments(x)
        arrays = {name: keys.pop(name) for name in ("eta", "f")}
        _, arrays, keys = line_up(arrays, keys, scale_free=False, sized=True, warn=lambda _: None)
        options = {name: keys.pop(name, None) for name in ("tol", "method", "deadline")}
        keys = {name: value for name, value in keys.items() if name not in ("progress", "start")}
        eta, f = (np.asarray(arrays[name], float) for name in ("eta", "f"))
        statement, tol = problem.state(eta.shape, **keys), 1e-3 * (options["tol"] or DEFAULT_TOL)
        volumes = Balance(statement, problem.eta_conducts, eta).volumes
        sources = np.broadcast_to(f, np.broadcast_shapes(f.shape, eta.shape))

        def lagrangian(u: torch.Tensor, z: torch.Tensor, *inputs: torch.Tensor) -> torch.Tensor:
            given = {"eta": torch.tensor(eta), "f": torch.tensor(f)}
            given |= {slot.name: inputs[slot.index] for slot in self.slots if slot.is_input}
            balance = Balance(statement, problem.eta_conducts, given["eta"], torch)
            balance.reaction = given.get("reaction", balance.reaction)
            gains = map(balance.gain, u, given["f"].expand(u.shape))
            return (torch.tensor(volumes) * z * torch.stack(list(gains))).sum()

        def second_derivatives(u_change: Array, z_change: Array) -> list[Array]:
            point, along = (
                tuple(torch.tensor(np.array(a, float)) for a in group)
                for group in ((u, z, *x), (u_change, z_change, *v))
            )
            return [tensor.numpy() for tensor in vhp(lagrangian, point, along)[1]]

        method = "classical" if options["method"] == "classical" else "auto"
        with self._model._solver(eta, keys, method, options["deadline"]) as solver:

            def solved(stack: Array, is_linear: bool = True) -> Array:
                fields = np.array(stack).reshape(-1, *eta.shape)
                return np.array([solver(x, max(tol, 1e-10), is_linear).u for x in fields])

            u = solved(sources, is_linear=False)
            z = solved(w[0] / volumes) if w else 0 * u
            by_u, by_z = second_derivatives(0 * u, 0 * z)[:2]
            u_change = solved(by_z / volumes)
            if not w:
                return [u_change.reshape(sources.shape)]
            return second_derivatives(u_change, solved(by_u / volumes))[2:]

    def _differenced_slope(self, x: Arrays, w: Arrays, v: Arrays) -> list[Array]:
        """By central differences with two steps, which must agree."""
        has_equation = self._model.problem is not None
        share, noise = (1e-3, 1e-9) if has_equation else (1e-2, 1e-6)
        options = {"method": "auto", "tol": noise if has_equation else None}
        speeds = [0.0]
        for slot, array, direction in zip(self.slots, x, v, strict=True):
            # A coefficient moves by a small share of itself in each cell, so it keeps its sign.
            keeps_sign = slot.name != "f" and (has_equation or (np.real(array) > 0).all())
            size = np.abs(array) if keeps_sign else np.abs(array).max() or 1.0
            with np.errstate(divide="ignore", invalid="ignore"):
                speeds.append(np.where(direction != 0, np.abs(direction) / size, 0).max())
        if max(speeds) == np.inf:
            raise NotCovered(
                f"{self._model.name} has only a backward derivative by a coefficient that is 0."
            )
        step, slopes = share / (max(speeds) or 1.0), []
        near = [
            self.value([a + k * step * b for a, b in zip(x, v, strict=True)], w, **options)
            for k in (-2, -1, 1, 2)
        ]
        limit = max(self._given.get("tol") or DEFAULT_TOL, 1e-4)
        for far_back, back, ahead, far_ahead in zip(*near, strict=True):
            short, long = (ahead - back) / 2, (far_ahead - far_back) / 4
            sizes = [np.linalg.norm(np.ravel(a)) for a in ((short - long) / 3, short, ahead)]
            if sizes[0] > limit * sizes[1] + noise * sizes[2]:
                raise NotCovered(
                    f"{self._model.name} is not smooth enough here for a forward or second "
                    "derivative, which it takes by differences. One backward pass still works."
                )
            slopes.append((4 * short - long) / 3 / step)
        return slopes
