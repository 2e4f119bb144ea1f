"""The users' powers and weights during one pass of a warm start.

By duality the precoder follows from the uplink amplitudes s, with Σ s² = 1. A pass climbs

    f = Σ_k w_k ln(1 + γ_k(G, s)).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.model._rates import LN2
from torchsim.problem._problem import Problem
from torchsim.warmstart._features import UserState

_TINY = 1e-30
_RATE_MARGIN = 1.3  # a pass aims above the minimum rates, since rounding then takes some of them
_MULTIPLIER_RATE = 0.5  # the weight that a user gains in an update, for each missing bit/s/Hz
_LOG_POWER_RANGE = 8.0  # a user without power must be able to come back within a few updates


class PowerSlopes(NamedTuple):
    """`radial` [B, 1] is |Σ_k s_k ∂f/∂s_k|, the derivative of f by the log of all amplitudes.

    Other derivatives are divided by it, which makes the updates alike at any SNR. At the best
    powers, ∂f/∂s_k = radial·s_k. The `advantage` [B, K] is by how much a user exceeds that.
    """

    radial: Tensor
    advantage: Tensor


def power_slopes(share: Tensor, by_share: Tensor) -> PowerSlopes:
    radial = (share * by_share).sum(1, keepdim=True).abs() + _TINY
    return PowerSlopes(radial, (by_share / (share * radial) - 1).clamp(-1, 1))


def share_of(log_power: Tensor) -> Tensor:
    """The amplitudes s [B, K], for log powers up to a constant."""
    return (0.5 * log_power.log_softmax(1)).exp()


def below_strongest(log_power: Tensor, most: float) -> Tensor:
    """The log powers relative to the strongest user's, and at most this far below it."""
    return (log_power - log_power.amax(1, keepdim=True)).clamp(min=-most)


def relative_weights(problem: Problem) -> Tensor:
    return problem.user_weights / problem.user_weights.amax(1, keepdim=True)


class Users:
    """The state of the general warm start's users. All its tensors are [B, K] in float64."""

    def __init__(self, problem: Problem) -> None:
        self.weights = relative_weights(problem)
        self._demands = _RATE_MARGIN * problem.thresholds
        self._log_power = torch.zeros_like(self.weights)
        self._multiplier = torch.zeros_like(self.weights)
        self._advantage = torch.zeros_like(self.weights)

    @property
    def share(self) -> Tensor:
        return share_of(self._log_power)

    def observe(self, sinr: Tensor, share: Tensor) -> UserState:
        """One step of the minimum rates' multipliers: λ ← max(0, λ + rate·missing)."""
        nats = sinr.log1p()
        missing = (self._demands - nats / LN2).clamp(-1, 1) * (self._demands > 0)
        self._multiplier = (self._multiplier + _MULTIPLIER_RATE * missing).clamp(min=0)
        return UserState(nats, share.square(), self._advantage, missing, self._multiplier)

    def pressed_weights(self, state: UserState) -> Tensor:
        """w = μ + max(0, λ + missing), as in an augmented Lagrangian."""
        return self.weights + (state.multiplier + state.missing).clamp(min=0)

    def move_power(self, advantage: Tensor, rate: Tensor, correction: Tensor) -> None:
        """ln p ← ln p + rate·advantage + correction."""
        self._advantage = advantage
        change = rate * advantage + correction
        self._log_power = below_strongest(self._log_power + change, _LOG_POWER_RANGE)
