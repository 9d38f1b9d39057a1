"""The adapted form: at each level ``G = S W (D + Qᵀ G_coarser Q) Wᵀ S``."""

import functools
import math
from collections.abc import Callable

import pywt
import torch
from torch import Tensor, nn

from .._architecture import HALO, WINDOW, Architecture
from ..problems._transport.lattice import free_space_spectrum
from ._coarse import BandBlock, CoarseBlock, LocalBlock
from ._coarse_transport import MomentsBlock, PlaneBlock, SlabBlock
from ._inputs import INPUTS
from ._layers import Conv, Ends, GatedBlock, double, halve, mix, unflatten
from ._network import Code, Network, Walls

Filters = list[tuple[Tensor, Tensor]]
"""`Level.weights` of each level."""
_COARSE_BLOCKS: dict[str, type[CoarseBlock]] = {
    "local": LocalBlock,
    "band": BandBlock,
    "slab": SlabBlock,
    "plane": PlaneBlock,
    "moments": MomentsBlock,
}


def _initial_filters(ndim: int, alpha: int, channels: int, passed: int) -> Tensor:
    """Filters of shape (alpha, channels * taps).

    They are a spline for each of the first ``passed`` channels, then sym4 wavelets, then noise
    under an envelope.
    """
    spline = math.sqrt(2) * torch.tensor([0.0, 0, 1, 3, 3, 1, 0, 0]) / 8
    wavelet = pywt.Wavelet("sym4")
    low, high = torch.tensor(wavelet.dec_lo), torch.tensor(wavelet.dec_hi)
    envelope = torch.exp(-((torch.arange(WINDOW) - 3.5) ** 2) / 6)
    known = [spline, high]
    if ndim == 2:
        pairs = [(spline, spline), (low, high), (high, low), (high, high)]
        known, envelope = [torch.outer(*pair) for pair in pairs], torch.outer(envelope, envelope)
    envelope = envelope.flatten()
    noise = torch.randn(alpha, channels, len(envelope)) * envelope
    noise -= envelope * noise.sum(2, keepdim=True) / envelope.sum()
    filters = 0.3 * noise / noise.norm(dim=(1, 2), keepdim=True)
    filters[: passed + len(known) - 1] = 0
    filters[range(passed), range(passed)] = known[0].flatten()
    filters[passed : passed + len(known) - 1, 0] = torch.stack(known[1:]).flatten(1)
    return filters.flatten(1)


class Level(nn.Module):
    """One halving of the grid: its filters, and the encoder stage that gives its D and Q."""

    def __init__(self, architecture: Architecture, index: int, inputs: int) -> None:
        super().__init__()
        self.architecture, self.index = architecture, index
        ndim, periodic = architecture.ndim, architecture.periodic
        width, alpha = architecture.widths[index], architecture.alpha[index]
        self.alpha, self.beta = alpha, architecture.beta[index]
        self.channels = architecture.beta[index - 1] if index else 1
        directions = 1 if architecture.symmetric else 2
        has_moments = architecture.coarse == "moments"
        passed = self.channels if has_moments else 1
        self.filters = nn.Parameter(
            _initial_filters(ndim, alpha, self.channels, passed).repeat(directions, 1)
        )
        self.look = Conv(ndim, (inputs, width), 4, stride=2, periodic=periodic)
        finer = architecture.widths[index - 1]
        self.carry = Conv(ndim, (finer, width), 4, stride=2, periodic=periodic) if index else None
        blocks = (GatedBlock(ndim, width, periodic) for _ in range(architecture.blocks[index]))
        self.blocks = nn.ModuleList(blocks)
        self.head = Conv(ndim, (width, alpha * (1 + directions * self.beta)), scale=0.01)
        signed = architecture.coarse != "local"
        start = torch.eye(alpha)[0] if architecture.adds_free_space else torch.ones(alpha)
        self.base = nn.Parameter(start * signed)
        self.damping = (
            nn.Parameter(torch.tensor([0.5])) if architecture.inputs == "potential" else None
        )
        mixing = torch.eye(self.beta, alpha)
        if has_moments:  # a moment has no finer counterpart until the encoder gives it one
            mixing[passed:] = 0
        self.mixing: Tensor = nn.Buffer(mixing.flatten().repeat(directions), persistent=False)

    def weights(self) -> tuple[Tensor, Tensor]:
        """The filters for going down and for going up, each (alpha, channels, *window)."""
        ndim = self.architecture.ndim
        filters = self.filters.view(-1, self.channels, *(WINDOW,) * ndim)
        if self.architecture.is_local:
            # Shifted copies of filter 0 add up to a constant, so constants pass exactly.
            first = filters[:1]
            if self.damping is not None:  # at a mirroring wall too, if it is even
                for axis in range(2, 2 + ndim):
                    first = (first + first.flip(axis)) / 2
            phases = first.view(1, self.channels, *(WINDOW // 2, 2) * ndim)
            excess = phases.sum(tuple(range(2, 2 + 2 * ndim, 2)), keepdim=True) - 0.5 ** (ndim / 2)
            first = (phases - excess / (WINDOW // 2) ** ndim).view_as(filters[:1])
            filters = torch.cat([first, filters[1:]])
        if self.architecture.symmetric:
            return filters, filters
        return filters[: self.alpha], filters[self.alpha :]

    def forward(
        self, seen: Tensor, finer: Tensor | None, field: Tensor, ends: Ends
    ) -> tuple[Tensor, Code]:
        """This level's features and its part of C_eta. ``field`` is already pooled to it."""
        architecture, i = self.architecture, self.index
        features = self.look(seen, ends=ends)
        if self.carry is not None:
            features = features + self.carry(finer, ends=ends)
        for block in self.blocks:
            features = block(features, ends)
        heads = self.head(features, torch.cat([self.base, self.mixing]))
        d, q = heads.split([self.alpha, len(self.mixing)], 1)
        if architecture.coarse == "local":
            d = d.clamp(-12, 12)
            d = (d - field if architecture.inputs == "conductivity" else d).exp()
        return features, {f"d{i}": architecture.gains[i] * d, f"q{i}": q}

    def mixers(self, code: Code) -> tuple[Tensor, Tensor]:
        """Q for going down and for going up, each (batch, beta, alpha, *cells)."""
        q = unflatten(code[f"q{self.index}"], 1, (-1, self.alpha))
        return (q, q) if self.architecture.symmetric else (q[:, : self.beta], q[:, self.beta :])


@functools.lru_cache(maxsize=32)
def _free_space(rows: int, columns: int, device: torch.device) -> Tensor:
    return torch.tensor(free_space_spectrum(rows, columns), device=device)


def _transform(v: Tensor, filters: Tensor, ends: Ends) -> Tensor:
    """``Wᵀ v``, from (batch, sources, channels, *cells) to alpha channels on half the grid."""
    return unflatten(halve(v.flatten(0, 1), filters, HALO, ends), 0, v.shape[:2])


def _inverse(z: Tensor, filters: Tensor, ends: Ends) -> Tensor:
    """``W z``."""
    return unflatten(double(z.flatten(0, 1), filters, HALO, ends), 0, z.shape[:2])


class AdaptedNetwork(Network):
    """Wavelets whose scaling functions adapt to eta.

    S is diagonal. In the divergence form it makes each level's scaling functions sum to a
    constant, so that the error in energy does not grow with the size of the grid. In the
    Schrödinger form it damps the cells where the potential is strong. Elsewhere it is 1.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.inputs = INPUTS[architecture.inputs](architecture, self.mask)
        levels = (Level(architecture, i, self.inputs.channels) for i in range(architecture.levels))
        self.levels = nn.ModuleList(levels)
        self.coarse = _COARSE_BLOCKS[architecture.coarse](architecture)

    def all_levels(self) -> list[Level]:
        """The levels, the finest first."""
        return [level for level in self.levels if isinstance(level, Level)]

    def encode(self, eta: Tensor, ends: Ends) -> Code:
        code: Code = {}
        padded = eta if self.architecture.sees_absorption else self.repeat_into_padding(eta)
        field, features = self.inputs.field(padded), None
        for level in self.all_levels():
            if level.damping is not None:
                fine_diagonal = 1 + field * 4.0**level.index / (2 * self.architecture.ndim)
                code[f"s{level.index}"] = (-level.damping * fine_diagonal.log()).exp()
            seen, finer = self.inputs.features(field, level.index, ends), field
            field = self.inputs.pool(finer, ends)
            features, part = level(seen, features, field, ends)
            code |= part
        if isinstance(self.coarse, MomentsBlock):
            return code | self.coarse(features, field, finer)
        return code | self.coarse(features, field)

    def _filters(self) -> Filters:
        return [level.weights() for level in self.all_levels()]

    def _with_scales(self, code: Code, filters: Filters, ends: Ends) -> Code:
        if not self.architecture.zero_mean:
            return code
        even = ends if isinstance(ends, bool) else ends.abs()
        nominal, scales = 0.5 ** (self.architecture.ndim / 2), {}
        for level, (_, up) in zip(self.all_levels(), filters, strict=True):
            total = double(level.mixers(code)[1].flatten(0, 1), up, HALO, even)
            scales[f"s{level.index}"] = nominal / total.clamp(min=nominal / 8)
        return code | scales

    def _cycle(
        self,
        code: Code,
        filters: Filters,
        v: Tensor,
        ends: Ends,
        coarse: Callable[[Tensor], Tensor],
    ) -> Tensor:
        """Down the levels, through ``coarse`` and up again; v is (batch, sources, 1, *cells)."""
        kept = []
        for level, (down, up) in zip(self.all_levels(), filters, strict=True):
            scale = code[f"s{level.index}"][:, None] if f"s{level.index}" in code else None
            z = _transform(v if scale is None else v * scale, down, ends)
            restrict, spread = level.mixers(code)
            v = mix(z, restrict, turned=True)
            kept.append((code[f"d{level.index}"][:, None] * z, spread, up, scale))
        u = coarse(v)
        for detail, spread, up, scale in reversed(kept):
            u = _inverse(detail + mix(u, spread, turned=False), up, ends)
            u = u if scale is None else u * scale
        return u

    def operate(self, code: Code, f: Tensor, walls: Walls = None) -> Tensor:
        def coarse(v: Tensor) -> Tensor:
            return self.coarse.solve(code, v.flatten(2), walls).reshape(v.shape)

        ends, filters = self.ends(walls), self._filters()
        scaled = self._with_scales(code, filters, ends)
        u = self._cycle(scaled, filters, f[:, :, None], ends, coarse).squeeze(2)
        if not self.architecture.adds_free_space:
            return u
        rows, columns = f.shape[2:]
        size = (2 * rows, 2 * columns)
        spectrum = torch.fft.rfft2(f, size) * _free_space(rows, columns, f.device)
        return u + torch.fft.irfft2(spectrum, size)[..., :rows, :columns]

    def graph(self, inputs: Code) -> Code:
        restricted = []

        def coarse(v: Tensor) -> Tensor:
            restricted.append(v[0])
            return inputs["coarse_u"][None]

        u = self._cycle(inputs, self._filters(), inputs["f"][None], inputs["ends"], coarse)
        return {"u": u[0], "coarse_f": restricted[0]}

    def graph_inputs(self, code: Code, f: Tensor) -> Code:
        scaled = self._with_scales(code, self._filters(), self.ends())
        levels = {name: part for name, part in scaled.items() if name[-1].isdigit()}
        coarse_u = torch.zeros(len(f), self.architecture.beta[-1], *self.coarse.shape)
        ends = torch.tensor([[float(self.architecture.periodic), 0.0]] * self.architecture.ndim)
        return {"f": f, "coarse_u": coarse_u, "ends": ends, **levels}

    def constants(self) -> dict[str, Tensor]:
        arrays = self.coarse.constants()
        for level in self.all_levels():
            arrays[f"down{level.index}"], arrays[f"up{level.index}"] = level.weights()
        return arrays
