"""Giving each caller a version of the compressed operator that it can read."""

import re
from collections.abc import Mapping
from typing import Any

from greenop import InvalidValue, Model, NotCovered
from greenop.problems import KEYS
from greenop_client.toolkit import VERSIONS_HEADER

from ..catalogue import Catalogue

VERSIONS_PARAMETER = {
    "name": VERSIONS_HEADER,
    "in": "header",
    "description": "The versions of the compressed operator that you read, as in 1, 2.",
    "schema": {"type": "string"},
}
_OLD_FORM = (
    "This caller is taken to read only version 1, and a later one may be more accurate. "
    f"Upgrade the client, or send {VERSIONS_HEADER}."
)
_LIST = re.compile(r"[0-9]{1,9}(\s*,\s*[0-9]{1,9})*")


def _stated(text: str) -> set[int]:
    if not _LIST.fullmatch(text):
        raise InvalidValue(
            f"The header {VERSIONS_HEADER} must list whole numbers, as in 1, 2.", VERSIONS_HEADER
        )
    return set(map(int, text.split(",")))


def _assumed(arguments: Mapping[str, Any]) -> set[int] | None:
    """What the oldest client that could have sent this request reads, or None for a new one."""
    if arguments["tol"] is not None:
        return None
    has_later_keys = (arguments.keys() & KEYS) - {"extent", "boundary"}
    return {1, 2} if has_later_keys or isinstance(arguments.get("boundary"), dict) else {1}


def readable_operator(
    catalogue: Catalogue, model: Model, arguments: dict[str, Any], headers: Mapping[str, str]
) -> dict[str, Any]:
    """The compressed operator. A caller who states no versions is never refused for them."""
    stated = headers.get(VERSIONS_HEADER)
    versions = _assumed(arguments) if stated is None else _stated(stated)
    first = catalogue.first_networks.get(model.name) if versions == {1} else None
    if first and arguments["eta"].shape == first.shape and "absorption" not in arguments:
        model = first
    compressed = model.operator(**arguments, versions=versions).compressed()
    if versions == {1} and model.problem is not None and compressed["warnings"]:
        compressed["warnings"] = [*compressed["warnings"], _OLD_FORM]
    if stated is not None and compressed["version"] not in _stated(stated):
        raise NotCovered(
            f"This operator needs version {compressed['version']}, which {VERSIONS_HEADER} does "
            "not list. Upgrade the client, or ask for the dense format.",
            VERSIONS_HEADER,
        )
    return compressed
