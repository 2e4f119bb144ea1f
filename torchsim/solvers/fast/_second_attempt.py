"""Another way for the drops that have missed their minimum rates.

A search for the objective may settle where the rates cannot be met. The design that has the highest
lowest rate / minimum rate meets them wherever the solver can, and the objective is then raised from
there.
"""

import dataclasses

import torch
from torch import Tensor

from torchsim._support._tensors import has_values
from torchsim.model._design import Design
from torchsim.problem._groups import group_max
from torchsim.problem._link_constraints import qos_shortfall
from torchsim.problem._problem import Problem, changed_problem
from torchsim.problem._score import Score, score
from torchsim.solvers._protocol import Outcome, Run, join_outcomes
from torchsim.solvers._ranking import Scored, keep_better
from torchsim.solvers.fast import _strategies as strategies
from torchsim.solvers.fast._precoding import Power
from torchsim.solvers.fast._route import choose_route
from torchsim.solvers.fast._settings import FastSettings
from torchsim.solvers.plans._settings import Pace

_OUT_OF_REACH = 0.3  # of the sum of the minimum rates; no other design makes up for so much
_NEAR_MISS = 0.9  # of each minimum rate; local optima differ by less than this
_NEAR_MISS_EFFORT = 4.0  # a factor


def with_second_attempt(
    settings: FastSettings, problem: Problem, start: Design, run: Run, first: Outcome
) -> Outcome:
    """`first`, with a better design wherever one is found. A limit on the iterations forbids it."""
    if problem.min_rate is None or run.max_iterations is not None or not has_values(start.phases):
        return first
    run = dataclasses.replace(run, advance=lambda drops: None)  # the bar is full by now
    best = Scored(first, score(problem, first.design))
    route = choose_route(problem, settings.backend)
    if route.precoding.power is not Power.LEAST:  # else the run has climbed the same share already
        wanted = _misses(problem, best.score)
        if route.has_plain_sinr:  # the rates themselves were climbed, so a wide miss is real
            missing = qos_shortfall(best.score.rates, problem.thresholds)
            is_hopeless = missing > _OUT_OF_REACH * problem.thresholds.sum(1)
            wanted &= ~group_max(is_hopeless, problem.drops_per_group)
        best = _attempt(settings, problem, start, run, best, wanted)

    is_near = ~_misses(problem, best.score, share=_NEAR_MISS)
    near_misses = is_near & _misses(problem, best.score)
    harder = settings._replace(effort=_NEAR_MISS_EFFORT * settings.effort)
    other_trials = dataclasses.replace(run, seed=run.seed + 1)
    return _attempt(harder, problem, best.outcome.design, other_trials, best, near_misses).outcome


def _misses(problem: Problem, judged: Score, share: float = 1.0) -> Tensor:
    """[B]: whether some user in the drop's group has less than this share of its minimum rate."""
    misses = qos_shortfall(judged.rates, share * problem.thresholds) > 0
    return group_max(misses, problem.drops_per_group)


def _attempt(
    settings: FastSettings, problem: Problem, start: Design, run: Run, best: Scored, wanted: Tensor
) -> Scored:
    """`best`, after the `wanted` [B] drops have gone by way of their lowest share."""
    if run.stop.is_set() or not wanted.any():
        return best
    drops = wanted.nonzero()[:, 0]
    hard = changed_problem(problem)[drops]
    fair = strategies.solve(settings, _lowest_share(hard), start[drops], run)
    raised = strategies.improved(settings, hard, fair.design, run, Pace.POLISHING)
    merged = _put(best.outcome, drops, raised.outcome)
    return keep_better(problem, best, Scored(merged, score(problem, merged.design)))


def _lowest_share(problem: Problem) -> Problem:
    """Max-min of rate / minimum rate. A drop without any minimum rate counts all its users."""
    thresholds = problem.thresholds
    largest = thresholds.amax(1, keepdim=True)
    weights = torch.where(largest > 0, thresholds / largest, 1.0)
    return problem.replace(objective="max-min", weights=weights, min_rate=None)


def _put(whole: Outcome, drops: Tensor, part: Outcome) -> Outcome:
    """`whole`, with `part` in the place of these `drops`."""
    both = join_outcomes([whole, part])
    count = len(whole.status)
    rows = torch.arange(count, device=drops.device)
    rows[drops] = count + torch.arange(len(drops), device=drops.device)
    return Outcome(
        design=both.design[rows],
        status=tuple(both.status[row] for row in rows.tolist()),
        iterations=both.iterations[rows],
        history=both.history[rows],
        failures=both.failures[rows],
        stages=whole.stages,
    )
