"""The memory that `maximize` needs, and the chunks of drops that fit into it."""

from torchsim.maximizing._function import StackFunction
from torchsim.maximizing._goal import variables_of
from torchsim.model._propagation import COMPLEX_BYTES
from torchsim.problem._memory import planned_chunks
from torchsim.problem._stack import Stack
from torchsim.solvers.driver._sizes import passage_bytes, state_bytes
from torchsim.solvers.driver._stages import Stage
from torchsim.solvers.plans._plan import FINAL_ITERATIONS

# Guesses at what a user's function keeps, in copies of its inputs.
_COPIES_FOR_TRIAL = 64  # with its graph, or with the steps of the `UnitProbe`
_COPIES_FOR_MOVE = 4  # a search scores all single moves of a stack in one call, without a graph


def chunks_for(
    function: StackFunction, stages: list[Stage], compiled: bool, max_memory_gb: float | None
) -> list[slice]:
    """A request that cannot fit is refused, with advice for its largest stack."""
    working = _working_bytes(function, stages, compiled)
    largest = max(function.stacks, key=lambda stack: stack.limits.upper.size)
    return planned_chunks(
        largest,
        working,
        _kept_bytes(function),
        max_memory_gb,
        least=working,
        stacks=len(function.stacks),
    )


def _working_bytes(function: StackFunction, stages: list[Stage], compiled: bool) -> int:
    """An estimate of the peak memory for one drop."""
    trials = max(len(stage.trials) for stage in stages)
    total = state_bytes(variables_of(function), trials)
    for stack in function.stacks:
        one_pass = stack.hardware.bytes_per_drop(stack.limits, stack.channel)
        total += one_pass + passage_bytes(stack, one_pass, trials, compiled)
    moves = max(map(_single_moves, function.stacks))
    copies = max(_COPIES_FOR_TRIAL, _COPIES_FOR_MOVE * moves)
    return total + COMPLEX_BYTES * copies * trials * _input_size(function)


def _single_moves(stack: Stack) -> int:
    if not stack.is_discrete:
        return 0
    atoms = stack.limits.upper.size
    return atoms * len(stack.controls.moves(atoms))


def _kept_bytes(function: StackFunction) -> int:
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
