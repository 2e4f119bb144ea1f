"""The constraints of a `Problem`: the users' minimum rates, and limits such as those at probes.

To add a kind, subclass `RatioLimit` and list it in `Problem.constraints`. The solver, the scores,
`feasible` and the status then follow.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsim.kernels._constants import SINR_FLOOR, TINY
from torchsim.model._rates import LN2, rate_of, root_watts, sinr_of
from torchsim.problem._constraints import TOLERANCE, Constraint, Constraints, Demand, side_by_side
from torchsim.problem._downlink import Downlink
from torchsim.problem._link import Link
from torchsim.problem._status import Status
from torchsim.problem.objectives._objective import Objective

RATIO_ROOM = 3e-4  # in ln power; a null magnifies the rounding of G in float32
_RATE_ROOM = 1 + 2e-5  # so that a rate that is met in float32 still holds in float64
_ROUNDING = 1e-12  # bit/s/Hz
_MARGIN = 1e-3  # of a target over its least level
_RATE_STIFFNESS = 20.0
_RATIO_STIFFNESS = 3.0
_LARGEST_RATE = 100.0  # bit/s/Hz; beyond any SINR that float32 fields can resolve


def qos_shortfall(rates: Tensor, thresholds: Tensor) -> Tensor:
    """[B]: the bit/s/Hz missing from the minimum rates, over all users; exactly 0 if QoS is met."""
    return (thresholds * (1 - TOLERANCE) - _ROUNDING - rates).clamp(min=0).sum(-1)


def strength(ratio: Tensor) -> Tensor:
    """asinh √γ: an amplitude for a small ratio of powers γ, and a logarithm for a large one."""
    return (ratio + SINR_FLOOR).sqrt().asinh()


class LinkConstraint(Constraint):
    """Its measures are ratios of powers in a `Link`, and its levels are ± their `strength`.

    Attributes:
        sign: A number or [count]: 1 for a lower limit, −1 for an upper one.
        status: Of a drop that misses it.
        name: What it is, in an error.
    """

    sign: Tensor | float
    status: Status
    name: str

    @abstractmethod
    def measures(self, link: Link) -> Tensor:
        """[B, count], differentiable."""

    def levels(self, measures: Tensor) -> Tensor:
        return self.sign * strength(measures)

    def pull_back(self, measures: Tensor, by_level: Tensor) -> Tensor:
        # d asinh √γ / dγ = 1 / (2 √(γ (1 + γ)))
        return 0.5 * self.sign * by_level / ((measures + SINR_FLOOR) * (1 + measures)).sqrt()


class MinimumRates(LinkConstraint):
    """Its measures are the K users' SINRs; over a band, the SINRs that give the mean rates.

    Args:
        thresholds: [B, K] bit/s/Hz, zero for a user without a minimum rate.
        objective: If there is one, the rates are its `reported_rates`, and not those of the link.
    """

    sign = 1.0
    status = Status.QOS_NOT_MET
    name = "minimum rates"

    def __init__(self, thresholds: Tensor, downlink: Downlink, objective: Objective | None) -> None:
        self.count = thresholds.shape[1]
        self._thresholds = thresholds
        self._downlink = downlink
        self._objective = objective

    def measures(self, link: Link) -> Tensor:
        if self._objective is None:
            return sinr_of(link.rates)
        return sinr_of(self._objective.reported_rates(link).mean(1).clamp(min=0))

    def demand(self) -> Demand:
        """The margin and the stiffness follow the size of the levels, so they suit any SNR."""
        low_sinr = self._downlink.sinr_order
        least = strength(sinr_of(self._thresholds.clamp(max=_LARGEST_RATE)))
        target = least + _MARGIN * low_sinr.sqrt()
        demanded = (self._thresholds > 0) & (low_sinr > TINY)  # no design helps a zero channel
        squared_level = low_sinr.maximum(target.square().clamp(max=1))
        return Demand(least, target, _RATE_STIFFNESS * demanded / squared_level)

    def shortfall(self, measures: Tensor, drop: Any, with_room: bool) -> Tensor:
        thresholds = self._thresholds[drop]
        if with_room:
            thresholds = thresholds * _RATE_ROOM
        return qos_shortfall(rate_of(measures + SINR_FLOOR), thresholds)


class RatioLimit(LinkConstraint):
    """Each measure is a power over its limit, and grows in proportion to the transmit power.

    Args:
        sign: [count]: 1 where the ratio must be at least 1, and −1 where at most 1.
        drops: B.
    """

    sign: Tensor

    def __init__(self, sign: Tensor, drops: int, device: torch.device) -> None:
        self.count = len(sign)
        self.caps_power = bool((sign < 0).any())  # the whole budget may then be too much
        self.sign = sign.to(device)
        self._drops = drops

    def demand(self) -> Demand:
        least = (self.sign * math.asinh(1)).expand(self._drops, -1)  # the level of a ratio of 1
        return Demand(least, least + _MARGIN, torch.full_like(least, _RATIO_STIFFNESS))

    def shortfall(self, measures: Tensor, drop: Any, with_room: bool) -> Tensor:
        """In doublings of the power, which compare with the bits of a rate."""
        room = RATIO_ROOM if with_room else -TOLERANCE
        return (room - self.sign * (measures + TINY).log()).clamp(min=0).sum(-1) / LN2

    def excess(self, measures: Tensor) -> Tensor:
        """[B]: the factor, 1 or more, by which the power must fall to meet every upper limit."""
        return (measures * (self.sign < 0)).amax(1).clamp(min=1)

    def probe_signs(self, probes: int) -> Tensor:
        """[P]: 1 for a probe that should hear more, −1 for one that should hear less, else 0."""
        return self.sign.new_zeros(probes)


class ProbeLimits(RatioLimit):
    """One measure for each limit on the signal power at a probe.

    Args:
        least_dbm: [P] on the CPU, with NaN where a probe has no lower limit.
        most_dbm: The same for the upper limits.
    """

    status = Status.PROBES_NOT_MET
    name = "probe levels"

    def __init__(
        self, least_dbm: Tensor, most_dbm: Tensor, drops: int, device: torch.device
    ) -> None:
        limits_dbm = torch.stack([least_dbm, most_dbm])
        side, probe = limits_dbm.isfinite().nonzero().unbind(1)
        super().__init__(limits_dbm.new_tensor([1.0, -1.0])[side], drops, device)
        self._probe = probe.to(device)
        self._limit_w = root_watts(limits_dbm[side, probe]).square().to(device)

    def measures(self, link: Link) -> Tensor:
        return link.probe_w[:, self._probe] / self._limit_w

    def probe_signs(self, probes: int) -> Tensor:
        return super().probe_signs(probes).index_put([self._probe], self.sign, accumulate=True)


class LinkConstraints(Constraints[LinkConstraint]):
    """The first K measures are always the SINRs, since objectives and kernels read those too.

    Attributes:
        limits: The other constraints that apply.
        caps_power: Whether one of them can be broken by too much power.
    """

    def __init__(self, rates: MinimumRates, limits: Sequence[RatioLimit]) -> None:
        self.limits = tuple(limit for limit in limits if limit.count)
        self.caps_power = any(limit.caps_power for limit in self.limits)
        super().__init__([rates, *self.limits])

    def measures(self, link: Link) -> Tensor:
        """[B, C]."""
        return side_by_side([kind.measures(link) for kind in self.kinds])

    def excess(self, measures: Tensor) -> Tensor:
        """[B]: the factor by which the power must fall to meet all `limits`."""
        _, *ratios = self.split(measures)
        factors = [limit.excess(own) for limit, own in zip(self.limits, ratios, strict=True)]
        return torch.stack(factors).amax(0)
