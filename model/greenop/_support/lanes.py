"""A vector of float32 as one numba value, with ``+ - *``.

LLVM's loop vectoriser will not keep a block of sums in registers, which is what a small
convolution needs. These map to whatever vector instructions the CPU has. They check no bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, models, overload, register_model

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 16 if "+avx512f" in _FEATURES else 8
"""numba keys its cache by the CPU's features, so a cached kernel never meets another width."""

_INT = ir.IntType(32)
_VECTOR, _INDICES = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_INT, LANES)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("greenop_lanes")


_lanes = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _INT(0))
    return builder.shuffle_vector(first, first, _INDICES(None))


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _call(builder, f"llvm.fmuladd.v{LANES}f32", _VECTOR, a, b, c)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _is_flat(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


def _is_whole(builder: Any, count: Any) -> Any:
    return builder.icmp_signed(">=", count, count.type(LANES))


def _mask(builder: Any, count: Any) -> Any:
    counts = _spread(builder, builder.trunc(count, _INT))
    return builder.icmp_signed("<", _INDICES(list(range(LANES))), counts)


def _load(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """Up to ``count`` values from ``array.flat[index]`` on. The other lanes are zero."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, count = _address(context, builder, signature, arguments), arguments[2]
        slot = cgutils.alloca_once(builder, _VECTOR)
        with builder.if_else(_is_whole(builder, count), likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(address, align=4), slot)
            with part:
                name, rest = f"llvm.masked.load.v{LANES}f32.p0", _VECTOR(None)
                mask = _mask(builder, count)
                builder.store(_call(builder, name, _VECTOR, address, _INT(4), mask, rest), slot)
        return builder.load(slot)

    return (_lanes(array, types.intp, types.intp), build) if _is_flat(array) else None


def _store(typing: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """Write up to ``count`` lanes, from ``array.flat[index]`` on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, (count, value) = _address(context, builder, signature, arguments), arguments[2:]
        with builder.if_else(_is_whole(builder, count), likely=True) as (whole, part):
            with whole:
                builder.store(value, address, align=4)
            with part:
                name, mask = f"llvm.masked.store.v{LANES}f32.p0", _mask(builder, count)
                _call(builder, name, ir.VoidType(), value, address, _INT(4), mask)
        return context.get_dummy_value()

    return (types.none(array, types.intp, types.intp, _lanes), build) if _is_flat(array) else None


def _splat(typing: Any, value: Any) -> Any:
    """One number in every lane."""
    return _lanes(types.float32), lambda _, builder, __, values: _spread(builder, values[0])


def _splat_from(typing: Any, array: Any, index: Any) -> Any:
    """``array.flat[index]`` in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return _spread(builder, builder.load(builder.gep(data, [arguments[1]])))

    return (_lanes(array, types.intp), build) if _is_flat(array) else None


def _fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``."""
    signature = _lanes(_lanes, _lanes, _lanes)
    return signature, lambda _, builder, __, values: _multiply_add(builder, *values)


def _clamp(typing: Any, value: Any, limit: Any) -> Any:
    """Each lane held within ``±limit``. NaN stays NaN."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, high = arguments[0], _spread(builder, arguments[1])
        for test, bound in ((">", high), ("<", builder.fneg(high))):
            value = builder.select(builder.fcmp_ordered(test, value, bound), bound, value)
        return value

    return _lanes(_lanes, types.float32), build


def _exp(typing: Any, value: Any) -> Any:
    """``exp`` of lanes within ±80, as ``2ⁿ exp(r)`` with a Taylor series for the small r."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def constant(number: float) -> Any:
            return _VECTOR([number] * LANES)

        # Adding this rounds to a whole number, and leaves its biased exponent in the low bits.
        magic, r = constant(1.5 * 2**23 + 127), arguments[0]
        bits = builder.bitcast(
            _multiply_add(builder, r, constant(1 / math.log(2)), magic), _INDICES
        )
        # Subtract as integers: fast math would cancel the magic number, and its rounding too.
        n = builder.sitofp(builder.sub(bits, builder.bitcast(magic, _INDICES)), _VECTOR)
        for piece in (177 / 256, math.log(2) - 177 / 256):  # the first product is exact
            r = _multiply_add(builder, n, constant(-piece), r)
        series = constant(1 / math.factorial(7))
        for k in reversed(range(7)):
            series = _multiply_add(builder, series, r, constant(1 / math.factorial(k)))
        power = builder.shl(bits, _INDICES([23] * LANES))
        return builder.fmul(series, builder.bitcast(power, _VECTOR))

    return _lanes(_lanes), build


def _interpolate(typing: Any, values: Any, slopes: Any, x: Any) -> Any:
    """``values[n] + (x - n) slopes[n]`` in each lane, where n is the whole part of x."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = builder.fptosi(arguments[2], _INDICES)
        places, picked = builder.and_(whole, _INDICES([LANES - 1] * LANES)), []
        for vector in arguments[:2]:
            out = _VECTOR(None)
            for lane in map(_INT, range(LANES)):  # LLVM makes one permutation of these
                value = builder.extract_element(vector, builder.extract_element(places, lane))
                out = builder.insert_element(out, value, lane)
            picked.append(out)
        part = builder.fsub(arguments[2], builder.sitofp(whole, _VECTOR))
        return _multiply_add(builder, part, picked[1], picked[0])

    return _lanes(_lanes, _lanes, _lanes), build


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments)

    apply = intrinsic(lambda typing, a, b: (_lanes(_lanes, _lanes), build))
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _lanes else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")

load, store, splat, splat_from = map(intrinsic, (_load, _store, _splat, _splat_from))
fma, clamp, exp = map(intrinsic, (_fma, _clamp, _exp))
interpolate = intrinsic(_interpolate)
