"""The stages of a run: find a good basin, round to the atoms' states, and converge."""

from dataclasses import replace
from typing import NamedTuple

from torchsim.solvers.driver._stages import Stage
from torchsim.solvers.driver._trials import KEPT
from torchsim.solvers.driver._variables import StepSizes
from torchsim.solvers.plans._racing import races, single_run
from torchsim.solvers.plans._resonant import long_run, resonant_rounding
from torchsim.solvers.plans._rounding import restarted_searches, rounding
from torchsim.solvers.plans._settings import Pace, PlanSettings

FINAL_ITERATIONS = 300  # the default limit of the last stage, which otherwise runs to convergence
_DESCENT_ITERATIONS = 6  # enough for a null of 50 dB
_FINAL_ROW_PENALTY = (3000.0, 3000.0)


class _Polish(NamedTuple):
    longest_step: float  # of L-BFGS, for the heights and the goal's own variables
    iterations: int  # with a shape that still moves, where it must be fixed before the end


_POLISH = _Polish(0.2, 5)
_RESONANT_POLISH = _Polish(0.3, 3)


def plan(settings: PlanSettings) -> list[Stage]:
    """In order. The last stage runs until each drop has converged."""
    if settings.resonant:
        find_basin = long_run
        round_to_states = resonant_rounding
        polish = _RESONANT_POLISH
    else:
        find_basin = races
        round_to_states = rounding
        polish = _POLISH
    if settings.only_own_variables and any(stack.has_wide_band for stack in settings.stacks):
        find_basin = single_run  # a trial would have to win on all subcarriers together
    stages = []
    if settings.pace is not Pace.POLISHING:
        stages += find_basin(settings)
        if settings.pace is Pace.REFINING and (settings.hides or settings.rounded):
            stages = _after_descent(stages, settings, polish)
        if settings.rounded:
            stages += round_to_states(settings)
    # Without a kernel these take most of a run, and a design that is polished has had them.
    if settings.rounded and (settings.has_search_kernel or settings.pace is not Pace.POLISHING):
        stages += restarted_searches(settings)
    stages += _converge(settings, polish)
    if settings.phases_held:
        return [_with_phases_held(stage) for stage in stages]
    return stages


def _after_descent(stages: list[Stage], settings: PlanSettings, polish: _Polish) -> list[Stage]:
    """L-BFGS goes first from the given design, and the winners of the races must beat its point.

    Adam's steps would fill a deep null that the stack makes, so no race can find one. They would
    also undo the annealing of the given states.
    """
    if settings.only_own_variables:
        return stages
    last = _converge(settings, polish)[-1]
    descent = Stage(
        "lbfgs", _DESCENT_ITERATIONS, last.step_sizes, rounded=settings.rounded, trials=(KEPT,)
    )
    return [descent, *(replace(stage, rematch=True) for stage in stages)]


def _converge(settings: PlanSettings, polish: _Polish) -> list[Stage]:
    heights = polish.longest_step if settings.moves else 0.0
    sizes = StepSizes(own=polish.longest_step, phases=1.0, heights=heights)
    lbfgs = Stage(
        "lbfgs", polish.iterations, sizes, row_penalty=_FINAL_ROW_PENALTY, rounded=settings.rounded
    )
    # Where the shape in hand is only nearly valid or nearly scored, it is fixed before the end.
    inexact = settings.has_lateral_rows or (settings.moves and settings.passive)
    # At a high SNR, the valleys of a stack that cancels the interference itself are long.
    limit = 2 * FINAL_ITERATIONS if settings.cancels_interference else FINAL_ITERATIONS
    last = replace(
        lbfgs,
        iterations=limit,
        step_sizes=sizes._replace(heights=0.0) if inexact else sizes,
        essential=inexact or settings.rounded or settings.constrained,
        tolerance=settings.tolerance,
        revisits_best=True,
    )
    if inexact and (settings.rounded or settings.has_lateral_rows):
        return [replace(lbfgs, trials=(KEPT,)), last]
    return [last]


def _with_phases_held(stage: Stage) -> Stage:
    """The trials still differ in their shapes and in the goal's own variables."""
    return replace(
        stage,
        step_sizes=stage.step_sizes._replace(phases=0.0),
        trials=tuple(replace(trial, phases="kept") for trial in stage.trials),
    )
