"""Sharing the workers and the memory for solves among requests, in their order of arrival."""

import bisect
import itertools
import threading
from concurrent.futures import Future
from dataclasses import dataclass, field


@dataclass(eq=False)
class Claim:
    """One request's bytes, and while it waits, how many it wants in all."""

    size: int = 0
    wanted: int = 0
    turn: int = 0
    granted: Future[None] = field(default_factory=Future)


class Budget:
    """Lets ``workers`` claims run at once, within ``most`` bytes. One that is larger runs alone.

    A claim passes the first in line only with memory that the first will not need, so a large one
    cannot starve. One that waits gives up its worker, which another may need to free its memory.
    """

    def __init__(self, workers: int, most: int) -> None:
        self.used, self._workers, self._most = 0, workers, most
        self._running: set[Claim] = set()
        self._waiting: list[Claim] = []
        self._turns, self._lock = itertools.count(), threading.Lock()

    @property
    def is_short(self) -> bool:
        """Whether a claim waits for memory, and not just for a worker."""
        return not all(map(self._fits, self._waiting[:1]))

    def ask(self, claim: Claim, size: int) -> Future[None]:
        """A future that is done once the claim has a worker and ``size`` bytes in all."""
        with self._lock:
            if claim in self._running:
                self._running.remove(claim)
            else:
                claim.turn = next(self._turns)
            claim.wanted, claim.granted = max(size, 1), Future()
            bisect.insort(self._waiting, claim, key=lambda other: other.turn)
            self._grant()
            return claim.granted

    def rest(self, claim: Claim, size: int) -> None:
        """Give back the claim's worker, or its place in the line, and all but ``size`` bytes."""
        self.withdraw(claim)
        with self._lock:
            self._running.discard(claim)
            self._resize(claim, size)
            self._grant()

    def withdraw(self, claim: Claim) -> None:
        """Wake a claim that waits, with nothing."""
        with self._lock:
            if claim in self._waiting:
                self._waiting.remove(claim)
                claim.granted.cancel()
                self._grant()

    def _resize(self, claim: Claim, size: int) -> None:
        self.used, claim.size = self.used - claim.size + size, size

    def _grant(self) -> None:
        while self._waiting and len(self._running) < self._workers and (claim := self._next()):
            self._waiting.remove(claim)
            self._running.add(claim)
            self._resize(claim, claim.wanted)
            if claim.granted.set_running_or_notify_cancel():
                claim.granted.set_result(None)

    def _fits(self, claim: Claim) -> bool:
        return claim.wanted <= claim.size or self.used - claim.size + claim.wanted <= self._most

    def _next(self) -> Claim | None:
        """The first in line that fits, and leaves room for the very first."""
        first = self._waiting[0]
        later = (claim for claim in (*self._running, *self._waiting) if claim.turn > first.turn)
        spare = self._most - first.wanted - sum(claim.size for claim in later)
        for claim in filter(self._fits, self._waiting):
            if claim is first or claim.wanted - claim.size <= max(spare, 0):
                return claim
        begun = [claim for claim in self._waiting if claim.size]
        if self.used > sum(claim.size for claim in begun):
            return None
        # Only those who wait hold memory, so none will come free until one of them goes.
        return next(filter(self._fits, begun), (begun or self._waiting)[0])
