"""Every error that greenop raises on purpose. Those that a server can send are the client's."""

from greenop_client import DeadlineExceeded as DeadlineExceeded
from greenop_client import GreenopError as GreenopError
from greenop_client import InvalidValue as InvalidValue
from greenop_client import LimitExceeded as LimitExceeded
from greenop_client import NotCovered as NotCovered
from greenop_client import ToleranceNotMet as ToleranceNotMet
from greenop_client import UnknownModel as UnknownModel


class DamagedModel(GreenopError):
    """A model folder or checkpoint cannot be read, or fails its reference case."""

    code = "damaged_model"


class DeviceUnavailable(GreenopError):
    """The device asked for cannot be used."""

    code = "device_unavailable"


def printable(text: str) -> str:
    """Text with its control characters escaped, so that it cannot drive a terminal or a log."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quote(value: object, limit: int = 60) -> str:
    """A short, printable rendering of a caller's value, safe to put in a message.

    Names stay in their own script, so a message is not fit for an HTTP header as it is.
    """
    text = repr(value)
    return printable(text[:limit]) + "..." * (len(text) > limit)
