"""The element form: a learned Green's operator whose coarse block is a finite element problem."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn import functional

from .._element_design import ElementDesign
from .._stencil import Band
from ._element_layers import (
    Gated,
    Layer,
    Solve,
    convolve,
    from_blocks,
    neighbours,
    per_cell,
    sizes,
    to_blocks,
)

Code = dict[str, Tensor]


def _constant(values: ArrayLike) -> Tensor:
    return nn.Buffer(torch.tensor(np.array(values), dtype=torch.float32), persistent=False)


def _spline(ndim: int, channels: int) -> Tensor:
    """Filters for `convolve` on blocks, which average each channel onto the halved grid."""
    taps = torch.ones(1, 1)
    for _ in range(ndim):
        taps = torch.kron(taps, torch.tensor([[0, 1], [3, 3], [1, 0]]) / 8)
    return torch.einsum("ab,tc->atcb", torch.eye(channels), taps).reshape(
        channels, *(3,) * ndim, -1
    )


def _filters(ndim: int, channels: int, alpha: int) -> Tensor:
    """A spline for each channel, and then noise that ignores constants."""
    spline = _spline(ndim, channels) * 2 ** (ndim / 2)
    envelope = spline.sum(0).view(-1, channels)
    noise = torch.randn(alpha - channels, *envelope.shape) * (envelope + 0.1 * envelope.max())
    noise -= noise.mean(1, keepdim=True)
    return torch.cat([spline.flatten(1), 0.5 * functional.normalize(noise.flatten(1))])


class Level(nn.Module):
    """One halving of the grid: the filters W and W', and the encoder of D, Q and Q'."""

    def __init__(self, design: ElementDesign, index: int, seen: int) -> None:
        super().__init__()
        periodic, ndim, alpha, parts = design.periodic, design.ndim, design.alpha, len(design.u)
        self.design, self.index, width = design, index, design.widths[index]
        up = _filters(ndim, parts, alpha)
        turned = up.view(alpha, *(3,) * ndim, -1).flip(list(range(1, ndim + 1))).transpose(0, -1)
        self.up, first = nn.Parameter(turned.flatten(1)), torch.eye(parts, alpha).flatten()
        starts = {"r": first}
        if design.f:
            is_square = index > 0 or len(design.f) == parts
            self.down = nn.Parameter(up if is_square else _filters(ndim, len(design.f), alpha))
            starts |= {"q": first, "d": torch.zeros(alpha)}
        if design.own_sources:
            starts["own_z"] = torch.zeros(alpha)
        self.stem = Layer(periodic, seen << ndim, width, 3)
        self.blocks = nn.Sequential(Gated(periodic, width, 3), Gated(periodic, width, 1))
        self.lengths = {name: len(start) for name, start in starts.items()}
        self.head = Layer(periodic, width, sum(self.lengths.values()), scale=0.01)
        self.head.weight.data[:, -1] = torch.cat(list(starts.values()))
        # Short waves leave far more of u in the details than diffusion does.
        share = 0.6 * design.softness**2 if design.start == "fitted" else 0.0
        self.gain = min(max(share, 0.03), 0.24) / 4 ** (len(design.widths) - index)

    def code(self, features: Tensor) -> Code:
        """Q as ``q``, Q' as ``r``, D as ``d``, and the detail ``own_z`` that f does not cause."""
        weights = self.head.weight.split(list(self.lengths.values()))
        return {
            f"{name}{self.index}": per_cell(features, rows if name in "qr" else self.gain * rows)
            for name, rows in zip(self.lengths, weights, strict=True)
        }

    def restrict(self, code: Code, v: Tensor) -> tuple[Tensor, Tensor]:
        """``Q Wᵀ v`` and ``D Wᵀ v``, for v of shape (batch, sources, channels, *grid)."""
        design, rows = self.design, code[f"q{self.index}"].split(self.design.alpha, 1)
        filters = self.down.view(design.alpha, *(3,) * design.ndim, -1)
        z = convolve(to_blocks(v.flatten(0, 1)), filters, None, design.periodic)
        z = z.reshape(int(v.shape[0]), -1, *sizes(z, 1))
        coarse = torch.stack([(row[:, None] * z).sum(2) for row in rows], 2)
        return coarse, code[f"d{self.index}"][:, None] * z

    def prolong(self, code: Code, u: Tensor) -> Tensor:
        """``W' (z + Q' u)``."""
        design, z = self.design, code[f"z{self.index}"]
        columns = code[f"r{self.index}"].split(design.alpha, 1)
        for column, part in zip(columns, u.split(1, 2), strict=True):
            z = z + column[:, None] * part
        filters = self.up.view(-1, *(3,) * design.ndim, design.alpha)
        fine = from_blocks(convolve(z.flatten(0, 1), filters, None, design.periodic))
        return fine.reshape(int(u.shape[0]), -1, *sizes(fine, 1))

    @torch.no_grad()
    def constants(self) -> Code:
        """W and W' as filters of shape (alpha, channels, 6, ...) with a stride of 2."""
        ndim, alpha = self.design.ndim, self.design.alpha
        up = self.up.view(-1, *(3,) * ndim, alpha).flip(list(range(1, ndim + 1))).transpose(0, -1)
        both = {"up": up, "down": self.down.view(alpha, *(3,) * ndim, -1)} if self.design.f else {}
        return {f"{name}{self.index}": from_blocks(x.movedim(-1, 1)) for name, x in both.items()}


class Elements(nn.Module):
    """A, as the sum of a matrix for each block of 2 cells a side, even one that crosses a wall.

    Each matrix shrinks a constant on both sides. So A nearly conserves, and nearly passes
    constants, whatever the encoder says. After a ``laplacian`` start each is a square, ``FᵀF``.
    """

    def __init__(self, design: ElementDesign) -> None:
        super().__init__()
        self.design, periodic, width = design, design.periodic, design.widths[-1]
        parts, nodes = len(design.u), 2**design.ndim
        self.encoder = nn.Sequential(
            Gated(periodic, width, 3),
            Layer(periodic, width, width, 2),
        )
        self.head = Layer(periodic, width, 1 + (nodes * parts) ** 2, scale=0.01)
        if design.start == "laplacian" or not design.f:
            laplacian = torch.kron(torch.eye(nodes) - 0.9 / nodes, torch.eye(parts))
            self.head.weight.data[1:, -1] = laplacian.flatten()
        self.shrink = _constant(
            np.kron(np.eye(nodes) - (1 - design.softness) / nodes, np.eye(parts))
        )
        self.walls = nn.Parameter(torch.zeros(2 * design.ndim))
        sides = zip(
            np.indices([n + 1 for n in design.coarse]), design.coarse, periodic, strict=True
        )
        crosses = [(x == end) & (not wraps) for x, n, wraps in sides for end in (0, n)]
        self.crosses = _constant(np.stack(crosses, -1))
        self.corners = np.array(list(itertools.product((0, 1), repeat=design.ndim)))
        offsets = np.moveaxis(self.corners - self.corners[:, None] + 1, 2, 0)
        taps = np.eye(3**design.ndim)[np.ravel_multi_index(tuple(offsets), (3,) * design.ndim)]
        to_taps = np.einsum("abt,pr,qs->apbqrst", taps, np.eye(parts), np.eye(parts))
        self.to_taps = _constant(to_taps.reshape((nodes * parts) ** 2, -1))

    def forward(self, features: Tensor) -> Tensor:
        """The stencil of A, as `Band` takes it."""
        design, order, weight = self.design, len(self.shrink), self.head.weight
        features, parts = self.encoder(features), len(design.u)
        # An element beyond a free edge must fade out altogether, so that is learned faster.
        exponent = per_cell(features, weight[:1])[:, 0] + 10 * (self.crosses * self.walls).sum(-1)
        weights = self.shrink @ weight[1:].view(order, order, -1)
        if design.start == "fitted":
            weights = self.shrink @ weights.flatten(1)
        matrices = per_cell(features, weights.reshape(order**2, -1)).movedim(1, design.ndim + 1)
        if design.start == "laplacian":
            roots = matrices.reshape(-1, order, order)
            matrices = (roots.transpose(1, 2) @ roots).reshape(matrices.shape)
        rows = (matrices * (design.size * exponent.exp())[..., None]).split(parts * order, -1)
        own = [
            row[:, *map(slice, (1 - corner).tolist(), (1 - corner + design.coarse).tolist())]
            for row, corner in zip(rows, self.corners, strict=True)
        ]
        stencil = (torch.cat(own, -1) @ self.to_taps).movedim(design.ndim + 1, 1)
        return stencil.reshape(-1, parts, parts, 3**design.ndim, *design.coarse)


class ElementNetwork(nn.Module):
    """u from eta of shape (batch, fields, *grid) and f of (batch, sources, channels, *grid)."""

    last_layers = (".up", ".down")
    """The parameters that learn more slowly, since their noise goes straight to u."""

    def __init__(self, design: ElementDesign) -> None:
        super().__init__()
        self.architecture, parts, periodic = design, len(design.u), design.periodic
        gaps = np.subtract(design.padded, design.shape)[::-1].tolist()
        self.margins = [margin for gap in gaps for margin in (0, gap)]
        seen = len(design.eta) + (len(design.f) + parts) * (design.sweeps > 1) + 1
        levels = (Level(design, k, inputs) for k, inputs in enumerate((seen, *design.widths[:-1])))
        self.levels = cast(Sequence[Level], nn.ModuleList(levels))
        self.elements, self.band = Elements(design), Band(design.coarse, periodic, parts)
        self.spline = _constant(_spline(design.ndim, parts).numpy())
        half, places = [n // 2 for n in design.padded], []
        for x, n, wraps in zip(np.indices(half), half, periodic, strict=True):
            x = (2 * x + 1) / n - 1
            places += [np.cos(np.pi * x), np.sin(np.pi * x)] if wraps else [x, x**4]
        self.places = _constant([places])
        self.maps = nn.Parameter(torch.zeros(2, math.prod(half)))
        self.where = Layer(periodic, len(places) + len(self.maps), design.widths[0], scale=0.5)
        if design.own_sources:
            self.source_head = Layer(periodic, design.widths[-1], 2 * parts, scale=0.01)
            self.source_head.weight.data[:parts, -1] = not design.f and design.start == "laplacian"
            self.by_wall = _constant(
                ~neighbours(torch.ones(design.coarse), periodic).all(0).numpy()
            )

    def encode(self, seen: Tensor) -> Code:
        """C_eta, from fields whose last is all ones, so that the encoder can tell the walls."""
        features, code = functional.pad(seen, self.margins), Code()
        maps = self.maps.view(1, -1, *sizes(self.places, 2))
        for level in self.levels:
            features = level.stem(to_blocks(features))
            if level.index == 0:
                features = features + self.where(torch.cat([self.places, maps], 1))
            features = level.blocks(features)
            code |= level.code(features)
        code["stencil"] = self.elements(features)
        if self.architecture.own_sources:
            # A value that is fixed on a wall acts as a source, of the size of A, next to it.
            inside, wall = self.source_head(features).chunk(2, 1)
            code["own_coarse"] = inside + self.architecture.size * self.by_wall * wall
        return code

    def restrict(self, code: Code) -> Code:
        """The ``coarse`` source, and the details ``z0``, ``z1`` and so on, for the code's ``f``."""
        v, passed = functional.pad(code["f"], self.margins), {}
        for level in self.levels:
            v, passed[f"z{level.index}"] = level.restrict(code, v)
        return passed | {"coarse": v}

    def prolong(self, code: Code) -> Tensor:
        """u, from a code with the details and the ``coarse`` answer."""
        design, u = self.architecture, code["coarse"]
        for level in reversed(self.levels):
            u = level.prolong(code, u)
        u = u[:, :, :, *map(slice, design.shape)]
        return u - u.mean(list(range(3, u.dim())), keepdim=True) if design.zero_mean else u

    def sweep(self, code: Code, solve: Callable[[Tensor], Tensor], f: Tensor) -> Tensor:
        """One application of the form. ``solve`` is its coarse block."""
        passed = self.restrict(code | {"f": f}) if self.architecture.f else {}
        for name in self.architecture.own_sources:
            passed[name] = passed.get(name, 0) + code[f"own_{name}"][:, None]
        return self.prolong(code | passed | {"coarse": solve(passed["coarse"])})

    def seen(self, eta: Tensor, f: Tensor, u: Tensor) -> Tensor:
        """The encoder's input. Where there are sweeps, it includes the only source and its u."""
        fields = [f[:, 0].asinh(), u[:, 0]] if self.architecture.sweeps > 1 else []
        return torch.cat([eta, *fields, torch.ones_like(u[:, 0, :1])], 1)

    def forward(self, eta: Tensor, f: Tensor) -> Tensor:
        """u of shape (batch, sources, parts, *grid). All are in the network's units."""
        design, lead = self.architecture, f.shape[:2]
        if design.sweeps > 1:  # each source has its own operator
            eta, f = eta.repeat_interleave(lead[1], 0), f.flatten(0, 1)[:, None]
        u = f.new_zeros(len(f), 1, len(design.u), *design.shape)
        for _ in range(design.sweeps):
            code = self.encode(self.seen(eta, f, u))
            u = self.sweep(
                code, partial(Solve.apply, self.band, design.periodic, code["stencil"]), f
            )
        return u.reshape(lead[0], -1, *u.shape[2:]).expand(*lead, *u.shape[2:])

    def in_user_units(self, eta: Tensor, f: Tensor) -> Tensor:
        """`forward` for float64 tensors in the units of the data."""
        design = self.architecture
        u = self(design.standard("eta", eta, torch).float(), design.standard("f", f, torch).float())
        return design.in_user_units(u.double(), torch)

    def coarsened(self, x: Tensor) -> Tensor:
        """f or u averaged onto the coarse grid, and cut or filled to as many channels as u has."""
        design, lead = self.architecture, x.shape[:2]
        x = functional.pad(x, [*self.margins, 0, len(design.u) - x.shape[2]]).flatten(0, 1)
        for _ in self.levels:
            x = convolve(to_blocks(x), self.spline, None, design.periodic)
        return x.unflatten(0, lead)

    def equation(self, eta: Tensor, f: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The two sides of the coarse equation for a known u, which need no solve.

        Without f, A could shrink to nothing. There each cell's equation is solved for its own u.
        """
        design = self.architecture
        if design.sweeps > 1:
            f, u = f[:, :1], u[:, :1]
        code, u = self.encode(self.seen(eta, f, 0 * u)), self.coarsened(u)
        stencil = code["stencil"][:, None]
        left = (stencil * neighbours(u, design.periodic)[:, :, None]).sum((3, 4))
        if design.own_sources:
            left = left - code["own_coarse"][:, None]
        if design.f:
            return left, self.coarsened(f)
        return u - left / stencil[:, :, :, :, 3**design.ndim // 2].norm(dim=3), u
