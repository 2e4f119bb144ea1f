"""A user's own start: from what a function or a module returns to a valid design."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsim._support import _checks as check
from torchsim._support._complex import unit_rows
from torchsim.model._design import Design
from torchsim.model._rates import root_watts
from torchsim.problem._buildable import fitted, made_buildable
from torchsim.problem._duality import precoder_from_shares
from torchsim.problem._problem import Problem
from torchsim.warmstart._precoding import climbed_shares, final_shares, users_cascade


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    """Without dropout or changes to batch statistics. Each part then gets its mode back."""
    modes = {module: module.training for module in network.modules()}
    network.eval()
    try:
        yield
    finally:
        for module, training in modes.items():
            module.training = training


class Proposal(NamedTuple):
    """What the user's start returned, in float64."""

    design: Design  # its precoder is zero unless `has_precoder`
    has_precoder: bool


def proposal(problem: Problem, returned: Any, name: str) -> Proposal:
    """`returned` is a `Design`, `(phases, morph)` or phases, whose autograd graph is kept.

    `name` is for the errors.
    """
    if isinstance(returned, Design):
        fitted(problem, returned, name, start=True)  # only for its checks, as it cuts the graph
        return Proposal(returned.to(problem.device, torch.float64), has_precoder=True)
    if isinstance(returned, tuple | list) and len(returned) == 2:
        phases = _layers(problem, returned[0], f"{name}'s phases")
        morph = _layers(problem, returned[1], f"{name}'s morph")
    elif hasattr(returned, "shape"):
        phases = _layers(problem, returned, f"{name}'s phases")
        morph = torch.zeros_like(phases)
    else:
        got = type(returned).__name__
        if isinstance(returned, tuple | list):
            got += f" of {len(returned)}"
        raise TypeError(
            f"{name}: expected it to return a Design, (phases, morph) or phases, got {got}"
        )
    silent = phases.new_zeros(1, problem.geometry.antennas, problem.users)
    return Proposal(Design(phases, morph, silent), has_precoder=False)


def _layers(problem: Problem, value: Any, name: str) -> Tensor:
    """[B, L, N] in float64, on the problem's device."""
    geometry = problem.geometry
    found = check.batched(name, value, L=geometry.layers, N=geometry.atoms_per_layer)
    if len(found) not in (1, problem.drops):
        raise check.expected(name, f"1 drop or the problem's {problem.drops}", len(found))
    return check.cast(found, problem.device, torch.float64).expand(problem.drops, -1, -1)


def shares_for(problem: Problem, g: Tensor) -> Tensor:
    """The users' uplink amplitudes [B, K] for G [B, K, M] of one subcarrier."""
    weights = problem.user_weights
    if not problem.criterion.structure.is_sum_rate:  # the best sum rate may leave users out
        return unit_rows((weights > 0).to(weights))
    share = climbed_shares(g, weights, problem.precoding == "diagonal")
    return final_shares(problem, g, share)


def with_own_precoder(problem: Problem, design: Design) -> Design:
    """A valid `design` with the precoder that duality gives for its stack."""
    diagonal = problem.precoding == "diagonal"
    by_subcarrier = [
        precoder_from_shares(g, shares_for(problem, g), diagonal)
        for g in users_cascade(problem, design).unbind(1)
    ]
    precoder = root_watts(problem.power_dbm) * torch.stack(by_subcarrier, 1)
    return made_buildable(problem, Design(design.phases, design.morph, precoder, design.states))


def completed(problem: Problem, proposed: Proposal) -> Design:
    """The nearest valid design, with a precoder."""
    design = made_buildable(problem, fitted(problem, proposed.design, start=True))
    return design if proposed.has_precoder else with_own_precoder(problem, design)


def own_proposal(problem: Problem, start: Callable[[Problem], Any]) -> Proposal:
    """What `optimize(problem, init=start)` gets from `start`, with one item for each drop."""
    if isinstance(start, type):
        name = start.__name__
        raise TypeError(f"init: expected a function or a module, got the class {name}; call it")
    if isinstance(start, nn.Module):
        if any(weights.device != problem.device for weights in start.parameters()):
            start = copy.deepcopy(start).to(problem.device)  # the caller's stays where it is
        with evaluating(start):
            returned = start(problem)
    else:
        with torch.enable_grad():  # a function may well take some gradient steps
            returned = start(problem)
    proposed = proposal(problem, returned, "init")
    return proposed._replace(design=fitted(problem, proposed.design, start=True))
