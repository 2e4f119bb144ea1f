"""The search for the shape that suits all drops, which gradient steps alone do not reach."""

from collections.abc import Callable

import torch

from torchsim.model._design import Design
from torchsim.problem._problem import Problem
from torchsim.problem._result import Result
from torchsim.warmstart._network import WarmStart

_CANDIDATES = 6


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
