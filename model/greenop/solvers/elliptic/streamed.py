"""A graph whose float64 links are made when they are needed, a few planes of the grid at a time.

On a large grid they would take a third of a solve's memory, and reading them from memory takes
about as long as making them.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..._supervision import need_memory
from ..._support.arrays import Array, Shape
from ..._support.lazy import lazy
from .graph import Graph

_SLAB_CELLS = 150_000


class StreamedGraph(Graph):
    """``fill(planes, links)`` writes the links and the ground of some planes of the first axis."""

    def __init__(self, shape: Shape, fill: Callable[[slice, Array], object]) -> None:
        self._lay_out(shape, 0, np.float64)
        self._fill = fill

    @lazy
    def links(self) -> Array:
        """All of them at once, for the rare routes that need that."""
        need_memory(8 * (len(self.shape) + 1) * self.size)
        return self.rounded(np.float64, 0.0).links

    @lazy
    def ground(self) -> Array:
        """g."""
        return np.concatenate([links[-1].copy() for _, links in self.slabs()])

    def slabs(self) -> Iterator[tuple[slice, Array]]:
        plane, length = self.cells // self.shape[0], self.shape[0]
        count = min(-(-_SLAB_CELLS // plane), length)
        # Before each row lies a margin, where the kernels look for the links from behind.
        window = np.zeros((len(self.shape) + 1, (count + 1) * plane + 80))
        for first in range(0, length, count):
            planes = slice(first, min(first + count, length))
            window[0, :plane] = window[0, count * plane : (count + 1) * plane]
            self._fill(planes, links := window[:, plane : (planes.stop - first + 1) * plane])
            yield slice(first * plane, planes.stop * plane), links
