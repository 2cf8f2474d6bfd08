"""Vectors of 32 bytes, and bit counts, for kernels.

These are LLVM's portable vector types, not x86 intrinsics: they become AVX2, pairs of SSE2 or NEON
registers, or scalar code. The number of lanes is fixed, so sums round alike on every CPU. A lane here is an element
of a vector, and has nothing to do with the lanes of `screening`.
Positions count elements from the start of a C-contiguous array, whatever its shape.

An ``@intrinsic`` function runs at compile time. It gets the Numba types of its arguments, and returns a signature
and a function ``generate`` that emits the instructions. A kernel calls it without the first argument.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

VECTOR_BYTES = 32  # one AVX2 register
WIDE_BYTES = 256  # a wide vector, which LLVM spreads over several registers
_INT32 = ir.IntType(32)


class Vector(types.Type):
    """Numba's type for a vector of `size` bytes."""

    def __init__(self, dtype: types.Number, size: int = VECTOR_BYTES) -> None:
        self.dtype = dtype
        self.lanes = 8 * size // dtype.bitwidth
        super().__init__(name=f"distnet_vector({dtype}, {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: ir.IRBuilder, array_type: types.Array, arguments: Any, vector: Vector) -> ir.Value:
    """Emit a pointer to the vector at the array and position that are the first two arguments."""
    data = context.make_array(array_type)(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), context.get_value_type(vector).as_pointer())


def _shuffled(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, order: list[int]) -> ir.Value:
    """Emit a vector of the lanes in `order`, which counts through `first` and then `second`."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT32, len(order)), order))


def everywhere(builder: ir.IRBuilder, scalar: ir.Value, lanes: int) -> ir.Value:
    """Emit a vector with `scalar` in every lane."""
    blank = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    return _shuffled(builder, builder.insert_element(blank, scalar, _INT32(0)), blank, [0] * lanes)


def data_of(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any, array: int, position: int) -> ir.Value:
    """Emit a pointer to an element. `array` and `position` say which of an intrinsic's arguments give it."""
    data = context.make_array(signature.args[array])(context, builder, arguments[array]).data
    return builder.gep(data, [arguments[position]])


def _load_and_splat(size: int) -> tuple[Any, Any]:
    """Define the two intrinsics that make vectors of `size` bytes."""

    @intrinsic
    def load(_: Any, array: Any, position: Any) -> Any:
        """Read the vector that begins at a position of an array."""
        vector = Vector(array.dtype, size)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_address(context, builder, array, arguments, vector), align=1)

        return (vector(array, types.int64), generate) if array.layout == "C" else None

    @intrinsic
    def splat(_: Any, scalar: Any) -> Any:
        """The vector with ``scalar`` in every lane."""
        vector = Vector(scalar, size)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return everywhere(builder, arguments[0], vector.lanes)

        return vector(scalar), generate

    return load, splat


load, splat = _load_and_splat(VECTOR_BYTES)
load_wide, splat_wide = _load_and_splat(WIDE_BYTES)


@intrinsic
def store(_: Any, array: Any, position: Any, vector: Any) -> Any:
    """Write a vector to an array, from a position on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, arguments, vector), align=1)

    fits = array.layout == "C" and vector.dtype == array.dtype
    return (types.void(array, types.int64, vector), generate) if fits else None


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> Any:
    """Ask for an element in the second-level cache. The position may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.bitcast(data_of(context, builder, signature, arguments, 0, 1), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT32, _INT32, _INT32])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [pointer, _INT32(0), _INT32(2), _INT32(1)])  # for reading; locality 2 of 3; data

    return types.void(array, types.int64), generate


@intrinsic
def hadamard4(_: Any, vector: Any) -> Any:
    """The Walsh-Hadamard transform of a vector's four float64 lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = arguments[0]
        for partners, picks in (([1, 0, 3, 2], [0, 5, 2, 7]), ([2, 3, 0, 1], [0, 1, 6, 7])):
            other = _shuffled(builder, lanes, lanes, partners)
            lanes = _shuffled(builder, builder.fadd(lanes, other), builder.fsub(other, lanes), picks)
        return lanes

    return vector(vector), generate


@intrinsic
def transpose8(_: Any, source: Any, position: Any, target: Any, place: Any) -> Any:
    """Copy a square of eight by eight 32-bit numbers from one matrix to another, transposed."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def rows_of(array: int) -> list[Any]:
            corner = data_of(context, builder, signature, arguments, array, array + 1)
            shape = context.make_array(signature.args[array])(context, builder, arguments[array]).shape
            steps = [builder.mul(builder.extract_value(shape, 1), ir.IntType(64)(row)) for row in range(8)]
            return [
                builder.bitcast(builder.gep(corner, [step]), ir.VectorType(_INT32, 8).as_pointer()) for step in steps
            ]

        rows = [builder.load(pointer, align=1) for pointer in rows_of(0)]
        for bit in (1, 2, 4):  # swap this bit of the row with that of the column
            for upper in (row for row in range(8) if not row & bit):
                pair = rows[upper], rows[upper + bit]
                order = [(n & ~bit) + (8 if n & bit else 0) for n in range(8)]
                rows[upper] = _shuffled(builder, *pair, order)
                rows[upper + bit] = _shuffled(builder, *pair, [n | bit for n in order])
        for row, pointer in zip(rows, rows_of(2), strict=True):
            builder.store(row, pointer, align=1)

    return types.void(source, types.int64, target, types.int64), generate


@intrinsic
def fold(_: Any, vector: Any) -> Any:
    """Reduce a wide vector of floats to an ordinary one, by adding its halves again and again."""
    narrow = Vector(vector.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = arguments[0]
        while (half := lanes.type.count // 2) >= narrow.lanes:
            low, high = (_shuffled(builder, lanes, lanes, list(range(at, at + half))) for at in (0, half))
            lanes = builder.fadd(low, high)
        return lanes

    return narrow(vector), generate


@intrinsic
def ordered(_: Any, first: Any, second: Any) -> Any:
    """The lane-wise smaller and larger of two float vectors without NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = arguments
        low = builder.select(builder.fcmp_ordered("<", a, b), a, b)
        high = builder.select(builder.fcmp_ordered(">", b, a), b, a)
        return context.make_tuple(builder, signature.return_type, [low, high])

    return types.UniTuple(first, 2)(first, second), generate


@intrinsic
def as_float(_: Any, word: Any) -> Any:
    """The float64 with the bits of a uint64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.DoubleType())

    return types.float64(types.uint64), generate


@intrinsic
def as_word(_: Any, value: Any) -> Any:
    """The uint64 with the bits of a float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.IntType(64))

    return types.uint64(types.float64), generate


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The position of the lowest set bit, from 0."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


@intrinsic
def bit_length(_: Any, word: Any) -> Any:
    """Count the binary digits of a whole number, as `int.bit_length` does."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sub(ir.IntType(64)(64), builder.ctlz(arguments[0], ir.IntType(1)(0)))

    return types.int64(types.int64), generate


def _define_operator(operation: Any, instruction: str) -> None:
    """Let an operator act lane by lane on two vectors of one type. Arithmetic is for floats, and the rest for integers.

    It is lowered directly, since an overload would be a function of its own, to be compiled for each type.
    """

    @type_callable(operation)
    def result_type(_: Any) -> Any:
        return lambda left, right: left if isinstance(left, Vector) and left == right else None

    @lower_builtin(operation, Vector, Vector)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments)


for _operation, _instruction in {
    operator.add: "fadd",
    operator.sub: "fsub",
    operator.mul: "fmul",
    operator.and_: "and_",
    operator.or_: "or_",
    operator.xor: "xor",
    operator.lshift: "shl",
    operator.rshift: "lshr",
}.items():
    _define_operator(_operation, _instruction)
