"""What training maximises: the rate itself, because optima are not unique and labels would mislead.

Each function returns the gain and the mean sum rate in bit/s/Hz.
"""

import numpy as np
import torch
from torch import Tensor

from torchsim.model._rates import LN2, rate_of
from torchsim.problem._duality import sinr_for
from torchsim.problem._link_constraints import qos_shortfall
from torchsim.problem._problem import Problem
from torchsim.warmstart._controller import Weights
from torchsim.warmstart._general import GeneralWarmStart
from torchsim.warmstart._origin import Origin, Regime
from torchsim.warmstart._precoding import final_shares
from torchsim.warmstart.one_geometry._network import WarmStart

ROUNDED_WEIGHT = 0.5  # of the rate with discrete phases, beside the one with continuous phases
_RATE_OFFSET = 0.1  # nats; keeps the root's slope finite
# What missing the minimum rates costs: for each bit/s/Hz, and once as a share of the rate.
_SHORTFALL_WEIGHT = 2.0
_INFEASIBLE_COST = 0.1
_PERTURBATION = 0.08  # σ, the size of the random change of each weight
_LARGEST_DIFFERENCE = 0.2  # a drop that jumps to another optimum must not decide the step
_DROPS_FOR_USUAL_RATE = 8


def fixed_gain(network: WarmStart, problem: Problem, bits: int | None) -> tuple[Tensor, Tensor]:
    current = network.continuous_pass(problem)
    nats = current.sum_rate_nats()
    # The root keeps the drops of high power from drowning out the rest.
    gain = (nats + _RATE_OFFSET).sqrt().mean()
    if bits is not None:
        network.round_(current, bits)
        gain = gain + ROUNDED_WEIGHT * (current.sum_rate_nats() + _RATE_OFFSET).sqrt().mean()
    return gain, nats.mean() / LN2


def _rates(
    network: GeneralWarmStart, problem: Problem, origin: Origin, weights: Weights | None = None
) -> Tensor:
    refined = network._refined(problem, origin, weights)
    share = final_shares(problem, refined.g, refined.share)
    sinr = sinr_for(refined.g, share, problem.precoding == "diagonal")
    return rate_of(sinr).nan_to_num(0, 0, 0)


def _merit(problem: Problem, rates: Tensor) -> Tensor:
    """[B], relative to the batch's own rate, so that every geometry counts alike."""
    value = (problem.user_weights * rates).sum(1)
    shortfall = qos_shortfall(rates, problem.thresholds)
    merit = (value - _SHORTFALL_WEIGHT * shortfall) / (value.mean() + 1e-30)
    return merit - _INFEASIBLE_COST * (shortfall > 0)


def general_gain(
    network: GeneralWarmStart,
    problem: Problem,
    regime: Regime,
    demand: float,
    random: np.random.Generator,
) -> tuple[Tensor, Tensor]:
    """The gain is linear in the weights, and its gradient is an estimate of the rate's.

    Backpropagation fails here: the updates are chaotic, and they round phases and choose heights.
    So each drop is run with a random change ε of the weights θ, and with its opposite (antithetic
    evolution strategies):

        gain = mean over the drops of (merit(θ + σε) − merit(θ − σε)) / (2σ) · ⟨ε, θ⟩,

    in which only the last θ is differentiated.
    """
    origin = network._origin(problem, regime)
    if demand:  # minimum rates that are hard, but within this stack's reach
        usual = _rates(network, problem[:_DROPS_FOR_USUAL_RATE], origin).mean().item()
        problem = problem.replace(min_rate=demand * usual)

    tried = {}
    along_change = []  # ⟨ε, θ⟩ [B] for each matrix of weights
    for name, weights in network.controller.items():
        change = weights.new_tensor(random.normal(size=(problem.drops, *weights.shape)))
        tried[name] = weights.detach() + _PERTURBATION * torch.cat([change, -change])
        along_change.append((change * weights).sum((1, 2)))
    along = torch.stack(along_change).sum(0)

    twice = problem[list(range(problem.drops)) * 2]
    rates = _rates(network, twice, origin, tried)
    with_change, with_opposite = _merit(twice, rates).chunk(2)
    difference = (with_change - with_opposite).clamp(-_LARGEST_DIFFERENCE, _LARGEST_DIFFERENCE)
    gain = (difference.to(along) * along).mean() / (2 * _PERTURBATION)
    return gain, rates.sum(1).mean()
