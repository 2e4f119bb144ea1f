"""From the best points of the runs to a `MaximizeResult`."""

from typing import Any

import torch
from torch import Tensor

from torchsim.maximizing._function import Inputs, StackFunction
from torchsim.maximizing._goal import FunctionGoal
from torchsim.maximizing._result import MaximizeResult
from torchsim.problem._status import Status
from torchsim.solvers._protocol import join_histories
from torchsim.solvers.driver._incumbent import Offer
from torchsim.solvers.driver._restarts import Ending


def result_of(
    function: StackFunction, goal: FunctionGoal, best: Ending, first: Offer
) -> MaximizeResult:
    """`first` is the start of the first run."""
    point = goal.unpacked(best.x)
    drop = torch.arange(function.drops, device=function.device)
    inputs = goal.inputs(point, drop)
    found = function(inputs, drop)
    feasible = goal.constraints.shortfalls(found.constraints, drop, with_room=False).sum(1) == 0
    stayed = (best.x == first.x).flatten(1).all(1)
    stalled = best.stalled | (stayed & _is_blind(function, goal, inputs, drop))
    best = best._replace(stalled=stalled & best.converged)
    history = torch.cat([first.figure[:, None], best.history[:, 1:]], 1)
    designs = list(zip(function.stacks, point.angles, point.morph, strict=True))
    phases, states = zip(
        *(stack.controls.setting(angles) for stack, angles, _ in designs), strict=True
    )
    return MaximizeResult(
        stacks=function.stacks,
        value=found.value,
        constraints=found.constraints,
        feasible=feasible,
        status=_statuses(best, feasible),
        iterations=best.iterations,
        history=history,
        phases=phases,
        morph=tuple(point.morph),
        states=states,
        channels=tuple(g.squeeze(1) for g in inputs.g),
        free=dict(point.free),
        power_gain=tuple(stack.mean_power_gain(angles, morph) for stack, angles, morph in designs),
        seconds=0.0,
    )


def _is_blind(function: StackFunction, goal: FunctionGoal, inputs: Inputs, drop: Tensor) -> Tensor:
    """[B]: the value has no slope at all here, and yet this is no peak."""
    leaves = inputs.map(lambda part: part.clone().requires_grad_())
    with torch.enable_grad():
        total = function(leaves, drop).value.sum()
    slopes = torch.autograd.grad(total, leaves.tensors(), materialize_grads=True)
    has_slope = torch.cat([(slope != 0).reshape(len(drop), -1) for slope in slopes], 1).any(1)
    return ~has_slope & ~goal.probe.is_peak(inputs, drop)


def _statuses(best: Ending, feasible: Tensor) -> tuple[Status, ...]:
    """The first of these that applies to a drop."""
    cases = {
        Status.INTERRUPTED: best.interrupted,
        Status.CONSTRAINTS_NOT_MET: ~feasible,
        Status.STALLED: best.stalled,
        Status.CONVERGED: best.converged,
        Status.ITERATION_LIMIT: torch.ones_like(feasible),
    }
    if feasible.is_meta:
        return (Status.ITERATION_LIMIT,) * len(feasible)
    first = torch.stack(list(cases.values())).int().argmax(0)
    return tuple(list(cases)[index] for index in first.tolist())


def joined(function: StackFunction, parts: list[MaximizeResult], seconds: float) -> MaximizeResult:
    """The results of consecutive chunks as one."""

    def by_drop(name: str) -> Tensor:
        return torch.cat([getattr(part, name) for part in parts])

    def by_stack(name: str) -> tuple[Any, ...]:
        each_stack = zip(*(getattr(part, name) for part in parts), strict=True)
        return tuple(None if own[0] is None else torch.cat(own) for own in each_stack)

    return MaximizeResult(
        stacks=function.stacks,
        value=by_drop("value"),
        constraints=by_drop("constraints"),
        feasible=by_drop("feasible"),
        status=tuple(status for part in parts for status in part.status),
        iterations=by_drop("iterations"),
        history=join_histories([part.history for part in parts]),
        phases=by_stack("phases"),
        morph=by_stack("morph"),
        states=by_stack("states"),
        channels=by_stack("channels"),
        free={name: torch.cat([part.free[name] for part in parts]) for name in function.first_free},
        power_gain=by_stack("power_gain"),
        seconds=seconds,
    )
