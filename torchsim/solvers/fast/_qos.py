"""The minimum rates as an augmented Lagrangian on the users' `strength`."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.model._rates import sinr_of, squared
from torchsim.problem._problem import Problem
from torchsim.problem._utility import strength
from torchsim.solvers.fast._state import TINY, State

_MARGIN = 1e-3  # aim a little high, so that the approach from below ends on the feasible side
_STIFFNESS = 20.0
_GROWTH = 2.0
_MOST_GROWTH = 2.0**14
_LARGEST_RATE = 100.0  # bit/s/Hz; beyond any SINR that float32 fields can resolve
_FULL_SCALE_SNR = 8.0


class Demands(NamedTuple):
    """Each [B, K]."""

    weights: Tensor
    thresholds: Tensor
    goal: Tensor
    first_stiffness: Tensor
    last_missing: Tensor


def set_demands(problem: Problem, state: State) -> Demands:
    """Fill `state.terms`, scaled so that the solver sees numbers near 1 at any SNR."""
    h = torch.complex(*state.paths.double().sum(2).unbind(2))
    reach = (squared(h).sum(2) / _FULL_SCALE_SNR).clamp(TINY, 1)  # the order of a low SINR
    weights, thresholds = problem.user_weights, problem.thresholds
    demanded = (thresholds > 0) & (reach > TINY)
    goal = strength(sinr_of(thresholds.clamp(max=_LARGEST_RATE))) + _MARGIN * reach.sqrt()
    stiffness = _STIFFNESS * demanded / reach.maximum(goal.square().clamp(max=1))
    scaled = weights / (weights * reach).amax(1, keepdim=True)
    state.terms.copy_(torch.stack([scaled, goal, stiffness], 1))
    return Demands(weights, thresholds, goal, stiffness, torch.full_like(goal, torch.inf))


def update_multipliers(state: State, demands: Demands, stiffen: bool) -> None:
    """A multiplier is held as the distance by which the target exceeds the goal."""
    _, target, stiffness = state.terms.unbind(1)
    missing = demands.goal - strength(state.sinr)
    excess = (target - demands.goal + missing).clamp(min=0)
    if stiffen:
        failing = state.sinr < sinr_of(demands.thresholds)
        slow = failing & (missing > 0.5 * demands.last_missing) & ~_at_cap(state, demands)
        growth = torch.where(slow, _GROWTH, 1.0)
        stiffness *= growth
        excess /= growth
    demands.last_missing.copy_(missing)
    target.copy_(demands.goal + excess)


def _at_cap(state: State, demands: Demands) -> Tensor:
    return state.terms[:, 2] >= _MOST_GROWTH * demands.first_stiffness


def still_pressing(state: State, demands: Demands) -> Tensor:
    """[B]: a user is short of its rate, and its penalty can still grow."""
    return ((state.sinr < sinr_of(demands.thresholds)) & ~_at_cap(state, demands)).any(1)
