"""The compiled forms of `primitives`, as portable LLVM IR: no instruction set is named.

They work on numbers and pointers with llvmlite's builder alone, and so need not know how Numba
represents an array.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

from llvmlite import ir
from numba import carray
from numba.extending import intrinsic
from numba.types import CPointer, float32, float64, int32, int64, void, voidptr

from tircal_stream.calibration._jit.primitives import LANE_BYTES, LANES, VECTOR_BYTES

_I1, _I8, _I32, _I64 = (ir.IntType(bits) for bits in (1, 8, 32, 64))
# In place of a parameter's type:
_ITEMS = "a pointer to the items of the array whose `ctypes` is given"
_AS_GIVEN = "the type of the argument"


def _emits(result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make an intrinsic of this signature from a function of a builder and the arguments' IR."""

    def define(emit: Callable[..., Any]) -> Any:
        @wraps(emit)
        def typed(_: Any, *given: Any) -> Any:
            kinds = [
                CPointer(own.dtype) if kind is _ITEMS else own if kind is _AS_GIVEN else kind
                for kind, own in zip(parameters, given, strict=True)
            ]
            return result(*kinds), lambda _context, builder, _types, args: emit(builder, *args)

        return intrinsic(typed)

    return define


def _load(builder: Any, pointer: Any, place: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(pointer, [place]), kind.as_pointer()), align=1)


def _store(builder: Any, pointer: Any, place: Any, value: Any, align: int = 1) -> Any:
    address = builder.bitcast(builder.gep(pointer, [place]), value.type.as_pointer())
    return builder.store(value, address, align)


def _load_vector(builder: Any, pointer: Any, place: Any) -> Any:
    return _load(builder, pointer, place, ir.VectorType(_I8, VECTOR_BYTES))


def load_word(builder: Any, words: Any, index: Any, kind: Any) -> Any:
    """Read one of the eight-byte words at an address, as a value of this kind."""
    return _load(builder, words, builder.mul(index, _I64(8)), kind)


@_emits(int64, voidptr, int64)
def integer_at(builder: Any, words: Any, index: Any) -> Any:
    return load_word(builder, words, index, _I64)


@_emits(float64, voidptr, int64)
def float_at(builder: Any, words: Any, index: Any) -> Any:
    return load_word(builder, words, index, ir.DoubleType())


@_emits(voidptr, voidptr, int64)
def pointer_at(builder: Any, words: Any, index: Any) -> Any:
    return load_word(builder, words, index, words.type)


@_emits(int32, float32)
def float_bits(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, _I32)


@_emits(float32, int32)
def bits_float(builder: Any, bits: Any) -> Any:
    return builder.bitcast(bits, ir.FloatType())


@_emits(float32, float32, float32, float32)
def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    kind = ir.FunctionType(a.type, [a.type] * 3)
    return builder.call(builder.module.declare_intrinsic("llvm.fmuladd", [a.type], kind), [a, b, c])


@intrinsic
def exact_float(_: Any, count: Any) -> Any:
    """Numba converts the argument to the parameter's type, which leaves nothing to do."""
    exact = float32 if count == float32 or count.bitwidth <= 16 else float64
    return exact(exact), lambda _context, _builder, _types, args: args[0]


@_emits(int64, int64)
def trailing_zeros(builder: Any, mask: Any) -> Any:
    return builder.cttz(mask, _I1(0))


@_emits(voidptr, _ITEMS, int64)
def _address_of(builder: Any, array: Any, place: Any) -> Any:
    return builder.bitcast(builder.gep(array, [place]), _I8.as_pointer())


def strip_of(image: Any, first: Any, stop: Any) -> Any:
    lines, columns = image.shape
    start = _address_of(image.ctypes, first % lines * columns)
    return carray(start, ((stop - first) * columns,), image.dtype)


@_emits(void, _ITEMS, int64)
def prefetch(builder: Any, array: Any, place: Any) -> None:
    address = builder.bitcast(builder.gep(array, [place]), _I8.as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
    function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
    for_reading, to_level_two, as_data = _I32(0), _I32(2), _I32(1)
    builder.call(function, [address, for_reading, to_level_two, as_data])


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


@_emits(void, _ITEMS, int64, int64, _ITEMS, _ITEMS, int64, int64)
def transpose_tile(
    builder: Any, source: Any, start: Any, stride: Any, target: Any, rows: Any, first: Any, to: Any
) -> None:
    item = source.type.pointee
    side = 8 * LANE_BYTES // item.width
    places = [builder.add(start, builder.mul(stride, _I64(c))) for c in range(LANES * side)]
    columns = [_load(builder, source, place, ir.VectorType(item, side)) for place in places]
    stacked = [_concatenate(builder, columns[row::side]) for row in range(side)]
    for index, line in enumerate(_transpose_lanes(builder, stacked)):
        row = _load(builder, rows, builder.add(first, _I64(index)), _I64)
        with builder.if_then(builder.icmp_signed(">=", row, _I64(0)), likely=True):
            _store(builder, target, builder.add(row, to), line)


@_emits(void, _ITEMS, int64, _ITEMS, int64, int64, _AS_GIVEN)
def split_bytes(
    builder: Any, items: Any, start: Any, planes: Any, place: Any, stride: Any, each_byte: Any
) -> None:
    size = len(each_byte.type)
    starts = [builder.add(start, _I64(part * VECTOR_BYTES)) for part in range(size)]
    vectors = [_load_vector(builder, items, each) for each in starts]
    # Parting even bytes from odd ones, log2(size) times, is what processors do best.
    for _ in range(size.bit_length() - 1):
        vectors = [
            _shuffle(builder, first, second, list(range(parity, 2 * VECTOR_BYTES, 2)))
            for parity in (0, 1)
            for first, second in zip(vectors[::2], vectors[1::2], strict=True)
        ]
    for byte, plane in enumerate(vectors):
        _store(builder, planes, builder.add(place, builder.mul(stride, _I64(byte))), plane)


@_emits(int64, _ITEMS, int64)
def repeat_mask(builder: Any, data: Any, place: Any) -> Any:
    these = _load_vector(builder, data, place)
    before = _load_vector(builder, data, builder.sub(place, _I64(1)))
    return builder.bitcast(builder.icmp_unsigned("==", these, before), _I64)


@_emits(void, _ITEMS, int64, _ITEMS, int64, int64)
def move_bytes(builder: Any, target: Any, place: Any, source: Any, start: Any, count: Any) -> None:
    memmove = builder.module.declare_intrinsic("llvm.memmove", [target.type, source.type, _I64])
    to, origin, is_volatile = builder.gep(target, [place]), builder.gep(source, [start]), _I1(0)
    builder.call(memmove, [to, origin, count, is_volatile])


@_emits(void, _ITEMS, int64, int64)
def store_int32(builder: Any, target: Any, place: Any, value: Any) -> None:
    _store(builder, target, place, builder.trunc(value, _I32))


@_emits(void, _ITEMS, _ITEMS, int64)
def stream_vector(builder: Any, target: Any, source: Any, place: Any) -> None:
    store = _store(builder, target, place, _load_vector(builder, source, place), VECTOR_BYTES)
    store.set_metadata("nontemporal", builder.module.add_metadata([_I32(1)]))


@_emits(void)
def finish_streaming(builder: Any) -> None:
    builder.fence("seq_cst")
