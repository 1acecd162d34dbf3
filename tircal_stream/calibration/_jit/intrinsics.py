"""The compiled forms of `primitives`, as portable LLVM IR: no instruction set is named."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from tircal_stream.calibration._jit.primitives import LANE_BYTES, LANES, VECTOR_BYTES

_I8, _I32, _I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)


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


def _byte_at(context: Any, builder: Any, signature: Any, args: Any, array: int, place: Any) -> Any:
    """The address of a byte of the argument at position `array`."""
    data = context.make_array(signature.args[array])(context, builder, args[array]).data
    return builder.gep(data, [place])


@intrinsic
def prefetch(_: Any, array: Any, place: Any) -> Any:

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        item = _byte_at(context, builder, signature, args, 0, args[1])
        address = builder.bitcast(item, _I8.as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        for_reading, to_level_two, as_data = _I32(0), _I32(2), _I32(1)
        builder.call(function, [address, for_reading, to_level_two, as_data])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


def _load_bytes(builder: Any, address: Any, count: int) -> Any:
    return builder.load(builder.bitcast(address, ir.VectorType(_I8, count).as_pointer()), align=1)


def _store(builder: Any, value: Any, address: Any) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=1)


@intrinsic
def strip_of(_: Any, image: Any, first: Any, stop: Any) -> Any:
    flat = types.Array(image.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = context.make_array(image)(context, builder, args[0])
        columns, result = (
            builder.extract_value(whole.shape, 1),
            context.make_array(flat)(context, builder),
        )
        row = builder.urem(args[1], builder.extract_value(whole.shape, 0))
        context.populate_array(
            result,
            data=builder.gep(whole.data, [builder.mul(row, columns)]),
            shape=[builder.mul(builder.sub(args[2], args[1]), columns)],
            strides=[whole.itemsize],
            itemsize=whole.itemsize,
            meminfo=None,
        )
        return result._getvalue()

    return flat(image, types.int64, types.int64), generate


@intrinsic
def split_bytes(
    _: Any, items: Any, start: Any, planes: Any, place: Any, stride: Any, bytes_of_an_item: Any
) -> Any:
    size, whole = len(bytes_of_an_item), types.int64

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = _byte_at(context, builder, signature, args, 0, args[1])
        places = [builder.gep(source, [_I64(part * VECTOR_BYTES)]) for part in range(size)]
        vectors = [_load_bytes(builder, place, VECTOR_BYTES) for place in places]
        # Parting even bytes from odd ones, log2(size) times, is what processors do best.
        for _ in range(size.bit_length() - 1):
            vectors = [
                _shuffle(builder, first, second, list(range(parity, 2 * VECTOR_BYTES, 2)))
                for parity in (0, 1)
                for first, second in zip(vectors[::2], vectors[1::2], strict=True)
            ]
        for byte, plane in enumerate(vectors):
            offset = builder.add(args[3], builder.mul(args[4], _I64(byte)))
            _store(builder, plane, _byte_at(context, builder, signature, args, 2, offset))
        return context.get_dummy_value()

    return types.void(items, whole, planes, whole, whole, bytes_of_an_item), generate


@intrinsic
def repeat_mask(_: Any, data: Any, place: Any) -> Any:

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _byte_at(context, builder, signature, args, 0, args[1])
        these = _load_bytes(builder, address, VECTOR_BYTES)
        before = _load_bytes(builder, builder.gep(address, [_I64(-1)]), VECTOR_BYTES)
        return builder.bitcast(builder.icmp_unsigned("==", these, before), _I64)

    return types.int64(data, types.int64), generate


@intrinsic
def trailing_zeros(_: Any, mask: Any) -> Any:

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


@intrinsic
def move_bytes(_: Any, target: Any, place: Any, source: Any, start: Any, count: Any) -> Any:

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        to = _byte_at(context, builder, signature, args, 0, args[1])
        origin = _byte_at(context, builder, signature, args, 2, args[3])
        cgutils.raw_memmove(builder, to, origin, args[4], 1)
        return context.get_dummy_value()

    return types.void(target, types.int64, source, types.int64, types.int64), generate


@intrinsic
def store_int32(_: Any, target: Any, place: Any, value: Any) -> Any:

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _byte_at(context, builder, signature, args, 0, args[1])
        _store(builder, builder.trunc(args[2], _I32), address)
        return context.get_dummy_value()

    return types.void(target, types.int64, types.int64), generate


@intrinsic
def stream_vector(_: Any, target: Any, source: Any, place: Any) -> Any:

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        to = _byte_at(context, builder, signature, args, 0, args[2])
        origin = _byte_at(context, builder, signature, args, 1, args[2])
        vector = _load_bytes(builder, origin, VECTOR_BYTES)
        store = builder.store(vector, builder.bitcast(to, vector.type.as_pointer()), VECTOR_BYTES)
        store.set_metadata("nontemporal", builder.module.add_metadata([_I32(1)]))
        return context.get_dummy_value()

    return types.void(target, source, types.int64), generate


@intrinsic
def finish_streaming(_: Any) -> Any:

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.fence("seq_cst")
        return context.get_dummy_value()

    return types.void(), generate


@intrinsic
def items_to_boundary(_: Any, array: Any) -> Any:

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.ptrtoint(_byte_at(context, builder, signature, args, 0, _I64(0)), _I64)
        short = builder.and_(builder.neg(address), _I64(VECTOR_BYTES - 1))
        return builder.udiv(short, _I64(array.dtype.bitwidth // 8))

    return types.int64(array), generate
