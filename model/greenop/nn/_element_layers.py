"""The element form's layers, for grids of one, two or three axes.

Fields have the shape (batch, channels, *grid).
"""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .._stencil import Band, Factors

Periodic = tuple[bool, ...]


def with_halo(x: Tensor, axis: int, periodic: bool) -> Tensor:
    """One more cell at each end of an axis, counted from the last: zero, or the other end."""
    if periodic:
        return torch.cat([x.narrow(axis, x.shape[axis] - 1, 1), x, x.narrow(axis, 0, 1)], axis)
    return functional.pad(x, (0, 0) * (-1 - axis) + (1, 1))


def convolve(x: Tensor, filters: Tensor, bias: Tensor | None, periodic: Periodic) -> Tensor:
    """Cross-correlate x and a halo of one cell with filters of shape (out, *window, in).

    Every case becomes a 2D convolution with the channels last, which is the fast one both in torch
    and in ONNX Runtime.
    """
    if len(periodic) == 1:
        x = with_halo(x, -1, periodic[0])[:, :, None]
        return functional.conv2d(x, filters[:, None].permute(0, 3, 1, 2), bias)[:, :, 0]
    if len(periodic) == 3:
        window, wide = filters.shape[1], with_halo(x, -3, periodic[0]).permute(0, 2, 3, 4, 1)
        depth = int(wide.shape[1]) - window + 1
        planes = torch.cat([wide[:, k : k + depth] for k in range(window)], -1).flatten(0, 1)
        filters = filters.permute(0, 2, 3, 1, 4).flatten(3)
        y = convolve(planes.permute(0, 3, 1, 2), filters, bias, periodic[1:])
        return y.reshape(-1, depth, *sizes(y, 1)).transpose(1, 2)
    for axis in (-2, -1):
        x = with_halo(x, axis, True) if periodic[axis] else x
    zeros = [int(not wraps) for wraps in periodic]
    return functional.conv2d(x, filters.permute(0, 3, 1, 2), bias, padding=zeros)


def sizes(x: Tensor, first: int) -> list[int]:
    """The shape from an axis on, as numbers that an export takes to be constant."""
    return [int(n) for n in x.shape[first:]]


def to_blocks(x: Tensor) -> Tensor:
    """Halve the grid: the cells of each block of 2 a side become channels, the slowest of them."""
    channels, *grid = sizes(x, 1)
    x = x.reshape(-1, channels, *(size for n in grid for size in (n // 2, 2)))
    x = x.permute(0, *range(2, x.dim(), 2), *range(3, x.dim(), 2), 1)
    return x.flatten(len(grid) + 1).movedim(len(grid) + 1, 1)


def from_blocks(x: Tensor) -> Tensor:
    """The inverse of `to_blocks`."""
    channels, *grid = sizes(x, 1)
    ndim, channels = len(grid), channels >> len(grid)
    x = x.movedim(1, ndim + 1).reshape(-1, *grid, *(2,) * ndim, channels)
    x = x.permute(0, 2 * ndim + 1, *(1 + k + half for k in range(ndim) for half in (0, ndim)))
    return x.reshape(-1, channels, *(2 * n for n in grid))


def per_cell(x: Tensor, weight: Tensor) -> Tensor:
    """An affine map of the channels of each cell. The weight's last column is its bias."""
    last = x.dim() - 1
    return functional.linear(x.movedim(1, last), weight[:, :-1], weight[:, -1]).movedim(last, 1)


class Layer(nn.Module):
    """A convolution. Its weights and bias are one matrix, which SOAP preconditions as a whole."""

    def __init__(
        self, periodic: Periodic, inputs: int, outputs: int, window: int = 1, scale: float = 1.0
    ) -> None:
        super().__init__()
        self.periodic, self.shape = periodic, (outputs, *(window,) * len(periodic), inputs)
        fan = math.prod(self.shape[1:])
        self.weight = nn.Parameter(functional.pad(torch.randn(outputs, fan), (0, 1)))
        self.weight.data *= scale / math.sqrt(fan)

    def forward(self, x: Tensor) -> Tensor:
        if self.shape[1] == 1:
            return per_cell(x, self.weight)
        return convolve(
            x, self.weight[:, :-1].reshape(self.shape), self.weight[:, -1], self.periodic
        )


class Gated(nn.Module):
    """A residual block whose nonlinearity is a product, as the coefficients of an equation are."""

    def __init__(self, periodic: Periodic, width: int, window: int) -> None:
        super().__init__()
        self.both = Layer(periodic, width, 2 * width, window)
        self.mix = Layer(periodic, width, width, scale=0.5)

    def forward(self, x: Tensor) -> Tensor:
        last = x.dim() - 1
        return x + self.mix(functional.glu(self.both(x).movedim(1, last)).movedim(last, 1))


def neighbours(u: Tensor, periodic: Periodic) -> Tensor:
    """(..., *grid) -> (..., taps, *grid): the values that a stencil's taps multiply."""
    ndim, grid = len(periodic), u.shape[-len(periodic) :]
    for axis in range(-ndim, 0):
        u = with_halo(u, axis, periodic[axis])
    windows = itertools.product(*([slice(k, k + n) for k in range(3)] for n in grid))
    lead = (slice(None),) * (u.dim() - ndim)
    return torch.stack([u[lead + window] for window in windows], -1 - ndim)


class Solve(torch.autograd.Function):
    """A⁻¹ v, for a batch of stencils and v of shape (batch, sources, parts, *grid), on the CPU."""

    @staticmethod
    def forward(ctx: Any, band: Band, periodic: Periodic, stencils: Tensor, v: Tensor) -> Tensor:
        ctx.factors = [Factors(band, stencil) for stencil in stencils.numpy(force=True)]
        ctx.periodic, u = periodic, _solved(ctx.factors, v, False)
        ctx.save_for_backward(u)
        return u

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        adjoint, (u,) = _solved(ctx.factors, gradients[0], True), ctx.saved_tensors
        products = adjoint[:, :, :, None, None] * neighbours(u, ctx.periodic)[:, :, None]
        return None, None, -products.sum(1), adjoint


def _solved(factors: list[Factors], v: Tensor, transposed: bool) -> Tensor:
    pairs = zip(factors, v.numpy(force=True), strict=True)
    return torch.from_numpy(np.stack([lu.solve(x, transposed) for lu, x in pairs])).to(v.device)
