"""The stages of `maximize`, and its memory."""

from torchsim.maximizing._function import StackFunction
from torchsim.maximizing._goal import variables_of
from torchsim.model._propagation import COMPLEX_BYTES
from torchsim.solvers.driver._sizes import passage_bytes, state_bytes
from torchsim.solvers.driver._stages import Stage
from torchsim.solvers.plans._plan import FINAL_ITERATIONS, plan
from torchsim.solvers.plans._settings import Pace, PlanSettings

_TOLERANCE = 3e-3
_COPIES_OF_INPUTS = 64  # a guess at what a user's function and its graph keep, for each trial


def stages_for(function: StackFunction, effort: float, warm: bool) -> list[Stage]:
    settings = PlanSettings(
        function.stacks,
        effort,
        _TOLERANCE,
        Pace.SLOW,
        warm=warm,
        constrained=function.constraints is not None,
    )
    return plan(settings)


def working_bytes(function: StackFunction, stages: list[Stage], compiled: bool) -> int:
    """An estimate of the peak memory for one drop."""
    trials = max(len(stage.trials) for stage in stages)
    total = state_bytes(variables_of(function), trials)
    for stack in function.stacks:
        one_pass = stack.hardware.bytes_per_drop(stack.limits, stack.channel)
        total += one_pass + passage_bytes(stack, one_pass, trials, compiled)
    return total + COMPLEX_BYTES * _COPIES_OF_INPUTS * trials * _input_size(function)


def kept_bytes(function: StackFunction) -> int:
    """An estimate for one drop's result: two copies of its design, its inputs and its history."""
    atoms = sum(stack.limits.upper.size for stack in function.stacks)
    return 2 * COMPLEX_BYTES * (atoms + _input_size(function) + FINAL_ITERATIONS)


def _input_size(function: StackFunction) -> int:
    """The numbers that the function gets for one drop."""
    of_stacks = sum(
        stack.subcarriers * stack.channel.users * stack.geometry.antennas
        for stack in function.stacks
    )
    named = *function.data.values(), *function.first_free.values()
    return of_stacks + sum(part[0].numel() for part in named)
