"""The stages of `maximize`, and its memory.

A step calls the user's functions and autograd, so it takes a hundred times as long as one of
`optimize`, but hardly longer for several trials than for one. So there is one short, wide race.
The numbers were tuned on six kinds of link, with seeds from 1000 up.
"""

import math
from dataclasses import replace

from torchsim.maximizing._function import StackFunction
from torchsim.maximizing._goal import variables_of
from torchsim.model._propagation import COMPLEX_BYTES
from torchsim.problem._stack import Stack
from torchsim.solvers.driver._engine import adam_rule_for
from torchsim.solvers.driver._sizes import passage_bytes, state_bytes
from torchsim.solvers.driver._stages import Cut, Stage
from torchsim.solvers.driver._stepper import RESONANT_RULE, AdamRule
from torchsim.solvers.driver._trials import KEPT, Trial
from torchsim.solvers.driver._variables import StepSizes, Variables
from torchsim.solvers.plans._plan import FINAL_ITERATIONS, plan
from torchsim.solvers.plans._settings import Pace, PlanSettings

_TOLERANCE = 3e-3

# The lengths of stages, in iterations.
_RIGID_RACE = 5
_SHAPE_RACE = 8  # heights need longer to reach their limits
_POLISH_OF_START = 2

# Adam's steps.
_OWN_STEP = 0.01  # larger ones silence a user before the stack has learned to serve it
_RESONANT_OWN_STEP = 0.025  # there is seldom a race, and L-BFGS is slow to make up for short ones
_PHASE_STEP = 0.4  # radians
_PHASE_STEP_WHILE_BENDING = 0.3  # the heights then turn the phases too
_LONGEST_HEIGHT_STEP = 0.06  # wavelengths

# The trials beside the start.
_RIGID_TRIALS = 6
_TRIALS_BESIDE_SHAPES = 2

_SWEEPS = 3  # over the atoms' states, in one iteration of a search

# Guesses at what a user's function keeps, in copies of its inputs.
_COPIES_FOR_TRIAL = 64  # with its graph, or with the steps of the `UnitProbe`
_COPIES_FOR_MOVE = 4  # a search scores all single moves of a stack in one call, without a graph


def stages_for(function: StackFunction, effort: float, warm: bool) -> list[Stage]:
    """The general plan, with a race of our own unless a model is resonant."""
    settings = PlanSettings(
        function.stacks,
        effort,
        _TOLERANCE,
        Pace.REFINING,
        warm=warm,
        constrained=function.constraints is not None,
    )
    if settings.resonant:
        stages = [_with_longer_own_steps(stage) for stage in plan(settings)]
    else:
        # The plan anneals only with a kernel, but a few sweeps without one gain 7% with 1 bit.
        general, *later = plan(replace(settings, has_search_kernel=True))
        race = _race(general, settings, has_free=bool(function.first_free))
        stages = [race, *(replace(stage, sweeps=_SWEEPS) for stage in later)]
    return _after_polish(stages) if warm else stages


def _with_longer_own_steps(stage: Stage) -> Stage:
    if stage.method != "adam":
        return stage
    return replace(stage, step_sizes=stage.step_sizes._replace(own=_RESONANT_OWN_STEP))


def _after_polish(stages: list[Stage]) -> list[Stage]:
    """Adam shakes a given start out of its optimum, so its winner must beat the polished start."""
    polish = replace(
        stages[-1], iterations=_POLISH_OF_START, trials=(KEPT,), essential=False, tolerance=None
    )
    return [polish, replace(stages[0], rematch=True), *stages[1:]]


def _race(general: Stage, settings: PlanSettings, has_free: bool) -> Stage:
    """In place of the `general` one. Half of the trials go halfway, and the rest at the end."""
    trials = _trials(settings, has_free)
    phases = _PHASE_STEP_WHILE_BENDING if settings.moves else _PHASE_STEP
    heights = min(general.step_sizes.heights, _LONGEST_HEIGHT_STEP)
    return replace(
        general,
        iterations=settings.scaled(_SHAPE_RACE if settings.moves else _RIGID_RACE),
        step_sizes=StepSizes(_OWN_STEP, phases, heights),
        trials=trials,
        cuts=(Cut(0.5, keep=math.ceil(len(trials) / 2)), Cut(1, keep=1)),
    )


def _trials(settings: PlanSettings, has_free: bool) -> tuple[Trial, ...]:
    """The start, the `trial_shapes`, and random points."""
    shapes = min(settings.trial_shapes, settings.scaled(settings.trial_shapes))
    shaped = [Trial(shape=number, phases="zero") for number in range(shapes)]
    kinds = [Trial(phases="random", own="random")]
    if has_free:  # a deep stack does best from zero phases, which let the most power through
        kinds.append(Trial(phases="zero", own="random"))
    count = settings.scaled(_TRIALS_BESIDE_SHAPES if shaped else _RIGID_TRIALS)
    drawn = [kinds[number % len(kinds)] for number in range(count)]
    return KEPT, *shaped, *drawn


def adam_rule(variables: Variables) -> AdamRule:
    """That of a resonant model, for any model: free variables differ as widely in their slopes."""
    return RESONANT_RULE._replace(step_scale=adam_rule_for(variables).step_scale)


def working_bytes(function: StackFunction, stages: list[Stage], compiled: bool) -> int:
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
