"""Requests and the reading of their replies, with no I/O, so that both clients share them."""

import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import httpx

from ._errors import BY_CODE, GreenopError
from ._labels import Labels, line_up
from ._operator import VERSIONS
from ._results import Drawable, Effective, Solution, with_scene
from ._scene import Scene
from ._wire import Fields, dumps, loads, real_array

Result = TypeVar("Result")
Options = Mapping[str, Any]
VERSIONS_HEADER = "X-Greenop-Operator-Versions"
_LISTS = ("times", "rows", "columns")
"""Keys that are never packed."""
_ID = "X-Request-ID"
_CURES = {
    ("unauthorized", "Authorization"): (
        "Set the variable GREENOP_API_KEY to the server's key, or give the client an api_key."
    ),
    ("busy", "Retry-After"): "Try again later, or give the client a longer retry_for.",
    ("invalid_value", '"format"'): "Leave it out, or call dense in place of operator.",
    ("limit_exceeded", "Accept"): "Pick fewer columns, or call dense in place of dense_result.",
    ("limit_exceeded", "base64"): (
        "Send fewer sources at once, use float32, or raise the server's GREENOP_BODY_BYTES."
    ),
}
"""The server advises in HTTP's terms. For a word of such advice, what to do with this client."""


def _in_our_terms(message: str, code: str) -> str:
    cause, _, cure = message.rpartition(". ")
    ours = [text for (kind, word), text in _CURES.items() if kind == code and word in cure]
    return f"{cause}. {ours[0]}" if cause and ours else message


@dataclass(frozen=True)
class Call(Generic[Result]):
    """One request, and how to read its reply."""

    path: str
    read: Callable[[httpx.Response], Result]
    body: bytes | None = None
    headers: dict[str, str] = field(default_factory=dict)

    def request(self, http: httpx.Client | httpx.AsyncClient) -> httpx.Request:
        """The request for that client's base URL and headers."""
        verb = "GET" if self.body is None else "POST"
        headers = self.headers | {_ID: secrets.token_hex(8)}
        return http.build_request(verb, self.path, content=self.body, headers=headers)

    def result(self, response: httpx.Response) -> Result:
        """The decoded reply, or the error that it holds."""
        # httpx's stream points back at the reply, so both bodies would wait for the collector.
        response.stream = httpx.ByteStream(b"")
        where, ours = response.url.copy_with(userinfo=b""), response.request.headers[_ID]
        if ours not in (response.headers.get_list(_ID, split_commas=True) or [ours]):
            raise GreenopError(
                f"{where} sent the reply to another request, so it was not used. Check that any "
                "proxy in between keeps no replies, and passes the request's id on unchanged.",
                code="bad_reply",
                status=response.status_code,
            )
        try:
            if response.is_success:
                return self.read(response)
            error = loads(response.content)["error"]
            kind, status = BY_CODE.get(error["code"], GreenopError), response.status_code
            message = _in_our_terms(error["message"], error["code"])
            failure = kind(message, error["field"], code=error["code"], status=status)
        except GreenopError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, EOFError) as cause:
            raise GreenopError(
                f"{where} answered {response.status_code} {response.reason_phrase}, but "
                "not as greenop does. Check the URL, and any proxy in between.",
                code="bad_reply",
                status=response.status_code,
            ) from cause
        raise failure


def from_json(build: Callable[[Any], Result]) -> Callable[[httpx.Response], Result]:
    """A reader of replies."""
    return lambda response: build(loads(response.content))


HEALTH: Call[dict[str, Any]] = Call("/health", from_json(dict))


def _encoded(
    model: str, arrays: Mapping[str, Fields], options: Options, scale_free: bool = False
) -> tuple[bytes, Labels, Any, Options]:
    """The body, with its labels, and eta and the options as they were sent."""
    sized = model.startswith(("divergence", "schrodinger", "rte"))
    labels, arrays, keys = line_up(arrays, options, scale_free=scale_free, sized=sized)
    listed = {k: real_array(keys[k], k).tolist() for k in _LISTS if keys.get(k) is not None}
    return dumps(arrays, {"model": model, **keys, **listed}), labels, arrays["eta"], keys


def solve(
    path: str, kind: type[Drawable], model: str, options: Options, **arrays: Fields
) -> Call[Drawable]:
    """A call whose result remembers its eta, its walls and its labels."""
    body, labels, eta, keys = _encoded(model, arrays, options, scale_free=kind is Effective)
    scene = Scene.copied(eta, keys)

    def read(reply: dict[str, Any]) -> Drawable:
        seen = scene if scene.shape else replace(scene, shape=tuple(reply.get("grid", ())))
        return labels.attach(with_scene(kind.from_json(reply), seen))

    return Call(path, from_json(read), body)


def operator(
    read: Callable[[httpx.Response], Result],
    model: str,
    eta: Fields,
    options: Options,
    accept: str = "*/*",
) -> Call[Result]:
    """A call of ``/operator``, in any format."""
    headers = {"Accept": accept, VERSIONS_HEADER: ", ".join(map(str, VERSIONS))}
    body, labels, _, _ = _encoded(model, {"eta": eta}, options)
    return Call("/operator", lambda reply: labels.attach(read(reply)), body, headers)


def case(model: str, keys: dict[str, Any]) -> Call[Solution]:
    """The call for one case of a ``map``."""
    eta, f = keys.pop("eta", None), keys.pop("f", None)
    return solve("/apply", Solution, model, keys, eta=eta, f=f)
