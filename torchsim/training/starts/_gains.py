"""What training maximises: the rate itself, because optima are not unique and labels would mislead.

Each function returns the gain and the mean sum rate in bit/s/Hz.
"""

import numpy as np
import torch
from torch import Tensor

from torchsim.model._rates import LN2, rate_of
from torchsim.problem._constraints import qos_shortfall
from torchsim.problem._duality import sinr_for
from torchsim.problem._problem import Problem
from torchsim.warmstart._controller import Weights
from torchsim.warmstart._general import GeneralWarmStart
from torchsim.warmstart._origin import Origin, Regime
from torchsim.warmstart._precoding import final_shares
from torchsim.warmstart.one_geometry._network import WarmStart

ROUNDED_WEIGHT = 0.5
_RATE_OFFSET = 0.1  # nats; keeps the root's slope finite
_SHORTFALL_WEIGHT, _INFEASIBLE_COST = 2.0, 0.1  # the cost is a share of the rate
_PERTURBATION, _LARGEST_DIFFERENCE = 0.08, 0.2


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
    *_, g, share = network._refined(problem, origin, weights)
    sinr = sinr_for(g, final_shares(problem, g, share), problem.precoding == "diagonal")
    return rate_of(sinr).nan_to_num(0, 0, 0)


def general_gain(
    network: GeneralWarmStart,
    problem: Problem,
    regime: Regime,
    demand: float,
    random: np.random.Generator,
) -> tuple[Tensor, Tensor]:
    """The gain is linear in the weights, and its gradient is an estimate of the rate's.

    Backpropagation fails here: the updates are chaotic, and they round phases and choose heights.
    So each drop is run with a random change of the weights and with its opposite, and the
    difference of the two rates weighs that change (antithetic evolution strategies).
    """
    origin, drops = network._origin(problem, regime), problem.drops
    if demand:  # minimum rates that are hard, but within this stack's reach
        usual = _rates(network, problem[:8], origin).mean().item()
        problem = problem.replace(min_rate=demand * usual)
    own = dict(network.controller)
    changes = {k: w.new_tensor(random.normal(size=(drops, *w.shape))) for k, w in own.items()}
    tried = {k: own[k].detach() + _PERTURBATION * torch.cat([c, -c]) for k, c in changes.items()}
    twice = problem[list(range(drops)) * 2]
    rates = _rates(network, twice, origin, tried)
    value, shortfall = (twice.user_weights * rates).sum(1), qos_shortfall(rates, twice.thresholds)
    # Relative to the batch's own rate, so that every geometry counts alike.
    merit = (value - _SHORTFALL_WEIGHT * shortfall) / (value.mean() + 1e-30)
    merit = merit - _INFEASIBLE_COST * (shortfall > 0)
    difference = (merit[:drops] - merit[drops:]).clamp(-_LARGEST_DIFFERENCE, _LARGEST_DIFFERENCE)
    along = torch.stack([(changes[name] * own[name]).sum((1, 2)) for name in own]).sum(0)
    return (difference.to(along) * along).mean() / (2 * _PERTURBATION), rates.sum(1).mean()
