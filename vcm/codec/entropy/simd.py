"""Vectors for kernels. They are LLVM's own, so one source serves every instruction set.

They have the operators of an array, and some functions of `vcm.core.arrays`. So a formula that is written once runs
on torch's tensors in training, and on these vectors in coding.
"""

import ctypes
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, codegen, config, types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from vcm.core import arrays

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 64 if "+avx512bw" in _FEATURES else 16
"""Four sums of this width fill about half of the registers."""

_INDEX = ir.IntType(32)
_CACHE_LINE = 64

# Once it has freed a block this large, glibc keeps freed memory for use again. Otherwise it hands each frame's arrays
# back to the system, and faulting them in again takes a fifth of the time.
np.empty(31 << 20, np.uint8)


def aligned(shape: Sequence[int], dtype: type, make: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    """An array of 4-byte values that starts at a cache line, since a vector that straddles two takes twice as long."""
    count = math.prod(shape)
    spare = make(count + _CACHE_LINE // 4, dtype)
    return np.ndarray(shape, dtype, spare, -ctypes.addressof(ctypes.c_char.from_buffer(spare.data)) % _CACHE_LINE)


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.count))


def shuffled(builder: Any, vector: Any, places: Any) -> Any:
    places = [_INDEX(int(place)) for place in places]
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(places)), places))


def _repeated(builder: Any, value: Any, count: int = LANES) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, 1)(ir.Undefined), value, _INDEX(0))
    return shuffled(builder, single, [0] * count)


def address(context: Any, builder: Any, array: Any, values: Any, count: int = LANES) -> Any:
    """Of `count` values of a contiguous 2-D array. `values` holds the array, the row and the column."""
    parts = context.make_array(array)(context, builder, values[0])
    index = builder.add(builder.mul(values[1], builder.extract_value(parts.shape, 1)), values[2])
    pointer = context.get_value_type(Vector(array.dtype, count)).as_pointer()
    return builder.bitcast(builder.gep(parts.data, [index]), pointer)


def _converted(builder: Any, vector: Any, to: Any) -> Any:
    if isinstance(vector.type.element, ir.IntType):
        return (builder.trunc if isinstance(to.element, ir.IntType) else builder.sitofp)(vector, to)
    if isinstance(to.element, ir.IntType):
        return builder.trunc(builder.fptosi(vector, ir.VectorType(_INDEX, to.count)), to)
    return vector


def _accessors(count: int) -> tuple[Any, Any]:
    @intrinsic
    def load(_: Any, array: Any, row: Any, column: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return builder.load(address(context, builder, array, values, count), align=1)

        return Vector(array.dtype, count)(array, types.intp, types.intp), generate

    @intrinsic
    def store(_: Any, array: Any, row: Any, column: Any, vector: Any) -> Any:
        """Converts to the array's type, in whose range the values must lie."""

        def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
            converted = _converted(builder, values[3], context.get_value_type(Vector(array.dtype, count)))
            builder.store(converted, address(context, builder, array, values, count), align=1)

        return types.none(array, types.intp, types.intp, vector), generate

    return load, store


load, store = _accessors(LANES)
load_sixteen, store_sixteen = _accessors(16)


@intrinsic
def sum_of_lanes(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        (sums,) = values
        while (half := sums.type.count // 2) > 0:
            sums = builder.fadd(*(shuffled(builder, sums, range(first, first + half)) for first in (0, half)))
        return builder.extract_element(sums, _INDEX(0))

    return vector.dtype(vector), generate


@intrinsic
def repeat(_: Any, array: Any, row: Any, column: Any) -> Any:
    """One value of the array, in every lane."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return shuffled(builder, builder.load(address(context, builder, array, values, 1), align=1), [0] * LANES)

    return Vector(array.dtype)(array, types.intp, types.intp), generate


@intrinsic
def floats(_: Any, vector: Any) -> Any:
    result = Vector(types.float32)
    return result(vector), lambda context, builder, _, values: builder.sitofp(*values, context.get_value_type(result))


@intrinsic
def store_pair(_: Any, array: Any, channel: Any, column: Any, first: Any, second: Any) -> Any:
    """Two channels. Floats take a row each. In an array of integers they share one, with 16 bits each."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        row, vectors = values[1], values[3:]
        if array.dtype == types.int32:
            whole = context.get_value_type(Vector(types.int32))
            low, high = (_converted(builder, vector, whole) for vector in vectors)
            both = builder.or_(builder.and_(low, whole([0xFFFF] * LANES)), builder.shl(high, whole([16] * LANES)))
            row, vectors = builder.ashr(row, row.type(1)), [both]
        for number, vector in enumerate(vectors):
            place = values[0], builder.add(row, row.type(number)), values[2]
            builder.store(vector, address(context, builder, array, place), align=1)

    return types.none(array, types.intp, types.intp, first, second), generate


@intrinsic
def multiply_add(_: Any, sums: Any, inputs: Any, weights: Any) -> Any:
    """Integers come in pairs of 16 bits, whose two products are added. x86 and ARM both have instructions for that."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        total, *factors = values
        if sums.dtype == types.float32:
            return builder.fadd(total, builder.fmul(*factors, flags=["contract"]), flags=["contract"])
        narrow, wide = (ir.VectorType(ir.IntType(bits), 2 * LANES) for bits in (16, 32))
        products = builder.mul(*(builder.sext(builder.bitcast(factor, narrow), wide) for factor in factors))
        return builder.add(total, builder.add(*(shuffled(builder, products, range(n, 2 * LANES, 2)) for n in (0, 1))))

    return sums(sums, inputs, weights), generate


def _define(function: Any, on_floats: Callable[..., Any], on_integers: Callable[..., Any] | None = None) -> None:
    """Let a function take vectors, and numbers that stand for every lane."""

    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, _: Any) -> Any:
            return next((signature(one, *arguments) for one in arguments if isinstance(one, Vector)), None)

    def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
        dtype, count = called.return_type.dtype, called.return_type.count
        vectors = [
            value if isinstance(kind, Vector) else _repeated(builder, context.cast(builder, value, kind, dtype), count)
            for value, kind in zip(values, called.args, strict=True)
        ]
        emit = on_floats if dtype == types.float32 else on_integers
        assert emit, f"{function} is not defined for integers"
        return emit(builder, *vectors)

    lower_builtin(function, Vector, types.VarArg(types.Any))(generate)
    lower_builtin(function, types.Number, Vector)(generate)


def _built_in(name: str) -> Callable[..., Any]:
    def call(builder: Any, *vectors: Any) -> Any:
        kind = vectors[0].type
        suffix = f"v{kind.count}{kind.element.intrinsic_name}"
        declared = ir.FunctionType(kind, [kind] * len(vectors))
        return builder.call(cgutils.get_or_insert_function(builder.module, declared, f"llvm.{name}.{suffix}"), vectors)

    return call


def _choice(relation: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.select(builder.fcmp_ordered(relation, left, right), left, right)


_define(operator.add, ir.IRBuilder.fadd, ir.IRBuilder.add)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)
_define(operator.rshift, lambda _, vector, __: vector, ir.IRBuilder.ashr)  # Floats have no fixed point to shift.
_define(operator.lt, lambda builder, left, right: builder.uitofp(builder.fcmp_ordered("<", left, right), left.type))
_define(abs, _built_in("fabs"))
_define(arrays.floor, _built_in("floor"))
_define(arrays.minimum, _choice("<"))
_define(arrays.maximum, _choice(">"))
_define(
    arrays.clip,
    lambda builder, vector, least, most: _choice("<")(builder, _choice(">")(builder, vector, least), most),
    lambda builder, vector, least, most: _built_in("smin")(builder, _built_in("smax")(builder, vector, least), most),
)
_define(arrays.detached, lambda _, vector: vector)
