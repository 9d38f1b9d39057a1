"""One problem in time, and the changes of u that it goes through."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np

from greenop_client import Solution

from .._checks import Limits, finite, real_array, source_array
from .._errors import InvalidValue, ToleranceNotMet
from .._supervision import need_memory
from .._support.arrays import Array
from ..problems._elliptic.balance import Balance
from ..problems._statement import Statement
from ..problems._values import number_or_field, refuse_any
from .lanczos import Changes, changes, weighted_norm

EPSILON = float(np.finfo(float).eps)
LEAST_ACCURACY, _LOOSEST = 1e-13, 0.1
_WINDOW_RATIO, _WINDOW_TIMES = 128, 512
"""One length of step serves times up to this far apart, and up to this many of them."""
_STEPS = 5
"""How many steps make the geometric middle of those times."""
_PROVABLE_SPREAD = 100
"""Past this root of the ratio of the cells' capacities, a proof asks too much of the solves."""

Solver = Callable[[Array, float, bool], Solution]
"""Solves for a source to a tolerance: with the given values and fluxes, or with them all 0."""
Opener = Callable[[Array], AbstractContextManager[Solver]]
"""Sets up the solver for a reaction."""


def _checked_times(value: Any) -> Array:
    times = np.atleast_1d(finite(real_array(value, "times"), "times"))
    if times.ndim > 1:
        raise InvalidValue(f"times has shape {times.shape}. Give a flat list.", "times")
    refuse_any(times < 0, times, "times", "zero or positive")
    refuse_any(np.diff(times, prepend=-1) <= 0, times, "times", "later than the time before it")
    return times


class Transient:
    """The checked arguments of one call. ``given`` holds start, times, f and storage.

    ``proved``, ``iterations`` and ``methods`` sum up the solves so far.
    """

    def __init__(
        self,
        eta_conducts: bool,
        eta: Array,
        statement: Statement,
        given: dict[str, Any],
        limits: Limits,
        opener: Opener,
    ) -> None:
        shape, self._opener = eta.shape, opener
        self.times = _checked_times(given["times"])
        limits.check("stack_values", len(self.times) * eta.size, "values of u", "times")
        self._f = source_array(given["f"], "f", shape, limits)
        if self._f.ndim > eta.ndim and len(self._f) != len(self.times):
            raise InvalidValue(
                f"f is a stack of {len(self._f)} fields, but there are {len(self.times)} times. "
                "Give one field for each interval that ends at one of them.",
                "f",
            )
        self.balance = Balance(statement, eta_conducts, eta)
        held = self.balance.held
        storage = number_or_field(given["storage"], "storage", shape, "zero or positive")
        is_empty = (storage == 0) & (self.balance.conducts & ~held if storage.ndim else True)
        refuse_any(is_empty, storage, "storage", "positive where eta is")
        self.storage: Array = storage * ~held
        self.start = np.where(
            held,
            statement.fixed.value if statement.fixed else 0.0,
            number_or_field(given["start"], "start", shape),
        )
        self._moves, capacity = self.storage > 0, self.storage * self.balance.volumes
        self._capacity = capacity / capacity.min(initial=np.inf, where=self._moves)
        self._spread = math.sqrt(self._capacity.max(initial=1))
        self.is_provable = self._spread <= _PROVABLE_SPREAD
        self.checkers = 1.0 - 2 * (sum(np.indices(shape, sparse=True)) % 2)
        self._fastest = float(np.abs(self._rate(self.checkers * self._moves, 0.0, True)).max())
        self.proved, self.iterations, self.methods = True, 0, set[str]()
        self._vectors = self._granted = 0

    def _rate(self, u: Array, f: Array | float, is_linear: bool = False) -> Array:
        gain = self.balance.gain(u, f, is_linear)
        return np.divide(gain, self.storage, out=np.zeros(u.shape), where=self._moves)

    @cached_property
    def _parts(self) -> Array:
        """Connected parts, from 1. They are cut at periodic seams and fixed cells, which are 0."""
        from scipy import ndimage  # slow to import

        return ndimage.label(self.balance.conducts & self._moves)[0].ravel()

    def variation(self, u: Array) -> float:
        """At most the norm of u less its mean in each connected part."""
        parts, values = self._parts, u.ravel() - u.flat[0]
        if (parts == 1).all():
            return weighted_norm(values - values.mean())
        means = np.bincount(parts, values) / np.bincount(parts).clip(1)
        return weighted_norm(values - means[parts], parts > 0)

    def source(self, index: int) -> Array:
        """f in the interval that ends at one of the times."""
        return self._f[index] if self._f.ndim > self.start.ndim else self._f

    def spells(self) -> list[range]:
        """The indices of the times, cut wherever f changes."""
        count, is_stack = len(self.times), self._f.ndim > self.start.ndim
        cuts = [k for k in range(1, count * is_stack) if (self._f[k] != self._f[k - 1]).any()]
        return list(map(range, [0, *cuts], [*cuts, count]))

    def changes(
        self, u: Array, spell: range, accuracy: float, enough: float, tick: Callable[[float], None]
    ) -> Iterator[tuple[Array, float]]:
        """From u at the start of a spell, the change at each of its times and its error.

        That aims at ``accuracy`` as a share of the change, or at ``enough`` if this is more.
        ``tick`` is told how many of all the times are done.
        """
        elapsed = self.times[spell] - (self.times[spell.start - 1] if spell.start else 0.0)
        done = int(elapsed[0] == 0)
        yield from [(np.zeros(u.shape), 0.0)] * done
        while done < len(elapsed):
            window = elapsed[done : done + _WINDOW_TIMES]
            window = window[window <= _WINDOW_RATIO * window[0]]
            step = math.sqrt(window[0]) * math.sqrt(window[-1]) / _STEPS or 1e-300
            if len(window) == 1:  # so that intervals of about one length share their set-up
                step = 2.0 ** round(math.log2(step))

            def count(
                solves: int, first: int = spell.start + done, size: int = len(window)
            ) -> None:
                tick(first + size * (1 - 0.9**solves))

            found = self._window(u, self.source(spell.start), step, window, accuracy, enough, count)
            for index in range(len(window)):
                change, error = found.at(index), float(found.bounds[index])
                yield change, error if self.is_provable else error / self._heaviness(change)
            done += len(window)
            del found

    def _heaviness(self, x: Array) -> float:
        """The norm that Lanczos's method works in, over the plain one."""
        return weighted_norm(x, self._capacity) / weighted_norm(x) if x.any() else 1.0

    def _solve(self, solver: Solver, f: Array, tol: float, is_linear: bool) -> tuple[Array, float]:
        """A solve as good as rounding allows, and its error in the norm of the capacities."""
        tol = min(max(tol, LEAST_ACCURACY), _LOOSEST)
        try:
            result = solver(f, tol, is_linear)
        except ToleranceNotMet:
            if tol == _LOOSEST:
                raise
            return self._solve(solver, f, 100 * tol, is_linear)
        self.proved &= result.proved
        self.iterations += result.iterations
        self.methods.add(result.method)
        weights = self._spread**2 if self.is_provable else self._capacity
        return result.u, (result.error_estimate or 0.0) * weighted_norm(result.u, weights)

    def _window(
        self,
        u: Array,
        f: Array,
        step: float,
        elapsed: Array,
        accuracy: float,
        enough: float,
        count: Callable[[int], None],
    ) -> Changes:
        if not (1e-150 < step < 1e150 and 1e-40 < (self._fastest * step or 1.0) < 1e40):
            raise InvalidValue(
                f"A time of {elapsed[0]:g} is too far from the time that u takes to cross a cell, "
                "for float64. Check the units of times, storage and eta.",
                "times",
            )
        weight, self._vectors = self.storage / step, 0
        with self._opener(self.balance.reaction + weight) as solver:

            def implicit_step(x: Array, tol: float) -> tuple[Array, float]:
                count(self._vectors)
                self._vectors += 1
                if self._vectors > self._granted:
                    self._granted += 1
                    need_memory(u.nbytes)
                return self._solve(solver, weight * x, tol * slack, True)

            guess, rest = u, step * self._rate(u, f)
            if self._fastest * step * EPSILON > 1e-4 * accuracy and rest.any():
                # A rough u changes so fast that the rate's rounding would drown its mean.
                guess = self._solve(solver, (f + weight * u) * self._moves, accuracy, False)[0]
                guess = np.where(self._moves, guess, u)
                rest = step * self._rate(guess, f) - (guess - u)
            slack = 1 / self._spread if self.is_provable else 1.0
            v, error = implicit_step(rest, 0.1 * accuracy * step / (step + elapsed[-1]))
            v += guess - u
            heaviness = self._heaviness(v)
            slack *= heaviness if self.is_provable else 1.0
            share = accuracy / heaviness if self.is_provable else accuracy
            return changes(
                implicit_step,
                self._capacity,
                (v, error),
                elapsed / step,
                lambda sizes: np.maximum(max(share, LEAST_ACCURACY) * sizes, enough),
            )
