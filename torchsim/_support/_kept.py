"""Constants that an immutable object works out once, and keeps as long as it lives."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import torch

from torchsim._support._tensors import is_traced

Value = TypeVar("Value")
Function = TypeVar("Function", bound=Callable[..., Any])


class Keeper:
    """What it keeps is not among its `vars`, and is neither copied nor saved with it."""

    __slots__ = ("_kept",)
    _kept: dict[Hashable, Any]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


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
        # It outlives the caller's modes, so it must not be an inference or `torch.func` tensor.
        with torch.inference_mode(False), torch.no_grad(), torch._C._DisableFuncTorch():
            return keeper._kept.setdefault(key, build(keeper, *arguments))

    return cast(Function, look_up)


def untraced(function: Callable[..., Value], *arguments: Any) -> Value:
    """Under `torch.compile`, run `function` while compiling and take its result as a constant.

    The arguments must be plain values, or objects that were made outside the compiled code.
    """
    return _in_a_tuple(function, *arguments)[0]


def _in_a_tuple(function: Callable[..., Value], *arguments: Any) -> tuple[Value]:
    """The compiler would confuse bare tensors that come from the same function."""
    return (function(*arguments),)


# `torch.compiler.assume_constant_result` does this, but importing the compiler takes a second.
_in_a_tuple._dynamo_marked_constant = True  # type: ignore[attr-defined]
