"""A dense G as an ``.npy`` file, sent while it is being computed."""

import asyncio
import io
import time
from collections.abc import Callable

import numpy as np
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from greenop import Dense

from ._queue import Ticket

NPY = "application/x-npy"
_PIECE = 1 << 20


class NpyResponse(Response):
    """Sends blocks of columns in Fortran order. The next is computed when the last has left.

    The length is declared, so a stream that stops early cannot pass for a whole one.
    """

    def __init__(
        self,
        ticket: Ticket,
        first: Dense,
        following: Callable[[], Dense | None],
        columns: int,
        headers: dict[str, str],
    ) -> None:
        shape, header = (len(first.G), columns), io.BytesIO()
        np.lib.format.write_array_header_1_0(
            header, {"descr": "<f8", "fortran_order": True, "shape": shape}
        )
        length = header.tell() + 8 * shape[0] * shape[1]
        super().__init__(
            header.getvalue(), headers=headers | {"Content-Length": str(length)}, media_type=NPY
        )
        self._block: Dense | None = first
        self._ticket, self._following = ticket, following

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Stop when the caller leaves, or at the deadline if it only stops reading."""
        sending, leaving = asyncio.create_task(self._send(send)), asyncio.ensure_future(receive())
        try:
            left = self._ticket.deadline - time.monotonic()
            await asyncio.wait(
                (sending, leaving), timeout=left, return_when=asyncio.FIRST_COMPLETED
            )
            if sending.done():
                sending.result()
            else:
                scope["greenop.log"]["error"] = (
                    "caller_left" if leaving.done() else "deadline_exceeded"
                )
        finally:
            sending.cancel()
            leaving.cancel()

    async def _send(self, send: Send) -> None:
        await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        await send({"type": "http.response.body", "body": self.body, "more_body": True})
        while self._block is not None:
            raw = np.ascontiguousarray(self._block.G.T, dtype="<f8").reshape(-1).view(np.uint8)
            for start in range(0, len(raw), _PIECE):
                piece = raw[start : start + _PIECE].tobytes()
                await send({"type": "http.response.body", "body": piece, "more_body": True})
            self._block = await self._ticket.run(self._following)
        await send({"type": "http.response.body", "body": b""})
