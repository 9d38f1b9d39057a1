"""Every error that greenop raises on purpose."""


class GreenopError(Exception):
    """An error with a stable ``code`` and, where one input is at fault, its ``field``."""

    code = "error"

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.field = field


class InvalidValue(GreenopError, ValueError):
    """An input has the wrong type, shape, sign or range."""

    code = "invalid_value"


class NotCovered(InvalidValue):
    """The network was asked for a grid or an option that it does not cover."""

    code = "not_covered"


class LimitExceeded(GreenopError, ValueError):
    """An input is larger than a configured limit."""

    code = "limit_exceeded"


class UnknownModel(GreenopError, LookupError):
    """No model has the name asked for."""

    code = "unknown_model"


class ToleranceNotMet(GreenopError, ArithmeticError):
    """No method could show that its answer is within ``tol``."""

    code = "tolerance_not_met"


class DeadlineExceeded(GreenopError, TimeoutError):
    """The work was stopped at its deadline."""

    code = "deadline_exceeded"


class DamagedModel(GreenopError):
    """A model folder or checkpoint cannot be read, or fails its reference case."""

    code = "damaged_model"


class DeviceUnavailable(GreenopError):
    """The device asked for cannot be used."""

    code = "device_unavailable"


def quote(value: object, limit: int = 60) -> str:
    """A short, printable rendering of a caller's value, safe to put in a message."""
    text = ascii(value)
    return text if len(text) <= limit else text[:limit] + "..."
