"""The goals in which the weakest user counts: max-min and min-power."""

import torch
from torch import Tensor

from torchsim._support._complex import unit_rows
from torchsim._support._tensors import where_rows
from torchsim.kernels._constants import SINR_FLOOR
from torchsim.model._rates import sinr_of
from torchsim.problem._balancing import balanced_shares, least_scaled
from torchsim.problem._constraints import Demand, Terms
from torchsim.problem._duality import from_shares
from torchsim.problem._groups import group_max, group_mean
from torchsim.problem._score import beats, judge_precoder
from torchsim.solvers.driver._stages import Stage
from torchsim.solvers.driver._state import State
from torchsim.solvers.fast._link_goal import LinkGoal
from torchsim.solvers.fast._merit import SoftMinimum

_LARGEST_CHANGE = 0.6  # of a scale's logarithm in one iteration
_LARGEST_DRIFT = 10.0  # and in all
_SPARE_POWER = 1.002  # so that the approach ends on the feasible side


class MaxMinGoal(LinkGoal):
    """It climbs a `SoftMinimum` of the rates, and turns that into the exact minimum on the way."""

    @property
    def _pool(self) -> int:
        assert isinstance(self.route.merit, SoftMinimum)
        return self.route.merit.pool

    def update(self, state: State, stage: Stage, settling: bool) -> None:
        self._rebalance(state, settling)
        super().update(state, stage, settling)

    def _rebalance(self, state: State, settling: bool) -> None:
        """The exponential method of multipliers: ln scale_k += ln rate_k − mean_j ln rate_j.

        A user whose rate is above the others' gets a larger scale, and so counts for less. The
        scales stay once all rates are equal.
        """
        scale = Terms.of(state.terms).scale
        first_scale = Terms.of(state.first_terms).scale
        counts = first_scale > 0

        def centred(values: Tensor) -> Tensor:
            values = values.masked_fill(~counts, 0)
            mean = values.sum(1, keepdim=True) / counts.sum(1, keepdim=True)
            return values - group_mean(mean, self._pool)

        scaled_rate = first_scale * (state.measures + SINR_FLOOR).log1p()
        lead = centred(scaled_rate.log()).nan_to_num(0)
        if not settling:  # Adam's points are shaken, so their rates say less
            lead = 0.5 * lead
        change = lead.clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE)
        drift = centred((scale / first_scale).log() + change)
        scale.copy_(first_scale * drift.clamp(-_LARGEST_DRIFT, _LARGEST_DRIFT).exp())

    def final_precoder(self, g: Tensor, x: Tensor) -> Tensor:
        """Where the SINRs can be balanced exactly, they are."""
        problem = self.problem
        found = super().final_precoder(g, x)
        if not self.route.has_plain_sinr or "precoder" in problem.shared:
            return found
        diagonal = problem.precoding == "diagonal"
        to_users = g[:, :, : problem.users]
        guess = self.route.precoding.shares(self.parts(x))
        least_sinr = sinr_of(problem.thresholds)
        # All three have one subcarrier.
        exact = balanced_shares(to_users[:, 0], guess[:, 0], least_sinr, self._scales(), diagonal)
        balanced = from_shares(to_users, exact.nan_to_num(0, 0, 0)[:, None], diagonal)
        is_better = beats(judge_precoder(problem, g, balanced), judge_precoder(problem, g, found))
        return where_rows(is_better, balanced, found)

    def _scales(self) -> Tensor | None:
        """For `balanced_shares`."""
        problem = self.problem
        return problem.criterion.rate_scales(problem.user_weights, problem.thresholds)


class LeastPowerGoal(MaxMinGoal):
    """Max-min of rate / minimum rate, at a power that is lowered until that is just 1.

    So the objective itself meets the minimum rates, and they need no cost.
    """

    @property
    def penalises(self) -> bool:
        return False

    def _demand(self) -> Demand:
        demand = super()._demand()
        return demand._replace(stiffness=torch.zeros_like(demand.stiffness))

    def _needed(self, state: State) -> Tensor:
        """[B, K]: each user's least SINR over the one that it has."""
        return sinr_of(self.problem.thresholds[state.drop]) / (state.measures + SINR_FLOOR)

    def _power_margin(self, state: State) -> Tensor:
        """[B]: by about what factor the power could fall, with all minimum rates still met.

        If the interference stayed as it is, user k would need the power p_k · needed_k.
        """
        needed = self._needed(state)
        if self._pool > 1:  # one precoder for all, so the neediest user sets the power
            return 1 / group_max(needed.amax(1), self._pool)
        powers = unit_rows(self.parts(state.x).amplitudes[:, 0].double()).square()
        return 1 / (needed * powers).sum(1)

    def standing(self, state: State, penalised: bool) -> Tensor:
        """√(budget / the power needed), which changes by about the same share as a rate does."""
        attenuation = self.parts(state.x).attenuation.flatten()
        log_saving = attenuation + self._power_margin(state).log()
        return (0.5 * group_mean(log_saving, self._group)).exp()

    def update(self, state: State, stage: Stage, settling: bool) -> None:
        super().update(state, stage, settling)
        self._adapt_power(state)

    def _adapt_power(self, state: State) -> None:
        """Set the power to what the minimum rates seem to need, within the budget."""
        change = (self._power_margin(state) / _SPARE_POWER).log().nan_to_num(0)
        self.parts(state.x).attenuation.add_(change[:, None, None]).clamp_(min=0)

    def _with_mended_powers(self, state: State, stage: Stage) -> State:
        """Each user gets the power that would meet its rate if the interference stayed."""
        mended = state.scratch()
        amplitudes = self.parts(mended.x).amplitudes[:, 0]  # of the one subcarrier
        wanted = amplitudes.double()
        if self._pool == 1:
            wanted = wanted * self._needed(mended).sqrt()
        self._adapt_power(mended)
        amplitudes.copy_(unit_rows(wanted) * self.problem.users**0.5)
        return mended

    def final_precoder(self, g: Tensor, x: Tensor) -> Tensor:
        problem = self.problem
        found = super().final_precoder(g, x)
        if "precoder" not in problem.shared:
            return found
        to_users = g[:, 0, : problem.users]
        least_sinr = sinr_of(problem.thresholds)
        return least_scaled(to_users, found[:, 0], least_sinr, self._group).unsqueeze(1)

    def _scales(self) -> None:
        return None
