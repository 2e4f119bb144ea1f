"""The stages of a run. All numbers were tuned on the part "tuning" of `benchmarks/quality.py`."""

import math
from dataclasses import replace

import numpy as np

from torchsim.problem._problem import Problem
from torchsim.solvers.fast._stages import Cut, Stage
from torchsim.solvers.fast._trials import Trial, trial_shapes

FINAL_ITERATIONS = 300  # the default limit of the last stage, which otherwise runs to convergence
_HEIGHT_STEP = {"dsim": 0.05, "hsim": 0.07, "sfim": 0.12}  # wavelengths
_AMPLITUDE_STEP = 0.03
# Large steps on the amplitudes choose the users early, which suits a low SNR; small ones let the
# stack first cancel the interference. Races take turns with these factors.
_EARLY_CHOICE, _LATE_CHOICE = 2.5, 0.4
_FIRST_ROW_PULL = 20.0

_SHAPE_RACE, _LATER_RACE, _TEST_RACE, _FLATTER_RUN = 8, 9, 2, 5  # iterations
_LATER_TRIALS, _LATERAL_TRIALS, _RIGID_TRIALS, _ROUNDING_TRIALS = 4, 5, 8, 3
_CUTS, _LATER_CUTS = (0.35, 0.55, 0.75), (0.4, 0.6)  # under 60 steps say little about a trial
_MARGIN = 0.15
_FRESH_MARGIN, _START_MARGIN = 0.14, 0.08
_DEPTH = 0.6

_ROUNDING, _SEARCH, _POLISH = 6, 8, 5  # iterations
_ROUNDING_STEP, _FIRST_LEVEL_PULL = 0.225, 0.3
_HOT, _COLD = 0.5, 0.03  # temperatures of the search with 2 bits
_HOTTEST = 0.6  # above this, a stack of 1-bit atoms loses its pattern for good


def _step_sizes(problem: Problem) -> tuple[float, float, float]:
    height = 0.0
    if any(problem.limits.moving):
        height = 0.015 if problem.passive else _HEIGHT_STEP[problem.architecture]
        height = min(height, problem.geometry.morph_range / 2)
    phase = 0.3 if problem.architecture == "sfim" and not problem.passive and height else 0.6
    if problem.precoding == "diagonal":
        return _AMPLITUDE_STEP / 2, phase / 2, height / 2
    return _AMPLITUDE_STEP, phase, height


def _random_phases(count: int) -> list[Trial]:
    return [Trial(phases="random", powers="random" if i % 2 else "equal") for i in range(count)]


def _scaled(count: float, scale: float) -> int:
    return max(1, round(count * scale))


def _race(problem: Problem, trials: list[Trial], iterations: int, cuts: tuple[float, ...]) -> Stage:
    """Successive halving: half of the trials go at each cut, and all but one at the last."""
    halving = (
        Cut(at, math.ceil(len(trials) / 2**n), _MARGIN / n) for n, at in enumerate(cuts[:-1], 1)
    )
    return Stage(
        "adam",
        iterations,
        _step_sizes(problem),
        row_pull=(_FIRST_ROW_PULL, 1000),
        trials=tuple(trials),
        cuts=(*halving, Cut(cuts[-1], 1)),
    )


def _shape_race(problem: Problem, first: Trial, scale: float) -> Stage:
    shapes, iterations = [Trial(shape, "zero") for shape in trial_shapes(problem)], _SHAPE_RACE
    if not problem.limits.closed_form:  # such shapes move slowly, and end higher from random phases
        shapes, iterations = [replace(t, phases="random") for t in shapes[:3]], _SHAPE_RACE + 2
    drawn = _random_phases(_scaled(1 if shapes else _RIGID_TRIALS, scale))
    trials = [first, *shapes[: _scaled(len(shapes), scale)], *drawn]
    return _race(problem, trials, _scaled(iterations, scale), _CUTS)


def _later_race(problem: Problem, scale: float) -> Stage:
    """Variations of the best point so far."""
    iterations = _scaled(_LATER_RACE, scale)
    if not any(problem.limits.moving):
        trials = [Trial(), *_random_phases(_scaled(_RIGID_TRIALS, scale))]
        return _race(problem, trials, iterations, _CUTS)
    # Lateral rows keep most atoms off their limits, so there the phases are what to vary.
    depth, count = (_DEPTH, _LATER_TRIALS) if problem.limits.closed_form else (1, _LATERAL_TRIALS)
    drawn = _random_phases(_scaled(count, scale))
    drawn[1::2] = [replace(trial, depth=depth) for trial in drawn[1::2]]
    trials = [Trial(depth=depth), drawn[0], Trial(phases="zero", depth=depth), *drawn[1:]]
    return _race(problem, trials[: len(drawn)], iterations, _LATER_CUTS)


def _choosing(stage: Stage, factor: float) -> Stage:
    return replace(stage, step_sizes=(factor * stage.step_sizes[0], *stage.step_sizes[1:]))


def _exploring(problem: Problem, warm: bool, scale: float) -> list[Stage]:
    start, later, limits = Trial(powers="kept"), _later_race(problem, scale), problem.limits
    # Rigid stacks and discrete phases have many near rivals, and lateral rows slow a fresh start.
    testable = any(limits.moving) and limits.closed_form and problem.bits is None
    if not (warm and testable and scale <= 1):
        factors = [_EARLY_CHOICE] if problem.bits == 1 else [_EARLY_CHOICE, _LATE_CHOICE]
        return [_shape_race(problem, start, scale), *(_choosing(later, f) for f in factors)]
    # A start that is hard to improve, and far ahead of a fresh one, needs no wide search.
    fresh = Trial(np.zeros(limits.upper.shape), "zero")
    test = _race(problem, [start, fresh], _scaled(_TEST_RACE, scale), (1,))
    margin = _FRESH_MARGIN * (2 if problem.passive else 1)  # a passive shape moves slowly
    test = replace(test, cuts=(Cut(1, 2, margin, _START_MARGIN),))
    flatter = _race(
        problem, [Trial(phases="zero", depth=_DEPTH)], _scaled(_FLATTER_RUN, scale), (1,)
    )
    shapes = _shape_race(problem, fresh, scale)
    wide = _choosing(shapes, _EARLY_CHOICE), _choosing(later, _LATE_CHOICE)
    if problem._objective._saves_power:  # the start was made for the whole budget, and gains more
        trials = [Trial(depth=_DEPTH), *flatter.trials]
        flatter = _race(problem, trials, _scaled(_LATER_RACE, scale), (0.5,))
    return [test, flatter, *(replace(s, optional=True) for s in wide)]


def _rounding(problem: Problem, scale: float, hot_search: bool) -> list[Stage]:
    assert problem.bits is not None
    fineness, height = 4 / 2**problem.bits, _step_sizes(problem)[2]
    count = _scaled(_ROUNDING_TRIALS, scale)
    turned = [Trial(phases="turned" if index else "kept", powers="kept") for index in range(count)]
    rounding = Stage(
        "adam",
        _scaled(_ROUNDING, scale),
        (0.012, _ROUNDING_STEP * min(fineness, 1.0), 0.6 * height),
        level_pull=(_FIRST_LEVEL_PULL, 10.0),
        row_pull=(1000, 1000),
        trials=tuple(turned),
        cuts=(Cut(0.6, math.ceil(count / 2)),) if problem.bits > 1 else (),
        essential=True,
    )
    if not hot_search:
        return [rounding]
    hot, cold = min(_HOT * fineness**2, _HOTTEST), _COLD * fineness**2
    # The coarser the levels, the more of the work is left to the search.
    iterations = _scaled(_SEARCH, scale * max(fineness, 0.5))
    search = Stage("search", iterations, (0.3, 0.0, 0.0), temperature=(hot, cold), rounded=True)
    stages = [rounding, replace(search, cuts=(Cut(0.5, math.ceil(count / 2)), Cut(1, 1)))]
    if height:
        sizes = 0.012, 0.0, 0.4 * height
        stages.append(Stage("adam", 4, sizes, row_pull=(1000, 1000), rounded=True))
        stages.append(replace(search, iterations=2, temperature=(cold, cold)))
    return stages


def plan(problem: Problem, warm: bool, effort: float, hot_search: bool) -> list[Stage]:
    """The stages in order. The last runs until each drop has converged."""
    limits, rounded, moves = problem.limits, problem.bits is not None, any(problem.limits.moving)
    scale = math.sqrt(effort)  # of the number of trials, and of their length
    stages = _exploring(problem, warm, scale)
    if rounded:
        stages += _rounding(problem, scale, hot_search)
    sizes = 0.2, 0.0 if rounded else 1.0, 0.2 * moves
    polish = Stage("lbfgs", _POLISH, sizes, row_pull=(3000, 3000), rounded=rounded)
    # Where the shape in hand is only nearly valid or nearly scored, it is fixed before the end.
    inexact = moves and (problem.passive or not limits.closed_form)
    if inexact:
        if rounded or not limits.closed_form:
            stages.append(replace(polish, trials=() if rounded else (Trial(powers="kept"),)))
        polish = replace(polish, step_sizes=(*sizes[:2], 0.0))
    essential = inexact or rounded or problem.min_rate is not None
    return [*stages, replace(polish, iterations=FINAL_ITERATIONS, essential=essential, final=True)]
