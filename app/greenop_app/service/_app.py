"""Putting the service together."""

import mimetypes
from pathlib import Path

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.responses import FileResponse, Response
from starlette.staticfiles import StaticFiles

import greenop
from greenop import GreenopError, InvalidValue

from ..catalogue import Catalogue
from ..settings import Settings
from ._body import warm_up
from ._errors import error_response
from ._job import Service
from ._listing import listing_routes
from ._metrics import Metrics
from ._middleware import Envelope
from ._openapi import complete_schema
from ._queue import Queue
from ._solving import solving_routes
from ._tables import table_routes
from ._umbridge import umbridge_routes

_PLAYGROUND = Path(__file__).parent.parent / "playground"
_TYPES = {".js": "text/javascript", ".css": "text/css", ".html": "text/html"}
"""Python takes these from the Windows registry, where a wrong one would stop the pages."""
_POLICY = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'"
}


async def _bad_parameter(request: Request, error: Exception) -> Response:
    assert isinstance(error, RequestValidationError)
    first = error.errors()[0]
    field = str(first["loc"][-1])
    return error_response(request.scope["path"], InvalidValue(f"{field}: {first['msg']}.", field))


async def _bad_route(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    if error.status_code == 405:
        code, message = "method_not_allowed", "This route takes another HTTP method. See /docs."
    else:
        code, message = "not_found", "There is no such route. See /docs."
    response = error_response(request.scope["path"], GreenopError(message, code=code))
    response.headers.update(error.headers or {})
    return response


def create_app(settings: Settings | None = None) -> FastAPI:
    """The ASGI application, with every model loaded, checked and warmed up."""
    settings = settings or Settings.read()
    catalogue, queue = Catalogue(settings), Queue(settings)
    service = Service(settings, catalogue, queue, Metrics(queue, catalogue.cache))
    warm_up()
    app = FastAPIOffline(
        title="greenop",
        version=greenop.__version__,
        summary="Learned Green's operators, with an error estimate on every answer.",
        redoc_url=None,
        static_url="/docs/static",
        swagger_ui_parameters={"validatorUrl": None},
        exception_handlers={RequestValidationError: _bad_parameter, HTTPException: _bad_route},
    )
    for routes in (solving_routes, listing_routes, table_routes, umbridge_routes):
        app.include_router(routes(service))
    # At the root above, for UM-Bridge's C++ client, which takes no path in its URL.
    app.include_router(umbridge_routes(service, "/umbridge"))

    @app.get("/", include_in_schema=False)
    async def playground() -> Response:
        return FileResponse(_PLAYGROUND / "index.html", headers=_POLICY)

    for suffix, kind in _TYPES.items():
        mimetypes.add_type(kind, suffix)
    app.mount("/playground", StaticFiles(directory=_PLAYGROUND))
    app.add_middleware(Envelope, settings=settings, metrics=service.metrics)
    app.state.queue = queue
    complete_schema(app, settings.api_key is not None)
    return app
