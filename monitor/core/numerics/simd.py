"""Vectors for kernels: `LANES` of float32, or `WIDE` of float64.

Numba vectorises simple loops, but cannot hold a tile of sums in registers across one. These few
operations can, and LLVM maps them to whatever the processor has. Nothing here checks bounds:
arrays are one-dimensional, contiguous, and padded by their callers to whole vectors.
"""

from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba.core import cgutils, config, types
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray


def _lanes() -> int:
    features = config.CPU_FEATURES
    if features is None:
        try:
            features = llvmlite.binding.get_host_cpu_features().flatten()
        except RuntimeError:  # Some platforms cannot tell.
            features = ""
    return 16 if "+avx512f" in features else 8


LANES = _lanes()
WIDE = 16  # Several registers, so that a recursion's steps can overlap.
_IR_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Vector(types.Type):
    def __init__(self, bits: int, count: int) -> None:
        self.bits, self.count = bits, count
        super().__init__(name=f"float{bits}x{count}")

    @property
    def ir(self) -> Any:
        return ir.VectorType(ir.FloatType() if self.bits == 32 else ir.DoubleType(), self.count)


_vector, _wide = _Vector(32, LANES), _Vector(64, WIDE)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.ir)


def aligned(size: int) -> NDArray[np.float32]:
    """Allocate floats from a cache line's start, so that no vector straddles two lines."""
    memory = np.empty(size + 16, np.float32)
    skip = -memory.ctypes.data % 64 // 4
    return memory[skip : skip + size]


def padded(count: int) -> int:
    """Round a count up to whole vectors."""
    return -(-count // LANES) * LANES


def _is_flat(array: Any) -> bool:
    return array.dtype == types.float32 and array.ndim == 1 and array.layout == "C"


def _vector_of(array: Any) -> Any:
    kinds = {types.float32: _vector, types.float64: _wide}
    return kinds.get(array.dtype) if array.ndim == 1 and array.layout == "C" else None


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [args[1]])


def _call(builder: Any, name: str, args: Any, fastmath: tuple[str, ...] = ()) -> Any:
    vector = args[0].type
    name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    kind = ir.FunctionType(vector, [vector] * len(args))
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, args, fastmath=fastmath)


@intrinsic
def zeros(typing: Any) -> Any:
    """Give a vector of zeros."""
    return _vector(), lambda *_: ir.Constant(_IR_VECTOR, [0.0] * LANES)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Give the vector that starts at `array[index]`."""
    kind = _vector_of(array)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        return builder.load(builder.bitcast(address, kind.ir.as_pointer()), align=4)

    return kind and (kind(array, types.intp), generate)


def _repeat(builder: Any, value: Any, count: int = LANES) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    first = builder.insert_element(empty, value, cgutils.int32_t(0))
    lane_zero = ir.Constant(ir.VectorType(cgutils.int32_t, count), [0] * count)
    return builder.shuffle_vector(first, empty, lane_zero)


@intrinsic
def load_less(typing: Any, array: Any, index: Any, offset: Any) -> Any:
    """Give `array[index : index + LANES] - offset`, subtracted in the array's own precision."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        offsets = _repeat(builder, args[2])
        address = _address(context, builder, signature, args)
        values = builder.load(builder.bitcast(address, offsets.type.as_pointer()), align=4)
        return builder.fptrunc(builder.fsub(values, offsets), _IR_VECTOR)

    usable = isinstance(array.dtype, types.Float) and array.ndim == 1 and array.layout == "C"
    return (_vector(array, types.intp, array.dtype), generate) if usable else None


@intrinsic
def spread(typing: Any, array: Any, index: Any) -> Any:
    """Give `array[index]` in every lane."""
    kind = _vector_of(array)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _repeat(
            builder, builder.load(_address(context, builder, signature, args)), kind.count
        )

    return kind and (kind(array, types.intp), generate)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Set the vector that starts at `array[index]`."""
    kind = _vector_of(array)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(address, kind.ir.as_pointer()), align=4)
        return context.get_dummy_value()

    return kind and (types.void(array, types.intp, kind), generate)


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start fetching an element of any contiguous array. An index past the end does no harm."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] + [cgutils.int32_t] * 3)
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        # To be read, into the second-level cache, as data.
        builder.call(function, [address, *map(cgutils.int32_t, (0, 2, 1))])
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


@intrinsic
def multiply_add(typing: Any, left: Any, right: Any, total: Any) -> Any:
    """Give `left * right + total`."""
    return left(left, left, left), lambda _, builder, __, args: _call(builder, "fmuladd", args)


@intrinsic
def add(typing: Any, left: Any, right: Any) -> Any:
    """Give `left + right`."""
    return left(left, left), lambda _, builder, __, args: builder.fadd(*args)


@intrinsic
def subtract(typing: Any, left: Any, right: Any) -> Any:
    """Give `left - right`."""
    return left(left, left), lambda _, builder, __, args: builder.fsub(*args)


@intrinsic
def reverse(typing: Any, values: Any) -> Any:
    """Give `values[::-1]`."""
    order = ir.Constant(ir.VectorType(cgutils.int32_t, LANES), list(range(LANES))[::-1])
    return _vector(_vector), lambda _, builder, __, args: builder.shuffle_vector(*args * 2, order)


@intrinsic
def multiply(typing: Any, left: Any, right: Any) -> Any:
    """Give `left * right`."""
    return left(left, left), lambda _, builder, __, args: builder.fmul(*args)


def _choose(comparison: str) -> Any:
    return lambda _, builder, __, args: builder.select(
        builder.fcmp_ordered(comparison, *args), *args
    )


@intrinsic
def smaller(typing: Any, left: Any, right: Any) -> Any:
    """Give the smaller in each lane; `right`, if either is NaN."""
    return left(left, left), _choose("<")


@intrinsic
def larger(typing: Any, left: Any, right: Any) -> Any:
    """Give the larger in each lane; `right`, if either is NaN."""
    return left(left, left), _choose(">")


@intrinsic
def ordered(typing: Any, left: Any, right: Any) -> Any:
    """Give the smaller and the larger in each lane, of values that are not NaN.

    To put `smaller` back where it came from, LLVM masks a store: very slow on some processors.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        both = [_call(builder, name, args, ("nnan", "nsz")) for name in ("minnum", "maxnum")]
        return context.make_tuple(builder, signature.return_type, both)

    return types.UniTuple(left, 2)(left, left), generate


@intrinsic
def turn(typing: Any, rows: Any, row: Any, column: Any, offsets: Any, out: Any, at: Any) -> Any:
    """Put four rows by four columns, each row less its offset, into `out` with the axes swapped.

    A column goes to `out[at:]`, and the next `WIDE` further. Rows past the last repeat it.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, shifts, target = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 3, 4)
        )
        number = cgutils.intp_t

        def four(array: Any, index: Any) -> Any:
            address = builder.gep(array.data, [index])
            return builder.bitcast(address, ir.VectorType(address.type.pointee, 4).as_pointer())

        def mix(left: Any, right: Any, *order: int) -> Any:
            mask = ir.Constant(ir.VectorType(cgutils.int32_t, 4), list(order))
            return builder.shuffle_vector(left, right, mask)

        n_rows, length = cgutils.unpack_tuple(builder, source.shape)
        last, loaded = builder.sub(n_rows, number(1)), []
        for step in range(4):
            index = builder.add(args[1], number(step))
            index = builder.select(builder.icmp_signed("<", index, last), index, last)
            index = builder.add(builder.mul(index, length), args[2])
            loaded.append(builder.load(four(source, index), align=4))
        shift = builder.load(four(shifts, args[1]), align=8)
        for step in range(4):
            half, odd = 2 * (step // 2), 2 * (step % 2)
            pairs = [
                mix(loaded[i], loaded[i + 1], half, half + 4, half + 1, half + 5) for i in (0, 2)
            ]
            values = builder.fpext(
                mix(pairs[0], pairs[1], odd, odd + 1, odd + 4, odd + 5), shift.type
            )
            address = four(target, builder.add(args[5], number(step * WIDE)))
            builder.store(builder.fsub(values, shift), address, align=8)
        return context.get_dummy_value()

    usable = rows.layout == "C" and _vector_of(offsets) == _vector_of(out) == _wide
    signature = types.void(rows, types.intp, types.intp, offsets, out, types.intp)
    return (signature, generate) if usable else None


@intrinsic
def absolute(typing: Any, values: Any) -> Any:
    """Give `abs(values)`."""
    return _vector(_vector), lambda _, builder, __, args: _call(builder, "fabs", args)


@intrinsic
def total(typing: Any, values: Any) -> Any:
    """Give `sum(values)`, a scalar."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.FloatType(), [ir.FloatType(), _IR_VECTOR])
        name = f"llvm.vector.reduce.fadd.v{LANES}f32"
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, [ir.FloatType()(0), args[0]], fastmath=("reassoc",))

    return types.float32(_vector), generate


@intrinsic
def store_totals(typing: Any, array: Any, index: Any, vectors: Any) -> Any:
    """Set `array[index : index + 8]` to the sums of eight vectors, sooner than `total` could."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def add_neighbours(left: Any, right: Any, count: int) -> Any:
            kind = ir.VectorType(cgutils.int32_t, count)
            orders = (ir.Constant(kind, list(range(lane, 2 * count, 2))) for lane in (0, 1))
            return builder.fadd(*(builder.shuffle_vector(left, right, order) for order in orders))

        level = cgutils.unpack_tuple(builder, args[2])
        while len(level) > 1:
            level = [
                add_neighbours(level[at], level[at + 1], LANES) for at in range(0, len(level), 2)
            ]
        sums = level[0] if LANES == 8 else add_neighbours(level[0], level[0], 8)
        address = _address(context, builder, signature, args)
        builder.store(sums, builder.bitcast(address, sums.type.as_pointer()), align=4)
        return context.get_dummy_value()

    signature = types.void(array, types.intp, types.UniTuple(_vector, 8))
    return (signature, generate) if _is_flat(array) else None
