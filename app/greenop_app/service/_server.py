"""Running the service under uvicorn."""

import gc
import logging
import math
import signal
import socket

import uvicorn

from greenop import GreenopError

from ..settings import Settings
from . import _logs
from ._app import create_app
from ._heap import tune_heap

logger = logging.getLogger("greenop")


def _bind(host: str, port: int) -> socket.socket:
    """Claim the port before the slow start, and accept nothing until uvicorn listens."""
    listener = socket.socket(
        socket.AF_INET6 if ":" in host else socket.AF_INET, proto=socket.IPPROTO_TCP
    )
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        raise GreenopError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --host or --port."
        ) from error
    return listener


def serve(settings: Settings) -> None:
    """Serve until SIGTERM or SIGINT, then finish the requests in flight."""
    _logs.configure(settings.log_level)
    tune_heap()
    with _bind(settings.host, settings.port) as listener:
        logger.info("loading models; the first start also compiles, which takes up to a minute")
        config = uvicorn.Config(
            create_app(settings),
            log_config=None,
            access_log=False,
            server_header=False,
            ws="none",
            timeout_keep_alive=75,
            timeout_graceful_shutdown=math.ceil(settings.deadline) + 5,
        )
        gc.freeze()  # the collector need not walk the compiler's objects in every request
        host, port = listener.getsockname()[:2]
        listener.listen(config.backlog)
        if settings.api_key is None and not host.startswith(("127.", "::1")):
            logger.warning("anyone who can reach this address can use it; set GREENOP_API_KEY")
        logger.info("ready", extra={"url": f"http://{f'[{host}]' if ':' in host else host}:{port}"})
        # uvicorn raises the signal again when it has drained; that is a clean exit.
        signal.signal(signal.SIGTERM, lambda *_: None)
        uvicorn.Server(config).run([listener])
