"""The problem's objective as a smooth function that has the size of a sum rate in nats.

Every step size, penalty and tolerance of the solver is set for a value of that size.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.problem._groups import group_max, group_mean, grouped
from torchsim.problem._link import Link
from torchsim.problem._problem import Problem
from torchsim.problem._utility import power_sum
from torchsim.problem.objectives._objective import checked_score, score_slopes
from torchsim.problem.objectives._power_sum import PowerSum

TYPICAL_ELASTICITY = 0.75  # d nats / d ln SINR of one user, on a typical link
_TYPICAL_NATS = 4.0  # of a sum rate, for each unit of its elasticity


class Reading(NamedTuple):
    """What is known about the link at B points. A merit that needs no score has only measures."""

    measures: Tensor  # [B, C] of `Problem.constraints`; the users' SINRs come first
    score: Tensor | None = None  # [B]: `Objective.score`
    elasticity: Tensor | None = None  # [B]: what the value gains for each unit of ln(power)

    def packed(self) -> Tensor:
        """As `State.readings`."""
        if self.score is None or self.elasticity is None:
            return self.measures
        return torch.cat([self.measures, torch.stack([self.score, self.elasticity], 1)], 1)


class Climb(NamedTuple):
    """A value [B], and its derivatives by the two parts of a `Reading`; `None` stands for 0."""

    value: Tensor
    by_measures: Tensor | None = None  # [B, C]
    by_score: Tensor | None = None  # [B]


class Merit(ABC):
    """Below, `scale` [B, C] is `Terms.scale`.

    Attributes:
        reads_score: Whether its readings have a score and an elasticity.
    """

    reads_score = False

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @abstractmethod
    def first_scales(self) -> Tensor:
        """[B, K]. The drops of a group get one factor, so that their values add up rightly."""

    @abstractmethod
    def climb(self, reading: Reading, scale: Tensor, whole_groups: bool = False) -> Climb:
        """`whole_groups` tells that the rows may be judged together with their group."""

    def score(self, link: Link) -> Tensor | None:
        """For a `Reading`."""
        return None

    def elasticity(self, reading: Reading, scale: Tensor) -> Tensor:
        """[B]: Σ |∂ value / ∂ ln SINR| over the users."""
        by_sinr = self.climb(reading, scale, whole_groups=True).by_measures
        assert by_sinr is not None
        return (by_sinr * reading.measures).abs().sum(1)

    def size(self, reading: Reading) -> Tensor | None:
        """[B]: what a change of the value is measured against, if not the value itself."""
        return None


class RateSum(Merit):
    """(Σ (scale · ln(1 + SINR))^exponent)^(1/exponent), which the kernels have in closed form.

    An exponent of 1 gives the weighted sum rate.
    """

    def __init__(self, problem: Problem, exponent: float) -> None:
        super().__init__(problem)
        self.exponent = exponent

    def first_scales(self) -> Tensor:
        """Such that the strongest weighted rate is near 1, also at a low SNR."""
        problem = self._problem
        weights = problem.criterion.rate_scales(problem.user_weights, problem.thresholds)
        strongest = (weights * problem.downlink.sinr_order).amax(1, keepdim=True)
        return weights / group_max(strongest, problem.drops_per_group)

    def climb(self, reading: Reading, scale: Tensor, whole_groups: bool = False) -> Climb:
        return Climb(*power_sum(reading.measures, scale, self.exponent))


class RecognisedSum(RateSum):
    """For a user's function of the rates that has the same best designs as this power sum."""

    def __init__(self, problem: Problem, found: PowerSum) -> None:
        super().__init__(problem, found.exponent)
        self._scales = found.scales

    def first_scales(self) -> Tensor:
        """Such that the value is near K, as that of a sum rate is."""
        typical_sinr = self._problem.downlink.sinr_order.expm1()
        size, _ = power_sum(typical_sinr, self._scales, self.exponent)
        return self._problem.users * self._scales / size[:, None]


class SoftMinimum(RateSum):
    """With a negative exponent, the weakest of the scaled rates counts most.

    Args:
        pool: This many drops count as one set of users, because they must have one power.
    """

    def __init__(self, problem: Problem, exponent: float, pool: int = 1) -> None:
        super().__init__(problem, exponent)
        self.pool = pool

    def first_scales(self) -> Tensor:
        """Such that the weakest scaled rate is near K, and so near the size of a sum."""
        problem = self._problem
        scales = problem.criterion.rate_scales(problem.user_weights, problem.thresholds)
        scaled = (scales * problem.downlink.sinr_order).masked_fill(scales == 0, torch.inf)
        weakest = scaled.amin(1, keepdim=True)
        return problem.users * scales / group_max(weakest, problem.drops_per_group)

    def climb(self, reading: Reading, scale: Tensor, whole_groups: bool = False) -> Climb:
        if self.pool == 1 or not whole_groups:
            return super().climb(reading, scale)
        sinr = grouped(reading.measures, self.pool).flatten(1)
        value, by_sinr = power_sum(sinr, grouped(scale, self.pool).flatten(1), self.exponent)
        # Each row of the pool gets the whole value, so the slope of their sum is `pool` times it.
        by_sinr = self.pool * by_sinr.view(reading.measures.shape)
        return Climb(value.repeat_interleave(self.pool), by_sinr)


class ScaledScore(Merit):
    """Any other objective: its score times one factor, which stands in every user's `scale`."""

    reads_score = True

    def first_scales(self) -> Tensor:
        problem = self._problem
        elasticity = self._typical_elasticity()
        usable = (elasticity > 0) & elasticity.isfinite()
        factor = TYPICAL_ELASTICITY / torch.where(usable, elasticity, 1)
        return group_mean(factor, problem.drops_per_group).expand(-1, problem.users)

    def _typical_elasticity(self) -> Tensor:
        """[B, 1]: what the score gains by the ln of one user's gain or of one stream's power."""
        problem = self._problem
        link = problem.downlink.typical_link(problem.drops, problem.user_weights)
        g = link.channel.requires_grad_()
        probed = link.probe_channel.requires_grad_()
        w = link.precoder.requires_grad_()
        _, by_g, by_probed, by_w = score_slopes(
            problem.criterion, link, g, probed, w, numbers=False
        )
        # ∂ score / ∂ ln |z|² = Re(∇z* · z) / 2, summed over a row of G or over a column of W.
        by_gain = (by_g.conj() * g.detach()).real.sum((1, 3)).abs().mean(1, keepdim=True) / 2
        by_power = (by_w.conj() * w.detach()).real.sum((1, 2)).abs().mean(1, keepdim=True) / 2
        of_users = torch.maximum(by_gain, by_power)
        of_probes = (by_probed.conj() * probed.detach()).real.sum((1, 2, 3)).abs()[:, None] / 2
        return torch.where(of_users > 0, of_users, of_probes)

    def score(self, link: Link) -> Tensor:
        return checked_score(self._problem.criterion, link)

    def climb(self, reading: Reading, scale: Tensor, whole_groups: bool = False) -> Climb:
        assert reading.score is not None
        factor = scale[:, 0]
        return Climb(factor * reading.score, by_score=factor)

    def elasticity(self, reading: Reading, scale: Tensor) -> Tensor:
        assert reading.elasticity is not None
        return reading.elasticity

    def size(self, reading: Reading) -> Tensor:
        """A score may be near zero, or have any constant added, so its own size says nothing."""
        assert reading.elasticity is not None
        return _TYPICAL_NATS * group_mean(reading.elasticity, self._problem.drops_per_group)
