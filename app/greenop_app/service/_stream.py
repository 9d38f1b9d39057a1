"""Replies that are sent a piece at a time, as fast as the caller reads them."""

import io
from collections.abc import Iterator

import numpy as np
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from greenop import Dense

from ..json_arrays import Base64
from ._queue import Ticket

NPY = "application/x-npy"
_PIECE = 1 << 18


async def _send_part(send: Send, content: bytes | memoryview) -> None:
    view = memoryview(content)
    for start in range(0, len(view), _PIECE):
        piece = bytes(view[start : start + _PIECE])
        await send({"type": "http.response.body", "body": piece, "more_body": True})


class _Streamed(Response):
    """The length is declared, so a stream that stops early cannot pass for a whole one."""

    def __init__(
        self, ticket: Ticket, length: int, media_type: str, headers: dict[str, str]
    ) -> None:
        super().__init__(headers=headers | {"Content-Length": str(length)}, media_type=media_type)
        self._ticket, self._length = ticket, length

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = {"type": "http.response.start", "headers": self.raw_headers}
        await send(start | {"status": self.status_code})
        await self._send_body(send)
        await send({"type": "http.response.body", "body": b""})

    async def _send_body(self, send: Send) -> None:
        raise NotImplementedError


class JsonResponse(_Streamed):
    """JSON from its pieces, each of which is let go once it has left."""

    def __init__(
        self, ticket: Ticket, pieces: list[bytes | Base64], headers: dict[str, str]
    ) -> None:
        super().__init__(ticket, sum(map(len, pieces)), "application/json", headers)
        self._pieces = pieces

    async def _send_body(self, send: Send) -> None:
        self._ticket.keep(self._length)
        while self._pieces:
            piece = self._pieces.pop(0)
            for part in [piece] if isinstance(piece, bytes) else piece:
                await _send_part(send, part)


class NpyResponse(_Streamed):
    """A dense G in Fortran order. Each block of columns is computed when the last has left."""

    def __init__(
        self,
        ticket: Ticket,
        first: Dense,
        rest: Iterator[Dense],
        columns: int,
        headers: dict[str, str],
    ) -> None:
        shape, header = (len(first.G), columns), io.BytesIO()
        self._dtype = np.dtype("<c16" if np.iscomplexobj(first.G) else "<f8")
        np.lib.format.write_array_header_1_0(
            header, {"descr": self._dtype.str, "fortran_order": True, "shape": shape}
        )
        length = header.tell() + self._dtype.itemsize * shape[0] * shape[1]
        super().__init__(ticket, length, NPY, headers)
        self._block: Dense | None = first
        self._header, self._rest = header.getvalue(), rest

    async def _send_body(self, send: Send) -> None:
        await _send_part(send, self._header)
        while self._block is not None:
            self._ticket.keep(size := self._ticket.reserved)  # the set-up stays for the next block
            raw = np.ascontiguousarray(self._block.G.T, self._dtype).reshape(-1).view(np.uint8)
            await _send_part(send, raw.data)
            self._block = await self._ticket.run(lambda: next(self._rest, None), size)
