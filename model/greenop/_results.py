"""What a solve returns. The names are those of the HTTP replies."""

from dataclasses import dataclass

from ._arrays import Array


@dataclass(frozen=True, kw_only=True)
class Report:
    """How an answer was made, and how good it is.

    Attributes
    ----------
    method : str
        ``learned`` (one pass of the network), ``refined`` (iterated, with the network as
        preconditioner) or ``classical``.
    error_estimate : float or None
        Of the relative 2-norm error, the worst over the sources. None if nothing was checked.
    """

    model: str
    method: str
    error_estimate: float | None
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Solution(Report):
    """``u = G_eta f``, in float64 and shaped as f."""

    u: Array
    iterations: int


@dataclass(frozen=True, kw_only=True)
class Gradient(Solution):
    """u, and the derivatives of ``sum(weights * u)`` by each entry of eta and of f."""

    eta_gradient: Array
    f_gradient: Array


@dataclass(frozen=True, kw_only=True)
class Dense(Report):
    """Columns of the matrix for which ``u.ravel() = G @ f.ravel()``."""

    G: Array
