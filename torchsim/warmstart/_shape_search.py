"""Searches for the design from which all drops begin, which gradient steps alone do not reach.

The caller passes `solve`, which is `optimize`.
"""

from collections.abc import Callable

import torch

from torchsim.model._design import Design
from torchsim.model.shapes._projection import valid_shape
from torchsim.problem._problem import Problem
from torchsim.problem._result import Result
from torchsim.problem._score import score
from torchsim.warmstart._general import GeneralWarmStart
from torchsim.warmstart._origin import Origin, usual_regime
from torchsim.warmstart.one_geometry._network import WarmStart

_CANDIDATES = 6
_SOLVED_DROPS = 12


@torch.no_grad()
def search_shape_(
    network: WarmStart, problem: Problem, rounds: int, solve: Callable[..., Result]
) -> None:
    """Solve every drop from other drops' best designs, and keep the design that helps most."""
    if not rounds:
        return
    best = solve(problem, init="zf", restarts=2)
    origin = best.design[0]
    for round_ in range(rounds):
        designs = best.design
        for candidate in range(round_ * _CANDIDATES, (round_ + 1) * _CANDIDATES):
            own = designs[candidate % problem.drops]
            # Equal columns, so that the users whom that drop served count for nothing here.
            start = Design(own.phases, own.morph, torch.ones_like(own.precoder))
            result = solve(problem, init=start)
            if result.sum_rate.mean() > best.sum_rate.mean():
                best, origin = result, own
    network.phases.copy_(origin.phases[0])
    network.morph.copy_(origin.morph[0])


@torch.no_grad()
def search_origin_(
    network: GeneralWarmStart, problem: Problem, rounds: int, solve: Callable[..., Result]
) -> None:
    """Solve some drops in full, and store the design from which the network does best on all."""
    if not rounds:
        return
    regime = usual_regime(problem)

    def tried(origin: Origin) -> tuple[float, Origin, Design]:
        design = network._from(problem, origin)
        judged = score(problem, design)
        return (judged.rates.sum(1) * (judged.shortfall == 0)).mean().item(), origin, design

    best = tried(network._origin(problem, regime))
    for round_ in range(rounds):
        drops = (
            torch.arange(min(_SOLVED_DROPS, problem.drops)) + round_ * _SOLVED_DROPS
        ) % problem.drops
        solved = solve(problem[drops], init=best[2][drops] if round_ else "zf").design
        shapes = valid_shape(problem.limits, solved.morph)
        found = [tried(Origin(*parts)) for parts in zip(solved.phases, shapes, strict=True)]
        best = max([best, *found], key=lambda each: each[0])
    network._store_origin(problem, regime, best[1])
