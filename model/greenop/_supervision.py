"""How a program that runs many solves at once, as the service does, keeps a hold on each."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol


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


def check_wanted() -> None:
    """Call between two steps of a long solve."""
    if (supervisor := _current.get()) is not None:
        supervisor.check()
