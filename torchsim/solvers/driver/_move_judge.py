"""The goal's value while a search changes the atoms of one stack, and all else stays."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchsim.problem._groups import group_mean
from torchsim.solvers.driver._cascade import Cascade
from torchsim.solvers.driver._goal import Goal
from torchsim.solvers.driver._stack_variables import StackVariables
from torchsim.solvers.driver._state import State


class MoveJudge:
    """Drops that share their phases get their group's mean, so that they make the same moves.

    Args:
        cascades: One for each of the goal's stacks, for the rows of `state`.
    """

    def __init__(
        self,
        goal: Goal,
        state: State,
        cascades: Mapping[StackVariables, Cascade],
        searched: StackVariables,
    ) -> None:
        self._goal = goal
        self._state = state
        self._cascade = cascades[searched]
        self._sharing = goal.variables.group if "phases" in goal.variables.shared else 1
        # G [B, F, K, M] of each stack that stays, and `None` for the searched one.
        self._fixed_g = [
            None if stack is searched else cascade.values(stack.angles(state.x))
            for stack, cascade in cascades.items()
        ]

    def value_at(self, angles: Tensor) -> Tensor:
        """[B], for the searched stack's `angles` [B, L, N]."""
        return group_mean(self._values(self._cascade.values(angles), slice(None)), self._sharing)

    def values_after(self, angles: Tensor, trials: Tensor) -> Tensor:
        """[T, B, L, N]: the value if that one atom took its angle in `trials` [T, B, L, N]."""
        moves = self._cascade.single_moves(angles, trials)
        parts = [self._values(g, rows) for rows, g in moves]  # each [T, L, N, rows]
        by_row = torch.cat(parts, -1).movedim(-1, 0)  # [B, T, L, N]
        return group_mean(by_row, self._sharing).movedim(0, 1)

    def _values(self, searched_g: Tensor, rows: slice) -> Tensor:
        """[..., rows], for `searched_g` [..., rows, F, K, M] with any leading axes."""
        leading = searched_g.shape[:-3]
        g = [
            searched_g if fixed is None else fixed[rows].expand(*leading, -1, -1, -1)
            for fixed in self._fixed_g
        ]
        return self._goal.values(self._state, g, rows)
