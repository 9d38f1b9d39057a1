"""The errors that only HTTP has, and the status of every error."""

import re
from typing import Any

import orjson
from pydantic import ValidationError
from starlette.responses import Response

from greenop import GreenopError, InvalidValue, files
from greenop.toolkit import quote


class NotJson(GreenopError):
    """The body is not a JSON object."""

    code = "not_json"


class CallerLeft(GreenopError):
    """The connection closed. Only the log and the metrics see this."""

    code = "caller_left"

    def __init__(self) -> None:
        super().__init__("The caller left before the reply was whole.")


STATUSES = {
    "not_json": 400,
    "unauthorized": 401,
    "unknown_model": 404,
    "not_found": 404,
    "method_not_allowed": 405,
    "body_timeout": 408,
    "limit_exceeded": 413,
    "invalid_value": 422,
    "not_covered": 422,
    "unsupported": 422,
    "tolerance_not_met": 422,
    "caller_left": 499,
    "busy": 503,
    "deadline_exceeded": 504,
}
_HEADERS = {"busy": {"Retry-After": "1"}, "unauthorized": {"WWW-Authenticate": "Bearer"}}
_UMBRIDGE_PATHS = re.compile(
    r"/umbridge/.*|/(Info|ModelInfo|(In|Out)putSizes|Evaluate|Gradient|Apply(Jacobian|Hessian))"
)
_UMBRIDGE_TYPES = {"unknown_model": "ModelNotFound", "unsupported": "UnsupportedFeature"}


def error_response(path: str, failure: GreenopError) -> Response:
    """The error form of the route at ``path``. That of a file lists the ways to read it."""
    code, message, status = failure.code, failure.message, STATUSES.get(failure.code, 500)
    error: dict[str, Any] = {"code": code, "message": message, "field": failure.field}
    if isinstance(failure, files.Ambiguous):
        error["choices"] = [choice._asdict() for choice in failure.choices]
    if _UMBRIDGE_PATHS.fullmatch(path):
        refused = status in (400, 413, 422) or code == "unknown_model"
        usual = "InvalidInput" if refused else code.title().replace("_", "")
        error = {"type": _UMBRIDGE_TYPES.get(code, usual), "message": message}
        status = 400 if refused else status
    return Response(orjson.dumps({"error": error}), status, _HEADERS.get(code), "application/json")


def safe_key(key: object) -> str:
    """A caller's key as short, printable text."""
    return quote(str(key)).strip("'")


def missing_key(name: str) -> InvalidValue:
    """The error for a key that the request needs."""
    return InvalidValue(f"The key {name} is missing. Add it to the body.", name)


def invalid_value(failure: ValidationError, known: list[str]) -> InvalidValue:
    """The most telling of pydantic's errors, without the input, which may be a large array."""
    errors = failure.errors(include_input=False, include_url=False)
    first = next((error for error in errors if error["type"] == "extra_forbidden"), errors[0])
    key = (first["loc"] or ("body",))[0]
    field = safe_key(key)
    if first["type"] == "extra_forbidden":
        return InvalidValue(f"The key {quote(key)} is unknown. Use: {', '.join(known)}.", field)
    if first["type"] == "missing":
        return missing_key(field)
    # Of the alternatives of a union, the one that got furthest is the one that was meant.
    first = max(
        (e for e in errors if e["loc"][:1] == (key,)), key=lambda e: len(e["loc"]), default=first
    )
    where = field + "".join(f"[{i}]" for i in first["loc"] if isinstance(i, int))
    return InvalidValue(f"{where}: {first['msg']}.", field)
