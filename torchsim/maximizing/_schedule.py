"""The stages of `maximize`.

A step calls the user's functions and autograd, so it takes a hundred times as long as one of
`optimize`, but hardly longer for several trials than for one. So the races are short and wide.
The numbers were tuned on six kinds of link, with seeds from 1000 up.
"""

import math
from dataclasses import replace

from torchsim.maximizing._function import StackFunction
from torchsim.solvers.driver._engine import adam_rule_for
from torchsim.solvers.driver._stages import Cut, Stage
from torchsim.solvers.driver._stepper import RESONANT_RULE, AdamRule
from torchsim.solvers.driver._trials import KEPT, Trial
from torchsim.solvers.driver._variables import StepSizes, Variables
from torchsim.solvers.plans._plan import plan
from torchsim.solvers.plans._racing import step_sizes
from torchsim.solvers.plans._resonant import long_run, resonant_rounding
from torchsim.solvers.plans._rounding import rounding
from torchsim.solvers.plans._settings import Pace, PlanSettings

_TOLERANCE = 3e-3

# The lengths of stages, in iterations.
_PHASE_RACE = 5
_LONG_RACE = 8  # heights need longer to reach their limits, and free variables to follow the phases
_POLISH_OF_START = 2

# Adam's steps.
_OWN_STEP = 0.007  # larger ones silence a user before the stack has learned to serve it
_RESONANT_OWN_STEP = 0.025  # there is seldom a race, and L-BFGS is slow to make up for short ones
_PHASE_STEP = 0.4  # radians
_PHASE_STEP_WHILE_BENDING = 0.3  # the heights then turn the phases too
_LONGEST_HEIGHT_STEP = 0.06  # wavelengths
_ROW_PENALTY = (5.0, 500.0)  # soft at first, so that a shape can pass the lateral rows

# The trials beside the start.
_RIGID_TRIALS = 6
_TRIALS_BESIDE_SHAPES = 2
_DRAWS_OF_FREE = 3  # for each of them; the first values decide which users a precoder serves
_FINALISTS = 3
_DEPTH = 0.6  # see `Trial.depth`

_SWEEPS = 3  # over the atoms' states, in one iteration of a search


def stages_for(function: StackFunction, effort: float, warm: bool) -> list[Stage]:
    """Find a basin, round to the atoms' states, and end as the general plan does."""
    settings = PlanSettings(
        function.stacks,
        effort,
        _TOLERANCE,
        Pace.POLISHING,  # so that `plan` gives only its ending
        warm=warm,
        constrained=function.constraints is not None,
    )
    # The plans anneal only with a kernel, but a few sweeps without one gain 7% with 1 bit.
    annealing = replace(settings, has_search_kernel=True)
    if settings.resonant:
        stages = [_with_longer_own_steps(stage) for stage in long_run(settings)]
        if settings.rounded:
            stages += resonant_rounding(settings)  # a sweep would cost several factorisations
    else:
        stages = _races(settings, has_free=bool(function.first_free))
        if settings.rounded:
            stages += rounding(annealing)
    stages = [replace(stage, sweeps=_SWEEPS) for stage in stages + plan(annealing)]
    return _after_polish(stages) if warm else stages


def _with_longer_own_steps(stage: Stage) -> Stage:
    return replace(stage, step_sizes=stage.step_sizes._replace(own=_RESONANT_OWN_STEP))


def _after_polish(stages: list[Stage]) -> list[Stage]:
    """Adam shakes a given start out of its optimum, so its winner must beat the polished start."""
    last = stages[-1]
    polish = Stage(
        "lbfgs",
        _POLISH_OF_START,
        last.step_sizes,
        row_penalty=last.row_penalty,
        rounded=last.rounded,
        trials=(KEPT,),
    )
    return [polish, replace(stages[0], rematch=True), *stages[1:]]


def _races(settings: PlanSettings, has_free: bool) -> list[Stage]:
    """A shape settles on the first free values that it meets. A second race lets both change."""
    first = _race(settings, _first_trials(settings, has_free), has_free)
    if not (settings.moves and has_free):
        return [first]
    flatter = [
        Trial(phases=phases, own=own, depth=_DEPTH)
        for own in ("kept", "random")
        for phases in ("kept", "zero", "random")
    ]
    return [first, _race(settings, tuple(flatter[: settings.scaled(len(flatter))]), has_free)]


def _race(settings: PlanSettings, trials: tuple[Trial, ...], has_free: bool) -> Stage:
    phases = _PHASE_STEP_WHILE_BENDING if settings.moves else _PHASE_STEP
    heights = min(step_sizes(settings).heights, _LONGEST_HEIGHT_STEP)
    half = math.ceil(len(trials) / 2)
    return Stage(
        "adam",
        settings.scaled(_LONG_RACE if settings.moves or has_free else _PHASE_RACE),
        StepSizes(_OWN_STEP, phases, heights),
        row_penalty=_ROW_PENALTY,
        trials=trials,
        cuts=(Cut(0.5, keep=half), Cut(0.75, keep=min(half, _FINALISTS)), Cut(1, keep=1)),
        rematch=True,
    )


def _first_trials(settings: PlanSettings, has_free: bool) -> tuple[Trial, ...]:
    """The start, the `trial_shapes`, and random points."""
    shapes = min(settings.trial_shapes, settings.scaled(settings.trial_shapes))
    shaped = [Trial(shape=number, phases="zero", own="random") for number in range(shapes)]
    kinds = [Trial(phases="random", own="random")]
    if has_free:  # a deep stack does best from zero phases, which let the most power through
        kinds.append(Trial(phases="zero", own="random"))
    count = settings.scaled(_TRIALS_BESIDE_SHAPES if shaped else _RIGID_TRIALS)
    drawn = [kinds[number % len(kinds)] for number in range(count)]
    draws = _DRAWS_OF_FREE if has_free else 1
    return KEPT, *(shaped + drawn) * draws


def adam_rule(variables: Variables) -> AdamRule:
    """That of a resonant model, for any model: free variables differ as widely in their slopes."""
    return RESONANT_RULE._replace(step_scale=adam_rule_for(variables).step_scale)
