"""From continuous angles to the atoms' states.

The `coarseness` is 2 with 1 bit, 1 with 2 bits and ½ with 3 bits. Steps grow in proportion to it,
and temperatures with its square.
"""

import math
from dataclasses import replace

import numpy as np

from torchsim.solvers.driver._stages import Cut, Stage
from torchsim.solvers.driver._trials import KEPT, Trial
from torchsim.solvers.driver._variables import StepSizes
from torchsim.solvers.plans._common import AFTER_SEARCH, STIFF_ROWS, random_trials
from torchsim.solvers.plans._racing import ONE_BIT, step_sizes
from torchsim.solvers.plans._settings import PlanSettings

_TWO_BITS = 1.0  # as a `coarseness`
_THREE_BITS = 0.5

# Adam, while a growing cost pulls the angles to the states.
_PULL_ITERATIONS = 6
_PULL_TRIALS = 3
_PULL_WEIGHTS = (0.3, 10.0)
_PHASE_STEP = 0.225  # radians, with 2 bits; finer states take shorter steps
_OWN_STEP = 0.012  # the users are chosen by now
_HEIGHT_SHARE = 0.6  # of the races' step; the basin is chosen too
_PULL_CUT = 0.6  # the share of the stage after which the worse half of the trials goes

# Adam on the heights alone, and a last search, once the atoms are in their states.
_BEND_ITERATIONS = 4
_BEND_HEIGHT_SHARE = 0.4
_COLD_ITERATIONS = 2

# Annealing. A move's loss grows with the square of its length, and so do these temperatures.
_SEARCH_ITERATIONS = 8
_HOT = 0.5  # with 2 bits
_COLD = 0.03
_HOTTEST = 0.6  # above this, a stack of 1-bit atoms loses its pattern for good

# A small stack has few settings and many optima among them, and a sweep is cheap.
_MOST_SMALL_ATOMS = 64
_RESTART_ATOMS = 768  # in all restarts together
_MOST_RESTARTS = 48
_RESTART_RACES = 2
_RESTART_ITERATIONS = 4
_SWEEPS_WITHOUT_KERNEL = 3


def rounding(settings: PlanSettings) -> list[Stage]:
    """Pull the angles to the states, anneal, and let the shape follow."""
    coarseness = settings.coarseness
    height_step = step_sizes(settings).heights
    count = settings.scaled(_PULL_TRIALS)
    better_half = math.ceil(count / 2)
    pull = Stage(
        "adam",
        settings.scaled(_PULL_ITERATIONS),
        StepSizes(_OWN_STEP, _PHASE_STEP * min(coarseness, _TWO_BITS), _HEIGHT_SHARE * height_step),
        level_penalty=_PULL_WEIGHTS,
        row_penalty=STIFF_ROWS,
        trials=(KEPT, *[replace(KEPT, phases="turned")] * (count - 1)),
        # With 1 bit, only the search shows which trial is good.
        cuts=(Cut(_PULL_CUT, better_half),) if coarseness < ONE_BIT else (),
        essential=True,
    )
    if not settings.has_search_kernel:
        return [pull]

    hot = min(_HOT * coarseness**2, _HOTTEST)
    cold = _COLD * coarseness**2
    anneal = Stage(
        "search",
        # The coarser the states, the more of the work is left to the search.
        settings.scaled(_SEARCH_ITERATIONS * max(coarseness, _THREE_BITS)),
        AFTER_SEARCH,
        temperature=(hot, cold),
        rounded=True,
        cuts=(Cut(0.5, better_half), Cut(1, keep=1)),
    )
    if not settings.moves:
        return [pull, anneal]
    bend_steps = StepSizes(own=_OWN_STEP, heights=_BEND_HEIGHT_SHARE * height_step)
    bend = Stage("adam", _BEND_ITERATIONS, bend_steps, row_penalty=STIFF_ROWS, rounded=True)
    cold_search = replace(anneal, iterations=_COLD_ITERATIONS, temperature=(cold, cold), cuts=())
    return [pull, anneal, bend, cold_search]


def restarted_searches(settings: PlanSettings) -> list[Stage]:
    """For a small stack: annealing from many random states, beside the best ones so far."""
    coarseness = settings.coarseness
    most_atoms = _MOST_SMALL_ATOMS * min(coarseness / _THREE_BITS, 1)  # finer states round well
    if settings.atoms > most_atoms:
        return []
    count = settings.scaled(min(_RESTART_ATOMS / settings.atoms, _MOST_RESTARTS))
    from_best = [KEPT, Trial(own="random")] * math.ceil(count / 8)
    trials = from_best + random_trials(count)
    # The best states need heat to leave their optimum; random ones may cool at once.
    heats = np.linspace(1, 0, len(trials)) ** 2
    move = min(max(coarseness, _THREE_BITS), _TWO_BITS)
    squared_move = move**2
    race = Stage(
        "search",
        _RESTART_ITERATIONS,
        AFTER_SEARCH,
        temperature=(_HOTTEST * squared_move, _COLD * squared_move),
        sweeps=Stage.sweeps if settings.has_search_kernel else _SWEEPS_WITHOUT_KERNEL,
        rounded=True,
        trials=tuple(replace(trial, heat=heat) for trial, heat in zip(trials, heats, strict=True)),
        cuts=(Cut(0.75, keep=math.ceil(count / 2)), Cut(1, keep=1)),
        rematch=True,
    )
    return [replace(race) for _ in range(settings.scaled(_RESTART_RACES))]  # each its own object
