"""The problem's objective in the smooth form that the fast solver climbs."""

import torch
from torch import Tensor

from torchsim.kernels._constants import SINR_FLOOR
from torchsim.model._rates import LN2, rate_of, sinr_of
from torchsim.problem._groups import group_mean, grouped
from torchsim.problem._problem import Problem
from torchsim.problem._utility import qos_penalty, value_and_slope
from torchsim.solvers.fast._state import State, attenuation, shares


def pool_size(problem: Problem) -> int:
    """How many drops need one power, so that the weakest user of them all sets it."""
    one_power = problem._objective._saves_power and "precoder" in problem.shared
    return problem._group if one_power else 1


def _by_autograd(problem: Problem, rates: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """A custom objective [B] and its derivative by the rates."""
    with torch.inference_mode(False), torch.enable_grad():
        rates = rates.clone().requires_grad_()
        value = problem._objective._merit(rates, weights.clone(), torch.zeros_like(rates[:, 0]))
        return value.detach(), torch.autograd.grad(value.sum(), rates)[0]


def custom_scale(problem: Problem) -> Tensor:
    """[B, 1]: the factor that gives a custom objective the size of a sum rate in nats."""
    typical = torch.full_like(problem.user_weights, 2.0)
    slope = _by_autograd(problem, typical, problem.user_weights)[1].abs().mean(1, keepdim=True)
    return LN2 / torch.where((slope > 0) & slope.isfinite(), slope, 1)


def judge(
    problem: Problem, drop: Tensor, sinr: Tensor, terms: Tensor, pool: int = 1
) -> tuple[Tensor, Tensor]:
    """`value_and_slope` for the problem's objective; `drop` [B] tells each row's drop.

    With a `pool`, that many rows are judged as one set of users, and each gets the whole value.
    """
    exponent = problem._objective._exponent
    if exponent is None:
        rates, scale = rate_of(sinr + SINR_FLOOR), terms[:, 0, 0]
        value, by_rate = _by_autograd(problem, rates, problem.user_weights[drop])
        cost, push = qos_penalty(sinr, terms)
        return scale * value - cost, scale[:, None] * by_rate / (LN2 * (1 + sinr)) + push
    if problem.min_rate is None:
        terms = terms[:, :1]
    if pool == 1:
        return value_and_slope(sinr, terms, exponent)
    together = grouped(terms, pool).transpose(1, 2).flatten(2)
    value, slope = value_and_slope(grouped(sinr, pool).flatten(1), together, exponent)
    return value.repeat_interleave(pool), pool * slope.view(sinr.shape)


def activity(problem: Problem, state: State) -> Tensor:
    """[B]: what the objective gains per unit of log power. It sets the size of penalties."""
    unpenalised = torch.cat([state.terms[:, :1], torch.zeros_like(state.terms[:, 1:])], 1)
    slope = judge(problem, state.drop, state.sinr, unpenalised, pool_size(problem))[1]
    return group_mean((slope * state.sinr).abs().sum(1), problem._group)


def power_margin(problem: Problem, state: State) -> Tensor:
    """[B]: by about what factor the power could fall, with all minimum rates still met."""
    needed = sinr_of(problem.thresholds[state.drop]) / (state.sinr + SINR_FLOOR)
    if (pool := pool_size(problem)) > 1:
        return 1 / grouped(needed, pool).amax((1, 2)).repeat_interleave(pool)
    return 1 / (needed * shares(problem, state.x).square()).sum(1)


def standing(problem: Problem, state: State, terms: Tensor) -> Tensor:
    """[B]: how good each row's point is under `terms`, the same for all rows of a group."""
    if problem._objective._saves_power:
        # The root of the inverse power changes by about the same share as a rate does.
        saved = attenuation(problem, state.x) + power_margin(problem, state).log()
        return (0.5 * group_mean(saved, problem._group)).exp()
    return group_mean(judge(problem, state.drop, state.sinr, terms)[0], problem._group)
