"""A Numba type for eight float32 lanes, and complex numbers as pairs of them.

Numba's automatic vectoriser gives up on loops as short as one row of atoms. With an explicit
type the kernels read like scalar code, and LLVM maps them to whatever the processor has.

A complex array is "planar": float32 [row, (RE, IM), n]. `pair` and `put` move the items n to n + 7
of a row, as a pair (real lanes, imaginary lanes). `entry` and `set_entry` move a single item.
"""

import hashlib
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, register_model
from numpy import ndarray
from numpy.polynomial import Chebyshev, Polynomial

from torchsim.kernels._constants import IM, LANES, RE
from torchsim.kernels._jit import compiled, compiled_with_callers

intrinsic: Any = extending.intrinsic  # its stubs count the typing context as an argument

# Numba compiles a function once more for each literal argument. Pass these in its place.
PLAIN_TRUE: Any = np.True_
PLAIN_FALSE: Any = np.False_

_LLVM = ir.VectorType(ir.FloatType(), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("torchsim_lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, _LLVM)


_OPTIONS: dict[str, Any] = {
    "_nrt": False,  # without reference counts a call costs nothing, but no kernel can allocate
    "error_model": "numpy",  # a division by zero is not checked for
    "fastmath": {"contract"},  # a·b + c may be one instruction; sums keep their order
    "no_cfunc_wrapper": True,
}


def _fingerprint(function: Callable[..., Any]) -> str:
    """Of the source and the constants of `function`'s module, and of the modules that it calls."""
    digest = hashlib.sha256()
    waiting = [globals(), function.__globals__]
    seen = set()
    while waiting:
        module = waiting.pop()
        if module["__name__"] in seen:
            continue
        seen.add(module["__name__"])
        digest.update(Path(module["__file__"]).read_bytes())
        for name, value in module.items():
            if isinstance(value, int | float):
                digest.update(f"{name}={value!r}".encode())
            elif extending.is_jitted(value):
                waiting.append(value.py_func.__globals__)
    return digest.hexdigest()[:12]


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point from Python."""
    # Numba's cache notices changes to the function's own file only, so name it after them all.
    function.__qualname__ += "_" + _fingerprint(function)
    return compiled(function, **_OPTIONS)


def inner(function: Callable[..., Any]) -> Any:
    """A part of a kernel, never called from Python; it is cached with its callers."""
    return compiled_with_callers(function, **_OPTIONS)


def _widened(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Lanes as they are, and a number as float32 in every lane."""
    if kind == _lanes:
        return value
    single = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_LLVM(ir.Undefined), single, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INDICES([0] * LANES))


def _operands(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    typed = zip(arguments, signature.args, strict=True)
    return [_widened(context, builder, value, kind) for value, kind in typed]


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A pointer to the lanes at `array[index]`, for arguments that begin with these two."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    if isinstance(index_type, types.Integer):
        typed = [(arguments[1], index_type)]
    else:
        typed = list(zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True))
    index = [context.cast(builder, value, kind, types.intp) for value, kind in typed]
    item = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(item, _LLVM.as_pointer())


def _is_packed(array: Any) -> bool:
    return array.dtype == types.float32 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Eight items from `array[index]` on, along the last axis."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    if not _is_packed(array):
        return None  # Numba then reports a typing error
    return _lanes(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write lanes, or one number eight times, to where `load` reads."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _widened(context, builder, arguments[2], signature.args[2])
        builder.store(lanes, _address(context, builder, signature, arguments), align=4)

    if not _is_packed(array):
        return None
    return types.void(array, index, value), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _widened(context, builder, arguments[0], signature.args[0])

    return _lanes(value), emit


def _reduction(build: Callable[[Any, Any, Any], Any]) -> Any:
    """All lanes into one number: each is combined with the lane 4 away, then 2, then 1."""

    @intrinsic
    def apply(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            lanes = arguments[0]
            half = LANES // 2
            while half:
                order = _INDICES([(lane + half) % LANES for lane in range(LANES)])
                lanes = build(builder, lanes, builder.shuffle_vector(lanes, lanes, order))
                half //= 2
            return builder.extract_element(lanes, ir.IntType(32)(0))

        return types.float32(_lanes), emit

    return apply


def _unary(name: str) -> Any:
    """LLVM's function of this name, in each lane."""

    @intrinsic
    def apply(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = ir.FunctionType(_LLVM, [_LLVM])
            symbol = f"llvm.{name}.v{LANES}f32"
            function = cgutils.get_or_insert_function(builder.module, kind, symbol)
            return builder.call(function, arguments)

        return _lanes(_lanes), emit

    return apply


def _binary(build: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return build(builder, *_operands(context, builder, signature, arguments))

        return _lanes(left, right), emit

    return apply


def _arithmetic(instruction: str, *operators: Any) -> None:
    """Emits the instruction in place; an overload would be one more function to compile."""

    def typer(left: Any, right: Any) -> Any:
        if _lanes in (left, right):
            return _lanes
        return None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = _operands(context, builder, signature, arguments)
        return getattr(builder, instruction)(left, right, flags=["contract"])

    for symbol in operators:
        extending.type_callable(symbol)(lambda _: typer)
        for kinds in ((_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)):
            extending.lower_builtin(symbol, *kinds)(emit)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


sqrt = _unary("sqrt")
nearest = _unary("rint")
minimum = _binary(_smaller)
maximum = _binary(_larger)
total = _reduction(lambda builder, a, b: builder.fadd(a, b))
greatest = _reduction(_larger)
# Lanes have no unary minus: write 0.0 - x.
_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)


_DEGREE = 6  # in t², of the polynomials for the cosine and the sine; good to float32


def _in_powers_of_square(function: Any) -> tuple[float, ...]:
    """Coefficients in t² of an even function of t on [-1/2, 1/2]."""
    series = Chebyshev.interpolate(lambda square: function(np.sqrt(square)), _DEGREE, [0, 0.25])
    return tuple(map(float, series.convert(kind=Polynomial).coef))


_COSINE = _in_powers_of_square(lambda turns: np.cos(2 * np.pi * turns))
_SINE = _in_powers_of_square(lambda turns: 2 * np.pi * np.sinc(2 * turns))  # sin(2πt) / t


@inner
def cos_sin(turns: Any) -> tuple[Any, Any]:
    """exp(j2π·turns), as a pair."""
    rest = turns - nearest(turns)
    square = rest * rest
    cosine = splat(_COSINE[_DEGREE])
    sine = splat(_SINE[_DEGREE])
    for order in range(_DEGREE - 1, -1, -1):
        cosine = cosine * square + _COSINE[order]
        sine = sine * square + _SINE[order]
    return cosine, sine * rest


@inner
def add_product(sums: tuple[Any, Any], re: Any, im: Any, other_re: Any, other_im: Any) -> Any:
    """sums + (re + j·im)(other_re + j·other_im). A factor may be lanes or a single number."""
    return sums[RE] + re * other_re - im * other_im, sums[IM] + re * other_im + im * other_re


@inner
def pair(array: ndarray, row: int, n: int) -> tuple[Any, Any]:
    return load(array, (row, RE, n)), load(array, (row, IM, n))


@inner
def put(array: ndarray, row: int, n: int, value: tuple[Any, Any]) -> None:
    store(array, (row, RE, n), value[RE])
    store(array, (row, IM, n), value[IM])


@inner
def zero() -> tuple[Any, Any]:
    return splat(0.0), splat(0.0)


@inner
def entry(array: ndarray, row: int, n: int) -> complex:
    return complex(array[row, RE, n], array[row, IM, n])


@inner
def set_entry(array: ndarray, row: int, n: int, value: complex) -> None:
    array[row, RE, n] = value.real
    array[row, IM, n] = value.imag
