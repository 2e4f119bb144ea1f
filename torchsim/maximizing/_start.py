"""The points from which `maximize` begins."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.kernels._constants import TWO_PI
from torchsim.maximizing._function import StackFunction
from torchsim.maximizing._goal import Point, made_valid
from torchsim.maximizing._result import MaximizeResult
from torchsim.problem._stack import Stack

_START_STREAM = 4  # keeps these draws apart from others that have the same seed


def first_point(function: StackFunction, init: Any, seed: int) -> Point:
    """A valid point for all drops, from the argument `init`."""
    stacks = function.stacks
    free = function.first_free
    if init is None or isinstance(init, str):
        flat = [_zeros(stack) for stack in stacks]
        point = Point(flat, flat, free)
        if init is not None and check.choice("init", init, ("flat", "random")) == "random":
            point = with_random_phases(point, first_drop=0, seed=seed, restart=0)
        return made_valid(function, point)

    if isinstance(init, MaximizeResult):
        given = list(map(_Setting, init.phases, init.morph, init.states))
        free = {name: _continued(name, first, init) for name, first in free.items()}
    elif isinstance(init, list | tuple):
        given = list(init)
    else:
        given = [init]
    if len(given) != len(stacks):
        raise check.expected("init", f"a start for each of the {len(stacks)} stack(s)", len(given))
    starts = [_stack_start(f"init[{i}]", given[i], stack) for i, stack in enumerate(stacks)]
    angles, morph = zip(*starts, strict=True)
    return made_valid(function, Point(angles, morph, free))


class _Setting(NamedTuple):
    phases: Tensor
    morph: Tensor
    states: Tensor | None = None


def _zeros(stack: Stack) -> Tensor:
    shape = stack.drops, *stack.limits.upper.shape
    return torch.zeros(shape, dtype=torch.float64, device=stack.device)


def _continued(name: str, first: Tensor, init: MaximizeResult) -> Tensor:
    """A free variable goes on from the result's value, if the result has one like it."""
    found = init.free.get(name)
    if found is None or found.shape[1:] != first.shape[1:] or found.dtype != first.dtype:
        return first
    return _for_each_drop(f"init.free[{name!r}]", found, first)


def _stack_start(name: str, given: Any, stack: Stack) -> tuple[Tensor, Tensor]:
    """The angles and the heights."""
    flat = _zeros(stack)
    if given is None:
        return flat, flat
    if isinstance(given, list | tuple) and len(given) == 2:
        given = _Setting(*given)
    if not (hasattr(given, "phases") and hasattr(given, "morph")):
        kinds = "a result, a Design, a pair (phases, morph) or None"
        raise TypeError(f"{name}: expected {kinds}, got {type(given).__name__}")
    layers, atoms = stack.limits.upper.shape

    def part(field: str) -> Tensor:
        label = f"{name}.{field}"
        return _for_each_drop(
            label, check.batched(label, getattr(given, field), L=layers, N=atoms), flat
        )

    states = getattr(given, "states", None)
    if states is not None:
        states = states.to(stack.device).expand(flat.shape)
    return stack.controls.angles_of(part("phases"), states), part("morph")


def _for_each_drop(name: str, given: Tensor, like: Tensor) -> Tensor:
    if len(given) not in (1, len(like)):
        raise check.expected(name, f"1 drop, or the stacks' {len(like)}", len(given))
    return given.detach().to(like).expand(like.shape).clone()


def with_random_phases(point: Point, first_drop: int, seed: int, restart: int) -> Point:
    """Each drop has a random stream of its own."""
    drops = range(first_drop, first_drop + len(point.angles[0]))
    streams = [np.random.default_rng([seed, drop, restart, _START_STREAM]) for drop in drops]
    angles = [
        own.new_tensor(np.stack([random.uniform(0, TWO_PI, own.shape[1:]) for random in streams]))
        for own in point.angles
    ]
    return point._replace(angles=angles)


def of_drops(point: Point, drops: slice) -> Point:
    return Point(
        angles=[part[drops] for part in point.angles],
        morph=[part[drops] for part in point.morph],
        free={name: part[drops] for name, part in point.free.items()},
    )
