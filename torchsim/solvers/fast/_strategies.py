"""Whether a problem is solved directly, or from the design for a simpler one."""

import dataclasses

from torchsim.model._design import Design
from torchsim.problem._buildable import fitted
from torchsim.problem._hold import HOLDABLE, holds_stack
from torchsim.problem._problem import Problem, with_subcarriers, without_link_limits
from torchsim.problem._score import score
from torchsim.solvers._protocol import Outcome, Run
from torchsim.solvers._ranking import Scored, keep_better
from torchsim.solvers.fast._route import choose_route
from torchsim.solvers.fast._run import drive
from torchsim.solvers.fast._settings import FastSettings

_DESIGN_SUBCARRIERS = 16  # a stack's response changes slowly over the band


def solve(settings: FastSettings, problem: Problem, start: Design, run: Run) -> Outcome:
    stack_is_free = not holds_stack(run.hold)
    if stack_is_free and problem.stack.has_wide_band:
        return _from_few_subcarriers(settings, problem, start, run)
    relative = _plain_relative(problem)
    if relative is not None:
        is_quick = stack_is_free and choose_route(relative, settings.backend).fused
        # An objective that is never under the sum rate must not end under it either.
        if is_quick or problem.criterion.structure.above_sum_rate:
            return _from_simpler(settings, problem, relative, start, run, then_hold=run.hold)
    return drive(settings, problem, start, run)


def _from_few_subcarriers(
    settings: FastSettings, problem: Problem, start: Design, run: Run
) -> Outcome:
    """Design the stack on a few subcarriers, and then solve only the precoders on all."""
    few = with_subcarriers(problem, _DESIGN_SUBCARRIERS)
    return _from_simpler(settings, problem, few, start, run, then_hold=HOLDABLE)


def _plain_relative(problem: Problem) -> Problem | None:
    """A problem of the rates alone whose design is a good start for this one, if there is any."""
    structure = problem.criterion.structure
    if structure.near_sum_rate or structure.above_sum_rate:
        return without_link_limits(problem, objective="sum-rate")
    if structure.exponent is not None and problem.constraints.limits:
        return without_link_limits(problem)
    return None


def _from_simpler(
    settings: FastSettings,
    problem: Problem,
    simpler: Problem,
    start: Design,
    run: Run,
    then_hold: tuple[str, ...],
) -> Outcome:
    """Solve `simpler`, and refine its design for `problem` with the parts `then_hold` held."""
    half_run = dataclasses.replace(run, advance=lambda drops: run.advance(drops / 2))
    first = solve(settings, simpler, fitted(simpler, start, start=True), half_run)
    better_start = fitted(problem, first.design, start=True)
    second_run = dataclasses.replace(half_run, warm=True, hold=then_hold)
    refined = drive(settings, problem, better_start, second_run, refining=True)
    # The solver's float32 must not cost what the simpler design already has.
    unrefined = dataclasses.replace(refined, design=better_start, history=refined.history[:, :1])
    old = Scored(unrefined, score(problem, better_start))
    new = Scored(refined, score(problem, refined.design))
    return keep_better(problem, old, new).outcome
