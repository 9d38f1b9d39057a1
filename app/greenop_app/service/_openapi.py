"""The OpenAPI schema. Bodies are read by hand, so their schemas are added here."""

from typing import Any

from fastapi import FastAPI
from pydantic.json_schema import models_json_schema

from ._schemas import REQUESTS, ErrorReply, EtaRequest

_REFERENCE = "#/components/schemas/{model}"
_ERRORS = {
    401: "The API key is missing or wrong.",
    404: "There is no such model.",
    422: "A value is wrong, or tol cannot be met.",
    503: "The queue is full; see Retry-After.",
    504: "The work was stopped at its deadline.",
}
_BODY_ERRORS = {
    400: "The body is not JSON.",
    408: "The body came too slowly.",
    413: "Past a limit.",
}


def documented(
    reply: Any, body: type[EtaRequest] | None = None, binary: str | None = None
) -> dict[str, Any]:
    """The arguments of a route's decorator. ``binary`` is another media type of the reply."""
    errors = _ERRORS | (_BODY_ERRORS if body else {})
    responses: dict[int, Any] = {
        s: {"model": ErrorReply, "description": text} for s, text in sorted(errors.items())
    }
    if binary:
        responses[200] = {"content": {binary: {"schema": {"type": "string", "format": "binary"}}}}
    arguments: dict[str, Any] = {"response_model": reply, "responses": responses}
    if body:
        schema = {"$ref": _REFERENCE.format(model=body.__name__)}
        content = {"application/json": {"schema": schema, "example": body.example}}
        arguments["description"] = body.__doc__
        arguments["openapi_extra"] = {"requestBody": {"required": True, "content": content}}
    return arguments


def complete_schema(app: FastAPI, needs_key: bool) -> None:
    """Add the request bodies, and the key if there is one, when the schema is first asked for."""
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        schema = generate()
        _, found = models_json_schema(
            [(body, "validation") for body in REQUESTS], ref_template=_REFERENCE
        )
        schema["components"]["schemas"].update(found["$defs"])
        if needs_key:
            schema["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
            schema["security"] = [{"key": []}]
        return schema

    app.openapi = openapi  # type: ignore[method-assign]
