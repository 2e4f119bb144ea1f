"""The stages of a run in the dipole model, tuned on `sample_channels` seeds from 1000 up.

A step costs a factorisation, and in a large stack the transparent flat start ends higher than
random phases or bent shapes. So a large stack gets one long run, and only a small one a race.
"""

import math
from dataclasses import replace
from itertools import chain, pairwise

import numpy as np

from torchsim.problem._problem import Problem
from torchsim.solvers.fast._plan import FINAL_ITERATIONS
from torchsim.solvers.fast._stages import Cut, Stage
from torchsim.solvers.fast._trials import Trial, trial_shapes

TOLERANCE_FACTOR = 10  # L-BFGS creeps on for hundreds of steps here, and gains next to nothing

_AMPLITUDE_STEP, _PHASE_STEP, _HEIGHT_STEP = 0.01, 0.5, 0.06
_ATOMS_FOR_ONE_TRIAL = 216
_MOST_TRIALS = 6
_TEMPERATURES = (0.2, 0.05)  # of the search with up to 2 bits
_KEPT = (Trial(powers="kept"),)
_STIFF = (1000, 1000)


def _height_step(problem: Problem) -> float:
    return min(_HEIGHT_STEP, problem.geometry.morph_range / 2) * any(problem.limits.moving)


def _trials(problem: Problem, scale: float, phases_held: bool) -> tuple[Trial, ...]:
    count = (_ATOMS_FOR_ONE_TRIAL / problem.limits.upper.size) ** 2
    if problem.precoding == "diagonal":  # which users are served depends much on the start
        count = max(count, 3)
    if phases_held and not any(problem.limits.moving):  # these steps need no factorisation
        count = _MOST_TRIALS
    count = max(1, round(scale * min(count, _MOST_TRIALS)))
    drawn = [Trial(phases="random", powers="random" if i % 2 else "equal") for i in range(count)]
    shaped = [Trial(shape, "zero") for shape in trial_shapes(problem)[:3]]
    mixed = chain.from_iterable(zip(drawn, shaped, strict=False))
    return (*_KEPT, *mixed, *drawn[len(shaped) :])[:count]


def _exploring(problem: Problem, warm: bool, trials: tuple[Trial, ...]) -> list[Stage]:
    height, share = _height_step(problem), 0.25 if warm else 1.0
    # A short first stage gives a good design early. Full steps would throw away a given start.
    sizes = _AMPLITUDE_STEP, share * _PHASE_STEP, share * height
    first = Stage("adam", 2, sizes, cooling=0.4, row_pull=(1, 10), trials=_KEPT)
    sizes = _AMPLITUDE_STEP, (1.2 if height else 1.6) * _PHASE_STEP, height
    cuts = (Cut(0.25, -(-len(trials) // 2)), Cut(0.6, 1)) if len(trials) > 1 else ()
    length = 2 if problem.bits is not None and problem.bits <= 2 else 8
    main = Stage("adam", length, sizes, cooling=0.3, row_pull=(10, 1000), trials=trials, cuts=cuts)
    return [first, main]


def _rounding(problem: Problem, hot_search: bool) -> list[Stage]:
    """Searches over the levels take turns with steps on the heights, while the search cools."""
    assert problem.bits is not None
    height, fineness = _height_step(problem), min(4 / 2**problem.bits, 1)
    sizes = _AMPLITUDE_STEP, 0.75 * fineness * _PHASE_STEP, 0.6 * height
    length, level_pull = (3, (0.3, 3)) if hot_search else (8, (0.3, 10))
    first = Stage("adam", length, sizes, level_pull=level_pull, row_pull=_STIFF, trials=_KEPT)
    stages = [replace(first, essential=True)]
    if not hot_search:
        return stages
    search = Stage("search", 1 if height else 5, (0.3, 0, 0), rounded=True)
    bend = Stage("adam", 2, (_AMPLITUDE_STEP, 0, height), row_pull=_STIFF, rounded=True)
    for ends in pairwise(fineness**1.5 * np.geomspace(*_TEMPERATURES, 5 if height else 2)):
        stages += [replace(search, temperature=ends), *[bend] * (height > 0)]
    return stages


def dipole_plan(
    problem: Problem, warm: bool, effort: float, hot_search: bool, phases_held: bool
) -> list[Stage]:
    """As `plan`."""
    limits, rounded, moves = problem.limits, problem.bits is not None, any(problem.limits.moving)
    scale = math.sqrt(effort)  # of the number of trials, and of their length
    stages = _exploring(problem, warm, _trials(problem, scale, phases_held))
    if rounded:
        stages += _rounding(problem, hot_search)
    stages = [replace(s, iterations=max(1, round(s.iterations * scale))) for s in stages]
    sizes = 0.3, 0.0 if rounded else 1.0, 0.3 * moves
    polish = Stage("lbfgs", 3, sizes, row_pull=(3000, 3000), rounded=rounded)
    # A shape that is only nearly within the lateral limits is fixed before the end.
    inexact = moves and not limits.closed_form
    if inexact:
        stages.append(polish)
        polish = replace(polish, step_sizes=(*sizes[:2], 0.0))
    essential = inexact or rounded or problem.min_rate is not None
    return [*stages, replace(polish, iterations=FINAL_ITERATIONS, essential=essential, final=True)]
