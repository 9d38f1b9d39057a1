"""Raw pointers for compiled kernels, and numbers packed into two bytes. Nothing checks bounds.

A loop over pointers has no test for negative indices and counts no references, so the compiler
turns it into vector instructions. But a pointer does not keep its array alive, and numba frees a
kernel's own array after the last use of its name. So pass scratch memory in as an argument.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model

Pointer = Any
PACKED = np.dtype(np.uint16)
"""An array of this type holds the upper halves of float32 numbers, which is the bfloat16 format.
A pointer to it reads and writes float32."""
PACKING_ERROR = 2.0**-8
"""The most that packing changes a number by, relative to its size."""
_SHORT, _WORD = ir.IntType(16), ir.IntType(32)


def unpacked(values: Any) -> Any:
    """A `PACKED` array as float32, and any other as it is."""
    if values.dtype != PACKED:
        return values
    return np.left_shift(values, 16, dtype=np.uint32).view(np.float32)


class _PackedPointer(types.CPointer):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(types.float32)
        self.name = "greenop_packed*"


register_model(_PackedPointer)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, _SHORT.as_pointer())
)


@lower_builtin(operator.getitem, _PackedPointer, types.Integer)  # type: ignore[untyped-decorator]
def _read(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    half = builder.zext(builder.load(builder.gep(arguments[0], arguments[1:])), _WORD)
    return builder.bitcast(builder.shl(half, _WORD(16)), ir.FloatType())


@lower_builtin(operator.setitem, _PackedPointer, types.Integer, types.Any)  # type: ignore[untyped-decorator]
def _write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    nearest = builder.add(builder.bitcast(arguments[2], _WORD), _WORD(0x8000))
    half = builder.trunc(builder.lshr(nearest, _WORD(16)), _SHORT)
    builder.store(half, builder.gep(arguments[0], arguments[1:2]))


def _pointer_type(base: Any) -> Any:
    if isinstance(base, types.CPointer):
        return base
    return _PackedPointer() if base.dtype == types.uint16 else types.CPointer(base.dtype)


def _at(typing: Any, base: Any, offset: Any) -> Any:
    """A pointer ``offset`` values into an array's memory, or past another pointer."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, kind = arguments[0], signature.args[0]
        if isinstance(kind, types.Array):
            start = context.make_array(kind)(context, builder, start).data
        return builder.gep(start, arguments[1:], inbounds=True)

    return _pointer_type(base)(base, types.intp), build


def _pointer_to(typing: Any, address: Any, like: Any) -> Any:
    """A pointer to an address, for the values that the array or pointer ``like`` holds."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return _pointer_type(like)(types.intp, like), build


at, pointer_to = intrinsic(_at), intrinsic(_pointer_to)
