"""Lanes from and to arrays as torch stores them: rows of any length, with RE and IM in turn."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.np.arrayobj import populate_array
from numpy import ndarray

from torchsim.kernels._constants import IM, LANES, RE
from torchsim.kernels._simd import _address, _lanes, inner, intrinsic

_PAIRS = ir.VectorType(ir.FloatType(), 2 * LANES)
_ITEM_BYTES = 8  # of a complex64


def _picked(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    order = ir.VectorType(ir.IntType(32), len(lanes))(lanes)
    return builder.shuffle_vector(first, second, order)


def _copy(builder: Any, target: Any, source: Any, count: Any) -> None:
    """`count` complex numbers, but at most `LANES`.

    A copy of a fixed size is one instruction, so fewer go in pieces of 4, 2 and 1.
    """
    integer = count.type
    with builder.if_else(builder.icmp_signed(">=", count, integer(LANES))) as (whole, part):
        with whole:
            cgutils.raw_memcpy(builder, target, source, integer(LANES), _ITEM_BYTES)
        with part:
            for size in (4, 2, 1):
                with builder.if_then(cgutils.is_true(builder, builder.and_(count, integer(size)))):
                    done = builder.and_(count, integer(-2 * size))  # by the larger pieces
                    offset = builder.mul(done, integer(_ITEM_BYTES))
                    into = cgutils.pointer_add(builder, target, offset)
                    out_of = cgutils.pointer_add(builder, source, offset)
                    cgutils.raw_memcpy(builder, into, out_of, integer(size), _ITEM_BYTES)


def _is_packed(array: Any) -> bool:
    return array.dtype == types.complex64 and array.layout == "C"


@intrinsic
def _load(_: Any, array: Any, index: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        buffer = cgutils.alloca_once(builder, _PAIRS)
        builder.store(_PAIRS(None), buffer)
        _copy(builder, buffer, _address(context, builder, signature, arguments), arguments[2])
        pairs = builder.load(buffer)
        parts = [_picked(builder, pairs, pairs, list(range(p, 2 * LANES, 2))) for p in (RE, IM)]
        return context.make_tuple(builder, signature.return_type, parts)

    if not _is_packed(array):
        return None  # Numba then reports a typing error
    return types.UniTuple(_lanes, 2)(array, index, types.intp), emit


@intrinsic
def _store(_: Any, array: Any, index: Any, count: Any, re: Any, im: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        in_turn = [lane + part * LANES for lane in range(LANES) for part in (RE, IM)]
        buffer = cgutils.alloca_once(builder, _PAIRS)
        re, im = arguments[3:]
        builder.store(_picked(builder, re, im, in_turn), buffer)
        _copy(builder, _address(context, builder, signature, arguments), buffer, arguments[2])

    if not _is_packed(array):
        return None
    return types.void(array, index, types.intp, _lanes, _lanes), emit


@inner
def complex_pair(array: ndarray, row: int, n: int) -> tuple[Any, Any]:
    """`pair` for a complex64 array [row, n]. Lanes beyond the end of the row are zero."""
    return _load(array, (row, n), array.shape[1] - n)


@inner
def put_complex(array: ndarray, row: int, n: int, value: tuple[Any, Any]) -> None:
    """`put` for such an array. Lanes beyond the end of the row are left out."""
    _store(array, (row, n), array.shape[1] - n, value[RE], value[IM])


def _array_at(kind: Any) -> Any:
    """As `numba.carray`, which a kernel cannot call: [rows, length] at a tensor's `data_ptr`."""

    @intrinsic
    def array_at(_: Any, address: Any, rows: Any, length: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address, rows, length = arguments
            array = context.make_array(signature.return_type)(context, builder)
            size = length.type(kind.bitwidth // 8)
            data = builder.inttoptr(address, array.data.type)
            strides = [builder.mul(length, size), size]
            populate_array(array, data, [rows, length], strides, size, meminfo=None)
            return array._getvalue()

        return types.Array(kind, 2, "C")(types.intp, types.intp, types.intp), emit

    return array_at


reals_at = _array_at(types.float32)
complexes_at = _array_at(types.complex64)


@intrinsic
def room_for_lanes(_: Any) -> Any:
    """The address of `LANES` numbers on the caller's stack."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        room = cgutils.alloca_once(builder, ir.FloatType(), size=LANES)
        return builder.ptrtoint(room, cgutils.intp_t)

    return types.intp(), emit
