"""The goal of `optimize`: from G through the precoder to the link, objective and constraints.

One step of the driver takes this way, with the parts that the `Route` chose:

    1. The precoding turns G and its own variables into the link.
    2. A `Reading` of the link has its measures, such as the SINRs, and perhaps its score.
    3. `climb` gives value = merit(reading) − cost(constraints), and the slopes by the reading.
    4. The chain rule takes those slopes back to G and to the precoder's variables.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsim._support._complex import unit_rows
from torchsim.model._design import Design
from torchsim.model._rates import sinr_of
from torchsim.problem._constraints import Demand, Terms
from torchsim.problem._duality import shares_meeting
from torchsim.problem._groups import group_first, group_max, group_mean
from torchsim.problem._link_constraints import RATIO_ROOM, LinkConstraints
from torchsim.problem._problem import Problem
from torchsim.problem._score import score
from torchsim.problem.objectives._objective import score_slopes
from torchsim.solvers.driver._goal import Goal, Judgement, KernelRates, flat_rows
from torchsim.solvers.driver._incumbent import Offer
from torchsim.solvers.driver._stages import Stage
from torchsim.solvers.driver._state import State
from torchsim.solvers.driver._trials import Trial
from torchsim.solvers.driver._variables import Variables
from torchsim.solvers.fast._merit import Climb, Reading
from torchsim.solvers.fast._precoding import PrecoderParts
from torchsim.solvers.fast._route import Route

_LEAST_ELASTICITY = 0.1  # so that the costs of a stage never vanish


class LinkGoal(Goal):
    """For the sum rate, and for any objective that has a score.

    Attributes:
        problem: What is solved.
        route: The precoding, the merit and the chain rule that were chosen for it.
        layers: The variables of its one stack.
    """

    constraints: LinkConstraints

    def __init__(
        self, problem: Problem, route: Route, start: Design, hold: tuple[str, ...]
    ) -> None:
        self.problem = problem
        self.route = route
        self.hold = hold
        self.constraints = problem.constraints
        self.channels = [route.chain.channels]
        self._group = problem.drops_per_group
        self.variables = Variables(
            [problem.stack], route.precoding.blocks, problem.shared, self._group, route.compiled
        )
        (self.layers,) = self.variables.stacks

        x = self.variables.zeros(problem.drops, like=start.morph).float()
        self.layers.put(x, problem.stack.angles_of(start), start.morph)
        route.precoding.begin(self.parts(x), start)
        other_measures = self.constraints.count - problem.users
        scale = torch.nn.functional.pad(route.merit.first_scales(), (0, other_measures))
        extras = 2 if route.merit.reads_score else 0  # the score and the elasticity
        self.state = State.at(x, self._demand(), scale, extras)
        if "phases" in hold and ("morph" in hold or not self.layers.moves):
            g = problem.downlink.cascade(problem.stack.angles_of(start), start.morph)
            receivers = sum(channel.users for channel in route.chain.channels)
            self.held_g = [g[:, :, :receivers]]
        judged = score(problem, start)
        self.start = Offer(self.state.drop, x, judged.shortfall, judged.merit, judged.figure)

    @property
    def penalises(self) -> bool:
        """Whether the value has a cost for constraints."""
        return self.problem.is_constrained

    def _demand(self) -> Demand:
        return self.constraints.demand()

    def parts(self, x: Tensor) -> PrecoderParts:
        """The precoder's variables in the points `x`, as views."""
        return PrecoderParts(**{name: slot.of(x) for name, slot in self.variables.own.items()})

    def reading(self, state: State) -> Reading:
        return Reading(state.measures, *state.extras.unbind(1))

    def climb(self, reading: Reading, terms: Terms, whole_groups: bool = False) -> Climb:
        """The value and its derivatives."""
        merit = self.route.merit.climb(reading, terms.scale, whole_groups)
        if not self.penalises:
            return merit
        cost, push = self.constraints.penalty(reading.measures, terms)
        by_measures = push if merit.by_measures is None else merit.by_measures + push
        return Climb(merit.value - cost, by_measures, merit.by_score)

    def judge(self, state: State, g: Sequence[Tensor], x: Tensor, gradient: Tensor) -> Judgement:
        (cascade,) = g
        climb_at = partial(self.climb, terms=Terms.of(state.terms), whole_groups=True)
        value, reading, by_g = self.route.chain.differentiate(
            cascade, self.parts(x), state.drop, climb_at, by_parts=self.parts(gradient)
        )
        if self.route.merit.reads_score:
            # ∂ value / ∂ ln |g_k|² = Re Σ S_k·g_k / 2 for the row of each receiver k.
            by_log_gain = (by_g * cascade).real.sum((1, 3))
            reading = reading._replace(elasticity=by_log_gain.abs().sum(1).double() / 2)
        return Judgement(value, reading.packed(), [by_g])

    def values(self, state: State, g: Sequence[Tensor], rows: slice) -> Tensor:
        (cascade,) = g
        row = flat_rows(state, cascade, rows)
        parts = {name: part[row] for name, part in self.parts(state.x).present().items()}
        chain = self.route.chain
        reading = chain.read(cascade.flatten(0, -4), PrecoderParts(**parts), state.drop[row])
        return self.climb(reading, Terms.of(state.terms[row])).value.view(cascade.shape[:-3])

    def kernel_rates(self, state: State) -> KernelRates | None:
        return self.route.chain.kernel_rates(self.parts(state.x))

    def kernel_terms(self, state: State) -> Tensor:
        """A score that is linear in the rates is a weighted sum rate while the power stays."""
        if not self.route.merit.reads_score:
            return state.terms
        power_w = self.route.precoding.power_w(self.parts(state.x))
        with torch.enable_grad():
            nats = state.measures.log1p().requires_grad_()
            link = self.problem.downlink.rate_link(state.drop, nats.expm1(), power_w)
        _, by_nats = score_slopes(self.problem.criterion, link, nats)
        terms = Terms.of(state.terms)
        return terms._replace(scale=terms.scale * by_nats).packed()

    def standing(self, state: State, penalised: bool) -> Tensor:
        terms = Terms.of(state.first_terms)
        if penalised:
            climb = self.climb(self.reading(state), terms)
        else:
            climb = self.route.merit.climb(self.reading(state), terms.scale)
        return group_mean(climb.value, self._group)

    def size(self, state: State) -> Tensor:
        own = self.route.merit.size(self.reading(state))
        return super().size(state) if own is None else own

    def _elasticity(self, state: State) -> Tensor:
        """[B]: what the value gains for each unit of ln(power). N atoms in a layer share it."""
        own = self.route.merit.elasticity(self.reading(state), Terms.of(state.terms).scale)
        return group_mean(own, self._group)

    def atom_worth(self, state: State) -> Tensor:
        return self._elasticity(state).clamp(min=_LEAST_ELASTICITY) / self.atoms_per_layer

    def temperature(self, state: State, engine: Any) -> Tensor:
        return self._elasticity(state) / self.atoms_per_layer

    def begin_trial(
        self, x: Tensor, drop: Tensor, trial: Trial, random: np.random.Generator
    ) -> None:
        self.route.precoding.reset(self.parts(x), random if trial.own == "random" else None)

    def update(self, state: State, stage: Stage, settling: bool) -> None:
        if self.penalises:
            super().update(state, stage, settling)

    def offers(
        self, state: State, stage: Stage, evaluate: Callable[[State], Any], stale: bool
    ) -> Iterator[Offer]:
        if stale:
            evaluate(state)
        yield self._offer(state)
        mended = self._with_mended_powers(state, stage)
        if mended is not None:
            evaluate(mended)
            yield self._offer(mended)

    def _with_mended_powers(self, state: State, stage: Stage) -> State | None:
        """The cost lets a point break its constraints on the way; other powers often mend that."""
        if self.constraints.caps_power:
            return self._with_less_power(state)
        can_move_power = self.route.has_plain_sinr and "precoder" not in self.problem.shared
        if self.penalises and can_move_power and not stage.converges:
            return self._with_power_for_the_weak(state)
        return None

    def _excess(self, measures: Tensor) -> Tensor:
        """[B]: the factor by which each precoder's power must fall to meet all upper limits."""
        sharing = self._group if "precoder" in self.problem.shared else 1
        return group_max(self.constraints.excess(measures), sharing)

    def _with_less_power(self, state: State) -> State:
        excess = self._excess(state.measures)
        mended = state.scratch()
        self.parts(mended.x).attenuation.add_(excess.log()[:, None, None] + 2 * RATIO_ROOM)
        return mended

    def _with_power_for_the_weak(self, state: State) -> State:
        mended = state.scratch()
        amplitudes = self.parts(mended.x).amplitudes[:, 0]  # of the one subcarrier
        least_sinr = sinr_of(self.problem.thresholds[state.drop])
        share = unit_rows(amplitudes.double())
        amplitudes.copy_(shares_meeting(lambda _: state.measures, share, least_sinr, rounds=1))
        return mended

    def _offer(self, state: State) -> Offer:
        objective = self.problem.criterion
        sinr = state.measures[:, : self.problem.users]
        power_w = self.route.precoding.power_w(self.parts(state.x))
        link = self.problem.downlink.rate_link(state.drop, sinr, power_w)
        merit = self.reading(state).score
        if merit is None:
            merit = objective.score(link)
        shortfall = self.constraints.shortfalls(state.measures, state.drop, with_room=True).sum(1)
        return Offer(state.drop, state.x, shortfall, merit, objective.history_value(link, merit))

    def final_precoder(self, g: Tensor, x: Tensor) -> Tensor:
        """W [B, F, M, K] for a budget of 1, for the best points `x` and their G in float64."""
        precoder = self.route.precoding.matrix(g, self.parts(x))
        if self.constraints.caps_power:  # a very deep null may not be quite so deep in float64
            measures = self.constraints.measures(self.problem.downlink.link(g, precoder))
            precoder = precoder * self._excess(measures).rsqrt()[:, None, None, None]
        if "precoder" in self.problem.shared:
            return group_first(precoder, self._group)
        return precoder
