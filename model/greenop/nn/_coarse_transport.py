"""The coarse blocks of the slab and the plane: each is its transport problem, on a small grid."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .._architecture import WINDOW, Architecture
from .._support.arrays import Array, Shape
from ..problems._transport.chords import chord_depths, chord_depths_adjoint
from ..problems._transport.lattice import by_offset, direction_harmonics, free_weights, harmonics
from ..runtime._adapted.coarse_transport import exponential_integral
from ..runtime._adapted.depths import smooth_depths, smooth_depths_adjoint
from ..runtime._adapted.moments import FIELDS, NEAR, SCALE
from ._coarse import CoarseBlock
from ._layers import Conv, split_phases
from ._network import Code, Walls


def _scattered(kernel: Tensor, scatter: Tensor, v: Tensor) -> Tensor:
    """``(I - K diag(scatter))⁻¹ K v`` for a symmetric K."""
    matrix = torch.eye(v.shape[2], device=v.device) - scatter.flatten(1)[:, :, None] * kernel
    return torch.linalg.solve_ex(matrix, v.mT)[0].mT @ kernel


class _E1(torch.autograd.Function):
    """The exponential integral."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return torch.from_numpy(exponential_integral(x.detach().cpu().numpy())).to(x.device)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        return -gradients[0] * (-x).exp() / x


class SlabBlock(CoarseBlock):
    """The slab transport problem on the coarse grid.

    Three effective fields give each cell's optical depth, its scattering, and its distance
    from itself. Each offset adds a learned term to the kernel.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.head = Conv(1, (architecture.widths[-1], 3), bias=True, scale=0.01)
        self.terms = nn.Parameter(torch.zeros(4))
        cells = torch.arange(self.shape[0])
        self.offsets: Tensor = nn.Buffer((cells[:, None] - cells).abs(), persistent=False)

    def forward(self, features: Tensor, field: Tensor) -> Code:
        """The three effective fields."""
        heads, scatter = self.head(features).clamp(-6, 6), self.gain * field[:, :1]
        thickness = (
            scatter + self.gain * field[:, 1:2] if self.architecture.sees_absorption else scatter
        )
        depth = thickness.cumsum(2) + thickness * (heads[:, :1] - 0.5)
        own = 0.3 * (thickness + 1e-3) * heads[:, 2:].exp()
        return {"coarse": torch.cat([depth, scatter * heads[:, 1:2].exp(), own], 1)}

    def constants(self) -> dict[str, Tensor]:
        rest = self.terms.new_zeros(self.shape[0] - len(self.terms))
        return {"offset_terms": torch.cat([self.terms, rest])}

    def solve(self, code: Code, v: Tensor, walls: Walls) -> Tensor:
        depth, scatter, own = code["coarse"].unbind(1)
        apart = ((depth[:, :, None] - depth[:, None]).square() + 1e-8).sqrt()
        kernel = _E1.apply(apart.diagonal_scatter(own, 0, 1, 2)) / 2
        kernel = kernel + self.constants()["offset_terms"][self.offsets]
        return self.gain * _scattered(kernel, scatter, v)


class _Depths(torch.autograd.Function):
    """A linear map to a matrix of depths, given with its adjoint, on each field of a batch."""

    @staticmethod
    def forward(ctx: Any, fields: Tensor, depths: Any, adjoint: Any) -> Tensor:
        ctx.shape, ctx.adjoint = tuple(fields.shape[1:]), adjoint
        matrices = [depths(field) for field in fields.detach().cpu().numpy()]
        return torch.from_numpy(np.stack(matrices, dtype=np.float32)).to(fields.device)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        weights = gradients[0].contiguous().cpu().numpy()
        fields = np.stack([ctx.adjoint(matrix, ctx.shape) for matrix in weights], dtype=np.float32)
        return torch.from_numpy(fields).to(gradients[0].device), None, None


def _chords(fields: Tensor) -> Tensor:
    return _Depths.apply(fields, chord_depths, chord_depths_adjoint)


def _moment_weights(down: Array, right: Array) -> Array:
    """cos θ, sin θ, cos 2θ and sin 2θ of the way back along an offset, and 0 where it has none."""
    return harmonics(np.arctan2(-right, -down))[1:5] * ((down != 0) | (right != 0))


@functools.lru_cache(maxsize=32)
def _geometry(shape: Shape, device: torch.device) -> tuple[Tensor, ...]:
    """For a coarse grid: `free_weights`, `direction_harmonics` and `_moment_weights`."""
    moments = by_offset(_moment_weights, *shape).reshape(4, shape[0] * shape[1], -1)
    tables = free_weights(*shape), direction_harmonics(*shape), moments
    return tuple(torch.tensor(np.ascontiguousarray(table), device=device) for table in tables)


def _by_offset(table: Tensor) -> Tensor:
    """The matrix that holds, for every two cells, the table's entry for their offset."""
    places = (torch.arange(n, device=table.device) for n in table.shape)
    rows, columns = ((x[:, None] - x).abs() for x in places)
    blocks = table.index_select(1, columns.flatten()).index_select(0, rows.flatten())
    return blocks.view(*rows.shape, *columns.shape).transpose(1, 2).reshape(table.numel(), -1)


def _attenuated(free: Tensor, depths: Tensor, fields: Tensor) -> Tensor:
    """The plane's kernel. The last seven fields add to a chord's depth by its direction."""
    waves = _geometry(tuple(fields.shape[2:]), fields.device)[1]
    product = fields[:, -7:].flatten(2).permute(2, 0, 1).contiguous() @ waves
    # The views make the gradient contiguous too. Otherwise torch multiplies one cell at a time.
    leaving, shade = product.flatten().view_as(product).transpose(0, 1), fields[:, 1].flatten(1)
    return free * (-(depths + leaving + leaving.mT).diagonal_scatter(0.2 * shade, 0, 1, 2)).exp()


class PlaneBlock(CoarseBlock):
    """The plane transport problem on the coarse grid, less its free space.

    Effective fields scatter, shade a cell's own emission, and attenuate: one alike in all
    directions, one by a learned weight on each offset, and the rest by the direction in which a
    chord leaves its end cells. Each offset's weight has a learned factor too.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.head = Conv(2, (architecture.widths[-1], 4 + 7), bias=True, scale=0.01)
        i, j = torch.meshgrid(*map(torch.arange, self.shape), indexing="ij")
        self.log_factor = nn.Parameter(torch.zeros(i.numel()))
        self.anisotropy = nn.Parameter((4 * torch.atan2(i, j)).cos().flatten())
        self.weights: Tensor = nn.Buffer(torch.tensor(free_weights(*self.shape)), persistent=False)

    def forward(self, features: Tensor, field: Tensor) -> Code:
        """The effective optical thicknesses."""
        heads = self.head(features).clamp(-6, 6)
        factors = torch.cat([heads[:, :2].exp(), 1 + heads[:, 2:3], heads[:, 3:]], 1)
        return {"coarse": self.gain * field * factors}

    def constants(self) -> dict[str, Tensor]:
        return {
            "offset_weights": self.weights * self.log_factor.view(self.shape).exp(),
            "offset_anisotropy": self.anisotropy.view(self.shape),
        }

    def solve(self, code: Code, v: Tensor, walls: Walls) -> Tensor:
        fields, (free, anisotropy) = code["coarse"], map(_by_offset, self.constants().values())
        depths = _chords(fields[:, 2]) + anisotropy * _chords(fields[:, 3])
        kernel = _attenuated(free, depths, fields)
        return self.gain * (_scattered(kernel, fields[:, 0], v) - v @ free)


class MomentsBlock(CoarseBlock):
    """`PlaneBlock` on any grid, with more channels.

    Detail in u is detail in eta and absorption times the light that arrives from each direction,
    which no filter can find from the first channel alone. So the others carry the whole mean
    intensity, and then its cosine and sine moments. Only near offsets have a learned factor.
    Chords pass through four values in each cell, which resolves narrower shadows.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.head = Conv(2, (architecture.widths[-1], FIELDS), bias=True, scale=0.01)
        self.linear_head = Conv(2, (2, FIELDS), WINDOW, stride=2, scale=0.0)
        self.log_factor = nn.Parameter(torch.zeros(NEAR**2))

    def forward(self, features: Tensor, field: Tensor, finer: Tensor) -> Code:
        """The effective optical thicknesses. ``finer`` is the field on the level before."""
        heads, linear = self.head(features).clamp(-6, 6), self.linear_head(finer[:, :2])
        eta, whole = field[:, :1], field[:, :1] + field[:, 1:2]
        thicknesses = [
            (torch.cat([eta, whole], 1) + linear[:, :2]).relu() * heads[:, :2].exp(),
            split_phases(finer[:, :1] + finer[:, 1:2]) * (1 + heads[:, 2:6]) + linear[:, 2:6],
            whole * heads[:, 6:] + linear[:, 6:],
        ]
        return {"coarse": self.gain * torch.cat(thicknesses, 1)}

    def constants(self) -> dict[str, Tensor]:
        table = self.log_factor.view(NEAR, -1)
        return {"near_factors": ((table + table.T) / 2).exp()}

    def solve(self, code: Code, v: Tensor, walls: Walls) -> Tensor:
        fields, (rows, columns) = code["coarse"], code["coarse"].shape[2:]
        weights, _, directions = _geometry((rows, columns), v.device)
        near, margins = (
            self.constants()["near_factors"],
            (0, columns - NEAR, 0, rows - NEAR),
        )
        free = _by_offset(weights * functional.pad(near, margins, value=1))
        depths = _Depths.apply(fields[:, 2:6], smooth_depths, smooth_depths_adjoint)
        kernel, scatter = _attenuated(free, depths, fields), fields[:, :1].flatten(2)
        moments, size = (kernel[:, None] * directions).flatten(1, 2), rows * columns
        first, whole, others = v.split([size, size, 4 * size], 2)
        direct = SCALE * others @ moments
        source = first + SCALE * whole + scatter * direct
        system = torch.eye(size, device=v.device) - scatter.mT * kernel
        emitted = torch.linalg.solve_ex(system, source.mT)[0].mT
        u = emitted @ kernel + direct
        seen = SCALE * torch.cat([u, emitted @ moments.mT], 2)
        return self.gain * torch.cat([u - first @ free, seen], 2)
