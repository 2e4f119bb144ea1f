"""The minimum rates as an augmented Lagrangian on the users' `strength`."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.kernels._constants import TINY
from torchsim.model._rates import sinr_of, squared
from torchsim.problem._groups import group_max, group_mean
from torchsim.problem._problem import Problem
from torchsim.problem._utility import strength
from torchsim.solvers.fast._state import State
from torchsim.solvers.fast._terms import custom_scale

_MARGIN = 1e-3  # aim a little high, so that the approach from below ends on the feasible side
_STIFFNESS = 20.0
_GROWTH = 2.0
_MOST_GROWTH = 2.0**14
_LARGEST_RATE = 100.0  # bit/s/Hz; beyond any SINR that float32 fields can resolve
_FULL_SCALE_SNR = 8.0


class Demands(NamedTuple):
    """Each [B, K]."""

    first_scales: Tensor  # of the users' rates in the objective
    thresholds: Tensor
    goal: Tensor
    first_stiffness: Tensor
    last_missing: Tensor


def set_demands(problem: Problem, state: State) -> Demands:
    """Fill `state.terms`, scaled so that the solver sees numbers near 1 at any SNR."""
    h = torch.complex(*state.paths.double().sum(2).unbind(2))
    reach = (squared(h).sum(2) / _FULL_SCALE_SNR).clamp(TINY, 1)  # the order of a low SINR
    objective, thresholds = problem._objective, problem.thresholds
    # Where the power is minimised, the objective itself meets the minimum rates.
    demanded = (thresholds > 0) & (reach > TINY) & (not objective._saves_power)
    goal = strength(sinr_of(thresholds.clamp(max=_LARGEST_RATE))) + _MARGIN * reach.sqrt()
    stiffness = _STIFFNESS * demanded / reach.maximum(goal.square().clamp(max=1))
    scales = _first_scales(problem, reach)
    state.terms.copy_(torch.stack([scales, goal, stiffness], 1))
    return Demands(scales, thresholds, goal, stiffness, torch.full_like(goal, torch.inf))


def _first_scales(problem: Problem, reach: Tensor) -> Tensor:
    """The drops of a group get one factor, so that their values add up to the objective."""
    objective, group = problem._objective, problem._group
    if objective._exponent is None:
        return group_mean(custom_scale(problem), group).expand_as(reach)
    scales = objective._rate_scales(problem.user_weights, problem.thresholds)
    if not objective._is_minimum:
        return scales / group_max((scales * reach).amax(1, keepdim=True), group)
    lowest = (scales * reach).masked_fill(scales == 0, torch.inf).amin(1, keepdim=True)
    return problem.users * scales / group_max(lowest, group)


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
