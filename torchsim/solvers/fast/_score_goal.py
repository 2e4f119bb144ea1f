"""The goal for a score under constraints, where the size of the score matters."""

from typing import Any

import torch
from torch import Tensor

from torchsim.model._design import Design
from torchsim.problem._constraints import Terms
from torchsim.problem._groups import group_mean
from torchsim.problem._problem import Problem
from torchsim.solvers.driver._stages import Stage
from torchsim.solvers.driver._state import State
from torchsim.solvers.fast._link_goal import LinkGoal
from torchsim.solvers.fast._merit import TYPICAL_ELASTICITY
from torchsim.solvers.fast._route import Route

_TOLERATED_RATIO = 2.0  # to the wanted factor; each change disturbs the memory of the steps
_ELASTICITY_PER_SLOPE = 0.1  # a sum rate has more, so this counts only where the others vanish
# A score that levels off, such as a share near 1, must not be magnified without end. Its steepness
# counts as at least these shares of its size, and of the largest steepness so far.
_LEAST_SHARE_OF_SCORE = 0.03
_LEAST_SHARE_OF_STEEPEST = 0.01


class ConstrainedScoreGoal(LinkGoal):
    """It keeps a `ScaledScore` about as steep as a sum rate.

    The costs of the constraints are made for a sum rate. A steeper value would ignore them, and a
    flatter one could not move along them. A score can change by orders of magnitude on its way, as
    an efficiency does while the power falls. So each drop's factor follows its score's real slope.
    """

    def __init__(
        self, problem: Problem, route: Route, start: Design, hold: tuple[str, ...]
    ) -> None:
        super().__init__(problem, route, start, hold)
        self._factor = Terms.of(self.state.terms).scale[:, 0].clone()  # [drops]
        self._steepest = torch.zeros_like(self._factor)

    def begin_iteration(self, state: State, stage: Stage, progress: float, engine: Any) -> None:
        steepness = self._steepness(state, stage, engine)
        self._steepest = self._steepest.maximum(steepness)
        steepness = steepness.maximum(_LEAST_SHARE_OF_STEEPEST * self._steepest)
        wanted = TYPICAL_ELASTICITY * self.problem.users / steepness
        ratio = (wanted / self._factor).maximum(self._factor / wanted)
        changes = (ratio > _TOLERATED_RATIO) & ratio.isfinite()
        self._factor = torch.where(changes, wanted, self._factor)
        state.terms.copy_(self._rescaled(state.terms, state))

    def _steepness(self, state: State, stage: Stage, engine: Any) -> Tensor:
        """[drops]: the elasticity of the score alone, in the steepest of each drop's rows.

        A score may ignore the receivers' gains, the power or both, so the largest slope counts.
        """
        bare = state.scratch()._replace(
            terms=torch.zeros_like(state.terms),
            penalty_weights=torch.zeros_like(state.penalty_weights),
        )
        Terms.of(bare.terms).scale.fill_(1.0)
        gradient = engine.gradient(bare, stage.shaping).double()
        _, score, by_gains = self.reading(bare)
        assert score is not None and by_gains is not None
        by_power = self.parts(gradient).attenuation.sum((1, 2)).abs()
        by_anything = _ELASTICITY_PER_SLOPE * torch.linalg.matrix_norm(gradient)
        least = _LEAST_SHARE_OF_SCORE * score.abs()
        by_row = torch.stack([by_gains, by_power, by_anything, least]).amax(0).nan_to_num(0, 0)
        by_row = group_mean(by_row, self._group)
        return torch.zeros_like(self._factor).scatter_reduce(0, state.drop, by_row, "amax")

    def _rescaled(self, packed: Tensor, state: State) -> Tensor:
        """A copy of the packed `Terms` of these rows, with their drops' present factors."""
        terms = Terms.of(packed)
        return terms._replace(scale=self._factor[state.drop, None].expand_as(terms.scale)).packed()

    def standing(self, state: State, penalised: bool) -> Tensor:
        first_terms = self._rescaled(state.first_terms, state)
        return super().standing(state._replace(first_terms=first_terms), penalised)
