"""A user's function and constraints, with the stacks, the data and the free variables they read."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.model.channels._channel import Channel
from torchsim.problem._stack import Stack


class Inputs(NamedTuple):
    """What changes between two calls of the functions, in double precision."""

    g: Sequence[Tensor]  # for each stack: [B, F, K, M], in true amplitudes
    free: Mapping[str, Tensor]  # each [B, ...]

    def tensors(self) -> list[Tensor]:
        return [*self.g, *self.free.values()]

    def map(self, change: Callable[[Tensor], Tensor]) -> "Inputs":
        free = {name: change(part) for name, part in self.free.items()}
        return Inputs([change(part) for part in self.g], free)


class Outputs(NamedTuple):
    value: Tensor  # [B]
    constraints: Tensor  # [B, C], each to be 0 or more; C is 0 without any


@dataclass(frozen=True, eq=False)
class StackFunction:
    """What `maximize` solves. `function[i:j]` picks drops.

    Attributes:
        data: Each [B, ...].
        first_free: The first values of the free variables, each [B, ...].
    """

    value: Callable[..., Tensor]
    constraints: Callable[..., Tensor] | None
    stacks: tuple[Stack, ...]
    data: Mapping[str, Tensor]
    first_free: Mapping[str, Tensor]

    @property
    def drops(self) -> int:
        return self.stacks[0].drops

    @property
    def device(self) -> torch.device:
        return self.stacks[0].device

    def __getitem__(self, drops: slice) -> "StackFunction":
        return dataclasses.replace(
            self,
            stacks=tuple(stack[drops] for stack in self.stacks),
            data={name: part[drops] for name, part in self.data.items()},
            first_free={name: part[drops] for name, part in self.first_free.items()},
        )

    @cached_property
    def channels(self) -> list[Channel]:
        """Each stack's, in float64."""
        return [stack.channel.detach().to(torch.float64) for stack in self.stacks]

    def cascades(
        self, angles: Sequence[Tensor], morph: Sequence[Tensor], drop: Any
    ) -> list[Tensor]:
        """Each stack's G [B, F, K, M], in float64; `drop` picks the drops of these rows."""
        parts = zip(self.stacks, self.channels, angles, morph, strict=True)
        return [
            stack.hardware.transfer([channel[drop]], own_angles, own_morph, stack.limits)
            for stack, channel, own_angles, own_morph in parts
        ]

    def __call__(self, inputs: Inputs, drop: Tensor) -> Outputs:
        """For rows whose drops are `drop` [B]."""
        g = [part.squeeze(1) for part in inputs.g]  # without a band, users expect no such axis
        named = {name: part[drop] for name, part in self.data.items()} | dict(inputs.free)
        rows = len(drop)
        value = _checked("value", self.value(g, **named), rows, axes=1)
        if self.constraints is None:
            return Outputs(value, value.new_zeros(rows, 0))
        return Outputs(value, _checked("constraints", self.constraints(g, **named), rows, axes=2))


def _checked(name: str, found: object, rows: int, axes: int) -> Tensor:
    is_real = isinstance(found, Tensor) and found.is_floating_point()
    if isinstance(found, Tensor) and is_real and found.ndim == axes and len(found) == rows:
        return found.double()
    shape = f"[B={rows}]" if axes == 1 else f"[B={rows}, C]"
    got = (
        f"{found.dtype} {list(found.shape)}" if isinstance(found, Tensor) else type(found).__name__
    )
    raise ValueError(
        f"{name}: expected a function that gives a real tensor {shape}, with a row for each drop "
        f"that it gets, got {got}"
    )


def checked_function(
    value: Any, constraints: Any, stacks: Any, data: Any, free: Any, device: Any
) -> StackFunction:
    """From the arguments of `maximize`, with every tensor on one device."""
    if not callable(value):
        raise TypeError(f"value: expected a function, got {type(value).__name__}")
    if constraints is not None and not callable(constraints):
        raise TypeError(
            f"constraints: expected a function or None, got {type(constraints).__name__}"
        )
    stacks = _checked_stacks(stacks, device)
    data = _by_drop("data", data, stacks[0], keeps_integers=True)
    free = _by_drop("free", free, stacks[0], keeps_integers=False)
    if in_both := sorted(data.keys() & free.keys()):
        raise check.expected("data, free", "different names", in_both)
    return StackFunction(value, constraints, stacks, data, free)


def _checked_stacks(stacks: Any, device: Any) -> tuple[Stack, ...]:
    if isinstance(stacks, Stack):
        stacks = [stacks]
    if not isinstance(stacks, list | tuple):
        raise TypeError(f"stacks: expected a list of Stack, got {type(stacks).__name__}")
    if not stacks:
        raise check.expected("stacks", "at least one Stack", stacks)
    for index, stack in enumerate(stacks):
        check.instance(f"stacks[{index}]", stack, Stack)
        check.finite(f"stacks[{index}].channel", stack.channel.values)
        stack.hardware.require_gradient("maximize")
    drops = [stack.drops for stack in stacks]
    if len(set(drops)) > 1:
        raise check.expected("stacks", "the same number of drops in each", drops)
    place = stacks[0].device if device is None else check.usable_device(device)
    return tuple(
        stack if stack.device == place else stack.replace(channel=stack.channel.to(place))
        for stack in stacks
    )


def _by_drop(name: str, given: Any, stack: Stack, keeps_integers: bool) -> dict[str, Tensor]:
    """Named tensors [B, ...] in double precision. Data may also be indices or masks."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise TypeError(f"{name}: expected a dict from names to arrays, got {type(given).__name__}")
    found = {}
    for key, part in given.items():
        label = f"{name}[{key!r}]"
        tensor = _exact_integers(part) if keeps_integers else None
        if tensor is None:
            tensor = _in_double(label, part)
        if tensor.ndim == 0 or len(tensor) != stack.drops:
            what = f"shape [B={stack.drops}, ...], with a row for each drop"
            raise check.expected(label, what, list(tensor.shape))
        found[key] = tensor.detach().to(stack.device, copy=True)
    return found


def _exact_integers(part: Any) -> Tensor | None:
    """`None` unless `part` is an array of integers or of truth values."""
    if isinstance(part, Tensor):
        return None if part.is_floating_point() or part.is_complex() else part
    if isinstance(part, np.ndarray) and part.dtype.kind in "biu":
        return torch.from_numpy(part.astype(bool if part.dtype.kind == "b" else np.int64))
    return None


def _in_double(name: str, part: Any) -> Tensor:
    if isinstance(part, list | tuple) and part and isinstance(part[0], Tensor):
        is_complex = part[0].is_complex()
    elif isinstance(part, Tensor):
        is_complex = part.is_complex()
    else:
        is_complex = np.iscomplexobj(check.numeric_array(name, part))
    return check.cast(check.tensor(name, part, complex_valued=is_complex), None, torch.float64)
