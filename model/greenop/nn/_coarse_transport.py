"""The coarse blocks of the slab and the plane: each is its transport problem, on a small grid."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._architecture import WINDOW, Architecture
from .._support.arrays import Array, Shape
from ..problems._transport.chords import chord_depths, chord_depths_adjoint
from ..problems._transport.lattice import (
    OWN_WEIGHT,
    cell_weights,
    direction_harmonics,
    offset_matrix,
)
from ..runtime._adapted import moments
from ..runtime._adapted.coarse import exponential_integral
from ..runtime._adapted.depths import smooth_depths, smooth_depths_adjoint
from ._coarse import CoarseBlock
from ._layers import Conv, split_phases, unflatten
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


def _leaving(fields: Tensor, harmonics: Tensor) -> Tensor:
    """The depth that a chord gains in its first cell, by its direction; (batch, cells, cells)."""
    product = fields.flatten(2).permute(2, 0, 1).contiguous() @ harmonics
    # The views make the gradient contiguous too. Otherwise torch multiplies one cell at a time.
    return product.flatten().view_as(product).transpose(0, 1)


class PlaneBlock(CoarseBlock):
    """The plane transport problem on the coarse grid, less its free space.

    Effective fields scatter, shade a cell's own emission, and attenuate: one alike in all
    directions, one by a learned weight on each offset, and the rest by the direction in which a
    chord leaves its end cells. Each offset's weight has a learned factor too.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        harmonics = torch.tensor(direction_harmonics(*self.shape))
        self.harmonics: Tensor = nn.Buffer(harmonics, persistent=False)
        self.head = Conv(
            2, (architecture.widths[-1], 4 + harmonics.shape[1]), bias=True, scale=0.01
        )
        i, j = torch.meshgrid(*map(torch.arange, self.shape), indexing="ij")
        self.log_factor = nn.Parameter(torch.zeros(i.numel()))
        self.anisotropy = nn.Parameter((4 * torch.atan2(i, j)).cos().flatten())
        weights = cell_weights(*self.shape).copy()
        weights[0, 0] = OWN_WEIGHT
        self.weights: Tensor = nn.Buffer(torch.from_numpy(weights).float(), persistent=False)
        rows, columns = ((torch.arange(n)[:, None] - torch.arange(n)).abs() for n in self.shape)
        self.rows: Tensor = nn.Buffer(rows, persistent=False)
        self.columns: Tensor = nn.Buffer(columns, persistent=False)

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

    def _by_offset(self, table: Tensor) -> Tensor:
        blocks = table.index_select(1, self.columns.flatten()).index_select(0, self.rows.flatten())
        pairs = blocks.view(*self.rows.shape, *self.columns.shape).transpose(1, 2)
        return pairs.reshape(table.numel(), -1)

    def solve(self, code: Code, v: Tensor, walls: Walls) -> Tensor:
        fields = code["coarse"]
        scatter, shade, attenuate, directed = fields[:, :4].unbind(1)
        free, anisotropy = map(self._by_offset, self.constants().values())
        leaving = _leaving(fields[:, 4:], self.harmonics)
        depths = _chords(attenuate) + anisotropy * _chords(directed)
        depths = (depths + leaving + leaving.mT).diagonal_scatter(0.2 * shade.flatten(1), 0, 1, 2)
        return self.gain * (_scattered(free * (-depths).exp(), scatter, v) - v @ free)


@functools.lru_cache(maxsize=32)
def _geometry(shape: Shape, device: torch.device) -> dict[str, Tensor]:
    """What depends only on the coarse grid, with a matrix for each table of offsets."""
    size, tables = shape[0] * shape[1], moments.offset_tables(shape)
    arrays: dict[str, Array] = {
        name: offset_matrix(table).reshape(size, size) for name, table in tables.items()
    }
    rows, columns = (np.abs(x[:, None] - x).ravel() for x in np.divmod(np.arange(size), shape[1]))
    (near,) = np.nonzero(np.maximum(rows, columns) < moments.NEAR)
    arrays |= {"near": near, "near_offsets": (rows * moments.NEAR + columns)[near]}
    arrays["harmonics"] = direction_harmonics(*shape)
    for order, (powers, factors) in enumerate(moments.binomials(shape), 1):
        arrays |= {f"powers{order}": powers, f"factors{order}": factors}
    return {name: torch.tensor(array, device=device) for name, array in arrays.items()}


class MomentsBlock(CoarseBlock):
    """`PlaneBlock` on any grid, with more channels.

    Detail in u is detail in eta and absorption times the light that arrives from each direction,
    which no filter can find from the first channel alone. So the others carry the whole mean
    intensity, and then its cosine and sine moments. Only near offsets have a learned factor.
    Chords pass through four values in each cell, which resolves narrower shadows.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.head = Conv(2, (architecture.widths[-1], moments.FIELDS), bias=True, scale=0.01)
        self.linear_head = Conv(2, (2, moments.FIELDS), WINDOW, stride=2, scale=0.0)
        self.log_factor = nn.Parameter(torch.zeros(moments.NEAR**2))
        self.orders = range(1, architecture.beta[-1] // 2)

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
        table = self.log_factor.view(moments.NEAR, -1)
        return {"near_factors": ((table + table.T) / 2).exp()}

    def _kernels(self, fields: Tensor, grid: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The kernel of free space, and that of these fields."""
        weights, factors = grid["weights"], self.constants()["near_factors"].flatten()
        near = weights.flatten()[grid["near"]] * factors.index_select(0, grid["near_offsets"])
        free = weights.flatten().scatter(0, grid["near"], near).view_as(weights)
        shade, leaving = fields[:, 1], _leaving(fields[:, 6:], grid["harmonics"])
        depths = _Depths.apply(fields[:, 2:6], smooth_depths, smooth_depths_adjoint)
        depths = (depths + leaving + leaving.mT).diagonal_scatter(0.2 * shade.flatten(1), 0, 1, 2)
        return free, free * (-depths).exp()

    def solve(self, code: Code, v: Tensor, walls: Walls) -> Tensor:
        fields = code["coarse"]
        grid = _geometry(tuple(fields.shape[2:]), v.device)
        (free, kernel), scatter = self._kernels(fields, grid), fields[:, 0].flatten(1)[:, None]
        v = unflatten(v, 2, (-1, scatter.shape[2]))
        first, others = v[:, :, 0], moments.SCALE * v[:, :, 1:]
        parts = [
            (kernel * grid[f"inverse{m}"], grid[f"powers{m}"], grid[f"factors{m}"])
            for m in self.orders
        ]
        direct = torch.zeros_like(first)
        for k, (matrix, powers, factors) in enumerate(parts):
            terms = (others[:, :, 1 + 2 * k : 3 + 2 * k, None] * factors).sum(2)
            direct = direct + ((terms.flatten(1, 2) @ matrix).view_as(terms) * powers).sum(2)
        source = first + others[:, :, 0] + scatter * direct
        system = torch.eye(len(free), device=v.device) - scatter.mT * kernel
        emitted = torch.linalg.solve_ex(system, source.mT)[0].mT
        u = emitted @ kernel + direct
        seen = [u[:, :, None]]
        for matrix, powers, factors in parts:
            terms = emitted[:, :, None] * powers
            terms = (terms.flatten(1, 2) @ matrix).view_as(terms)
            seen.append((terms[:, :, None] * factors).sum(3))
        answers = [(u - first @ free)[:, :, None], moments.SCALE * torch.cat(seen, 2)]
        return self.gain * torch.cat(answers, 2).flatten(2)
