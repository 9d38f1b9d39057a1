"""How a program that runs many solves at once, as the service does, keeps a hold on each."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

from ._errors import LimitExceeded
from ._support.memory import available_memory

_NEGLIGIBLE = 64 << 20


class Supervisor(Protocol):
    """Either method may raise, which ends the solve. Any thread of the solve may call them."""

    def grant(self, size: int) -> None:
        """Return once the solve may take this many bytes more."""

    def check(self) -> None:
        """Return if the answer is still wanted."""


_current: ContextVar[Supervisor | None] = ContextVar("supervisor", default=None)


@contextmanager
def supervised(supervisor: Supervisor) -> Iterator[None]:
    """Put the solves inside under a supervisor."""
    token = _current.set(supervisor)
    try:
        yield
    finally:
        _current.reset(token)


def need_memory(size: int) -> None:
    """Call before taking bytes that `Model.workspace` cannot foresee, with no lock held."""
    if (supervisor := _current.get()) is not None:
        supervisor.grant(size)
    check_memory(size, "The next stage of this solve", "eta")


def check_memory(size: int, what: str, field: str, spare: int = 0) -> None:
    """Refuse work that the process has no room for, unless a supervisor shares out the memory.

    ``spare`` counts the bytes that would be freed for it.
    """
    is_checked = size > _NEGLIGIBLE and _current.get() is None
    if is_checked and size > (room := available_memory() + spare):
        raise LimitExceeded(
            f"{what} needs about {size / 1e9:.3g} GB of memory, but this process may take only "
            f"{room / 1e9:.3g} GB more. Use a smaller or coarser grid, or allow it more memory.",
            field,
        )


def check_wanted() -> None:
    """Call between two steps of a long solve."""
    if (supervisor := _current.get()) is not None:
        supervisor.check()
