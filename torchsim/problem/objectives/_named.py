"""The objectives that have names."""

from typing import Any

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.problem.objectives._objective import Objective, RateFunction

_SOFT_MINIMUM = -1.5  # lower is sharper, but ends in worse optima; multipliers remove the bias


def _reciprocal_or_zero(values: Tensor) -> Tensor:
    return torch.where(values > 0, values, torch.inf).reciprocal()


class SumRate(Objective):
    name = "sum-rate"
    label = "sum rate (bit/s/Hz)"
    _exponent = 1.0

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        return (weights * rates).sum(1)

    def _figure(self, rates: Tensor, weights: Tensor, power_dbm: Tensor) -> Tensor:
        return rates.sum(1)


class MaxMin(Objective):
    """The least of rate / weight, over the users whose weight is not zero."""

    name = "max-min"
    label = "lowest rate (bit/s/Hz)"
    _exponent = _SOFT_MINIMUM

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        return (rates * _reciprocal_or_zero(weights)).masked_fill(weights == 0, torch.inf).amin(1)

    def _rate_scales(self, weights: Tensor, min_rates: Tensor) -> Tensor:
        return _reciprocal_or_zero(weights)


class MinPower(MaxMin):
    """At each power, the rates go in the proportions of the minimum rates, until they just hold."""

    name = "min-power"
    label = "transmit power (dBm)"
    _saves_power = True

    def _merit(self, rates: Tensor, weights: Tensor, power_dbm: Tensor) -> Tensor:
        return -power_dbm

    def _figure(self, rates: Tensor, weights: Tensor, power_dbm: Tensor) -> Tensor:
        return power_dbm

    def _rate_scales(self, weights: Tensor, min_rates: Tensor) -> Tensor:
        return _reciprocal_or_zero(min_rates)

    def _check(self, users: int, weights: Tensor | None, min_rates: Tensor | str | None) -> None:
        if min_rates is None or not (isinstance(min_rates, str) or (min_rates > 0).any(-1).all()):
            got = None if min_rates is None else min_rates.tolist()
            what = "a positive rate in every drop for objective='min-power'"
            raise check.expected("min_rate", what, got)
        if weights is not None:
            what = "None for objective='min-power' (give each user its own min_rate instead)"
            raise check.expected("weights", what, weights.tolist())


OBJECTIVES = {objective.name: objective for objective in (SumRate(), MaxMin(), MinPower())}


def resolve_objective(objective: Any) -> Objective:
    """What a user's `objective` argument stands for."""
    if isinstance(objective, Objective):
        return objective
    if callable(objective) and not isinstance(objective, type):
        return RateFunction(objective)
    if not isinstance(objective, str):
        kinds = "a name, a function of the rates or an Objective instance"
        raise check.expected("objective", kinds, objective)
    return OBJECTIVES[check.choice("objective", objective, OBJECTIVES)]
