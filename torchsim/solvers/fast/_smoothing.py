"""The problem's objective and constraints as one smooth function of the measures.

A power sum of the rates has a closed form. Any other objective enters by its score, times a factor
that gives it the size of a sum rate in nats.
"""

import dataclasses
import math

import torch
from torch import Tensor

from torchsim._support._complex import squared
from torchsim.kernels._constants import SINR_FLOOR, TINY
from torchsim.model._rates import rate_of, sinr_of
from torchsim.problem._groups import group_max, group_mean, grouped
from torchsim.problem._link import Link
from torchsim.problem._problem import Problem
from torchsim.problem._utility import penalty, power_sum, strength
from torchsim.problem.objectives._objective import score_slopes

_MARGIN = 1e-3  # aim a little high, so that the approach from below ends on the feasible side
_STIFFNESS, _PROBE_STIFFNESS = 20.0, 3.0
_LARGEST_RATE = 100.0  # bit/s/Hz; beyond any SINR that float32 fields can resolve
_FULL_SCALE_SNR = 8.0
_TYPICAL_ELASTICITY = 0.75  # d nats / d ln SINR on a typical link


class Smoothing:
    """For the C measures of `_constraints`.

    Attributes:
        exponent: Of the power sum, or `None` if the objective enters by its score.
        signs: [C], −1 for a measure with an upper limit.
        pool: How many drops need one power, so that the weakest user of them all sets it.
        penalises: Whether there are constraints for the multipliers.
    """

    def __init__(self, problem: Problem, scales_power: bool) -> None:
        self._problem = problem
        structure = problem.criterion.structure
        limits = problem._probe_limits
        self.exponent = None if structure.saves_power and not scales_power else structure.exponent
        self.is_minimum = self.exponent is not None and structure.is_minimum
        self.pool = problem.drops_per_group if scales_power and "precoder" in problem.shared else 1
        # Where the power is scaled, the objective itself meets the minimum rates.
        self._demands_rates = problem.min_rate is not None and not scales_power
        self.penalises = self._demands_rates or len(limits.sign) > 0
        self.signs: Tensor | float = 1.0
        if len(limits.sign):
            self.signs = torch.nn.functional.pad(limits.sign, (problem.users, 0), value=1.0)
        self._template = problem.downlink.typical_link(1, problem.user_weights[:1])

    def first_terms(self) -> tuple[Tensor, Tensor]:
        """`State.terms` and `State.least`, such that the solver sees numbers near 1 at any SNR."""
        problem, band = self._problem, self._problem.stack.hardware.band
        h = problem.scaled_channel._at(band, band.subcarriers // 2).response(problem.geometry)
        low_sinr = (squared(h).sum(2) / _FULL_SCALE_SNR).clamp(TINY, 1)  # its order, for each user
        least = strength(sinr_of(problem.thresholds.clamp(max=_LARGEST_RATE)))
        goal = least + _MARGIN * low_sinr.sqrt()
        demanded = (problem.thresholds > 0) & (low_sinr > TINY) & self._demands_rates
        stiffness = _STIFFNESS * demanded / low_sinr.maximum(goal.square().clamp(max=1))
        users = torch.stack([self._scales(low_sinr), goal, stiffness, least], 1)
        least = problem._probe_limits.sign * math.asinh(1)
        probes = torch.stack([0 * least, least + _MARGIN, _PROBE_STIFFNESS + 0 * least, least])
        both = torch.cat([users, probes.expand(problem.drops, -1, -1)], 2)
        return both[:, :3].contiguous(), both[:, 3].contiguous()

    def _scales(self, low_sinr: Tensor) -> Tensor:
        """The drops of a group get one factor, so that their values add up to the objective."""
        problem, group = self._problem, self._problem.drops_per_group
        if self.exponent is None:
            return group_mean(self._score_scale(), group).expand_as(low_sinr)
        scales = problem.criterion.rate_scales(problem.user_weights, problem.thresholds)
        if not self.is_minimum:
            return scales / group_max((scales * low_sinr).amax(1, keepdim=True), group)
        lowest = (scales * low_sinr).masked_fill(scales == 0, torch.inf).amin(1, keepdim=True)
        return problem.users * scales / group_max(lowest, group)

    def _score_scale(self) -> Tensor:
        """[B, 1], from what the score gains by the log of each user's gain or stream's power."""
        problem = self._problem
        link = problem.downlink.typical_link(problem.drops, problem.user_weights)
        inputs = link.channel.requires_grad_(), link.precoder.requires_grad_()
        _, *slopes = score_slopes(problem.criterion, link, *inputs, numbers=False)
        gains = [
            (slope.conj() * part.detach()).real.sum((1, axis)).abs().mean(1, keepdim=True) / 2
            for slope, part, axis in zip(slopes, inputs, (3, 2), strict=True)
        ]
        gain = torch.maximum(*gains)
        return _TYPICAL_ELASTICITY / torch.where((gain > 0) & gain.isfinite(), gain, 1)

    def rate_link(self, drop: Tensor, sinr: Tensor, power_w: Tensor) -> Link:
        """A link that has only the rates and the power."""
        link = dataclasses.replace(self._template, weights=self._problem.user_weights[drop])
        return link._known(rate_of(sinr + SINR_FLOOR), power_w)

    def value_and_slope(
        self,
        measures: Tensor,
        score: Tensor | None,
        terms: Tensor,
        penalised: bool = True,
        pool: int = 1,
    ) -> tuple[Tensor, Tensor | float]:
        """The value [B], and its derivative by the measures if the score stays as it is.

        With a `pool`, that many rows are judged as one set of users, and each gets the whole value.
        """
        slope: Tensor | float = 0.0
        if self.exponent is None:
            assert score is not None
            value = terms[:, 0, 0] * score
        elif pool == 1:
            value, slope = power_sum(measures, terms[:, 0], self.exponent)
        else:
            sinr, scales = (grouped(part, pool).flatten(1) for part in (measures, terms[:, 0]))
            value, slope = power_sum(sinr, scales, self.exponent)
            value, slope = value.repeat_interleave(pool), pool * slope.view(measures.shape)
        if not (penalised and self.penalises):
            return value, slope
        cost, push = penalty(measures, terms, self.signs)
        return value - cost, slope + push
