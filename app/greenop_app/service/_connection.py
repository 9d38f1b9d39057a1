"""Cutting off callers who hold memory or a place, but neither send nor read."""

import asyncio
from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from ._queue import Queue

PATIENCE = 5
"""Seconds for which a caller may stall while the queue is crowded or the server is stopping."""


class Connection(HttpToolsProtocol):
    """uvicorn's connection. ASGI has no way to drop one whose bytes have not all left."""

    def __init__(self, queue: Queue, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._queue, self._stalled_for, self._is_stopping = queue, 0, False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        transport.set_write_buffer_limits(0)  # so a reply is sent only once none of it is here
        self._timer = self.loop.call_later(1, self._tick)

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._stalled_for = 0
        super().data_received(data)

    def resume_writing(self) -> None:
        self._stalled_for = 0
        super().resume_writing()

    def shutdown(self) -> None:
        self._is_stopping = True
        super().shutdown()

    def _tick(self) -> None:
        """Ticks are counted, not seconds, so that a late event loop is not blamed on the caller."""
        cycle = self.cycle
        owes_body = cycle is not None and cycle.more_body and not cycle.response_complete
        is_stalled = self.flow.write_paused or (owes_body and not self.flow.read_paused)
        self._stalled_for = self._stalled_for + 1 if is_stalled else 0
        self._timer = self.loop.call_later(1, self._tick)
        is_in_the_way = self._is_stopping or self._queue.is_crowded or self.transport.is_closing()
        if self._stalled_for > PATIENCE and is_in_the_way:
            facts: Any = cycle.scope.get("greenop.log", {}) if cycle else {}
            facts["error"] = "caller_stalled"
            self.transport.abort()
