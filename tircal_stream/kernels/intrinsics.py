"""The compiled forms of `primitives`, as portable LLVM IR: no instruction set is named."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from tircal_stream.kernels.primitives import LANE_BYTES, LANES

_I32 = ir.IntType(32)


@intrinsic
def float_bits(_: Any, value: Any) -> Any:

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], _I32)

    return types.int32(types.float32), generate


@intrinsic
def bits_float(_: Any, value: Any) -> Any:

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.FloatType())

    return types.float32(types.int32), generate


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        single = ir.FloatType()
        function = builder.module.declare_intrinsic(
            "llvm.fmuladd", [single], ir.FunctionType(single, [single] * 3)
        )
        return builder.call(function, args)

    return types.float32(types.float32, types.float32, types.float32), generate


@intrinsic
def exact_float(_: Any, count: Any) -> Any:
    narrow = count == types.float32 or count.bitwidth <= 16
    result = types.float32 if narrow else types.float64

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.cast(builder, args[0], count, result)

    return result(count), generate


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(_I32, len(picks)), picks)
    )


def _concatenate(builder: Any, vectors: list[Any]) -> Any:
    while len(vectors) > 1:
        picks = list(range(2 * vectors[0].type.count))
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [_shuffle(builder, first, second, picks) for first, second in pairs]
    return vectors[0]


def _transpose_lanes(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose the square in each lane: log2(side) rounds of interleaving rows i and i + half."""
    side = len(rows)
    half = side // 2
    interleavings = [
        [
            which * side * LANES + lane * side + start + item
            for lane in range(LANES)
            for item in range(half)
            for which in (0, 1)
        ]
        for start in (0, half)
    ]
    for _ in range(side.bit_length() - 1):
        rows = [
            _shuffle(builder, rows[row], rows[row + half], picks)
            for row in range(half)
            for picks in interleavings
        ]
    return rows


@intrinsic
def transpose_tile(
    _: Any, source: Any, start: Any, stride: Any, target: Any, rows: Any, group: Any, column: Any
) -> Any:
    item_bytes = source.dtype.bitwidth // 8
    side = LANE_BYTES // item_bytes

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def data(position: int) -> Any:
            return context.make_array(signature.args[position])(
                context, builder, args[position]
            ).data

        def vector_at(base: Any, offset: Any, count: int) -> Any:
            vector = ir.VectorType(ir.IntType(8 * item_bytes), count)
            return builder.bitcast(builder.gep(base, [offset]), vector.as_pointer())

        first, step, group_index, first_column = args[1], args[2], args[5], args[6]
        index = first.type
        source_data, target_data, row_data = data(0), data(3), data(4)
        offsets = [builder.add(first, builder.mul(step, index(c))) for c in range(LANES * side)]
        columns = [
            builder.load(vector_at(source_data, offset, side), align=1) for offset in offsets
        ]
        stacked = [_concatenate(builder, columns[row::side]) for row in range(side)]
        for item, line in enumerate(_transpose_lanes(builder, stacked)):
            slot = builder.add(builder.mul(group_index, index(side)), index(item))
            row = builder.load(builder.gep(row_data, [slot]))
            with builder.if_then(builder.icmp_signed(">=", row, index(0)), likely=True):
                place = vector_at(target_data, builder.add(row, first_column), LANES * side)
                builder.store(line, place, align=1)
        return context.get_dummy_value()

    whole = types.int64
    return types.void(source, whole, whole, target, rows, whole, whole), generate
