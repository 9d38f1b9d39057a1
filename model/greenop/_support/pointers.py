"""Raw pointers and shared counters for compiled kernels. Nothing here checks bounds.

A loop over pointers has no test for negative indices and counts no references, so the compiler
turns it into vector instructions. So a pointer does not keep its array alive, and numba frees a
kernel's own array after the last use of its name. Pass scratch memory in as an argument.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import types
from numba.extending import intrinsic, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
Pointer = Any


def inlined(function: Function) -> Function:
    """A function that kernels take into their own loops. Python may call it too."""
    options = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    return cast(Function, register_jitable(forceinline=True, **options)(function))


def _element(context: Any, builder: Any, kind: Any, base: Any, offset: Any) -> Any:
    if isinstance(kind, types.Array):
        base = context.make_array(kind)(context, builder, base).data
    return builder.gep(base, [offset], inbounds=True)


def _at(typing: Any, base: Any, offset: Any) -> Any:
    """A pointer ``offset`` values into an array's memory, or past another pointer."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _element(context, builder, signature.args[0], *arguments)

    return types.CPointer(base.dtype)(base, types.intp), build


def _pointer_to(typing: Any, address: Any, like: Any) -> Any:
    """A pointer to an address, for values of the type that the array ``like`` holds."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return types.CPointer(like.dtype)(types.intp, like), build


def _fetch_add(typing: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Add to one of an int64 array's entries atomically, and return what it held."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry = _element(context, builder, signature.args[0], *arguments[:2])
        return builder.atomic_rmw("add", entry, arguments[2], "acq_rel")

    return types.int64(counters, types.intp, types.int64), build


def _fetch(typing: Any, counters: Any, index: Any) -> Any:
    """Read an entry that other threads change with `fetch_add`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(
            _element(context, builder, signature.args[0], *arguments), "acquire", 8
        )

    return types.int64(counters, types.intp), build


at, pointer_to, fetch_add, fetch = map(intrinsic, (_at, _pointer_to, _fetch_add, _fetch))
