"""``/read``: a file as an array, so that the playground takes what ``greenop solve`` takes."""

import tempfile
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Query
from starlette.responses import Response, StreamingResponse

from greenop import GreenopError, LimitExceeded, files

from ._job import Job, Service

_MOST_BYTES, _BYTES_PER_CELL = 32 << 20, 48
_Text = Annotated[str | None, Query(max_length=4000)]


def _convert(job: Job, suffix: str, options: files.Options) -> StreamingResponse:
    """The field in the body, and what was read."""
    if len(body := job.body()) > _MOST_BYTES:
        raise LimitExceeded("The playground takes files of up to 32 MiB. Use greenop solve.")
    # A small compressed file can hold a field of the largest size.
    job.ticket.reserve(_BYTES_PER_CELL * job.service.settings.elliptic_cells)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"file.{suffix}")
        path.write_bytes(body)
        try:
            field = files.read_with(path, options)
        except GreenopError as error:
            error.message, error.field = error.message.replace(str(path), "The file"), "file"
            raise
        report = [f"{field.summary()}.", *field.report("set the widths to {}")]
        facts = {"format": field.format, "report": report, "widths": field.widths}
        return job.json({"array": field.values, **facts}, "base64")


def table_routes(service: Service) -> APIRouter:
    """The route, bound to one service. It serves the playground, and is not part of the API."""
    router = APIRouter(include_in_schema=False)

    @router.post("/read")
    async def read(
        suffix: Annotated[str, Query(pattern=r"^[A-Za-z0-9]{1,8}$")] = "txt",
        array: _Text = None,
        options: _Text = None,
        phases: _Text = None,
        shape: _Text = None,
        missing: _Text = None,
        ndim: Annotated[int | None, Query(ge=1, le=3)] = None,
    ) -> Response:
        """``options`` is what would follow the file's name on the command line."""
        given = {"name": array, "phases": phases, "shape": shape, "missing": missing}
        said = {key: text for key, text in given.items() if text}
        said |= files.split_options(options or "")
        most = service.settings.elliptic_cells
        chosen = files.Options(ndim=ndim, most=most, trusted=False, **files.parse_options(said))
        return service.answer(lambda job: _convert(job, suffix, chosen))

    return router
