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

    No claim starts while an earlier one waits, so a large one cannot starve. A claim that waits
    gives up its worker, since the memory that it needs may come free only through one.
    """

    def __init__(self, workers: int, most: int) -> None:
        self.used, self._workers, self._most = 0, workers, most
        self._running: set[Claim] = set()
        self._waiting: list[Claim] = []
        self._turns, self._lock = itertools.count(), threading.Lock()

    @property
    def is_short(self) -> bool:
        """Whether a claim waits for memory, and not just for a worker."""
        return bool(self._waiting) and len(self._running) < self._workers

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

    def _next(self) -> Claim | None:
        """The first in line if it fits. Those that hold memory may pass it, to free theirs."""
        begun = [claim for claim in self._waiting if claim.size]
        for claim in (self._waiting[0], *begun):
            if self.used - claim.size + claim.wanted <= self._most or claim.wanted <= claim.size:
                return claim
        is_alone = self.used == sum(claim.size for claim in begun)
        return (begun or self._waiting)[0] if is_alone else None
