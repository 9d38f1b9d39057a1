"""Lining up the labelled arrays that a model's methods are given."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from greenop_client.toolkit import line_up

from ._warnings import warn

Method = TypeVar("Method", bound=Callable[..., Any])


def labelled(method: Method) -> Method:
    """A method of `Model` that is given plain arrays in eta's order, whatever the caller has."""
    names = list(inspect.signature(method).parameters)[1:]
    scale_free = method.__name__ == "effective"

    @functools.wraps(method)
    def call(model: Any, /, *arguments: Any, **keys: Any) -> Any:
        if len(arguments) > len(names) or keys.keys() & names[: len(arguments)]:
            return method(model, *arguments, **keys)  # for Python's own error
        arrays, sized = dict(zip(names, arguments, strict=False)), model.problem is not None
        labels, arrays, keys = line_up(arrays, keys, scale_free=scale_free, sized=sized, warn=warn)
        return labels.attach(method(model, *arrays.values(), **keys))

    return cast(Method, call)
