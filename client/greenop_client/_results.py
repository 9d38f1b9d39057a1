"""The service's replies, with their arrays decoded."""

from dataclasses import dataclass, fields
from typing import Any, Self

from ._wire import Array, decode_array


@dataclass(frozen=True, kw_only=True)
class _Reply:
    model: str
    method: str
    """``learned``, ``refined`` or ``classical``."""
    error_estimate: float | None
    """Of the relative 2-norm error, the worst over the sources; None if nothing was checked."""
    warnings: list[str]

    @classmethod
    def from_json(cls, reply: dict[str, Any]) -> Self:
        """Build from a parsed reply. Keys from a newer server are passed over."""
        values = {item.name: reply[item.name] for item in fields(cls)}
        arrays = {
            item.name: decode_array(reply[item.name]) for item in fields(cls) if item.type is Array
        }
        return cls(**values | arrays)


@dataclass(frozen=True, kw_only=True)
class Solution(_Reply):
    """The reply of ``/apply``."""

    u: Array
    iterations: int


@dataclass(frozen=True, kw_only=True)
class Gradient(Solution):
    """The reply of ``/gradient``: u, and the derivatives of ``sum(weights * u)``."""

    eta_gradient: Array
    f_gradient: Array


@dataclass(frozen=True, kw_only=True)
class Dense(_Reply):
    """The dense reply of ``/operator``."""

    G: Array
