"""The light that enters a slab through its faces, and the light that leaves.

A face sends ``amplitude * exp(-s τ)`` along each of its rays to the mean intensity, where ``1 / s``
is the ray's cosine. Such a ray carries a flux of ``4π amplitude / s``.
"""

import numpy as np

from ..._support.arrays import Array
from ..._support.lazy import lazy
from .._sides import Side
from .slab_kernel import SlabKernel, mean_decay, moment

_WAYS = (1, -1)
"""The order in which light from each face meets the cells."""


def _reach(depth: Array, rays: Array) -> Array:
    """The share of each ray that reaches each cell, and then the far face."""
    return np.exp(-np.append(0.0, depth.cumsum())[:, None] * rays)


def _profile(depth: Array, rays: Array, amplitudes: Array) -> Array:
    """Each cell's average of the light that has not scattered."""
    return (_reach(depth, rays)[:-1] * mean_decay(depth[:, None] * rays)) @ amplitudes


class Light:
    """What the two sides of a slab let in, in the caller's units."""

    def __init__(self, kernel: SlabKernel, sides: tuple[Side, Side]) -> None:
        self._depth, self._diffuse = kernel.depth, (kernel.rays, kernel.weights / kernel.rays)
        self._faces = [(way, *self._rays(side)) for way, side in zip(_WAYS, sides, strict=True)]

    def _rays(self, side: Side) -> tuple[Array, Array]:
        if side.amount is None:
            return np.ones(0), np.ones(0)
        if side.cosine is None:
            return self._diffuse[0], side.amount * self._diffuse[1]
        return 1 / side.cosine[None], side.amount[None] / (4 * np.pi)

    @lazy
    def unscattered(self) -> Array:
        """Its part of u."""
        return np.add(*(_profile(self._depth[::way], *rays)[::way] for way, *rays in self._faces))

    @lazy
    def entering(self) -> Array:
        """The flux into each face."""
        return np.array([4 * np.pi * np.sum(sizes / rays) for _, rays, sizes in self._faces])

    @lazy
    def crossing(self) -> Array:
        """The flux out of each face that came straight from the other."""
        total = self._depth.sum()
        fluxes = [np.exp(-total * rays) @ (sizes / rays) for _, rays, sizes in self._faces]
        return 4 * np.pi * np.array(fluxes[::-1])

    @lazy
    def escape(self) -> Array:
        """The flux out of each face for a unit that each cell emits; shape (cells, 2).

        By reciprocity, it is 4π times the intensity that diffuse light on that face leaves there.
        """
        profiles = [_profile(self._depth[::way], *self._diffuse)[::way] for way in _WAYS]
        return 4 * np.pi * np.stack(profiles, axis=1)

    def shade(self, detected: Array) -> Array:
        """How fast ``sum(detected * unscattered)`` falls with each cell's depth."""
        total = np.zeros(self._depth.size)
        for way, rays, amplitudes in self._faces:
            depth, weights = self._depth[::way], rays * amplitudes
            x, met = depth[:, None] * rays, detected[::way, None] * _reach(depth, rays)[:-1]
            behind = np.append(((met * mean_decay(x)) @ weights)[:0:-1].cumsum()[::-1], 0.0)
            total += (behind + (met * moment(x, 0, 1)) @ weights)[::way]
        return total
