"""The graph form: the torch twin of the multigrid cycle in `greenop.solvers`, with its network.

The compiled coarsening says which nodes are joined. Everything that the network changes is
computed again here, on lists of links, so that it has gradients. It trains on the CPU.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from .._architecture import Architecture
from .._support.pointers import unpacked
from ..solvers.elliptic import FEATURES, Cycle, Graph
from ..solvers.elliptic.cycle import level_kinds, run_cycle, visited_twice
from ..solvers.elliptic.levels import DETOUR, LEAST_PULL
from ..solvers.elliptic.lists import ALWAYS, NEVER, interpolation, wiring

_RANGES = {1: [(0.6, 1.0)], 2: [(0.5, 0.7), (0.9, 1.7)]}
"""For one or two Jacobi steps, the weights within which no error is amplified."""
_STEPS = (2, 2, 1)
_OUTPUTS, _MOST_LOG_FACTOR = 4, 3.0


def _add(index: Tensor, values: Tensor, count: int) -> Tensor:
    return values.new_zeros(count, *values.shape[1:]).index_add(0, index, values)


def _over(top: Tensor, bottom: Tensor) -> Tensor:
    """``top / bottom``, and 0 where the bottom is."""
    return top * (bottom > 0) / torch.where(bottom > 0, bottom, 1.0)


def _carry(targets: Tensor, sources: Tensor, weights: Tensor, x: Tensor, size: int) -> Tensor:
    """``out[targets] += weights x[sources]``, on vectors of ``size`` nodes."""
    return x.new_zeros(len(x), size).index_add(1, targets, weights * x.index_select(1, sources))


class Level:
    """A graph, and the interpolation from the next. Vectors have the shape (sources, nodes)."""

    def __init__(
        self, graph: Graph, links: Tensor | None = None, ground: Tensor | None = None
    ) -> None:
        """The nodes and links are those of ``graph``, and so are the weights that are not given."""
        first, second, weights = graph.edges()
        self.ends, self.size = torch.from_numpy(np.stack([first, second])).long(), graph.size
        self.links = torch.tensor(weights).double() if links is None else links
        self.ground = torch.tensor(graph.ground).double() if ground is None else ground
        self.diagonal = self.ground + _add(self.ends.flatten(), self.links.repeat(2), self.size)
        self.inverse = _over(torch.ones_like(self.diagonal), self.diagonal)
        self.spread: tuple[Tensor, Tensor, Tensor]

    def __matmul__(self, x: Tensor) -> Tensor:
        first, second = self.ends
        flows = self.links * (x.index_select(1, first) - x.index_select(1, second))
        return (self.ground * x).index_add(1, first, flows).index_add(1, second, flows, alpha=-1)

    def conjugate_steps(
        self, b: Tensor, precondition: Callable[[Tensor], Tensor], count: int
    ) -> Tensor:
        """x after some steps of flexible CG from zero."""
        x, r, p, q, energy = torch.zeros_like(b), b, b, b, b
        for step in range(count):
            z = precondition(r)
            p = z - p * ((z * q).sum(1, keepdim=True) / energy) if step else z
            q = self @ p
            energy = (p * q).sum(1, keepdim=True) + 1e-300
            length = (p * r).sum(1, keepdim=True) / energy
            x, r = x + length * p, r - length * q
        return x


class _Passes:
    """The `Passes` of a cycle, in torch. ``inverse`` is that of the coarsest level's matrix."""

    def __init__(self, levels: list[Level], inverse: Tensor) -> None:
        self._levels, self._inverse = levels, inverse

    def relax(self, level: int, b: Tensor, x: Tensor | None, weight: Tensor) -> Tensor:
        step = weight * self._levels[level].inverse
        return step * b if x is None else x.addcmul(step, b - self._levels[level] @ x)

    def restrict(self, level: int, b: Tensor, x: Tensor) -> Tensor:
        (nodes, pairs, weights), rest = self._levels[level].spread, b - self._levels[level] @ x
        return _carry(pairs, nodes, weights, rest, self._levels[level + 1].size)

    def correct(self, level: int, x: Tensor, coarse: Tensor) -> Tensor:
        return x + _carry(*self._levels[level].spread, coarse, self._levels[level].size)

    def two_steps(self, level: int, b: Tensor, precondition: Callable[[Tensor], Tensor]) -> Tensor:
        return self._levels[level].conjugate_steps(b, precondition, 2)

    def eliminate(self, level: int, b: Tensor) -> Tensor:
        return b @ self._inverse


def _by_formula(fine: Level, cycle: Cycle, index: int) -> Level:
    """The next level as the compiled cycle has it. It also gives ``fine`` its interpolation."""
    halving = cycle.halvings[index]
    entries, weights = interpolation(halving, cycle.transfers[index])
    nodes, pairs = np.tile(entries[:, 0], 2), entries[:, 1:].T.ravel()
    kept, signed = pairs < halving.size, np.concatenate([-weights, weights], dtype=np.float64)
    ends = torch.from_numpy(np.stack([nodes, pairs])[:, kept]).long()
    fine.spread = ends[0], ends[1], torch.from_numpy(signed[kept])
    return Level(cycle.graphs[index + 1])


class GraphNetwork(nn.Module):
    """One small network for all links, levels and dimensions, and the weights of the smoother."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        layers = [nn.Linear(*pair) for pair in pairwise((FEATURES, *architecture.widths, _OUTPUTS))]
        layers[-1].weight.data *= 0.01
        layers[-1].bias.data *= 0
        self.layers = nn.ModuleList(layers)
        self.relax = nn.Parameter(torch.zeros(2, len(_STEPS), max(_STEPS)))

    def encode(self, features: Tensor) -> Tensor:
        """From (`FEATURES`, links) to the factors on both drops and both pulls, (4, links)."""
        x = 2 * features.T - 1
        for layer in self.layers[:-1]:
            x = layer(x)
            x = x * (x.clamp(-1, 1) + 1)
        return self.layers[-1](x).clamp(-_MOST_LOG_FACTOR, _MOST_LOG_FACTOR).exp().T

    def constants(self) -> dict[str, Tensor]:
        """For each kind of level, its Jacobi weights in 2D and in 3D."""
        weights = {}
        for kind, count in enumerate(_STEPS):
            low, high = self.relax.new_tensor(_RANGES[count]).T
            weights[f"smoothing{kind}"] = low + (high - low) * self.relax[:, kind, :count].sigmoid()
        return weights

    def _coarser(self, fine: Level, cycle: Cycle, index: int) -> Level:
        """The next level. It also gives ``fine`` its interpolation."""
        halving, coarse = cycle.halvings[index], cycle.graphs[index + 1]
        parts = vars(wiring(cycle.graphs[index], halving, coarse)).values()
        ends, slots, tethers, joins, pulls, pairs, directions, edges = (
            torch.as_tensor(x) for x in parts
        )
        size, w, g = halving.size, fine.links, fine.ground
        shares = torch.as_tensor(unpacked(halving.shares).T.copy()).to(w.dtype)
        is_dropped, hangs = slots < 0, tethers >= 0
        held = torch.where(hangs, torch.cat([w, w.new_zeros(1)])[tethers], g) * (hangs | is_dropped)
        detours = DETOUR * _over(fine.diagonal - held, held)
        rewired, at = w / (1 + detours[ends].sum(1)), slots[ends]
        is_grounded, is_joined = (at[:, 0] < 0) & (at[:, 1] >= 0), joins >= 0
        ground = _add(slots.clamp(min=0), g / (1 + detours) * ~is_dropped, 2 * size)
        ground = ground.index_add(0, at[is_grounded, 1], rewired[is_grounded]).view(size, 2)
        is_inner = (at[:, 0] >= 0) & (at[:, 0] + 1 == at[:, 1]) & (at[:, 0] % 2 == 0)
        inner = _add(at[is_inner, 0] // 2, rewired[is_inner], size)
        inner = inner + (inner > 0) * _over(ground.prod(1), ground.sum(1))
        places = 4 * joins[is_joined, None] + torch.tensor([0, 2]) + at[is_joined] % 2
        on = _add(places.flatten(), rewired[is_joined].repeat_interleave(2), 4 * len(pairs))
        on = on.view(-1, 2, 2)

        def skew_and_drop(on: Tensor, shares: Tensor, inner: Tensor) -> tuple[Tensor, Tensor]:
            total, cross = on.sum(-1), shares[..., 0] * on[..., 1] - shares[..., 1] * on[..., 0]
            skew = _over(cross.abs(), total)
            return skew, _over(total, inner) * skew * (2 * skew).clamp(max=1)

        sums, total_ground = on.sum(2), ground.sum(1)
        skews, drops = skew_and_drop(on, shares[pairs], inner[pairs])
        skew, fall = skew_and_drop(ground, shares, inner)
        owners = pairs.flatten()
        total = total_ground.index_add(0, owners, sums.flatten())[pairs]
        skewed = (total_ground * skew).index_add(0, owners, (sums * skews).flatten())[pairs]
        inside, tilt = inner[pairs], (2 * shares[pairs][..., 0] - 1).abs()
        strengths = sums / (sums + inside), sums / total, inside / (inside + total)
        seen = [skews, *strengths, skewed / total, tilt]
        flags = [directions, torch.full_like(directions, len(halving.shape) - 2)]
        features = torch.cat([torch.stack(seen, 2).flatten(1).T, torch.stack(flags)])
        factors = self.encode(features.float()).T.to(w.dtype)
        drops = drops * factors[:, :2]
        series = 1 + drops.sum(1, keepdim=True)
        per_link = torch.cat([drops * factors[:, 2:] / (series * sums), w.new_zeros(1, 2)])[joins]

        def follows(slots: Tensor, skew: Tensor) -> Tensor:
            other = shares.flatten()[slots ^ 1]
            return torch.where(other < skew, _over(other, skew), 1.0)

        pair, is_carried = slots.clamp(min=0) // 2, hangs | is_dropped
        lost = _over(fall / (1 + fall), total_ground)[pair] * follows(slots, skew[pair])
        own_ground = torch.where(slots < 2 * coarse.cells, ground.flatten()[slots], g)
        own = 1 - torch.where(hangs, _over(g, fine.diagonal), own_ground * lost)
        own = own * ~is_dropped * (shares.flatten()[slots] > 0)
        followed = follows(at, torch.cat([skews, w.new_ones(1, 2)])[joins])
        pull = per_link * (rewired * (pulls != NEVER))[:, None] * followed
        near, far = at >> 1, (at >> 1).flip(1)
        pull = torch.where(
            is_carried[ends], _over(w[:, None], fine.diagonal[ends]) * (near != far), pull
        )
        pull = pull * ((pull > LEAST_PULL) | (pulls == ALWAYS)[:, None])
        kept, nodes = (pull != 0) & (far >= 0), torch.arange(fine.size)
        own = own - _add(ends.flatten(), pull.flatten(), fine.size) * ~is_dropped
        entries = torch.cat([nodes, ends[kept]]), torch.cat([pair, far[kept]])
        fine.spread = entries[0].long(), entries[1].long(), torch.cat([own, pull[kept]])
        links = _add(edges, (sums / series)[:, 0], len(coarse.edges()[2]))
        return Level(coarse, links, total_ground / (1 + fall))

    def forward(
        self, cycle: Cycle, adjust_from: int, linear: bool = False
    ) -> tuple[Level, Callable[[Tensor], Tensor]]:
        """The finest level of a compiled cycle, and this network's cycle on the same nodes."""
        graph, count = cycle.graphs[0], len(cycle.halvings)
        levels = [Level(graph)]
        for index in range(count):
            coarser = self._coarser if index >= min(adjust_from, count - 1) else _by_formula
            levels.append(coarser(levels[-1], cycle, index))
        last = levels[-1]
        # A faint ground stands in for holding one node of each floating part.
        faint = torch.diag(1e-12 * last.diagonal + (last.diagonal == 0))
        inverse = torch.linalg.inv(last @ torch.eye(last.size, dtype=torch.float64) + faint)
        inverse = inverse * (last.diagonal > 0)
        smoothing = [
            weights[len(graph.shape) - 2].double() for weights in self.constants().values()
        ]
        weights = [smoothing[kind].unbind() for kind in level_kinds(cycle.halvings)]
        twice = () if linear else visited_twice(graph.size, cycle.halvings)
        return levels[0], partial(run_cycle, _Passes(levels, inverse), weights, twice, 0)
