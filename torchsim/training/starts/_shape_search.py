"""Searches for the design from which all drops begin, which gradient steps alone do not reach.

Each logs its mean sum rate on the search's drops, at first and after every round.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from torchsim._optimize import optimize
from torchsim.model._design import Design
from torchsim.model.shapes._projection import valid_shape
from torchsim.problem._problem import Problem
from torchsim.problem._result import Result
from torchsim.problem._score import score
from torchsim.training._recipe import Recipe
from torchsim.training._trainee import Figures
from torchsim.warmstart._general import GeneralWarmStart
from torchsim.warmstart._origin import Origin, usual_regime
from torchsim.warmstart.one_geometry._network import WarmStart

# In each round. They bound its time: every candidate is tried on all drops.
_CANDIDATES = 6
_SOLVED_DROPS = 12


def _solve(problem: Problem, recipe: Recipe, **options: Any) -> Result:
    result = optimize(problem, seed=recipe.seed, progress=False, **options)
    if result.interrupted:  # `optimize` takes the signal for itself
        raise KeyboardInterrupt
    return result


@torch.no_grad()
def search_shape_(
    network: WarmStart, problem: Problem, recipe: Recipe, log: Callable[[Figures], None]
) -> None:
    """Solve every drop from other drops' best designs, and keep the design that helps most."""
    if not recipe.search_rounds:
        return
    best = _solve(problem, recipe, init="zf", restarts=2)
    origin = best.design[0]
    log({"sum_rate": best.sum_rate.mean().item()})
    for round_ in range(recipe.search_rounds):
        designs = best.design
        for candidate in range(round_ * _CANDIDATES, (round_ + 1) * _CANDIDATES):
            own = designs[candidate % problem.drops]
            # Equal columns, so that the users whom that drop served count for nothing here.
            start = Design(own.phases, own.morph, torch.ones_like(own.precoder))
            result = _solve(problem, recipe, init=start)
            if result.sum_rate.mean() > best.sum_rate.mean():
                best = result
                origin = own
        log({"sum_rate": best.sum_rate.mean().item()})
    network.phases.copy_(origin.phases[0])
    network.morph.copy_(origin.morph[0])


class _Trial(NamedTuple):
    origin: Origin
    design: Design  # the network's, from that origin
    sum_rate: float  # a drop that misses its minimum rates counts as zero


@torch.no_grad()
def search_origin_(
    network: GeneralWarmStart, problem: Problem, recipe: Recipe, log: Callable[[Figures], None]
) -> None:
    """Solve some drops in full, and store the design from which the network does best on all."""
    if not recipe.search_rounds:
        return
    regime = usual_regime(problem)

    def tried(origin: Origin) -> _Trial:
        design = network._from(problem, origin)
        judged = score(problem, design)
        sum_rates = torch.where(judged.shortfall == 0, judged.rates.sum(1), 0)
        return _Trial(origin, design, sum_rates.mean().item())

    best = tried(network._origin(problem, regime))
    log({"sum_rate": best.sum_rate})
    for round_ in range(recipe.search_rounds):
        first = round_ * _SOLVED_DROPS
        drops = (first + torch.arange(min(_SOLVED_DROPS, problem.drops))) % problem.drops
        start = best.design[drops] if round_ else "zf"
        solved = _solve(problem[drops], recipe, init=start).design
        shapes = valid_shape(problem.limits, solved.morph)
        trials = [tried(Origin(*parts)) for parts in zip(solved.phases, shapes, strict=True)]
        best = max([best, *trials], key=lambda trial: trial.sum_rate)
        log({"sum_rate": best.sum_rate})
    network._store_origin(problem, regime, best.origin)
