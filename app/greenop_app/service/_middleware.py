"""What happens around every request: its id, the key, the error form, the log and the timing."""

import hashlib
import hmac
import logging
import re
import secrets
import time
import traceback
from typing import Any

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from greenop import GreenopError, LimitExceeded
from greenop_client import Unauthorized

from ..settings import Settings
from ._errors import STATUSES, CallerLeft, error_response
from ._metrics import Metrics

logger = logging.getLogger("greenop")
_REQUEST_ID = re.compile(rb"[A-Za-z0-9_.-]{1,64}")
_LIMIT = re.compile(r"the ([a-z]+_[a-z]+) limit")
_OPEN_PATHS = ("/", "/health", "/docs", "/openapi.json", "/favicon.ico")
_OPEN_FOLDERS = ("/playground/", "/docs/")


class Envelope:
    """Plain ASGI, which costs less than Starlette's ``BaseHTTPMiddleware`` and streams properly."""

    def __init__(self, app: ASGIApp, settings: Settings, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics
        key = settings.api_key
        self._digest = key and hashlib.sha256(key.get_secret_value().encode()).digest()

    def _check_key(self, path: str, authorization: bytes) -> None:
        if not self._digest or path in _OPEN_PATHS or path.startswith(_OPEN_FOLDERS):
            return
        scheme, _, key = authorization.partition(b" ")
        # Digests have one length, so the comparison does not even reveal the key's.
        matches = hmac.compare_digest(hashlib.sha256(key.strip()).digest(), self._digest)
        if not matches or scheme.lower() != b"bearer":
            raise Unauthorized("The API key is missing or wrong. Send Authorization: Bearer KEY.")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        start, status, path, headers = time.perf_counter(), 0, scope["path"], dict(scope["headers"])
        request_id = headers.get(b"x-request-id", b"")
        if not _REQUEST_ID.fullmatch(request_id):
            request_id = secrets.token_hex(8).encode()
        facts: dict[str, Any] = {"request_id": request_id.decode()}
        scope["greenop.log"] = facts

        async def stamped(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                extra = [(b"x-request-id", request_id), (b"x-content-type-options", b"nosniff")]
                message["headers"] = [*message["headers"], *extra]
            await send(message)

        try:
            self._check_key(path, headers.get(b"authorization", b""))
            await self._app(scope, receive, stamped)
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # or its arrays wait for the collector
            error = _as_told(error, facts)
            facts.setdefault("error", error.code)
            if isinstance(error, CallerLeft):
                status = STATUSES[error.code]
            elif not status:  # otherwise a stream is under way, and ends short of its length
                await error_response(path, error)(scope, receive, stamped)
        finally:
            seconds = time.perf_counter() - start
            route = getattr(scope.get("route"), "path", "other")
            self._metrics.request(route, status, seconds)
            level = logging.DEBUG if route in ("/health", "/metrics") else logging.INFO
            facts.update(verb=scope["method"], route=route, status=status)
            logger.log(level, "request", extra=facts | {"ms": round(1e3 * seconds, 2)})


def _as_told(error: Exception, facts: dict[str, Any]) -> GreenopError:
    """An error as the caller hears of it."""
    if isinstance(error, LimitExceeded):  # here each limit is a setting
        message = _LIMIT.sub(lambda name: f"the server's GREENOP_{name[1].upper()}", error.message)
        return LimitExceeded(message, error.field)
    if isinstance(error, GreenopError):
        return error
    if isinstance(error, MemoryError):
        return LimitExceeded("The server has too little memory for this. Ask for less.")
    logger.error("unexpected error", exc_info=error, extra=facts)
    message = f"This is a bug in greenop. Its log has request {facts['request_id']}."
    return GreenopError(message, code="internal")
