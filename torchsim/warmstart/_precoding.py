"""The last step of every start: the users' powers and the precoder."""

import functools

import torch
from torch import Tensor

from torchsim._support._complex import squared
from torchsim.model._design import Design
from torchsim.model._rates import root_watts, sinr_of
from torchsim.problem._duality import precoder_from_shares, refined_shares, shares_meeting, sinr_for
from torchsim.problem._problem import Problem
from torchsim.problem._utility import linearized_sinr
from torchsim.warmstart._users import below_strongest, power_slopes, share_of

_CLIMBING_STEPS = 8  # each costs one linear solve, and training pays for them in every batch
_FIRST_RATE = 2.0  # the change of a log power in one step, at most
_SLOWER = 1 / 3  # after a step that went too far
_LOG_POWER_RANGE = 8.0  # a user without power must be able to come back within the steps
_HEAD_START = 4.0  # in log power; the others can still catch up within the steps


def users_cascade(problem: Problem, design: Design) -> Tensor:
    """G [B, F, K, M] of `scaled_channel`, without the probes."""
    g = problem.downlink.cascade(problem.stack.angles_of(design), design.morph)
    return g[:, :, : problem.users]


def _climb(g: Tensor, weights: Tensor, diagonal: bool, log_power: Tensor) -> tuple[Tensor, Tensor]:
    """Steps ln p ← ln p + rate·advantage up f = Σ w·ln(1 + γ), each kept only where f rises.

    It gives the log powers [B, K] and f [B, 1].
    """

    def value_and_advantage(log_power: Tensor) -> tuple[Tensor, Tensor]:
        share = share_of(log_power)
        sinr, slopes_for = linearized_sinr(g, share, diagonal)
        _, by_share = slopes_for(weights / (1 + sinr))
        value = (weights * sinr.log1p()).sum(1, keepdim=True)
        return value, power_slopes(share, by_share).advantage

    value, advantage = value_and_advantage(log_power)
    rate = torch.full_like(value, _FIRST_RATE)
    for _ in range(_CLIMBING_STEPS):
        trial = below_strongest(log_power + rate * advantage, _LOG_POWER_RANGE)
        trial_value, trial_advantage = value_and_advantage(trial)
        gains = trial_value > value
        log_power = torch.where(gains, trial, log_power)
        value = torch.where(gains, trial_value, value)
        advantage = torch.where(gains, trial_advantage, advantage)
        rate = torch.where(gains, rate, _SLOWER * rate)
    return log_power, value


def climbed_shares(g: Tensor, weights: Tensor, diagonal: bool) -> Tensor:
    """Amplitudes [B, K] for a high weighted sum rate on a fixed G [B, K, M].

    Where a stack does not separate its users, serving few of them is best. So the climb begins
    twice: with equal powers, and with a head start for the user who gets most alone.
    """
    gain = squared(g.diagonal(0, 1, 2)) if diagonal else squared(g).sum(2)
    alone = weights * gain.log1p()
    equal = torch.zeros_like(weights)
    ahead = equal.scatter(1, alone.argmax(1, keepdim=True), _HEAD_START)
    both = torch.cat([equal, ahead])
    log_power, value = _climb(g.repeat(2, 1, 1), weights.repeat(2, 1), diagonal, both)
    from_equal, from_ahead = log_power.chunk(2)
    equals_value, aheads_value = value.chunk(2)
    return share_of(torch.where(equals_value >= aheads_value, from_equal, from_ahead))


def final_shares(problem: Problem, g: Tensor, share: Tensor) -> Tensor:
    """`g` is the cascade of `scaled_channel`. Power moves to users under their minimum rate."""
    diagonal = problem.precoding == "diagonal"
    share = refined_shares(g, share, problem.user_weights, diagonal)
    if problem.min_rate is None:
        return share
    sinr_at = functools.partial(sinr_for, g, diagonal=diagonal)
    return shares_meeting(sinr_at, share, sinr_of(problem.thresholds))


def with_precoder(
    problem: Problem, phases: Tensor, morph: Tensor, g: Tensor, share: Tensor
) -> Design:
    unit = precoder_from_shares(g, final_shares(problem, g, share), problem.precoding == "diagonal")
    return Design(phases, morph, root_watts(problem.power_dbm) * unit)
