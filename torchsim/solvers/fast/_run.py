"""One run of the driver on a `Problem`: its goal, engine and plan, and the finished design."""

import dataclasses

import torch
from torch import Tensor

from torchsim.kernels._constants import TWO_PI
from torchsim.model._design import Design
from torchsim.model._rates import root_watts
from torchsim.model.shapes._projection import valid_shape
from torchsim.problem._buildable import design_at, made_buildable
from torchsim.problem._hold import holds_stack, with_held
from torchsim.problem._problem import Problem
from torchsim.problem._status import Status
from torchsim.solvers._protocol import Outcome, Run
from torchsim.solvers.driver._driver import Driver
from torchsim.solvers.driver._engine import Engine, adam_rule_for
from torchsim.solvers.fast._fair_goals import LeastPowerGoal, MaxMinGoal
from torchsim.solvers.fast._link_goal import LinkGoal
from torchsim.solvers.fast._merit import SoftMinimum
from torchsim.solvers.fast._precoding import Power
from torchsim.solvers.fast._route import Route, choose_route
from torchsim.solvers.fast._score_goal import ConstrainedScoreGoal
from torchsim.solvers.fast._settings import FastSettings
from torchsim.solvers.plans._plan import plan
from torchsim.solvers.plans._settings import LOOSE_TOLERANCE, Pace, PlanSettings


def goal_for(problem: Problem, route: Route, start: Design, hold: tuple[str, ...]) -> LinkGoal:
    if route.precoding.power is Power.LEAST:
        return LeastPowerGoal(problem, route, start, hold)
    if isinstance(route.merit, SoftMinimum):
        return MaxMinGoal(problem, route, start, hold)
    if route.merit.reads_score and problem.is_constrained:
        return ConstrainedScoreGoal(problem, route, start, hold)
    return LinkGoal(problem, route, start, hold)


def engine_for(goal: LinkGoal) -> Engine:
    if goal.route.fused:
        from torchsim.solvers.fast._fused_engine import FusedEngine  # imports Numba

        return FusedEngine(goal)
    return Engine(goal, goal.route.compiled, adam_rule_for(goal.variables))


def hides_from_probes(problem: Problem) -> bool:
    """Under an upper limit, or for secrecy."""
    return problem.constraints.caps_power or problem.criterion.structure.near_sum_rate


def plan_settings(problem: Problem, effort: float) -> PlanSettings:
    """For a run with quick steps from a cold start, which has the most trials."""
    return PlanSettings(
        [problem.stack],
        effort,
        constrained=problem.is_constrained,
        diagonal=problem.precoding == "diagonal",
        fair=problem.criterion.structure.is_minimum,
        shared=bool(problem.shared),
        hides=hides_from_probes(problem),
    )


def drive(
    settings: FastSettings, problem: Problem, start: Design, run: Run, pace: Pace | None = None
) -> Outcome:
    """By default, the `pace` is that of a whole search."""
    route = choose_route(problem, settings.backend)
    goal = goal_for(problem, route, start, run.hold)
    engine = engine_for(goal)

    quick_steps = route.is_papers_system or holds_stack(run.hold)
    if pace is None:
        pace = Pace.QUICK if quick_steps else Pace.SLOW
    stages = plan(
        dataclasses.replace(
            plan_settings(problem, settings.effort),
            tolerance=settings.tolerance if quick_steps else settings.tolerance * LOOSE_TOLERANCE,
            pace=pace,
            hold=run.hold,
            warm=run.warm,
            has_search_kernel=problem.stack.is_discrete and engine.has_search_kernel(goal.state),
        )
    )
    limit = run.max_iterations or sum(stage.iterations for stage in stages)
    found = Driver(engine, run.seed, run.stop, run.advance).solve(stages, limit)

    unfinished = Status.INTERRUPTED if found.interrupted else Status.ITERATION_LIMIT
    converged = [False] * problem.drops if start.phases.is_meta else found.converged.tolist()
    return Outcome(
        design=_finished_design(goal, found.best.x, start),
        status=tuple(Status.CONVERGED if done else unfinished for done in converged),
        iterations=found.iterations,
        history=found.history,
        failures=torch.zeros_like(found.iterations),
        stages=found.stages,
    )


def _finished_design(goal: LinkGoal, x: Tensor, start: Design) -> Design:
    """A valid stack in float64, and the precoder for exactly that stack."""
    problem = goal.problem
    x = x.double()
    angles = goal.layers.angles(x).remainder(TWO_PI)
    morph = valid_shape(problem.limits, goal.layers.heights(x))
    design = made_buildable(problem, design_at(problem, angles, morph, start.precoder))
    design = with_held(design, start, goal.hold)
    g = problem.downlink.cascade(problem.stack.angles_of(design), design.morph)
    precoder = root_watts(problem.power_dbm) * goal.final_precoder(g, x)
    return Design(design.phases, design.morph, precoder, design.states)
