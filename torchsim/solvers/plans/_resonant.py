"""The stages for a resonant model, such as coupled dipoles.

A step costs a factorisation, and in a large stack the transparent flat start ends higher than any
other. So a large stack gets one long run, and only a small one a race.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from torchsim.solvers.driver._stages import Cut, Stage
from torchsim.solvers.driver._trials import KEPT, Trial
from torchsim.solvers.driver._variables import StepSizes
from torchsim.solvers.plans._common import AFTER_SEARCH, STIFF_ROWS, random_trials
from torchsim.solvers.plans._settings import PlanSettings

_STEPS = StepSizes(own=0.01, phases=0.5, heights=0.06)
_WARM_SHARE = 0.25  # of the first steps; full ones would throw away a given start
_FIRST_ITERATIONS = 2  # a short first stage gives a good design early
_MAIN_ITERATIONS = 8
_MAIN_ITERATIONS_BEFORE_SEARCH = 2  # with coarse states, the search does most of the work
_MAIN_PHASE_FACTOR = 1.6  # on the phases' step, once the first stage has left the start
_MAIN_PHASE_FACTOR_WHILE_BENDING = 1.2  # the heights then turn the phases too

_ATOMS_FOR_ONE_TRIAL = 216  # the trials grow with the square of this over the atoms
_MOST_TRIALS = 6
_SHAPED_TRIALS = 3

# Adam, while a growing cost pulls the angles to the states. The shares are those of `_STEPS`.
_PULL_ITERATIONS = 8
_PULL_WEIGHTS = (0.3, 10)
_PULL_PHASE_SHARE = 0.75  # with up to 2 bits; finer states take shorter steps
_PULL_HEIGHT_SHARE = 0.6
_SHORT_PULL_ITERATIONS = 3  # where a search finishes the rounding
_SHORT_PULL_WEIGHTS = (0.3, 3)

# Annealing.
_SEARCH_ITERATIONS = 5
_HOT = 0.2  # the temperatures with up to 2 bits
_COLD = 0.05
_COOLING_POWER = 1.5  # finer states are colder by this power of the `coarseness`
_TURNS = 4  # of a search and then steps on the heights


def _step_sizes(settings: PlanSettings) -> StepSizes:
    return _STEPS._replace(heights=min(_STEPS.heights, settings.longest_height_step))


def _trials(settings: PlanSettings) -> tuple[Trial, ...]:
    """The start, and then random phases and `trial_shapes` in turn."""
    affordable = (_ATOMS_FOR_ONE_TRIAL / settings.atoms) ** 2
    if settings.only_own_variables:  # these steps need no factorisation
        affordable = _MOST_TRIALS
    count = settings.scaled(min(affordable, _MOST_TRIALS))
    trials = [KEPT]
    for number, drawn in enumerate(random_trials(count)):
        trials.append(drawn)
        if number < min(settings.trial_shapes, _SHAPED_TRIALS):
            trials.append(Trial(shape=number, phases="zero"))
    return tuple(trials[:count])


def long_run(settings: PlanSettings) -> list[Stage]:
    steps = _step_sizes(settings)
    share = _WARM_SHARE if settings.warm else 1.0
    first = Stage(
        "adam",
        settings.scaled(_FIRST_ITERATIONS),
        StepSizes(steps.own, share * steps.phases, share * steps.heights),
        cooling=0.4,
        row_penalty=(1, 10),
        trials=(KEPT,),
    )
    search_follows = settings.coarseness >= 1 and settings.has_search_kernel
    phase_factor = _MAIN_PHASE_FACTOR_WHILE_BENDING if settings.moves else _MAIN_PHASE_FACTOR
    trials = _trials(settings)
    halving = Cut(0.25, keep=math.ceil(len(trials) / 2)), Cut(0.6, keep=1)
    main = Stage(
        "adam",
        settings.scaled(_MAIN_ITERATIONS_BEFORE_SEARCH if search_follows else _MAIN_ITERATIONS),
        steps._replace(phases=phase_factor * steps.phases),
        cooling=0.3,
        row_penalty=(10, 1000),
        trials=trials,
        cuts=halving if len(trials) > 1 else (),
        rematch=True,
    )
    return [first, main]


def resonant_rounding(settings: PlanSettings) -> list[Stage]:
    """Searches over the states take turns with steps on the heights, while the search cools."""
    steps = _step_sizes(settings)
    coarseness = min(settings.coarseness, 1)
    pull = Stage(
        "adam",
        settings.scaled(_PULL_ITERATIONS),
        StepSizes(
            steps.own,
            _PULL_PHASE_SHARE * coarseness * steps.phases,
            _PULL_HEIGHT_SHARE * steps.heights,
        ),
        level_penalty=_PULL_WEIGHTS,
        row_penalty=STIFF_ROWS,
        trials=(KEPT,),
        essential=True,
    )
    if not settings.has_search_kernel:
        return [pull]

    iterations = settings.scaled(_SHORT_PULL_ITERATIONS)
    stages = [replace(pull, iterations=iterations, level_penalty=_SHORT_PULL_WEIGHTS)]
    search = Stage("search", settings.scaled(_SEARCH_ITERATIONS), AFTER_SEARCH, rounded=True)
    heat = coarseness**_COOLING_POWER
    if not settings.moves:
        return [*stages, replace(search, temperature=(heat * _HOT, heat * _COLD))]
    bend_steps = steps._replace(phases=0.0)
    for temperature in pairwise(heat * np.geomspace(_HOT, _COLD, _TURNS + 1)):
        stages += [
            replace(search, iterations=settings.scaled(1), temperature=temperature),
            Stage("adam", settings.scaled(2), bend_steps, row_penalty=STIFF_ROWS, rounded=True),
        ]
    return stages
