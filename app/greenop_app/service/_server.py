"""Running the service under uvicorn."""

import functools
import gc
import logging
import math
import os
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import uvicorn

from greenop import GreenopError

from ..settings import Settings
from . import _logs
from ._app import create_app
from ._connection import Connection
from ._heap import tune_heap

logger = logging.getLogger("greenop")


@contextmanager
def _blaming_the_address(settings: Settings) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise GreenopError(
            f"Cannot listen on {settings.host}:{settings.port}: {error.strerror}. "
            "Choose another --host or --port."
        ) from error


def _share_port(listener: socket.socket, share: bool) -> None:
    """Let the port be bound while closed connections linger on it. Windows always does."""
    if os.name == "posix":
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, share)


def _claim(listener: socket.socket, address: tuple[str, int]) -> None:
    """Keep the port from others during the slow start, while callers are still refused.

    Two sockets that both share a port can both bind it until one listens. So this one shares
    only if it must, and only for that moment.
    """
    try:
        listener.bind(address)
    except OSError:
        _share_port(listener, True)
        listener.bind(address)
        _share_port(listener, False)


def _run(settings: Settings, listener: socket.socket) -> None:
    logger.info("loading models")
    app = create_app(settings)
    connection: Any = functools.partial(Connection, app.state.queue)
    config = uvicorn.Config(
        app,
        http=connection,
        log_config=None,
        access_log=False,
        server_header=False,
        ws="none",
        timeout_keep_alive=75,
        timeout_graceful_shutdown=math.ceil(settings.deadline) + 5,
    )
    server = uvicorn.Server(config)
    # This serves until uvicorn sets its own, and again when uvicorn has drained and repeats it.
    signal.signal(signal.SIGTERM, lambda *_: setattr(server, "should_exit", True))
    gc.freeze()  # the collector need not walk the compiler's objects in every request
    host, port = listener.getsockname()[:2]
    with _blaming_the_address(settings):
        _share_port(listener, True)
        listener.listen(config.backlog)
    if settings.api_key is None and not host.startswith(("127.", "::1")):
        logger.warning("anyone who can reach this address can use it; set GREENOP_API_KEY")
    logger.info("ready", extra={"url": f"http://{f'[{host}]' if ':' in host else host}:{port}"})
    server.run([listener])


def serve(settings: Settings) -> None:
    """Serve until SIGTERM or SIGINT, then finish the requests in flight."""
    # A container's first process ignores a signal that it has no handler for. While models load
    # there is nothing to finish, and the compiler could swallow an exception.
    before = signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    _logs.configure(settings.log_level)
    tune_heap()
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        with socket.socket(family, proto=socket.IPPROTO_TCP) as listener:
            with _blaming_the_address(settings):
                _claim(listener, (settings.host, settings.port))
            _run(settings, listener)
    finally:
        signal.signal(signal.SIGTERM, before)
