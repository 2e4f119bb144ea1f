"""The function that the steps climb: from a point, through the stacks and the goal, and back."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsim.solvers.driver._cascade import Cascade
from torchsim.solvers.driver._goal import Goal, Judgement
from torchsim.solvers.driver._state import State
from torchsim.solvers.driver._stepper import Evaluation
from torchsim.solvers.driver._variables import PenaltyWeights


class GoalLandscape:
    """A `Landscape` whose items are groups of drops.

    An item's point holds the rows of all its drops, and its value is their sum. Without shared
    variables, a group is one drop.

    Args:
        cascades: One for each stack, for the rows of `state`; none if the goal has `held_g`.
        shaping: Whether the shapes move.
    """

    def __init__(
        self, goal: Goal, state: State, cascades: Sequence[Cascade], shaping: bool
    ) -> None:
        self._goal = goal
        self._variables = goal.variables
        self._state = state
        self._cascades = cascades
        self._held_g = [g[state.drop] for g in goal.held_g or ()]
        self._shaping = shaping
        self._weights = PenaltyWeights._make(state.penalty_weights.unbind(1))

    def evaluate(self, x: Tensor) -> Evaluation:
        by_drop = x.view(self._state.x.shape)
        gradient = torch.zeros_like(by_drop)
        if self._held_g:
            judged = self._goal.judge(self._state, self._held_g, by_drop, gradient)
        else:
            judged = self._through_stacks(by_drop, gradient)
        self._goal.freeze(gradient)
        gradient = self._variables.tie(gradient).view(x.shape)
        if self._variables.group == 1:
            return Evaluation(judged.value, gradient, judged.readings)
        groups = len(x)
        value = judged.value.view(groups, -1).sum(1)
        return Evaluation(value, gradient, judged.readings.reshape(groups, -1))

    def _through_stacks(self, x: Tensor, gradient: Tensor) -> Judgement:
        stacks = list(zip(self._variables.stacks, self._cascades, strict=True))
        crossings = [cascade(stack.angles(x), stack.heights(x)) for stack, cascade in stacks]
        judged = self._goal.judge(self._state, [each.g for each in crossings], x, gradient)
        for (stack, cascade), crossing, by_g in zip(stacks, crossings, judged.by_g, strict=True):
            by_angle, by_height = crossing.pullback(by_g.to(crossing.g.dtype))
            stack.angles(gradient).copy_(by_angle)
            if cascade.fixed is None:
                stack.heights(gradient).copy_(by_height)
        value = self._variables.penalised(judged.value, x, gradient, self._weights, self._shaping)
        return judged._replace(value=value)

    def project(self, x: Tensor) -> Tensor:
        self._variables.project(x.view(self._state.x.shape), self._shaping)
        return x

    def free_part(self, x: Tensor, gradient: Tensor) -> Tensor:
        by_drop = self._state.x.shape
        self._variables.keep_free_part(x.view(by_drop), gradient.view(by_drop), self._shaping)
        return gradient
