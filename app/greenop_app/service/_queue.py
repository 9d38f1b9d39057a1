"""The bounded queue between the event loop and the threads that solve."""

import asyncio
import io
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Self, TypeVar

from starlette.requests import ClientDisconnect, Request

from greenop import GreenopError, LimitExceeded
from greenop.toolkit import check_deadline, supervised
from greenop_client import Busy

from ..settings import Settings
from ._budget import Budget, Claim
from ._errors import CallerLeft

Result = TypeVar("Result")
_FULL = "The server is busy. Try again after the seconds in Retry-After."
_LATE = "The body did not arrive before the deadline."
_REMEMBERED = 2.0
"""Seconds for which the queue counts as crowded after it had no room for something."""


class Queue:
    """Admits ``workers + queue_size`` requests, whose bodies and replies total ``queue_bytes``.

    ``depth`` and ``held_bytes`` belong to the event loop's thread.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings, self.depth, self.held_bytes = settings, 0, 0
        self.budget = Budget(settings.workers, settings.work_bytes)
        self.places, self._last_full = settings.workers + settings.queue_size, -math.inf
        # The budget counts the workers. Only solves that wait for memory add threads beyond them.
        self.pool = ThreadPoolExecutor(self.places, "greenop-solve")

    @property
    def is_crowded(self) -> bool:
        """Whether a request lacks room that another holds."""
        return self.budget.is_short or time.monotonic() < self._last_full + _REMEMBERED

    def fits(self, amount: float, most: float) -> bool:
        """Compare with a bound of the queue, and remember if there was no room."""
        if amount > most:
            self._last_full = time.monotonic()
        return amount <= most

    def admit(self) -> "Ticket":
        """A place in the queue, to use as a context manager."""
        if not self.fits(self.depth + 1, self.places):
            raise Busy(_FULL)
        return Ticket(self)


class Ticket:
    """One request's place and memory, given back once the request and its thread are both done.

    It is also the supervisor of the request's solve.
    """

    def __init__(self, queue: Queue) -> None:
        self._queue, self._bytes, self._claim = queue, 0, Claim()
        self._job: Future[Any] | None = None
        self._is_over, self._asking = False, threading.RLock()
        self.deadline = time.monotonic() + queue.settings.deadline
        queue.depth += 1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._is_over = True
        self._queue.budget.withdraw(self._claim)
        if self._job is None or self._job.done():
            self._release()
        else:
            loop = asyncio.get_running_loop()
            self._job.add_done_callback(
                lambda _: loop.is_closed() or loop.call_soon_threadsafe(self._release)
            )

    def _release(self) -> None:
        self._queue.budget.rest(self._claim, 0)
        self._queue.depth -= 1
        self._hold(0)
        self._job = None

    def _hold(self, size: int) -> None:
        self._queue.held_bytes += size - self._bytes
        self._bytes = size

    def _expect(self, size: int) -> None:
        """Account for a body of ``size`` bytes."""
        queue, settings = self._queue, self._queue.settings
        if size > settings.body_bytes:
            raise LimitExceeded(
                f"The body is over the limit of {settings.body_bytes:,} bytes. Send fewer sources "
                "at once, pack the arrays as base64 (float32 is half the size), or "
                "raise the body_bytes limit."
            )
        others = queue.held_bytes - self._bytes
        if others and not queue.fits(others + size, settings.queue_bytes):
            raise Busy(_FULL)
        self._hold(size)

    async def read(self, request: Request) -> bytes:
        """The body, refused as soon as it is known to be too large."""
        declared = request.headers.get("content-length", "")
        if declared.isdecimal():
            self._expect(int(declared))
        body, size = io.BytesIO(), 0  # it grows in place, where joining pieces holds them twice
        try:
            async with asyncio.timeout(self.deadline - time.monotonic()):
                async for chunk in request.stream():
                    size += len(chunk)
                    if size > self._bytes:
                        self._expect(size)
                    body.write(chunk)
        except ClientDisconnect:
            raise CallerLeft from None
        except TimeoutError:
            raise GreenopError(_LATE, code="body_timeout") from None
        return body.getvalue()

    async def run(self, work: Callable[[], Result], size: int = 0) -> Result:
        """Run ``work`` on a thread, once there are a worker and ``size`` bytes for it."""
        budget, job = self._queue.budget, None

        def supervised_work() -> Result:
            try:
                with supervised(self):
                    return work()
            finally:
                budget.rest(self._claim, self._claim.size)

        try:
            async with asyncio.timeout(self.deadline - time.monotonic()):
                if not (granted := budget.ask(self._claim, size)).done():
                    await asyncio.wrap_future(granted)
                self._job = job = self._queue.pool.submit(supervised_work)
                return await asyncio.wrap_future(job)
        except TimeoutError:
            if job is None or not self._claim.granted.done():
                raise Busy(_FULL) from None
            check_deadline(0.0)
            raise

    def keep(self, size: int) -> None:
        """Hold just ``size`` bytes while a reply is sent.

        They leave the budget for solves if that keeps half of ``queue_bytes`` free for bodies.
        """
        queue = self._queue
        self._hold(0)
        if queue.fits(queue.held_bytes + size, queue.settings.queue_bytes / 2):
            self._hold(size)
        queue.budget.rest(self._claim, size - self._bytes)

    @property
    def reserved(self) -> int:
        """Its bytes of the budget for solves."""
        return self._claim.size

    def reserve(self, size: int) -> None:
        """On a solver thread: wait until the request may take ``size`` bytes in all."""
        with self._asking, suppress(CancelledError):
            granted = self._queue.budget.ask(self._claim, size)
            if not self._is_over:  # or `__exit__` came too early to wake it
                granted.result()
        self.check()

    def grant(self, size: int) -> None:
        """`reserve` this many bytes more."""
        with self._asking:
            self.reserve(self.reserved + size)

    def check(self) -> None:
        """End the solve of a request that is over."""
        if self._is_over:
            raise CallerLeft
