"""The direct solver: banded elimination that never subtracts (Grassmann, Taksar and Heyman).

It carries each row's sum in place of its diagonal, so the factors are accurate entry by entry
whatever the contrast. In a part that floats, the last node is held at zero.
"""

import numpy as np

from ..._supervision import need_memory
from ..._support.arrays import Array
from ..._support.jit import inlined, lean_kernel
from ..._support.pointers import Pointer, at, unpacked
from .graph import Graph


@lean_kernel
def _breadth_first(first: Array, second: Array, places: Array, scratch: Array) -> int:
    """Number the nodes so that neighbours stay close, and return how far apart they get.

    ``places`` comes in as -1, and ``scratch`` as ``2 (nodes + links + 1)`` zeros.
    """
    size, count, width = len(places), 0, 1
    queue, starts, neighbours = at(scratch, 0), at(scratch, size), at(scratch, 2 * size + 2)
    for e in range(len(first)):
        starts[first[e] + 2] += 1
        starts[second[e] + 2] += 1
    for node in range(size):
        starts[node + 2] += starts[node + 1]
    for e in range(len(first)):
        for node, other in ((first[e], second[e]), (second[e], first[e])):
            neighbours[starts[node + 1]] = other
            starts[node + 1] += 1
    for root in range(size):
        if places[root] >= 0:
            continue
        head, places[root], queue[count], count = count, count, root, count + 1
        while head < count:
            for k in range(starts[queue[head]], starts[queue[head] + 1]):
                if places[neighbours[k]] < 0:
                    places[neighbours[k]], queue[count], count = count, neighbours[k], count + 1
            width, head = max(width, count - 1 - head), head + 1
    return width


@lean_kernel
def _eliminate(
    first: Array, second: Array, weights: Array, band: Array, excess: Array, inverse: Array
) -> None:
    """Fill ``band`` and ``inverse``, which are zeros. ``excess`` comes in as the ground."""
    size, width = band.shape
    for e in range(len(first)):
        band[first[e], second[e] - first[e] - 1] += weights[e]
    for k in range(size):
        row, pivot = at(band, k * width), excess[k]
        for a in range(width):
            pivot += row[a]
        if pivot > 0:
            inverse[k] = 1 / pivot
        for a in range(min(width, size - k - 1)):
            share = row[a] * inverse[k]
            if share > 0:
                excess[k + a + 1] += share * excess[k]
                target = at(band, (k + a + 1) * width)
                for b in range(width - a - 1):
                    target[b] += share * row[a + 1 + b]


@inlined
def substitute(band: Pointer, inverse: Pointer, size: int, width: int, x: Pointer) -> float:
    """Turn b, in the order of elimination, into ``L⁻¹ b``. Returns ``bᵀ L⁻¹ b``."""
    energy = 0.0
    for k in range(size):
        share, row, after = x[k] * inverse[k], at(band, k * width), at(x, k + 1)
        energy += share * x[k]
        for a in range(min(width, size - k - 1)):
            after[a] += share * row[a]
    for k in range(size - 1, -1, -1):
        total, row, after = x[k], at(band, k * width), at(x, k + 1)
        for a in range(min(width, size - k - 1)):
            total += row[a] * after[a]
        x[k] = total * inverse[k]
    return energy


@lean_kernel
def _solve(band: Array, inverse: Array, x: Array) -> float:
    return substitute(at(band, 0), at(inverse, 0), len(x), band.shape[1], at(x, 0))


@lean_kernel
def _spread_about_mean(band: Array, inverse: Array, places: Array, mass: Array) -> float:
    """The inverse is found row by row from the last, since each row follows from those below."""
    (size, width), total = band.shape, 0.0
    matrix, weights = np.zeros((size, size)), np.empty(size)
    for k in range(size - 1, -1, -1):
        row = at(matrix, k * size)
        for a in range(min(width, size - k - 1)):
            share, below = band[k, a] * inverse[k], at(matrix, (k + a + 1) * size)
            for j in range(k + 1, size if share > 0 else 0):
                row[j] += share * below[j]
        row[k] = inverse[k]
        for a in range(min(width, size - k - 1)):
            row[k] += band[k, a] * inverse[k] * row[k + a + 1]
        for j in range(k + 1, size):
            matrix[j, k] = row[j]
        total += mass[k]
    for node in range(size):
        weights[places[node]] = mass[node] / total
    means, middle, squares = np.zeros(size), 0.0, 0.0
    for k in range(size):
        row, mean = at(matrix, k * size), 0.0
        for j in range(size):
            mean += row[j] * weights[j]
        means[k], middle = mean, middle + mean * weights[k]
    for k in range(size):
        row, offset, part = at(matrix, k * size), middle - means[k], 0.0
        for j in range(size):
            part += weights[j] * (row[j] - means[j] + offset) ** 2
        squares += weights[k] * part
    return total * np.sqrt(squares)


class Factors:
    """The factors of one graph, in float64."""

    def __init__(self, graph: Graph) -> None:
        first, second, weights = graph.edges()
        size, places = graph.size, np.full(graph.size, -1, np.int32)
        width = _breadth_first(
            first, second, places, np.zeros(2 * (size + len(first) + 1), np.int32)
        )
        need_memory(8 * size * width)
        band, inverse = np.zeros((size, width)), np.zeros(size)
        self.arrays, self.nbytes = (band, inverse, places), band.nbytes + 12 * size
        ends, excess = (places[first], places[second]), self._ordered(unpacked(graph.ground))
        weights = weights.astype(np.float64)
        _eliminate(np.minimum(*ends), np.maximum(*ends), weights, band, excess, inverse)

    def _ordered(self, values: Array) -> Array:
        out = np.empty(len(values))
        out[self.arrays[2]] = values
        return out

    def solve(self, b: Array) -> Array:
        """``L⁻¹ b``."""
        _solve(*self.arrays[:2], x := self._ordered(b))
        return x.take(self.arrays[2])

    def spread_about_mean(self, mass: Array) -> float:
        """For one floating part: at least the largest ``Σ mass (e - mean)²`` over the energy.

        It is the Frobenius norm of the weighted inverse, whose cost is the square of the size.
        """
        return _spread_about_mean(*self.arrays, mass)

    def energy(self, b: Array) -> float:
        """``bᵀ L⁻¹ b``, as a sum of squares."""
        return _solve(*self.arrays[:2], self._ordered(b))
