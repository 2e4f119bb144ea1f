"""The search for a good basin where steps are cheap: races between many trial starts."""

import math
from dataclasses import replace

from torchsim.solvers.driver._stages import Cut, Stage
from torchsim.solvers.driver._trials import KEPT, Trial
from torchsim.solvers.driver._variables import StepSizes
from torchsim.solvers.plans._common import random_trials
from torchsim.solvers.plans._settings import Pace, PlanSettings

# Adam's steps.
_OWN_STEP = 0.03
_PHASE_STEP = 0.6  # radians
_PHASE_STEP_WHILE_ALL_BEND = 0.3  # the heights then turn the phases too
_HEIGHT_STEP = {"rsim": 0.0, "dsim": 0.05, "hsim": 0.07, "sfim": 0.12}  # wavelengths
_PASSIVE_HEIGHT_STEP = 0.015  # the estimates of the gaps' norms must keep up
_GENTLE_STEPS = StepSizes(_OWN_STEP, phases=0.07, heights=0.001)  # they raise no gap's norm
_ROW_PENALTY = (20.0, 1000.0)  # soft at first, so that a shape can pass the lateral rows

# Large steps on the users' amplitudes choose the users early, which suits a low SNR; small ones let
# the stack first cancel the interference. Races take turns with these factors.
_EARLY_CHOICE = 2.5
_LATE_CHOICE = 0.4

# The length of each kind of race, in iterations.
_SHAPE_RACE = 8
_LATERAL_SHAPE_RACE = 10  # shapes move slowly between lateral rows
_LATER_RACE = 9
_TEST_RACE = 2
_FLATTER_RUN = 5
_GENTLE_RUN = 15

# The trials of a race after the first.
_LATER_TRIALS = 4
_LATERAL_TRIALS = 5
_RIGID_TRIALS = 8  # only the phases can vary, and steps are cheaper
_DEPTH = 0.6  # see `Trial.depth`

# The shares of a race at which trials go. Under 60 steps say little about a trial.
_CUTS = (0.35, 0.55, 0.75)
_LATER_CUTS = (0.4, 0.6)
_MARGIN = 0.15  # see `Cut.margin`; it narrows from cut to cut

# A start is trusted if a fresh one stays this far behind, and it gains less than this itself.
_FRESH_MARGIN = 0.14
_START_MARGIN = 0.08
ONE_BIT = 1.5  # a `coarseness` above this is that of 1 bit


def step_sizes(settings: PlanSettings) -> StepSizes:
    if settings.pace is Pace.GENTLE:
        return _GENTLE_STEPS
    heights = _PASSIVE_HEIGHT_STEP if settings.passive else _HEIGHT_STEP[settings.architecture]
    heights = min(heights, settings.longest_height_step)
    all_bend = settings.architecture == "sfim" and not settings.passive
    phases = _PHASE_STEP_WHILE_ALL_BEND if all_bend else _PHASE_STEP
    if settings.diagonal:  # nulls that the stack makes itself are narrow
        return StepSizes(_OWN_STEP / 2, phases / 2, heights / 2)
    return StepSizes(_OWN_STEP, phases, heights)


def races(settings: PlanSettings) -> list[Stage]:
    if settings.only_own_variables:  # a precoder alone has few optima
        return [_shape_race(settings, KEPT)]
    if settings.pace is Pace.GENTLE:
        return [_race(settings, [KEPT], _GENTLE_RUN, (1,))]
    later = _later_race(settings)
    if settings.races == 1:
        return [_race(settings, [KEPT, *later.trials[:-1]], _LATER_RACE, _LATER_CUTS)]
    if _start_can_be_tested(settings):
        return _races_for_a_good_start(settings, later)
    stages = [_shape_race(settings, KEPT), _choosing(later, _EARLY_CHOICE)]
    if settings.coarseness <= ONE_BIT:  # with 1 bit, the search over states does this work
        stages.append(_choosing(later, _LATE_CHOICE))
    return stages[: settings.races]


def single_run(settings: PlanSettings) -> list[Stage]:
    """From equal amplitudes: a user who is silent in the start would seldom come back."""
    return [_choosing(_race(settings, [Trial()], _SHAPE_RACE, (1,)), _EARLY_CHOICE)]


def _start_can_be_tested(settings: PlanSettings) -> bool:
    """Rigid stacks, states and fair objectives have many near rivals, so no short test can tell.

    Lateral rows slow the fresh start that the test compares with.
    """
    many_near_rivals = not settings.moves or settings.rounded or settings.fair
    if many_near_rivals or settings.has_lateral_rows:
        return False
    return settings.warm and settings.total_effort <= 1


def _races_for_a_good_start(settings: PlanSettings, later: Stage) -> list[Stage]:
    """A start that is hard to improve, and far ahead of a fresh one, needs no wide search."""
    fresh = Trial(shape="flat", phases="zero")
    margin = 2 * _FRESH_MARGIN if settings.passive else _FRESH_MARGIN  # that shape moves slowly
    test = replace(
        _race(settings, [KEPT, fresh], _TEST_RACE, (1,)),
        cuts=(Cut(at=1, keep=2, margin=margin, trust_margin=_START_MARGIN),),
    )
    flatter = _race(settings, [Trial(phases="zero", depth=_DEPTH)], _FLATTER_RUN, (1,))
    wide_search = [
        _choosing(_shape_race(settings, fresh), _EARLY_CHOICE),
        _choosing(later, _LATE_CHOICE),
    ]
    return [test, flatter, *(replace(stage, optional=True) for stage in wide_search)]


def _shape_race(settings: PlanSettings, first: Trial) -> Stage:
    """`first` against the `trial_shapes`, and against random phases."""
    count = settings.trial_shapes
    shaped = [Trial(shape=number, phases="zero") for number in range(count)]
    iterations = _SHAPE_RACE
    if settings.has_lateral_rows:  # with such shapes, random phases end higher
        shaped = [replace(trial, phases="random") for trial in shaped[:3]]
        iterations = _LATERAL_SHAPE_RACE
    drawn = random_trials(settings.scaled(1 if shaped else _RIGID_TRIALS))
    trials = [first, *shaped[: settings.scaled(len(shaped))], *drawn]
    return _race(settings, trials, iterations, _CUTS)


def _later_race(settings: PlanSettings) -> Stage:
    """Variations of the best point so far."""
    if not settings.moves:
        trials = [Trial(), *random_trials(settings.scaled(_RIGID_TRIALS))]
        return _race(settings, trials, _LATER_RACE, _CUTS)
    depth = _DEPTH
    count = settings.scaled(_LATER_TRIALS)
    if settings.has_lateral_rows:  # they keep most atoms off their limits, so vary the phases
        depth = 1.0
        count = settings.scaled(_LATERAL_TRIALS)
    new_phases = Trial(phases="random")
    all_new = Trial(phases="random", own="random", depth=depth)
    trials = [Trial(depth=depth), new_phases, Trial(phases="zero", depth=depth)]
    trials += [all_new, new_phases] * math.ceil(count / 2)  # as many as the effort asks for
    return _race(settings, trials[:count], _LATER_RACE, _LATER_CUTS)


def _race(
    settings: PlanSettings, trials: list[Trial], iterations: int, cuts_at: tuple[float, ...]
) -> Stage:
    """Successive halving: half of the trials go at each cut, and all but one at the last."""
    halving = [
        Cut(at, keep=math.ceil(len(trials) / 2**number), margin=_MARGIN / number)
        for number, at in enumerate(cuts_at[:-1], 1)
    ]
    return Stage(
        "adam",
        settings.scaled(iterations),
        step_sizes(settings),
        row_penalty=_ROW_PENALTY,
        trials=tuple(trials),
        cuts=(*halving, Cut(cuts_at[-1], keep=1)),
        rematch=True,
    )


def _choosing(stage: Stage, factor: float) -> Stage:
    sizes = stage.step_sizes
    return replace(stage, step_sizes=sizes._replace(own=factor * sizes.own))
