"""Replies that are sent a piece at a time, as fast as the caller reads them.

Their length is declared, so one that stops early cannot pass for a whole one.
"""

import io
from collections.abc import AsyncIterator, Iterator

import numpy as np
from starlette.responses import StreamingResponse

from greenop import Dense

from ..json_arrays import Base64
from ._queue import Ticket

NPY = "application/x-npy"
_PIECE = 1 << 18
Parts = AsyncIterator[bytes | memoryview]


def _streamed(parts: Parts, length: int, kind: str, headers: dict[str, str]) -> StreamingResponse:
    pieces = (bytes(x[k : k + _PIECE]) async for x in parts for k in range(0, len(x), _PIECE))
    return StreamingResponse(pieces, 200, headers | {"Content-Length": str(length)}, kind)


def json_stream(
    ticket: Ticket, pieces: list[bytes | Base64], headers: dict[str, str]
) -> StreamingResponse:
    """JSON from its pieces, each of which is let go once it has left."""
    length = sum(map(len, pieces))

    async def parts() -> Parts:
        ticket.keep(length)
        while pieces:
            piece = pieces.pop(0)
            for part in [piece] if isinstance(piece, bytes) else piece:
                yield part

    return _streamed(parts(), length, "application/json", headers)


def npy_stream(
    ticket: Ticket, first: Dense, rest: Iterator[Dense], columns: int, headers: dict[str, str]
) -> StreamingResponse:
    """A dense G in Fortran order. Each block of columns is computed when the last has left."""
    dtype, header = np.dtype("<c16" if np.iscomplexobj(first.G) else "<f8"), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": dtype.str, "fortran_order": True, "shape": (len(first.G), columns)}
    )

    async def parts(block: Dense | None) -> Parts:
        yield header.getvalue()
        while block is not None:
            ticket.keep(size := ticket.reserved)  # the set-up stays for the next block
            yield np.ascontiguousarray(block.G.T, dtype).reshape(-1).view(np.uint8).data
            block = await ticket.run(lambda: next(rest, None), size)

    length = header.tell() + dtype.itemsize * len(first.G) * columns
    return _streamed(parts(first), length, NPY, headers)
