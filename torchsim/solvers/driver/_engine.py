"""The steps of the driver, for any goal, model, atom and device."""

from collections import deque
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim._support._tensors import has_values
from torchsim.kernels._constants import MEMORY
from torchsim.model._propagation import StateSearch
from torchsim.problem._groups import group_first, grouped
from torchsim.solvers.driver._cascade import Cascade
from torchsim.solvers.driver._goal import Goal
from torchsim.solvers.driver._landscape import GoalLandscape
from torchsim.solvers.driver._level_search import search_levels
from torchsim.solvers.driver._move_judge import MoveJudge
from torchsim.solvers.driver._stack_variables import StackVariables
from torchsim.solvers.driver._state import State
from torchsim.solvers.driver._stepper import (
    PLAIN_RULE,
    RESONANT_RULE,
    AdamRule,
    Evaluation,
    adam,
    lbfgs,
)
from torchsim.solvers.driver._variables import Variables

_KEPT_CASCADES = 3  # for the batch, its leading rows, and those with a fixed shape
_MOST_UNSCREENED_ATOMS = 64  # in a larger stack, the gradient tells well which move is worth trying


class _Kept(NamedTuple):
    """A cascade, and what it was built for."""

    drop: Tensor
    dtype: torch.dtype
    cascade: Cascade


class Engine:
    """Every step leaves a state's `value` and `readings` current. Only `shaping` moves the shapes.

    Args:
        compiled: Whether the models, the projection and the search use CPU kernels where they can.
        rule: Of Adam's steps.
    """

    def __init__(self, goal: Goal, compiled: bool, rule: AdamRule = PLAIN_RULE) -> None:
        self.goal = goal
        self.compiled = compiled
        self.adam_rule = rule
        self._variables = goal.variables
        self._group = goal.variables.group
        self._channels = dict(zip(goal.variables.stacks, goal.channels, strict=True))
        self._kept: dict[StackVariables, deque[_Kept]] = {
            stack: deque(maxlen=_KEPT_CASCADES) for stack in goal.variables.stacks
        }

    def equipped(self, state: State) -> State:
        """A first state with the memory that this engine needs."""
        if self.adam_rule.per_variable:
            return state._replace(spread=torch.zeros_like(state.x))
        return state

    def fix_shape(self, state: State) -> None:
        """Called when a shape has been changed from outside, and then stays."""

    def gradient(self, state: State, shaping: bool = False) -> Tensor:
        """The gradient of the value, shaped like `x`."""
        found = self._landscape(state, shaping).evaluate(self._by_group(state.x))
        self._store(state, found)
        return found.gradient.view(state.x.shape)

    def adam(self, state: State, learning_rates: Tensor, shaping: bool) -> None:
        """One projected Adam step for each row of `learning_rates` [steps, R]."""
        x = self._by_group(state.x)
        found = adam(
            self._landscape(state, shaping),
            x,
            velocity=self._by_group(state.velocity),
            spread=self._by_group(state.spread),
            learning_rates=learning_rates.to(x).repeat(1, self._group),
            row_sizes=x.new_tensor(self._variables.row_sizes * self._group),
            rule=self.adam_rule,
        )
        self._store(state, found)

    def lbfgs(self, state: State, scales: Tensor, steps: int, shaping: bool) -> None:
        """Projected L-BFGS steps of at most `scales` [R], with one evaluation each."""
        x = self._by_group(state.x)
        found = lbfgs(
            self._landscape(state, shaping),
            x,
            # Only the stepper reads the pairs, so a group may lay them out in its own way.
            pairs=state.pairs.view(len(x), MEMORY, 2, *x.shape[1:]),
            curvatures=state.curvatures[:: self._group],
            scales=scales.to(x).repeat(self._group),
            steps=steps,
        )
        self._store(state, found)

    def search(self, state: State, stack: StackVariables, slack: Tensor, unit: Tensor) -> None:
        """Sweeps over one stack's states; a move may lose up to slack [sweeps, L, N] · unit [B]."""
        if self.has_search_kernel(state):
            self._search_by_kernel(state, stack, slack, unit)
        else:
            angles = stack.angles(state.x)
            judge = self.move_judge(state, stack)
            for sweep in slack.to(state.x.device):
                allowed_loss = unit[:, None, None] * sweep
                angles.copy_(search_levels(angles, stack.controls, judge, allowed_loss))
        self.gradient(state)

    def has_search_kernel(self, state: State) -> bool:
        if not self.compiled or "phases" in self._variables.shared:
            return False
        if self.goal.kernel_rates(state) is None:
            return False
        (stack,) = self._variables.stacks
        return self.cascade(state, stack).has_search_kernel

    def _search_by_kernel(
        self, state: State, stack: StackVariables, slack: Tensor, unit: Tensor
    ) -> None:
        controls = stack.controls
        rates = self.goal.kernel_rates(state)
        assert rates is not None and controls.count is not None
        angles = stack.angles(state.x)
        levels = controls.levels(angles).flatten(1)
        atoms = levels.shape[1]
        # The states stand in for the N atoms of one layer, in one drop and on one subcarrier.
        every_angle = controls.level_angles(torch.arange(controls.count, device="cpu"), state.value)
        responses = controls.responses(every_angle[None, None]).reshape(-1, controls.count)
        search = StateSearch(
            responses=responses.contiguous().numpy(),
            moves=controls.moves(atoms),
            screened=atoms > _MOST_UNSCREENED_ATOMS,
            levels=levels.numpy(),
            share=rates.shares.contiguous().numpy(),
            terms=self.goal.kernel_terms(state).numpy(),
            slack=slack.flatten(1).double().numpy(),
            scale=unit.contiguous().numpy(),
        )
        self._run_search_kernel(state, stack, search, rates.work)
        angles.copy_(controls.level_angles(levels, angles).view(angles.shape))

    def _run_search_kernel(
        self, state: State, stack: StackVariables, search: StateSearch, rate_work: Any
    ) -> None:
        self.cascade(state, stack).search_states(search, rate_work)

    def move_judge(self, state: State, searched: StackVariables) -> MoveJudge:
        cascades = {stack: self.cascade(state, stack) for stack in self._variables.stacks}
        return MoveJudge(self.goal, state, cascades, searched)

    def median_move_loss(self, state: State) -> Tensor:
        """[B]: how much the value usually changes when one atom goes to its next state."""
        losses = []
        for stack in self._variables.discrete:
            controls = stack.controls
            angles = stack.angles(state.x)
            next_levels = (controls.levels(angles) + 1) % (controls.count or 1)
            trials = controls.level_angles(next_levels, angles)[None]
            judge = self.move_judge(state, stack)
            change = judge.value_at(angles)[:, None, None] - judge.values_after(angles, trials)
            losses.append(change.squeeze(0).flatten(1).abs())
        return torch.cat(losses, 1).median(1).values

    def cascade(self, state: State, stack: StackVariables, shaping: bool = False) -> Cascade:
        """For the rows of `state`. It keeps work between steps, so recent ones are used again."""
        heights = stack.heights(state.x)
        moves = shaping and stack.moves
        for kept in self._kept[stack]:
            same_rows = kept.drop is state.drop and kept.dtype == heights.dtype
            if same_rows and _suits(kept.cascade.fixed, heights, moves):
                return kept.cascade
        fixed = None if moves else heights.clone()
        channels = [channel[state.drop] for channel in self._channels[stack]]
        alike = self._group if self._group_has_one_stack(fixed) else 1
        cascade = Cascade(stack.stack, channels, heights.dtype, fixed, alike, self.compiled)
        self._kept[stack].append(_Kept(state.drop, heights.dtype, cascade))
        return cascade

    def _group_has_one_stack(self, fixed: Tensor | None) -> bool:
        shared = self._variables.shared
        if "phases" not in shared:
            return False
        if "morph" in shared:
            return True
        if fixed is None or not has_values(fixed):
            return False
        return fixed.equal(group_first(fixed, self._group))

    def _landscape(self, state: State, shaping: bool) -> GoalLandscape:
        stacks = [] if self.goal.held_g else self._variables.stacks
        cascades = [self.cascade(state, stack, shaping) for stack in stacks]
        return GoalLandscape(self.goal, state, cascades, shaping)

    def _by_group(self, rows: Tensor) -> Tensor:
        """A view of [B, R, ...] as [groups, R · drops of a group, ...]."""
        return rows.view(len(rows) // self._group, -1, *rows.shape[2:])

    def _store(self, state: State, found: Evaluation) -> None:
        grouped(state.value, self._group)[:] = found.value[:, None] / self._group
        state.readings.copy_(found.extra.view(state.readings.shape))


def _suits(fixed: Tensor | None, heights: Tensor, moves: bool) -> bool:
    """Whether a cascade for the shape `fixed` serves. Only a CPU compares without waiting."""
    if fixed is None:
        return moves
    return not moves and heights.is_cpu and fixed.equal(heights)


def adam_rule_for(variables: Variables) -> AdamRule:
    """A resonant model gets `RESONANT_RULE`, with its own factor on the step of each angle."""
    if not any(each.stack.hardware.model.resonant for each in variables.stacks):
        return PLAIN_RULE

    def step_scale(x: Tensor) -> Tensor:
        scale = torch.ones_like(x)
        by_drop = -1, len(variables.row_sizes), variables.length
        for each in variables.stacks:
            angles = each.angles(x.view(by_drop))
            factor = each.stack.hardware.model._step_scale(each.stack.geometry, angles)
            each.angles(scale.view(by_drop))[:] = factor
        return scale

    return RESONANT_RULE._replace(step_scale=step_scale)
