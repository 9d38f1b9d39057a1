"""The HTTP service."""

from ._app import create_app
from ._server import serve

__all__ = ["create_app", "serve"]
