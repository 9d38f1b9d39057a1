"""A cache of the work that depends on eta alone."""

from __future__ import annotations  # help() then shows Array by its name

import functools
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

import numpy as np

from ._support.arrays import Array, checksum
from ._support.forks import Lock

_OVERHEAD = 16_384
"""Bytes of Python objects in an entry, so that tiny grids are bounded too."""


class Cache:
    """Keeps C_eta and factorisations for the most recently used eta, within ``max_bytes``.

    Models and threads may share one. ``hits``, ``misses`` and ``nbytes`` are for monitoring.
    With ``keep_last``, the latest entry is kept whatever its size, until another eta comes.
    """

    def __init__(self, max_bytes: int = 256 << 20, *, keep_last: bool = False) -> None:
        self.max_bytes, self.keep_last = max_bytes, keep_last
        self.hits = self.misses = self.nbytes = 0
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._lock = Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled copy is empty."""
        return functools.partial(Cache, keep_last=self.keep_last), (self.max_bytes,)

    @staticmethod
    def key(eta: Array, *context: Hashable) -> Hashable:
        """A checksum narrows the search; `get` compares the values themselves."""
        return checksum(eta), eta.dtype, *context

    def get(self, key: Hashable, eta: Array) -> Any:
        """The entry for exactly this eta, if there is one."""
        entry = self._entries.get(key)
        found = entry[0] if entry and np.array_equal(entry[0].eta, eta) else None
        with self._lock:
            self.hits += found is not None
            self.misses += found is None
            if found is None:
                self._trim(0)
        return found

    def put(self, key: Hashable, medium: Any) -> None:
        """Store anything with ``eta`` and ``nbytes``, and drop the oldest until all fit."""
        size = medium.nbytes + _OVERHEAD
        with self._lock:
            if key in self._entries:
                self.nbytes -= self._entries.pop(key)[1]
            if size <= self.max_bytes or self.keep_last:
                self._entries[key] = medium, size
                self.nbytes += size
            self._trim(int(self.keep_last))

    def _trim(self, least: int) -> None:
        while self.nbytes > self.max_bytes and len(self._entries) > least:
            self.nbytes -= self._entries.popitem(last=False)[1][1]
