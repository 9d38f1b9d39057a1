"""Algorithm 2 of Feliu-Fabà, Fan and Ying: the nonstandard form as linear layers."""

import math
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .._architecture import Architecture
from ._layers import Conv, Ends, join_phases, unflatten
from ._network import Code, Network, Walls


def _is_slab(architecture: Architecture) -> bool:
    return architecture.inputs == "opacity" and architecture.ndim == 1


class LevelNet(nn.Module):
    """One level's own ConvNet of eta. It strides, then pools, down to the level's size."""

    def __init__(self, architecture: Architecture, index: int, outputs: int) -> None:
        super().__init__()
        conv = partial(Conv, architecture.ndim, periodic=architecture.periodic, bias=True)
        width, depth = architecture.widths[index], architecture.blocks[index]
        strided = min(index + 1, depth - 1)
        self.pooling, self.layers = 2 ** (index + 1 - strided), nn.ModuleList()
        channels = [1 + 3 * _is_slab(architecture), *[width] * (depth - 1), outputs]
        for k, pair in enumerate(pairwise(channels)):
            stride, scale = 2 if k < strided else 1, 1.4 if k < depth - 1 else 0.05
            window = (4 if architecture.ndim == 1 else 2) + stride
            self.layers.append(conv(pair, window, stride=stride, scale=scale))

    def forward(self, x: Tensor) -> Tensor:
        """(batch, outputs, *cells) from (batch, inputs, *padded)."""
        *hidden, last = self.layers
        for k, layer in enumerate(hidden):
            x = functional.gelu(layer(x))
            if k == 1 and self.pooling > 1:
                pool = functional.avg_pool1d if x.dim() == 3 else functional.avg_pool2d
                x = pool(x, self.pooling)
        return last(x)


class PaperNetwork(Network):
    """Learned transforms that do not depend on eta, and blocks that act entry by entry."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        ndim, alpha, periodic = architecture.ndim, architecture.alpha[0], architecture.periodic
        self.alpha, self.types = alpha, 2**ndim
        wide, last = self.types * alpha, architecture.levels - 1
        # The blocks of a level are symmetric, and the one from v to v is the next level.
        rows, columns = np.triu_indices(self.types)
        table = np.zeros((self.types, self.types), dtype=np.int64)
        table[rows, columns] = table[columns, rows] = np.arange(len(rows))
        self.table, self.pairs = table.tolist(), len(rows) - 1
        shape = tuple(n >> architecture.levels for n in architecture.padded)
        self.cells = math.prod(shape)
        where = np.indices(shape).reshape(ndim, -1)
        apart = tuple(where[:, None] - where[:, :, None])
        offsets = np.ravel_multi_index(apart, shape, mode="wrap")
        entries = offsets * self.cells + np.arange(self.cells)[:, None]
        self.entries: Tensor = nn.Buffer(torch.from_numpy(entries), persistent=False)
        self.nets, self.down, self.up = nn.ModuleList(), nn.ModuleList(), nn.ModuleList()
        for i in range(architecture.levels):
            outputs = alpha * (self.pairs + self.cells * (i == last))
            self.nets.append(LevelNet(architecture, i, outputs))
            self.down.append(Conv(ndim, (alpha if i else 1, wide), 6, stride=2, periodic=periodic))
            self.up.append(Conv(ndim, (wide, wide), 3, periodic=periodic))

    def encode(self, eta: Tensor, ends: Ends) -> Code:
        architecture = self.architecture
        x = eta.clamp(min=1e-12).log() if architecture.log_eta else eta
        if architecture.inputs == "conductivity":
            scale = x.mean(tuple(range(2, x.dim())), keepdim=True)
            x, size = x - scale, (-scale).exp()
        else:
            size = torch.ones_like(x.flatten(2)[:, :, :1]).view(-1, *(1,) * (x.dim() - 1))
        x = self.repeat_into_padding((x - architecture.centre) / architecture.spread)
        x = x if architecture.periodic else x * self.mask
        if _is_slab(architecture):
            # Two convolutions as wide as the slab. Fine detail in u is detail in eta times the
            # flux, which depends on the depth to each face, and no short window can see that.
            thickness = self.repeat_into_padding(eta) * self.mask
            left, total = thickness.cumsum(2) - thickness / 2, thickness.sum(2, keepdim=True)
            logarithm = (thickness / architecture.spread + 0.01).log() * self.mask / 2
            x = torch.cat([x, logarithm, 2 * left - total, (total - 1.5).expand_as(x)], 1)
        code, count = {}, self.alpha * self.pairs
        for i, net in enumerate(self.nets):
            entries = net(x) * size
            code[f"blocks{i}"] = architecture.gains[i] * entries[:, :count]
        matrix = entries[:, count:].reshape(-1, self.alpha, self.cells**2)[:, :, self.entries]
        return code | {"coarse": architecture.gains[-1] * (matrix + matrix.transpose(2, 3)) / 2}

    def operate(self, code: Code, f: Tensor, walls: Walls = None) -> Tensor:
        batch, last = f.shape[:2], self.types - 1
        v, kept = f.flatten(0, 1)[:, None], []
        for down in self.down:
            kept.append(unflatten(down(v), 0, batch).chunk(self.types, dim=2))
            v = kept[-1][last].flatten(0, 1)
        u = (code["coarse"][:, None] * kept[-1][last].flatten(3)[:, :, :, None]).sum(4)
        u = u.reshape(kept[-1][last].shape)
        for i in reversed(range(len(kept))):
            blocks = code[f"blocks{i}"][:, None].chunk(self.pairs, dim=2)
            parts = []
            for a in range(self.types):
                terms = [
                    blocks[self.table[a][b]] * kept[i][b] for b in range(self.types - (a == last))
                ]
                parts.append(sum(terms[1:], terms[0]))
            z = self.up[i](torch.cat([*parts[:last], parts[last] + u], 2).flatten(0, 1))
            u = unflatten(join_phases(z), 0, batch)
        return u.mean(2)

    def graph(self, inputs: Code) -> Code:
        return {"u": self.operate(inputs, inputs["f"].transpose(0, 1)).transpose(0, 1)}

    def graph_inputs(self, code: Code, f: Tensor) -> Code:
        return {"f": f, **code}

    def constants(self) -> dict[str, Tensor]:
        return {
            f"{name}{i}": layer.filters()
            for name, layers in (("down", self.down), ("up", self.up))
            for i, layer in enumerate(layers)
            if isinstance(layer, Conv)
        }
