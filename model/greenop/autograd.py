"""A solve as a step that PyTorch can differentiate. This module needs torch."""

from __future__ import annotations

import functools
from typing import Any

from ._errors import InvalidValue
from ._model import Model
from ._shortcuts import shared_model

try:
    import torch
except ImportError as error:
    raise ImportError("greenop.autograd needs PyTorch. Run: pip install torch") from error

from ._torch.call import INPUTS, Call
from ._torch.steps import Last, derive

__all__ = ["apply"]


def apply(model: Model | str, eta: Any = None, f: Any = None, **keys: Any) -> Any:
    """u as a tensor, with derivatives by ``eta``, ``f``, ``reaction`` and ``absorption``.

    The backward pass is `Model.gradient`, so both passes meet ``tol``, and no iterations are
    recorded. They run in float64 outside PyTorch; u has the dtype and device of the tensors
    given. Forward and second derivatives work too, also in `torch.func`. Any others raise.

    Parameters
    ----------
    model : Model or str
        A model, or its name.
    eta, f : tensor, array or number
        As for `Model.apply`. Where a model of your own data has parts, they and u are dicts.
    **keys
        Those of `Model.apply`, but for ``outputs``. They may hold tensors. One that requires a
        gradient is refused, unless it is ``reaction`` or ``absorption``.

    Examples
    --------
    >>> import greenop, torch
    >>> eta = torch.ones(2, dtype=torch.float64, requires_grad=True)
    >>> u = greenop.autograd.apply("divergence-1d", eta, 1.0, boundary="dirichlet", tol=1e-8)
    >>> u.sum().backward()
    >>> eta.grad
    tensor([-0.1250, -0.1250], dtype=torch.float64)
    """
    if keys.pop("outputs", None):
        raise InvalidValue("greenop.autograd.apply returns u alone. Leave outputs out.", "outputs")
    tensors: list[torch.Tensor] = []
    solver = shared_model(model) if isinstance(model, str) else model
    call = Call(solver, {"eta": eta, "f": f, **keys}, tensors)
    for slot in (slot for slot in call.slots if not slot.is_input):
        if tensors[slot.index].requires_grad and torch.is_grad_enabled():
            raise InvalidValue(
                f"{slot.name} holds a tensor that requires a gradient, but there are derivatives "
                f"only by {', '.join(INPUTS)}, each as one tensor. Pass its detach() instead.",
                slot.name,
            )
        (tensors[slot.index],) = Last.apply(tensors[slot.index])
    inputs = [tensors[slot.index] for slot in call.slots if slot.is_input]
    dtypes = [x.dtype.to_real() for x in inputs if x.is_floating_point() or x.is_complex()]
    call.dtype = functools.reduce(torch.promote_types, dtypes or [torch.float64])
    return call.as_u(derive(call, tensors))
