"""A Numba type for eight float32 lanes, and complex numbers as pairs of them.

Numba's automatic vectoriser gives up on loops as short as one row of atoms. With an explicit
type the kernels read like scalar code, and LLVM maps them to whatever the processor has.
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

from torchsim.kernels._constants import LANES
from torchsim.kernels._jit import compiled, compiled_with_callers

intrinsic: Any = extending.intrinsic  # its stubs count the typing context as an argument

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


# Without reference counts a call costs nothing, but no kernel can allocate.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


def _fingerprint(function: Callable[..., Any]) -> str:
    """Of the source and the constants of `function`'s module, and of the modules that it calls."""
    digest, waiting, seen = hashlib.sha256(), [globals(), function.__globals__], set()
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
    if kind == _lanes:
        return value
    single = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_LLVM(ir.Undefined), single, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INDICES([0] * LANES))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    if isinstance(index_type, types.Integer):
        values, kinds = [arguments[1]], [index_type]
    else:
        values, kinds = cgutils.unpack_tuple(builder, arguments[1]), index_type
    index = [context.cast(builder, v, k, types.intp) for v, k in zip(values, kinds, strict=True)]
    item = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(item, _LLVM.as_pointer())


def _is_packed(array: Any) -> bool:
    return array.dtype == types.float32 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Eight items from `array[index]` on, along the last axis."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_lanes(array, index), emit) if _is_packed(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _widened(context, builder, arguments[2], signature.args[2])
        builder.store(lanes, _address(context, builder, signature, arguments), align=4)

    return (types.void(array, index, value), emit) if _is_packed(array) else None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _widened(context, builder, arguments[0], signature.args[0])

    return _lanes(value), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes, half = arguments[0], LANES // 2
        while half:
            order = _INDICES([(lane + half) % LANES for lane in range(LANES)])
            lanes = builder.fadd(lanes, builder.shuffle_vector(lanes, lanes, order))
            half //= 2
        return builder.extract_element(lanes, ir.IntType(32)(0))

    return types.float32(_lanes), emit


def _unary(name: str) -> Any:
    @intrinsic
    def apply(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind, symbol = ir.FunctionType(_LLVM, [_LLVM]), f"llvm.{name}.v{LANES}f32"
            function = cgutils.get_or_insert_function(builder.module, kind, symbol)
            return builder.call(function, arguments)

        return _lanes(_lanes), emit

    return apply


def _binary(build: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return build(builder, *(_widened(context, builder, *pair) for pair in pairs))

        return _lanes(left, right), emit

    return apply


def _arithmetic(instruction: str, *operators: Any) -> None:
    """Emits the instruction in place; an overload would be one more function to compile."""

    def typer(left: Any, right: Any) -> Any:
        return _lanes if _lanes in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        left, right = (_widened(context, builder, *pair) for pair in pairs)
        return getattr(builder, instruction)(left, right, flags=["contract"])

    for symbol in operators:
        extending.type_callable(symbol)(lambda _: typer)
        for kinds in ((_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)):
            extending.lower_builtin(symbol, *kinds)(emit)


sqrt = _unary("sqrt")
nearest = _unary("rint")
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)


def _in_powers_of_square(function: Any) -> tuple[float, ...]:
    """Coefficients in t² of an even function of t on [-1/2, 1/2], good to float32."""
    series = Chebyshev.interpolate(lambda square: function(np.sqrt(square)), 6, domain=[0, 0.25])
    return tuple(map(float, series.convert(kind=Polynomial).coef))


_COSINE = _in_powers_of_square(lambda turns: np.cos(2 * np.pi * turns))
_SINE = _in_powers_of_square(lambda turns: 2 * np.pi * np.sinc(2 * turns))


@inner
def cos_sin(turns: Any) -> tuple[Any, Any]:
    """Of 2π·turns."""
    rest = turns - nearest(turns)
    square = rest * rest
    cosine, sine = splat(_COSINE[6]), splat(_SINE[6])
    for order in range(5, -1, -1):
        cosine = cosine * square + _COSINE[order]
        sine = sine * square + _SINE[order]
    return cosine, sine * rest


@inner
def add_product(sums: tuple[Any, Any], re: Any, im: Any, other_re: Any, other_im: Any) -> Any:
    return sums[0] + re * other_re - im * other_im, sums[1] + re * other_im + im * other_re


@inner
def pair(array: ndarray, row: int, n: int) -> tuple[Any, Any]:
    return load(array, (row, 0, n)), load(array, (row, 1, n))


@inner
def put(array: ndarray, row: int, n: int, value: tuple[Any, Any]) -> None:
    store(array, (row, 0, n), value[0])
    store(array, (row, 1, n), value[1])


@inner
def zero() -> tuple[Any, Any]:
    return splat(0.0), splat(0.0)


@inner
def entry(array: ndarray, row: int, n: int) -> complex:
    return complex(array[row, 0, n], array[row, 1, n])
