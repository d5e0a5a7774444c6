"""SIMD vectors for numba, so that one kernel solves eight points of a sweep, one in each *lane*.

The points share their pattern of transitions, so even irregular steps run on full vector registers.
LLVM splits the vectors to fit the processor. A complex array is read as the numbers of `wide`,
which cannot underflow, so one kernel compiles for both kinds.
"""

import ctypes
import math
import operator
import platform
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from solvers.linear.wide import Arithmetic

LANES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_INT32 = ir.IntType(32)
_FLUSH_TO_ZERO = 0x8040  # The FTZ and DAZ bits of x86's MXCSR register.


class _Lanes(types.Type):
    def __init__(self, wide: bool) -> None:
        self.wide = wide
        super().__init__("ensemble_wide_lanes" if wide else "ensemble_lanes")


register_model(_Lanes)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, _PAIR if kind.wide else _VECTOR)
)


def _lanes_of(array: Any) -> _Lanes:
    return _Lanes(array.dtype == types.complex128)


def _parts(builder: Any, value: Any) -> tuple[Any, Any]:
    return builder.extract_value(value, 0), builder.extract_value(value, 1)


def _pair(builder: Any, parts: tuple[Any, Any]) -> Any:
    return builder.insert_value(builder.insert_value(_PAIR(None), parts[0], 0), parts[1], 1)


def _shuffle(builder: Any, a: Any, b: Any, picks: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INT32, len(picks))(list(picks)))


def _define(operation: Callable[..., Any], instruction: str) -> None:
    def generate(_: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not signature.return_type.wide:
            return getattr(builder, instruction)(*values, flags=["contract"])
        emit = getattr(Arithmetic(builder, _VECTOR), instruction)
        return _pair(builder, emit(*(_parts(builder, value) for value in values)))

    type_callable(operation)(lambda _: lambda a, b: a if isinstance(a, _Lanes) and a == b else None)
    lower_builtin(operation, _Lanes, _Lanes)(generate)


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")
_define(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    first = builder.gep(data, [builder.mul(row, row.type(LANES))])
    doubles = 2 * LANES if _lanes_of(signature.args[0]).wide else LANES
    return builder.bitcast(first, ir.VectorType(ir.DoubleType(), doubles).as_pointer())


def _read(builder: Any, address: Any, wide: bool) -> Any:
    value = builder.load(address, align=8)
    if not wide:
        return value
    real, imaginary = (_shuffle(builder, value, value, range(k, 2 * LANES, 2)) for k in (0, 1))
    return _pair(builder, (real, imaginary))


def _write(builder: Any, address: Any, value: Any, wide: bool) -> None:
    if wide:
        real, imaginary = Arithmetic(builder, _VECTOR).normal(_parts(builder, value))
        picks = [k // 2 + k % 2 * LANES for k in range(2 * LANES)]
        value = _shuffle(builder, real, imaginary, picks)
    builder.store(value, address, align=8)


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """array[row] of a contiguous array [row, lane]."""
    lanes = _lanes_of(array)
    return lanes(array, row), lambda c, b, s, v: _read(b, _address(c, b, s, v), lanes.wide)


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    lanes = _lanes_of(array)
    signature = types.void(array, row, lanes)
    return signature, lambda c, b, s, v: _write(b, _address(c, b, s, v), v[2], lanes.wide)


@intrinsic
def add_to(_: Any, array: Any, row: Any, value: Any) -> Any:
    lanes = _lanes_of(array)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values)
        add = context.get_function(operator.add, lanes(lanes, lanes))
        total = add(builder, (_read(builder, address, lanes.wide), values[2]))
        _write(builder, address, total, lanes.wide)

    return types.void(array, row, lanes), generate


@intrinsic
def splat(_: Any, like: Any, number: Any) -> Any:
    """The same number in every lane, of the kind that the array `like` holds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), values[1], _INT32(0))
        value = _shuffle(builder, first, first, [0] * LANES)
        if not signature.return_type.wide:
            return value
        return _pair(builder, Arithmetic(builder, _VECTOR).normal((value, _VECTOR(None))))

    return _lanes_of(like)(like, types.float64), generate


@intrinsic
def size_of(_: Any, value: Any) -> Any:
    """The absolute value."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wide = signature.return_type.wide
        signed = builder.extract_value(values[0], 0) if wide else values[0]
        negative = builder.fcmp_ordered("<", signed, _VECTOR(None))
        size = builder.select(negative, builder.fneg(signed), signed)
        return builder.insert_value(values[0], size, 0) if wide else size

    return value(value), generate


def _set_mode(builder: Any, change: Callable[[Any], Any]) -> Any:
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return _INT32(0)
    slot = cgutils.alloca_once(builder, _INT32)
    pointer = builder.bitcast(slot, cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    read, write = (
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}mxcsr")
        for name in ("st", "ld")
    )
    builder.call(read, [pointer])
    before = builder.load(slot)
    builder.store(change(before), slot)
    builder.call(write, [pointer])
    return before


@intrinsic
def flush_subnormals(_: Any) -> Any:
    """Round numbers below 2e-308 to zero, as x86 is slow on them. Returns the mode to restore."""
    return types.int32(), lambda c, b, s, v: _set_mode(
        b, lambda m: b.or_(m, _INT32(_FLUSH_TO_ZERO))
    )


@intrinsic
def restore_mode(_: Any, mode: Any) -> Any:
    return types.int32(types.int32), lambda c, b, s, v: _set_mode(b, lambda _: v[0])


def empty_lanes(shape: tuple[int, ...], dtype: np.dtype) -> NDArray[Any]:
    """[*shape, lane], aligned with the cache lines."""
    size = math.prod(shape) * LANES * dtype.itemsize
    memory = np.empty(size + 64, dtype=np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory))  # type: ignore[arg-type]
    return np.ndarray((*shape, LANES), dtype, memory, -address % 64)
