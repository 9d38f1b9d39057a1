"""The adapted form: at each level ``G = S W (D + Qᵀ G_coarser Q) Wᵀ S``."""

import math
from collections.abc import Callable

import pywt
import torch
from torch import Tensor, nn

from .._architecture import HALO, WINDOW, Architecture
from ..problems._lattice import free_space_spectrum
from ._coarse import COARSE_BLOCKS
from ._inputs import INPUTS
from ._layers import Conv, Ends, GatedBlock, double, extend, fold, halve, unflatten
from ._network import Code, Network, Walls


def _initial_filters(ndim: int, alpha: int, channels: int) -> Tensor:
    """A spline, then sym4 wavelets, then noise under an envelope; (alpha, channels * taps)."""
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
    filters[: len(known)] = 0
    filters[: len(known), 0] = torch.stack(known).flatten(1)
    return filters.flatten(1)


def _mix(q: Tensor, x: Tensor) -> Tensor:
    """Each cell's matrix, (batch, 1, out, in, *cells), times x, (batch, sources, in, *cells)."""
    if q.shape[3] == 1:
        return q[:, :, :, 0] * x
    if q.shape[2] == 1:
        return (q[:, :, 0] * x).sum(2, keepdim=True)
    cells = range(3, x.dim())
    product = x.permute(0, *cells, 1, 2) @ q[:, 0].permute(0, *cells, 2, 1)
    return product.permute(0, x.dim() - 2, x.dim() - 1, *range(1, x.dim() - 2))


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
        self.filters = nn.Parameter(
            _initial_filters(ndim, alpha, self.channels).repeat(directions, 1)
        )
        self.look = Conv(ndim, (inputs, width), 4, stride=2, periodic=periodic)
        finer = architecture.widths[index - 1]
        self.carry = Conv(ndim, (finer, width), 4, stride=2, periodic=periodic) if index else None
        blocks = (GatedBlock(ndim, width, periodic) for _ in range(architecture.blocks[index]))
        self.blocks = nn.ModuleList(blocks)
        self.head = Conv(ndim, (width, alpha * (1 + directions * self.beta)), scale=0.01)
        signed = architecture.coarse != "local"
        start = torch.eye(alpha)[0] if architecture.coarse == "plane" else torch.ones(alpha)
        self.base = nn.Parameter(start * signed)
        self.damping = (
            nn.Parameter(torch.tensor([0.5])) if architecture.inputs == "potential" else None
        )
        mixing = torch.eye(self.beta, alpha).flatten().repeat(directions)
        self.mixing: Tensor = nn.Buffer(mixing, persistent=False)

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
        return filters[: self.alpha], filters[-self.alpha :]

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
        d, q = heads[:, : self.alpha], heads[:, self.alpha :]
        if architecture.coarse == "local":
            d = d.clamp(-12, 12)
            d = (d - field if architecture.inputs == "conductivity" else d).exp()
        return features, {f"d{i}": architecture.gains[i] * d, f"q{i}": q}

    def transform(self, v: Tensor, ends: Ends) -> Tensor:
        """``Wᵀ v``, from (batch, sources, channels, *cells) to alpha channels on half the grid."""
        z = halve(extend(v.flatten(0, 1), HALO, ends), self.weights()[0])
        return unflatten(z, 0, v.shape[:2])

    def inverse(self, z: Tensor, ends: Ends) -> Tensor:
        """``W z``."""
        u = fold(double(z.flatten(0, 1), self.weights()[1]), HALO, ends)
        return unflatten(u, 0, z.shape[:2])

    def mixers(self, code: Code) -> tuple[Tensor, Tensor]:
        """Q for going down and for going up, each (batch, 1, beta, alpha, *cells)."""
        q = unflatten(code[f"q{self.index}"], 1, (-1, self.alpha))[:, None]
        return q[:, :, : self.beta], q[:, :, -self.beta :]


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
        self.coarse = COARSE_BLOCKS[architecture.coarse](architecture)
        if architecture.coarse == "plane":
            spectrum = torch.tensor(free_space_spectrum(*architecture.padded))
            self.spectrum: Tensor = nn.Buffer(spectrum, persistent=False)

    def _levels(self) -> list[Level]:
        return [level for level in self.levels if isinstance(level, Level)]

    def encode(self, eta: Tensor, ends: Ends) -> Code:
        code: Code = {}
        field, features = self.inputs.field(self.repeat_into_padding(eta)), None
        for level in self._levels():
            if level.damping is not None:
                fine_diagonal = 1 + field * 4.0**level.index / (2 * self.architecture.ndim)
                code[f"s{level.index}"] = (-level.damping * fine_diagonal.log()).exp()
            seen, field = (
                self.inputs.features(field, level.index, ends),
                self.inputs.pool(field, ends),
            )
            features, part = level(seen, features, field, ends)
            code |= part
        return code | self.coarse(features, field)

    def _with_scales(self, code: Code, ends: Ends) -> Code:
        if not self.architecture.zero_mean:
            return code
        even = ends if isinstance(ends, bool) else ends.abs()
        nominal, scales = 0.5 ** (self.architecture.ndim / 2), {}
        for level in self._levels():
            total = level.inverse(level.mixers(code)[1][:, :, 0], even)[:, 0]
            scales[f"s{level.index}"] = nominal / total.clamp(min=nominal / 8)
        return code | scales

    def _cycle(
        self, code: Code, v: Tensor, ends: Ends, coarse: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Down the levels, through ``coarse`` and up again; v is (batch, sources, 1, *cells)."""
        kept = []
        for level in self._levels():
            scale = code.get(f"s{level.index}")
            z = level.transform(v if scale is None else v * scale[:, None], ends)
            down, up = level.mixers(code)
            v = _mix(down, z)
            kept.append((level, scale, z, up))
        u = coarse(v)
        for level, scale, z, up in reversed(kept):
            spread = _mix(up.transpose(2, 3), u)
            u = level.inverse(code[f"d{level.index}"][:, None] * z + spread, ends)
            u = u if scale is None else u * scale[:, None]
        return u

    def operate(self, code: Code, f: Tensor, walls: Walls = None) -> Tensor:
        def coarse(v: Tensor) -> Tensor:
            return self.coarse.solve(code, v.flatten(2), walls).reshape(v.shape)

        ends = self.ends(walls)
        u = self._cycle(self._with_scales(code, ends), f[:, :, None], ends, coarse)[:, :, 0]
        if self.architecture.coarse != "plane":
            return u
        rows, columns = self.architecture.padded
        size = (2 * rows, 2 * columns)
        return (
            u
            + torch.fft.irfft2(torch.fft.rfft2(f, size) * self.spectrum, size)[..., :rows, :columns]
        )

    def graph(self, inputs: Code) -> Code:
        restricted = []

        def coarse(v: Tensor) -> Tensor:
            restricted.append(v[0])
            return inputs["coarse_u"][None]

        u = self._cycle(inputs, inputs["f"][None], inputs["ends"], coarse)
        return {"u": u[0], "coarse_f": restricted[0]}

    def graph_inputs(self, code: Code, f: Tensor) -> Code:
        levels = {k: v for k, v in self._with_scales(code, self.ends()).items() if k[-1].isdigit()}
        coarse_u = torch.zeros(len(f), 1, *self.coarse.shape)
        ends = torch.tensor([[float(self.architecture.periodic), 0.0]] * self.architecture.ndim)
        return {"f": f, "coarse_u": coarse_u, "ends": ends, **levels}

    def constants(self) -> dict[str, Tensor]:
        arrays = self.coarse.constants()
        for level in self._levels():
            arrays[f"down{level.index}"], arrays[f"up{level.index}"] = level.weights()
        return arrays
