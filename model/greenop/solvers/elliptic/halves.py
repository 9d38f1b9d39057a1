"""Pairing the nodes of a grid along one axis. These kernels treat every pair alike.

A *slot* ``2 I + h`` is half h of pair I, and each pair becomes node I of the coarser graph. An
array of *halves* has the shape (2, rows, pitch), with the rows of `Graph.links`. Along the halved
axis, half 0 then holds the link inside each pair, and half 1 the link to the next pair.
"""

from typing import Any, TypeAlias

from ..._support.arrays import Array
from ..._support.jit import inlined, lean_kernel
from ..._support.pointers import at
from .graph import Strides

Layout: TypeAlias = tuple[int, int, int]
"""The fine grid as three axes, of which the middle one is halved."""

BLOCK = 2048
"""Nodes that stay in the fastest cache while several loops pass over them."""


@inlined
def slot_of(layout: Layout, node: int) -> int:
    """The slot of a node of the fine grid."""
    _, length, inner = layout
    line, within = divmod(node, inner)
    outer, k = divmod(line, length)
    return 2 * ((outer * ((length + 1) >> 1) + (k >> 1)) * inner + within) + (k & 1)


@inlined
def stretch(layout: Layout, pair: int, last: int) -> tuple[int, int, bool]:
    """The run of pairs from this one on whose nodes are evenly spaced.

    Returns its first fine node, its length, and whether its pairs have a second half. That half
    lies ``layout[2]`` further on. The spacing is 2 where that is 1, and otherwise 1.
    """
    _, length, inner = layout
    if inner == 1 and not length & 1:
        return 2 * pair, last - pair, True
    line, within = divmod(pair, inner)
    outer, k = divmod(line, (length + 1) >> 1)
    whole = 2 * k + 1 < length
    count = (length >> 1) - k if inner == 1 and whole else inner - within
    return (outer * length + 2 * k) * inner + within, min(count, last - pair), whole


@lean_kernel
def split(fine: Array, layout: Layout, halves: Array) -> None:
    """Copy the rows of ``fine`` into the halves of the grid's pairs."""
    (_, rows, pitch), inner = halves.shape, layout[2]
    first, last = 0, layout[0] * ((layout[1] + 1) >> 1) * inner
    while first < last:
        node, count, whole = stretch(layout, first, last)
        for k in range(len(fine)):
            x = at(fine, k * fine.shape[1] + node)
            a, b = at(halves, k * pitch + first), at(halves, (rows + k) * pitch + first)
            if not whole:
                for i in range(count):
                    a[i], b[i] = x[i], 0
            elif inner == 1:
                for i in range(count):
                    a[i], b[i] = x[2 * i], x[2 * i + 1]
            else:
                for i in range(count):
                    a[i], b[i] = x[i], x[i + inner]
        first += count


@lean_kernel
def outer_links(halves: Array, axis: int, strides: Strides, pairs: int, out: Array) -> None:
    """For each half, the sum of its grid links to other pairs. ``strides`` are the pairs'."""
    _, rows, pitch = halves.shape
    for low in range(0, pairs, BLOCK):
        high = min(low + BLOCK, pairs)
        for half in range(2):
            total = at(out, half * out.shape[1])
            for i in range(low, high):
                total[i] = 0
            for row in range(rows - 1):
                # Along the halved axis, half 1 has the link onward and half 0 the link from behind.
                w, step = at(halves, ((half | (row == axis)) * rows + row) * pitch), strides[row]
                for i in range(low, high if row != axis or half else 0):
                    total[i] += w[i]
                for i in range(max(low, step), high if row != axis or not half else 0):
                    total[i] += w[i - step]


@inlined
def inside(link: Any, ground_a: Any, ground_b: Any) -> Any:
    """The conductance between two linked nodes: their link, beside their grounds in series."""
    return link + ground_a / (ground_a + ground_b) * ground_b if min(link, ground_a) > 0 else link


@inlined
def is_weak(link: Any, outer_a: Any, outer_b: Any, ground_a: Any, ground_b: Any, limit: Any) -> Any:
    """Whether two nodes are tied far less to each other than each is to the rest."""
    held_a, held_b = outer_a + ground_a, outer_b + ground_b
    most = limit * inside(link, ground_a, ground_b)
    return (held_a / (held_a + outer_b) * outer_b > most) | (
        held_b / (held_b + outer_a) * outer_a > most
    )


@lean_kernel
def judge_pairs(halves: Array, axis: int, limit: float, weights: Array, leaving: Array) -> None:
    """Mark the halves that must leave their pair, as bits, and weigh each half by its links.

    ``weights`` comes in as `outer_links`. A half leaves if it is the lesser of a weak pair, or has
    ground and no link.
    """
    (_, rows, pitch), real = halves.shape, halves.dtype.type
    a, b, out = at(weights, 0), at(weights, weights.shape[1]), at(leaving, 0)
    inner, most, faint = at(halves, axis * pitch), real(limit), real(1 / 64)
    ground_a, ground_b = at(halves, (rows - 1) * pitch), at(halves, (2 * rows - 1) * pitch)
    for i in range(len(leaving)):
        weak = is_weak(inner[i], a[i], b[i], ground_a[i], ground_b[i], most)
        go_a = (weak & (a[i] < b[i])) | ((a[i] + inner[i] == 0) & (ground_a[i] > 0))
        go_b = (weak & (a[i] >= b[i])) | ((b[i] + inner[i] == 0) & (ground_b[i] > 0))
        out[i] = go_a + 2 * go_b
        a[i] += ground_a[i] + faint * inner[i]
        b[i] += ground_b[i] + faint * inner[i]


@inlined
def reciprocal(x: Any, one: Any) -> Any:
    """``1 / x``, and 0 for 0."""
    return one / x if x > 0 else x


@lean_kernel
def normalise(weights: Array, shares: Array) -> None:
    """Each half's share of its pair's weight, or 0 for both if the pair is empty."""
    a, b, size = at(weights, 0), at(weights, weights.shape[1]), shares.shape[1]
    share_a, share_b, one = at(shares, 0), at(shares, size), weights.dtype.type(1)
    for i in range(size):
        scale = reciprocal(a[i] + b[i], one)
        share_a[i], share_b[i] = a[i] * scale, b[i] * scale


@inlined
def skew(on_a: Any, on_b: Any, share_a: Any, share_b: Any, inverse: Any, slack: Any) -> Any:
    """The part of a coarse link's flow that has to cross the inside of the pair at one end.

    The link is made of ``on_a`` and ``on_b`` at the two halves, and ``inverse`` is one over their
    sum. ``slack`` covers the rounding of the difference.
    """
    x, y = share_a * (on_b * inverse), share_b * (on_a * inverse)
    return abs(x - y) + slack * (x + y)


@lean_kernel
def join_links(
    halves: Array,
    shares: Array,
    axis: int,
    strides: Strides,
    cells: int,
    links: Array,
    inner: Array,
) -> None:
    """Fill the ``links`` and ``inner`` of a `Joined`, and turn the halves into its skews."""
    (_, rows, pitch), size = halves.shape, len(inner)
    one, slack = links.dtype.type(1), links.dtype.type(1e-6)
    share_a, share_b, link = at(shares, 0), at(shares, size), at(halves, axis * pitch)
    a, b = at(halves, (rows - 1) * pitch), at(halves, (2 * rows - 1) * pitch)
    ground, within = at(links, (rows - 1) * size), at(inner, 0)
    for i in range(size):
        on_a, on_b = a[i], b[i]
        ground[i], within[i] = on_a + on_b, inside(link[i], on_a, on_b)
        inverse = reciprocal(on_a + on_b, one)
        a[i], b[i] = skew(on_a, on_b, share_a[i], share_b[i], inverse, slack), on_a * inverse
    for row in range(rows - 1):
        a, b = at(halves, row * pitch), at(halves, (rows + row) * pitch)
        w, step = at(links, row * size), strides[row]
        if row == axis:
            for i in range(cells - step):
                w[i], a[i], b[i] = b[i], share_a[i], share_b[i + step]
        else:
            for i in range(cells - step):
                on_a, on_b = a[i], b[i]
                w[i], inverse = on_a + on_b, reciprocal(on_a + on_b, one)
                a[i] = skew(on_a, on_b, share_a[i], share_b[i], inverse, slack)
                b[i] = skew(on_a, on_b, share_a[i + step], share_b[i + step], inverse, slack)
        for i in range(cells - step, size):
            w[i] = a[i] = b[i] = 0
