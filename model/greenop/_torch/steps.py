"""A call and its derivatives as steps of PyTorch's graph, each differentiated by the others."""

from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._errors import NotCovered
from .call import Call

Tensors = Sequence[Tensor]


def _refuse(*_: Any) -> NoReturn:
    raise NotCovered(
        "greenop.autograd has first and second derivatives by eta, f, reaction and absorption, "
        "and a second one must include a backward pass. This derivative is none of those."
    )


def derive(call: Call, x: Tensors, w: Tensors = (), v: Tensors = ()) -> tuple[Tensor, ...]:
    """`Call.value`, or with a direction v `Call.slope`, as tensors."""
    if w and v:
        x, w = Last.apply(*x), Last.apply(*w)
    return _Step.apply(call, len(x), len(w), *x, *w, *v)


class Last(torch.autograd.Function):
    """Passes tensors on, and raises only if a derivative is really wanted through them."""

    generate_vmap_rule = True
    backward = jvp = staticmethod(_refuse)  # type: ignore[assignment]

    @staticmethod
    def forward(*tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(tensor.clone() for tensor in tensors)

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass


def _split(values: Sequence[Any], count: int, parts: int) -> tuple[Any, Any, Any]:
    return values[:count], values[count : count + parts], values[count + parts :]


def _array(tensor: Tensor) -> Any:
    if tensor.is_floating_point() or tensor.is_complex():
        tensor = tensor.cpu().to(torch.promote_types(tensor.dtype, torch.float64))
    return tensor.numpy(force=True)


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(call: Call, count: int, parts: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        x, w, v = _split([_array(tensor) for tensor in tensors], count, parts)
        results = map(torch.tensor, call.slope(x, w, v) if v else call.value(x, w))
        if w:
            pairs = zip(results, tensors, strict=False)
            return tuple(a.to(b.device, torch.result_type(b, 1.0)) for a, b in pairs)
        device, paired = tensors[0].device if x else None, torch.complex64
        return tuple(
            a.to(device, torch.promote_types(call.dtype, paired) if a.is_complex() else call.dtype)
            for a in results
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], _: Any) -> None:
        ctx.call, *ctx.counts = inputs[:3]
        ctx.save_for_backward(*inputs[3:])
        ctx.save_for_forward(*inputs[3:])

    @staticmethod
    def backward(ctx: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        x, w, v = _split(ctx.saved_tensors, *ctx.counts)
        # A step is linear in w and in v, and the second derivative is symmetric.
        if not w:
            steps = [(given, v), None, (given, ())]
        else:
            steps = [None, None, (w, given)] if v else [(w, given), ((), given), None]
        found: list[Tensor | None] = [None] * 3
        for step, needed in zip(steps, _split(ctx.needs_input_grad[3:], *ctx.counts), strict=True):
            found += derive(ctx.call, x, *step) if step and any(needed) else [None] * len(needed)
        return tuple(found)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor, ...]:
        x, w, v = _split(ctx.saved_tensors, *ctx.counts)
        pairs = zip(tangents[3:], ctx.saved_tensors, strict=True)
        along, w_change, _ = _split([0 * b if a is None else a for a, b in pairs], *ctx.counts)
        if v:
            _refuse()
        if not w:
            return derive(ctx.call, x, (), along)
        both = Last.apply(*derive(ctx.call, x, w, along), *derive(ctx.call, x, w_change))
        return tuple(map(torch.add, both[: len(x)], both[len(x) :]))

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Any, Any]:
        pairs = list(zip(inputs, axes, strict=True))
        each = [
            _Step.apply(*(x if axis is None else x.select(axis, k) for x, axis in pairs))
            for k in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*each, strict=True))), (0,) * len(each[0])
