"""Every name that a release made public still takes the arguments that it took."""

import importlib
import inspect

from support import ROOT

LINES = (ROOT / "tests/formats/released-names.txt").read_text().splitlines()
"""Each has ``module:name``, and then its arguments in order. A star marks one that is a keyword."""


def fault(name, *arguments):
    module, path = name.split(":")
    first, *members = path.split(".")
    if first not in (found := importlib.import_module(module)).__all__:
        return "is not exported"
    found = getattr(found, first)
    for member in members:
        fields = {
            **getattr(found, "__dataclass_fields__", {}),
            **getattr(found, "model_fields", {}),
        }
        if not hasattr(found, member):
            return None if member in fields else "is gone"
        found = getattr(found, member)
    try:
        if arguments:
            signature, ordered = inspect.signature(found), [x for x in arguments if x[0] != "*"]
            signature.bind_partial(
                **{argument.lstrip("*"): 0 for argument in arguments if argument != "self"}
            )
            bound = signature.bind_partial(*ordered).arguments
            assert all(key == value or isinstance(value, tuple) for key, value in bound.items())
    except (TypeError, AssertionError):
        return "takes other arguments"


def test_released_names_and_their_arguments_remain():
    assert len(LINES) > 500
    assert [f"{line}: {fault(*line.split())}" for line in LINES if fault(*line.split())] == []
