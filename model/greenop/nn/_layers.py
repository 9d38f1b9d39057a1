"""Convolution and padding for one or two dimensions, in forms that export to ONNX."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

Ends = Tensor | bool
"""What lies past the ends of each axis; see `extend`."""


def part(x: Tensor, axis: int, start: int | None, stop: int | None) -> Tensor:
    """``x[start:stop]`` along one axis."""
    return x[(slice(None),) * axis + (slice(start, stop),)]


def unflatten(x: Tensor, axis: int, sizes: Sequence[int]) -> Tensor:
    """`Tensor.unflatten`, in a form whose other sizes the exporter leaves free."""
    return x.reshape(*x.shape[:axis], *sizes, *x.shape[axis + 1 :])


def extend(x: Tensor, halo: int, ends: Ends) -> Tensor:
    """Pad every grid axis, by slices, since exporters mishandle the circular mode.

    ``ends`` is True for periodic and False for zeros. As a tensor, axis k gets ``ends[k, 0]``
    times its far end plus ``ends[k, 1]`` times its mirror image: (0, 1) is a Neumann wall and
    (0, -1) a Dirichlet wall.
    """
    if ends is False:
        return functional.pad(x, (halo, halo) * (x.dim() - 2))
    for axis in range(2, x.dim()):
        before, after = _across(part(x, axis, None, halo), part(x, axis, -halo, None), axis, ends)
        x = torch.cat([before, x, after], axis)
    return x


def extend_evenly(x: Tensor, ends: Ends) -> Tensor:
    """`extend` by one cell, where every wall mirrors evenly. This form is quicker in ONNX."""
    if isinstance(ends, bool):
        return extend(x, 1, ends)
    for axis in range(2, x.dim()):
        last = x.shape[axis] - 1
        far = ends[axis - 2, :1].long() * last
        x = torch.cat([x.index_select(axis, far), x, x.index_select(axis, last - far)], axis)
    return x


def fold(x: Tensor, halo: int, ends: Ends) -> Tensor:
    """The transpose of `extend`."""
    for axis in range(2, x.dim()):
        before, after = part(x, axis, None, halo), part(x, axis, -halo, None)
        x = part(x, axis, halo, -halo)
        if ends is not False:
            head, tail = _across(before, after, axis, ends)
            x = torch.cat([part(x, axis, None, halo) + head, part(x, axis, halo, None)], axis)
            x = torch.cat([part(x, axis, None, -halo), part(x, axis, -halo, None) + tail], axis)
    return x


def _across(low: Tensor, high: Tensor, axis: int, ends: Ends) -> tuple[Tensor, Tensor]:
    """What crosses the low and the high end of an axis, given the strips at those ends."""
    if isinstance(ends, bool):
        return high, low
    around, mirror = ends[axis - 2, 0], ends[axis - 2, 1]
    return around * high + mirror * low.flip(axis), around * low + mirror * high.flip(axis)


def convolve(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, stride: int = 1, padding: int = 0
) -> Tensor:
    """Cross-correlation over the grid axes of x."""
    if x.dim() == 3:
        rows, weight = x[:, :, None], weight[:, :, None]
        return functional.conv2d(rows, weight, bias, stride, (0, padding))[:, :, 0]
    return functional.conv2d(x, weight, bias, stride, padding)


def split_phases(x: Tensor) -> Tensor:
    """Move each block of 2 (or 2 x 2) cells into the channels, stored last."""
    if x.dim() == 3:
        return unflatten(x, 2, (-1, 2)).permute(0, 2, 1, 3).flatten(2).transpose(1, 2)
    blocks = unflatten(unflatten(x, 3, (-1, 2)), 2, (-1, 2))
    return blocks.permute(0, 2, 4, 1, 3, 5).flatten(3).movedim(3, 1)


def join_phases(x: Tensor) -> Tensor:
    """The inverse of `split_phases`."""
    if x.dim() == 3:
        return unflatten(x, 1, (-1, 2)).transpose(2, 3).flatten(2)
    return unflatten(x, 1, (-1, 2, 2)).permute(0, 1, 4, 2, 5, 3).flatten(4).flatten(2, 3)


def convolve_evenly(
    x: Tensor, weight: Tensor, bias: Tensor | None, stride: int, ends: Ends
) -> Tensor:
    """`convolve`, padded so that the grid is divided by the stride. Every wall mirrors evenly."""
    halo = (int(weight.shape[2]) - stride) // 2
    if ends is False or not halo:
        return convolve(x, weight, bias, stride, halo)
    wider = extend_evenly(x, ends) if halo == 1 else extend(x, halo, ends)
    return convolve(wider, weight, bias, stride)


def halve(x: Tensor, filters: Tensor, halo: int, ends: Ends) -> Tensor:
    """`extend`, and convolve with stride 2. On split phases, few channels still fill a vector."""
    return convolve(split_phases(extend(x, halo, ends)), split_phases(filters))


def double(z: Tensor, filters: Tensor, halo: int, ends: Ends) -> Tensor:
    """The transpose of `halve`."""
    weight = split_phases(filters)
    if z.dim() == 3:
        phases = functional.conv_transpose2d(z[:, :, None], weight[:, :, None])[:, :, 0]
    else:
        phases = functional.conv_transpose2d(z, weight)
    return fold(join_phases(phases), halo, ends)


def mix(x: Tensor, q: Tensor, turned: bool) -> Tensor:
    """``x @ q`` in each cell, or ``x @ qᵀ``. Both are (batch, rows, columns, *cells)."""
    q = q.transpose(1, 2) if turned else q
    if q.shape[1] == 1:
        return q * x
    if q.shape[2] == 1:
        return (q[:, None, :, 0] * x).sum(2, keepdim=True)
    cells = range(3, x.dim())
    product = x.permute(0, *cells, 1, 2) @ q.permute(0, *cells, 1, 2)
    return product.permute(0, x.dim() - 2, x.dim() - 1, *range(1, x.dim() - 2))


class Conv(nn.Module):
    """A padded convolution that keeps the grid, or halves it with stride 2.

    The weight is stored as a matrix, so that SOAP preconditions all of its inputs together.
    """

    def __init__(
        self,
        ndim: int,
        channels: tuple[int, int],
        window: int = 1,
        *,
        stride: int = 1,
        periodic: bool = False,
        bias: bool = False,
        scale: float = 1.0,
    ) -> None:
        super().__init__()
        self.kernel = (channels[1], *(window,) * ndim, channels[0])
        self.stride, self.periodic = stride, periodic
        fan_in = math.prod(self.kernel[1:])
        self.weight = nn.Parameter(torch.randn(channels[1], fan_in) * scale / math.sqrt(fan_in))
        self.bias = nn.Parameter(torch.zeros(channels[1])) if bias else None

    def filters(self) -> Tensor:
        """The weight as (out, in, *window)."""
        return self.weight.view(self.kernel).movedim(len(self.kernel) - 1, 1)

    def forward(self, x: Tensor, bias: Tensor | None = None, ends: Ends = True) -> Tensor:
        """Convolve, with its own bias unless given one. A periodic layer also takes walls."""
        bias = self.bias if bias is None else bias
        return convolve_evenly(x, self.filters(), bias, self.stride, self.periodic and ends)


class GatedBlock(nn.Module):
    """``x + mix(tanh(a) b)``, with a and b from one convolution. It maps zero to zero."""

    def __init__(self, ndim: int, width: int, periodic: bool) -> None:
        super().__init__()
        self.both = Conv(ndim, (width, 2 * width), 3, periodic=periodic)
        self.threshold = nn.Parameter(0.5 * torch.randn(width))
        self.mix = Conv(ndim, (width, width), scale=0.5)

    def forward(self, x: Tensor, ends: Ends) -> Tensor:
        """Same shape in and out."""
        bias = torch.cat([self.threshold, torch.zeros_like(self.threshold)])
        a, b = self.both(x, bias, ends).chunk(2, dim=1)
        return x + self.mix(a.tanh() * b)
