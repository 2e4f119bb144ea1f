"""The goal of `optimize`: from G through the precoder to the link, objective and constraints."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsim._support._complex import unit_rows
from torchsim.kernels._constants import TINY
from torchsim.model._design import Design
from torchsim.model._rates import root_watts, sinr_of
from torchsim.problem._constraints import qos_shortfall
from torchsim.problem._duality import shares_meeting
from torchsim.problem._groups import group_max, group_mean
from torchsim.problem._link import Link
from torchsim.problem._problem import Problem
from torchsim.problem._score import score
from torchsim.problem._utility import linearized_sinr, strength
from torchsim.problem.objectives._objective import checked_score, score_slopes
from torchsim.solvers.driver._goal import Goal
from torchsim.solvers.driver._incumbent import Offer
from torchsim.solvers.driver._stages import Stage
from torchsim.solvers.driver._state import State
from torchsim.solvers.driver._variables import Variables
from torchsim.solvers.fast._fairness import adapt_power, just_enough_power, power_margin, rebalance
from torchsim.solvers.fast._precoding import Precoding
from torchsim.solvers.fast._smoothing import Smoothing

_RATE_ROOM = 1 + 2e-5  # so that QoS met in float32 still holds in float64
_PROBE_ROOM = 3e-4  # in ln power; a null magnifies the rounding of G
_LEAST_ELASTICITY = 0.1
_TYPICAL_NATS = 4.0  # of a sum rate, for each unit of its elasticity


class LinkGoal(Goal):
    """If the objective has no closed form, its score and its elasticity are two more readings.

    The elasticity is what the value gains for each unit of log power.
    """

    setup: Problem

    def __init__(
        self, problem: Problem, start: Design, hold: tuple[str, ...], compiled: bool
    ) -> None:
        self.setup, self.hold, self._compiled = problem, hold, compiled
        self.precoding = precoding = Precoding(problem)
        self.smoothing = smoothing = Smoothing(problem, precoding.scales_power)
        self.channels = (
            (problem.scaled_channel,) if precoding.by_duality else problem.downlink.receivers
        )
        self.variables = Variables(
            problem, precoding.blocks, problem.shared, problem.drops_per_group, compiled
        )
        x = self.variables.point(problem.stack.angles_of(start), start.morph).float()
        precoding.begin(self._parts(x), start)
        terms, least = smoothing.first_terms()
        self._by_score = smoothing.exponent is None
        self.state = State.at(x, terms, least, least.shape[1] + 2 * self._by_score)
        judged = score(problem, start)
        self.start = Offer(self.state.drop, x, judged.shortfall, judged.merit, judged.figure)

    def _parts(self, x: Tensor) -> dict[str, Tensor]:
        return {name: self.variables.view(x, name) for name in self.precoding.blocks}

    def _power_w(self, x: Tensor) -> Tensor:
        if not self.precoding.varies_power:
            return x.new_full((len(x),), root_watts(self.setup.power_dbm) ** 2, dtype=torch.float64)
        used = (-self.variables.view(x, "attenuation").double()).exp().mean((1, 2))
        return root_watts(self.setup.power_dbm) ** 2 * used

    def _measures(self, link: Link) -> Tensor:
        sinr, limits = sinr_of(link.rates), self.setup._probe_limits
        return torch.cat([sinr, limits.measures(link)], 1) if len(limits.sign) else sinr

    def _score(self, state: State) -> Tensor | None:
        return state.readings[:, -2] if self._by_score else None

    def judge(self, state: State, g: Tensor, x: Tensor, gradient: Tensor) -> tuple[Tensor, ...]:
        judge = self._judge_by_duality if self.precoding.by_duality else self._judge_by_autograd
        value, measures, found, by_g = judge(state, g, x, gradient)
        if found is not None:
            elasticity = (by_g * g).real.sum((1, 3)).abs().sum(1).double() / 2
            measures = torch.cat([measures, torch.stack([found, elasticity], 1)], 1)
        return value, measures, by_g

    def _linearized_sinr(self, g: Tensor, share: Tensor) -> tuple[Tensor, Any]:
        if not self._compiled:
            return linearized_sinr(g.to(torch.complex128), share, self.precoding.diagonal)
        from torchsim.kernels._rates import compiled_sinr  # imports Numba

        return compiled_sinr(self.rate_work, g.to(torch.complex64), share)

    def _judge_by_duality(self, state: State, g: Tensor, x: Tensor, gradient: Tensor) -> Any:
        precoding, view = self.precoding, self.variables.view
        amplitudes = view(x, "amplitudes").double()
        length = torch.linalg.vector_norm(amplitudes, dim=2, keepdim=True) + TINY
        unit = share = amplitudes / length
        if precoding.varies_power:
            amplitude = precoding.amplitude(self._parts(x))
            share, length = unit * amplitude, length / amplitude
        sinr, slopes_for = self._linearized_sinr(g, share)
        measures, found = _over_band(sinr), None
        if self._by_score:
            with torch.enable_grad():
                inputs = measures.detach().requires_grad_(), self._power_w(x).requires_grad_()
                link = self.smoothing.rate_link(state.drop, *inputs)
            found, by_sinr, by_power = score_slopes(self.setup.criterion, link, *inputs)
        value, slope = self.smoothing.value_and_slope(
            measures, found, state.terms, pool=self.smoothing.pool
        )
        if self._by_score:
            slope = slope + state.terms[:, 0, :1] * by_sinr
        assert isinstance(slope, Tensor)
        slope = slope.unsqueeze(1)
        if sinr.shape[1] > 1:
            slope = slope * (1 + measures.unsqueeze(1)) / (sinr.shape[1] * (1 + sinr))
        by_g, by_share = slopes_for(slope)
        radial = (unit * by_share).sum(2, keepdim=True)
        view(gradient, "amplitudes").copy_(torch.addcmul(by_share, unit, radial, value=-1) / length)
        if precoding.steps_power:
            per_watt = state.terms[:, 0, 0] * by_power * root_watts(self.setup.power_dbm) ** 2
            by_log_power = (
                0.5 * amplitude * radial + per_watt[:, None, None] * amplitude**2 / sinr.shape[1]
            )
            view(gradient, "attenuation").copy_(-by_log_power)
        return value, measures, found, by_g

    def _judge_by_autograd(self, state: State, g: Tensor, x: Tensor, gradient: Tensor) -> Any:
        problem, terms, smoothing = self.setup, state.terms, self.smoothing
        parts = {name: part.double().requires_grad_() for name, part in self._parts(x).items()}
        g = g.detach().to(torch.complex128).requires_grad_()
        with torch.enable_grad():
            link = problem.downlink.link(g, self.precoding.matrix(g, parts, state.drop), state.drop)
            found = checked_score(problem.criterion, link) if self._by_score else None
            with torch.set_grad_enabled(smoothing.penalises or not self._by_score):
                measures = self._measures(link)
        value, slope = smoothing.value_and_slope(measures, found, terms, pool=smoothing.pool)
        outputs = [(found, terms[:, 0, 0])] if found is not None else []
        if isinstance(slope, Tensor):
            outputs.append((measures, slope))
        ends, weights = zip(*outputs, strict=True)
        by_g, *slopes = torch.autograd.grad(
            ends, [g, *parts.values()], weights, materialize_grads=True
        )
        for name, by_part in zip(parts, slopes, strict=True):
            self.variables.view(gradient, name).copy_(by_part)
        return value, measures.detach(), None if found is None else found.detach(), by_g.conj()

    def values(self, state: State, g: Tensor, rows: slice) -> Tensor:
        problem, precoding, shape = self.setup, self.precoding, g.shape[:-3]
        index = torch.arange(state.size, device=g.device)[rows].repeat(shape[:-1].numel())
        g, drop = g.flatten(0, -4), state.drop[index]
        parts = {name: part[index] for name, part in self._parts(state.x).items()}
        if precoding.by_duality:
            measures = _over_band(self._linearized_sinr(g, precoding.shares(parts))[0])
            link = self.smoothing.rate_link(drop, measures, self._power_w(state.x)[index])
        else:
            g = g.to(torch.complex128)
            link = problem.downlink.link(g, precoding.matrix(g, parts, drop), drop)
            measures = self._measures(link)
        found = checked_score(problem.criterion, link) if self._by_score else None
        return self.smoothing.value_and_slope(measures, found, state.terms[index])[0].view(shape)

    @cached_property
    def rate_work(self) -> Any:
        from torchsim.kernels._rates import rate_work  # imports Numba

        problem = self.setup
        return rate_work(
            problem.users,
            problem.geometry.antennas,
            self.precoding.diagonal,
            self.smoothing.exponent or 1,
        )

    @property
    def has_closed_form(self) -> bool:
        return (
            self.precoding.by_duality and not self._by_score and self.setup.stack.subcarriers == 1
        )

    def kernel_terms(self, state: State) -> tuple[Any, Tensor] | None:
        if not self.has_closed_form:
            return None
        return self.rate_work, self.precoding.shares(self._parts(state.x))[:, 0]

    def levels(self, state: State) -> Tensor:
        return self.smoothing.signs * strength(state.measures)

    def standing(self, state: State, penalised: bool) -> Tensor:
        group = self.setup.drops_per_group
        if self.precoding.scales_power:
            # The root of the inverse power changes by about the same share as a rate does.
            saved = (
                self.variables.view(state.x, "attenuation")[:, 0, 0]
                + self._power_margin(state).log()
            )
            return (0.5 * group_mean(saved, group)).exp()
        judged = state.measures, self._score(state), state.first_terms
        return group_mean(self.smoothing.value_and_slope(*judged, penalised)[0], group)

    def _power_margin(self, state: State) -> Tensor:
        return power_margin(self.setup, state, self._parts(state.x), self.smoothing.pool)

    def _elasticity(self, state: State) -> Tensor:
        if self._by_score:
            return group_mean(state.readings[:, -1], self.setup.drops_per_group)
        _, slope = self.smoothing.value_and_slope(
            state.measures, None, state.terms, False, self.smoothing.pool
        )
        return group_mean((slope * state.measures).abs().sum(1), self.setup.drops_per_group)

    def size(self, state: State) -> Tensor:
        # A score may be near zero, or have any constant added.
        return _TYPICAL_NATS * self._elasticity(state) if self._by_score else super().size(state)

    def atom_worth(self, state: State) -> Tensor:
        elasticity = self._elasticity(state).clamp(min=_LEAST_ELASTICITY)
        return elasticity / self.setup.geometry.atoms_per_layer

    def temperature(self, state: State, engine: Any) -> Tensor:
        return self._elasticity(state) / self.setup.geometry.atoms_per_layer

    def update(self, state: State, stage: Stage, settling: bool) -> None:
        if self.smoothing.is_minimum:
            rebalance(state, self.smoothing.pool, settling)
        if self.precoding.scales_power:
            adapt_power(self.setup, state, self._parts(state.x), self.smoothing.pool)
        elif self.smoothing.penalises:
            super().update(state, stage, settling)

    def offers(
        self, state: State, stage: Stage, evaluate: Callable[[State], Any], stale: bool
    ) -> Iterator[Offer]:
        if stale:
            evaluate(state)
        yield self._offer(state)
        problem = self.setup
        if not (self.precoding.scales_power or self.smoothing.penalises):
            return
        # The penalty lets a point break its constraints on the way; other powers often mend that.
        mended = state.scratch()
        parts, sinr = self._parts(mended.x), state.measures[:, : problem.users]
        if self.precoding.scales_power:
            just_enough_power(problem, mended, parts, self.smoothing.pool)
        elif problem.max_probe_dbm is not None:
            excess = problem._probe_limits.excess(state.measures[:, problem.users :])
            shared = problem.drops_per_group if "precoder" in problem.shared else 1
            parts["attenuation"] += group_max(excess, shared).log()[:, None, None] + 2 * _PROBE_ROOM
        elif stage.tolerance is None and self.has_closed_form and "precoder" not in problem.shared:
            share = unit_rows(parts["amplitudes"][:, 0].double())
            least = sinr_of(problem.thresholds[state.drop])
            parts["amplitudes"][:, 0] = shares_meeting(lambda _: sinr, share, least, rounds=1)
        else:
            return
        evaluate(mended)
        yield self._offer(mended)

    def _offer(self, state: State) -> Offer:
        problem, users = self.setup, self.setup.users
        link = self.smoothing.rate_link(
            state.drop, state.measures[:, :users], self._power_w(state.x)
        )
        if (merit := self._score(state)) is None:
            merit = problem.criterion.score(link)
        shortfall = qos_shortfall(link.rates, problem.thresholds[state.drop] * _RATE_ROOM)
        if state.measures.shape[1] > users:
            shortfall += problem._probe_limits.shortfall(state.measures[:, users:], _PROBE_ROOM)
        return Offer(
            state.drop, state.x, shortfall, merit, problem.criterion.history_value(link, merit)
        )


def _over_band(sinr: Tensor) -> Tensor:
    """[B, K]: the SINRs that give the mean rates of `sinr` [B, F, K]."""
    return sinr[:, 0] if sinr.shape[1] == 1 else sinr.log1p().mean(1).expm1()
