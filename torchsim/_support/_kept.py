"""Constants that an immutable object works out once, and keeps as long as it lives."""

import functools
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import torch

from torchsim._support._tensors import FAKE_MODE, is_traced

Value = TypeVar("Value")
Function = TypeVar("Function", bound=Callable[..., Any])


class Keeper:
    """What it keeps is not among its `vars`, and is neither copied nor saved with it."""

    __slots__ = ("_kept",)
    _kept: dict[Hashable, Any]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


@contextmanager
def untransformed() -> Iterator[None]:
    """What is kept outlives the caller's modes: it must be no inference, mapped or fake tensor."""
    with torch.inference_mode(False), torch._C._DisableFuncTorch():
        fake_mode = torch._C._unset_dispatch_mode(FAKE_MODE)
        try:
            yield
        finally:
            if fake_mode is not None:
                torch._C._set_dispatch_mode(fake_mode)


def kept(build: Function) -> Function:
    """Makes `build(keeper, *arguments)` run once for each keeper and arguments.

    The result is shared: never change it, or hand it to a user. Threads that ask at the same time
    may each build it, which does no harm.
    """

    @functools.wraps(build)
    def look_up(keeper: Keeper, *arguments: Hashable) -> Any:
        if is_traced():  # a tracer's tensors have no values
            return build(keeper, *arguments)
        key = build, arguments
        try:
            return keeper._kept[key]
        except AttributeError:
            object.__setattr__(keeper, "_kept", {})
        except KeyError:
            pass
        with untransformed():
            return keeper._kept.setdefault(key, build(keeper, *arguments))

    return cast(Function, look_up)


def untraced(function: Callable[..., Value], *arguments: Any) -> Value:
    """Under `torch.compile`, run `function` while compiling and take its result as a constant.

    The arguments must be plain values, or objects that were made outside the compiled code. The
    result must consist of tensors, plain values and (named) tuples: the compiler cannot call the
    methods of any other constant.
    """
    if not torch.compiler.is_dynamo_compiling():
        return function(*arguments)
    from torch.fx.experimental.symbolic_shapes import guard_scalar  # slow, unless compiling

    # The compiler makes a symbol of a number that it has seen change. This takes its value again.
    values = [guard_scalar(x) if isinstance(x, int | float) else x for x in arguments]
    return _in_a_tuple(function, *values)[0]


def _in_a_tuple(function: Callable[..., Value], *arguments: Any) -> tuple[Value]:
    """The compiler would confuse bare tensors that come from the same function."""
    return (function(*arguments),)


# `torch.compiler.assume_constant_result` does this, but importing the compiler takes a second.
_in_a_tuple._dynamo_marked_constant = True  # type: ignore[attr-defined]
