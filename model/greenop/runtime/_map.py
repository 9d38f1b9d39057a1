"""One pass of a network for one eta, as a linear map on stacks of sources."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._architecture import cell_places
from .._support.arrays import Array, LinearMap, Shape, per_field
from .._support.threads import check_stopped, on_all, spans

_PARALLEL_VALUES = 30_000
_CHUNK_VALUES = 1 << 16
"""The most values of f taken at once. ``apply.onnx`` needs many times their memory."""


def in_chunks(work: LinearMap, f: Array) -> Array:
    """``work`` on a stack, over all cores, and a few fields at a time to stay in cache."""
    step = max(1, _CHUNK_VALUES // f[0].size)
    if len(f) == 1 or f.size < _PARALLEL_VALUES:
        return work(f)
    out = np.empty(f.shape)

    def run(span: range) -> None:
        for first in span[::step]:
            check_stopped()
            part = slice(first, min(first + step, span.stop))
            out[part] = work(f[part])

    on_all(run, spans(len(f), _PARALLEL_VALUES // f[0].size))
    return out


class LearnedMap:
    """One pass of the network for one eta, in cell units."""

    def __init__(
        self,
        core: Callable[[Array], Array],
        shape: Shape,
        padded: Shape,
        *,
        spread: bool,
        zero_mean: bool,
        measure: Callable[[], int],
        describe: Callable[[], tuple[dict[str, Any], dict[str, Array]]],
    ) -> None:
        self._core, self._shape, self._padded = core, shape, padded
        self._zero_mean, self._describe, self._measure = zero_mean, describe, measure
        self._places = [cell_places(n, m, spread) for n, m in zip(shape, padded, strict=True)]

    @property
    def nbytes(self) -> int:
        """The size of C_eta."""
        return self._measure()

    def __call__(self, f: Array) -> Array:
        """u in float64 for a stack of sources of order 1. It may hold NaN."""
        return in_chunks(self.chunk, f)

    def chunk(self, f: Array) -> Array:
        """The same on this thread."""
        with np.errstate(all="ignore"):
            # A large mean goes before the rounding to float32, or it would take the rest along.
            sources = np.subtract(f, self._means(f), out=np.empty(f.shape, np.float32))
            u = self.single(sources).astype(np.float64)
            return np.asarray(np.subtract(u, self._means(u), out=u))

    def single(self, f: Array) -> Array:
        """The same for contiguous float32, on this thread, with no means removed."""
        if self._shape == self._padded:
            return self._core(f)
        cells: Any = (slice(None), *np.ix_(*self._places))
        padded = np.zeros((len(f), *self._padded), dtype=np.float32)
        padded[cells] = f
        return np.ascontiguousarray(self._core(padded)[cells])

    def _means(self, x: Array) -> Array | float:
        if not self._zero_mean:
            return 0.0
        return per_field(np.einsum("ij->i", x.reshape(len(x), -1)) / x[0].size, x)

    def describe(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The ``form`` and ``arrays`` of a compressed operator."""
        form, arrays = self._describe()
        form |= {"padded": list(self._padded), "zero_mean": self._zero_mean}
        places = {f"places{k}": p.astype(np.float64) for k, p in enumerate(self._places)}
        return form, arrays | places
