"""The chain rule from the value of a link back to G and to the precoder's variables.

There are two ways: through the SINRs in closed form, and through autograd.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.kernels._constants import TINY
from torchsim.model._rates import root_watts
from torchsim.problem._problem import Problem
from torchsim.problem._utility import linearized_sinr
from torchsim.problem.objectives._objective import score_slopes
from torchsim.solvers.driver._goal import KernelRates
from torchsim.solvers.fast._merit import Climb, Merit, RateSum, Reading
from torchsim.solvers.fast._precoding import Power, PrecoderParts, Precoding


class Slopes(NamedTuple):
    value: Tensor  # [B]
    reading: Reading
    by_g: Tensor  # S like G, with d value = Re Σ S·dG


class Chain(ABC):
    """Below, G is [B, F, receivers, M], and `drop` [B] tells the rows' drops.

    Attributes:
        channels: The receivers whose G it reads.
    """

    def __init__(self, problem: Problem, precoding: Precoding, merit: Merit) -> None:
        self._problem = problem
        self._precoding = precoding
        self._merit = merit

    @property
    def channels(self) -> tuple[Any, ...]:
        return self._problem.downlink.receivers

    @abstractmethod
    def read(self, g: Tensor, parts: PrecoderParts, drop: Tensor) -> Reading:
        """The measures and the score, without any derivative."""

    @abstractmethod
    def differentiate(
        self,
        g: Tensor,
        parts: PrecoderParts,
        drop: Tensor,
        climb_at: Callable[[Reading], Climb],
        by_parts: PrecoderParts,
    ) -> Slopes:
        """Of the value that `climb_at` gives. Its slopes by the `parts` go into `by_parts`."""

    def kernel_rates(self, parts: PrecoderParts) -> KernelRates | None:
        """See `Goal.kernel_rates`."""
        return None


class AutogradChain(Chain):
    """G → precoder → `Link` → score and measures, for any objective and constraint."""

    def read(self, g: Tensor, parts: PrecoderParts, drop: Tensor) -> Reading:
        g = g.to(torch.complex128)
        link = self._problem.downlink.link(g, self._precoding.matrix(g, parts, drop), drop)
        score = self._merit.score(link)
        return Reading(self._problem.constraints.measures(link), score)

    def differentiate(
        self,
        g: Tensor,
        parts: PrecoderParts,
        drop: Tensor,
        climb_at: Callable[[Reading], Climb],
        by_parts: PrecoderParts,
    ) -> Slopes:
        leaves = {name: part.double().requires_grad_() for name, part in parts.present().items()}
        g = g.detach().to(torch.complex128).requires_grad_()
        with torch.enable_grad():
            reading = self.read(g, PrecoderParts(**leaves), drop)
        climb = climb_at(reading)
        branches = (reading.score, climb.by_score), (reading.measures, climb.by_measures)
        outputs, by_outputs = zip(*(pair for pair in branches if pair[1] is not None), strict=True)
        by_g, *by_leaves = torch.autograd.grad(
            outputs, [g, *leaves.values()], by_outputs, materialize_grads=True
        )
        for destination, slope in zip(by_parts.present().values(), by_leaves, strict=True):
            destination.copy_(slope)
        detached = Reading._make(None if part is None else part.detach() for part in reading)
        return Slopes(climb.value, detached, by_g.conj())  # autograd's gradient is S*


class SinrChain(Chain):
    """G and the shares → SINRs, in closed form, for an objective of the rates and the power.

    Args:
        compiled: Whether the SINRs and their slopes come from a CPU kernel.
    """

    def __init__(
        self, problem: Problem, precoding: Precoding, merit: Merit, compiled: bool
    ) -> None:
        super().__init__(problem, precoding, merit)
        self._compiled = compiled
        self._diagonal = problem.precoding == "diagonal"

    @property
    def channels(self) -> tuple[Any, ...]:
        return (self._problem.scaled_channel,)  # the probes play no part

    @cached_property
    def rate_work(self) -> Any:
        """The kernels' `RateWork`."""
        from torchsim.kernels._rates import rate_work  # imports Numba

        problem = self._problem
        exponent = self._merit.exponent if isinstance(self._merit, RateSum) else 1
        return rate_work(problem.users, problem.geometry.antennas, self._diagonal, exponent)

    def kernel_rates(self, parts: PrecoderParts) -> KernelRates | None:
        is_power_sum = not self._merit.reads_score or self._problem.criterion.structure.is_linear
        if not is_power_sum or self._problem.stack.subcarriers > 1:
            return None
        return KernelRates(self.rate_work, self._precoding.shares(parts)[:, 0])

    def _linearized_sinr(self, g: Tensor, share: Tensor) -> tuple[Tensor, Any]:
        """γ [B, F, K], and a map from ∂ value / ∂γ to the slopes by G and by the shares."""
        if not self._compiled:
            return linearized_sinr(g.to(torch.complex128), share, self._diagonal)
        from torchsim.kernels._rates import compiled_sinr  # imports Numba

        return compiled_sinr(self.rate_work, g.to(torch.complex64), share)

    def read(self, g: Tensor, parts: PrecoderParts, drop: Tensor) -> Reading:
        sinr, _ = self._linearized_sinr(g, self._precoding.shares(parts))
        measures = _over_band(sinr)
        link = self._problem.downlink.rate_link(drop, measures, self._precoding.power_w(parts))
        return Reading(measures, self._merit.score(link))

    def differentiate(
        self,
        g: Tensor,
        parts: PrecoderParts,
        drop: Tensor,
        climb_at: Callable[[Reading], Climb],
        by_parts: PrecoderParts,
    ) -> Slopes:
        # Forwards: share = ρ·u, with u = a/‖a‖ for the amplitudes a, and ρ = exp(−attenuation/2).
        amplitudes = parts.amplitudes.double()
        norm = torch.linalg.vector_norm(amplitudes, dim=2, keepdim=True) + TINY
        unit = amplitudes / norm
        share = unit
        root_power = self._precoding.root_power(parts)
        if self._precoding.power is not Power.WHOLE_BUDGET:
            share = unit * root_power
            norm = norm / root_power
        sinr, back_through_sinr = self._linearized_sinr(g, share)
        measures = _over_band(sinr)
        value, score, by_measures, by_power_w = self._value_and_slopes(
            measures, parts, drop, climb_at
        )

        # Backwards. Over a band, ln(1 + measure) = mean_f ln(1 + γ_f), and so
        # ∂ measure / ∂γ_f = (1 + measure) / (F (1 + γ_f)).
        subcarriers = sinr.shape[1]
        by_sinr = by_measures.unsqueeze(1)
        if subcarriers > 1:
            by_sinr = by_sinr * (1 + measures.unsqueeze(1)) / (subcarriers * (1 + sinr))
        by_g, by_share = back_through_sinr(by_sinr)

        # ∂ share / ∂a = ρ (I − uuᵀ) / ‖a‖: the length of a has no effect.
        radial = (unit * by_share).sum(2, keepdim=True)  # ∂ value / ∂ρ, through the SINRs
        by_parts.amplitudes.copy_(torch.addcmul(by_share, unit, radial, value=-1) / norm)

        # ln ρ² = −attenuation acts through the shares, and through power = budget · mean_f ρ_f².
        if self._precoding.power is Power.STEPPED:
            assert by_power_w is not None
            by_budget_share = by_power_w * root_watts(self._problem.power_dbm) ** 2
            through_shares = 0.5 * root_power * radial
            through_power = by_budget_share[:, None, None] * root_power**2 / subcarriers
            by_parts.attenuation.copy_(-(through_shares + through_power))
        return Slopes(value, Reading(measures, score), by_g)

    def _value_and_slopes(
        self,
        measures: Tensor,
        parts: PrecoderParts,
        drop: Tensor,
        climb_at: Callable[[Reading], Climb],
    ) -> "_RateSlopes":
        if not self._merit.reads_score:
            climb = climb_at(Reading(measures))
            assert climb.by_measures is not None
            return _RateSlopes(climb.value, None, climb.by_measures, None)
        # Autograd passes through the score alone, which is a function of K + 1 numbers.
        with torch.enable_grad():
            sinr = measures.detach().requires_grad_()
            power_w = self._precoding.power_w(parts).requires_grad_()
            link = self._problem.downlink.rate_link(drop, sinr, power_w)
        score, score_by_sinr, score_by_power = score_slopes(
            self._problem.criterion, link, sinr, power_w
        )
        climb = climb_at(Reading(measures, score))
        assert climb.by_score is not None
        by_measures = climb.by_score[:, None] * score_by_sinr
        if climb.by_measures is not None:
            by_measures = climb.by_measures + by_measures
        return _RateSlopes(climb.value, score, by_measures, climb.by_score * score_by_power)


class _RateSlopes(NamedTuple):
    value: Tensor  # [B]
    score: Tensor | None  # [B]
    by_measures: Tensor  # [B, K], also through the score
    by_power_w: Tensor | None  # [B]


def _over_band(sinr: Tensor) -> Tensor:
    """[B, K]: the SINRs that give the mean rates of `sinr` [B, F, K]."""
    if sinr.shape[1] == 1:
        return sinr[:, 0]
    return sinr.log1p().mean(1).expm1()
