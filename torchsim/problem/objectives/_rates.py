"""The objectives that are a weighted sum or a minimum of the rates."""

from typing import Any

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.model._rates import dbm_of
from torchsim.problem._link import Link
from torchsim.problem.objectives._objective import Objective, Structure

# The exponent of the `power_sum` that stands for a minimum. A lower one is sharper, but ends in
# worse optima. Multipliers remove the bias.
_SOFT_MINIMUM = -1.5


def _reciprocal_or_zero(values: Tensor) -> Tensor:
    return torch.where(values > 0, values, torch.inf).reciprocal()


class SumRate(Objective):
    name = "sum-rate"
    label = "sum rate (bit/s/Hz)"
    structure = Structure(by_duality=True, exponent=1.0)

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        return (weights * rates).sum(1)

    def history_value(self, link: Link, score: Tensor) -> Tensor:
        return link.rates.sum(1)


class MaxMin(Objective):
    """The least of rate / weight, over the users whose weight is not zero."""

    name = "max-min"
    label = "lowest rate (bit/s/Hz)"
    structure = Structure(by_duality=True, exponent=_SOFT_MINIMUM)

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        per_weight = rates * _reciprocal_or_zero(weights)
        return per_weight.masked_fill(weights == 0, torch.inf).amin(1)

    def rate_scales(self, weights: Tensor, min_rates: Tensor) -> Tensor:
        return _reciprocal_or_zero(weights)


class MinPower(Objective):
    """The least power that meets the minimum rates.

    That is max-min with the minimum rates as weights, at the power where min R_k / R_k^min = 1.
    """

    name = "min-power"
    label = "transmit power (dBm)"
    structure = Structure(
        by_duality=True, chooses_power=True, exponent=_SOFT_MINIMUM, saves_power=True
    )

    def score(self, link: Link) -> Tensor:
        return -dbm_of(link.power_w)

    def history_value(self, link: Link, score: Tensor) -> Tensor:
        return -score

    def rate_scales(self, weights: Tensor, min_rates: Tensor) -> Tensor:
        return _reciprocal_or_zero(min_rates)

    def check_problem(self, problem: Any) -> None:
        least = problem.min_rate
        what = "a positive rate in every drop for objective='min-power'"
        if least is None:
            raise check.expected("min_rate", what, None)
        if isinstance(least, float):
            least = torch.tensor([least], device="cpu")
        is_rule = isinstance(least, str)  # such as "zf"; its rates are not known yet
        if not is_rule and not (least > 0).any(-1).all():
            raise check.expected("min_rate", what, least.tolist())
        if problem.weights is not None:
            what = "None for objective='min-power' (give each user its own min_rate instead)"
            raise check.expected("weights", what, torch.as_tensor(problem.weights).tolist())
