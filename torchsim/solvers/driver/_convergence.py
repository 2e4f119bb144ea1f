"""When a drop has converged in a stage."""

import torch
from torch import Tensor

from torchsim.problem._groups import group_max
from torchsim.solvers.driver._goal import Goal
from torchsim.solvers.driver._incumbent import Incumbent
from torchsim.solvers.driver._multipliers import still_pressing
from torchsim.solvers.driver._stages import Stage
from torchsim.solvers.driver._state import State

_PATIENCE = 3  # iterations over which the change must stay under the tolerance
_LONG_PATIENCE = 15  # the same for the best point, while the one in hand still changes
_TRUSTED_TOLERANCE = 10  # else the last 0.2% would take half the time of such a short run


class Convergence:
    """It watches the standing of the rows in hand, through one stage that has a tolerance."""

    def __init__(self, goal: Goal, stage: Stage, incumbent: Incumbent) -> None:
        self._goal = goal
        self._stage = stage
        self._incumbent = incumbent
        self._standings: list[Tensor] = []  # the latest ones, each [B]

    def record(self, state: State) -> None:
        self._standings.append(self._goal.standing(state, penalised=False))

    def forget(self, leaving: Tensor) -> None:
        """These rows have left the batch."""
        self._standings = [standing[~leaving] for standing in self._standings]

    def reached(self, state: State, iteration: int, trusted: Tensor) -> Tensor:
        """[B], for the rows of `state`; `trusted` [B] marks those with a very good start."""
        goal = self._goal
        finished = goal.finished(self._incumbent.best, self._stage)[state.drop]
        # A drop that has needed long is in a narrow valley, where progress comes in bursts.
        patience = max(_PATIENCE, iteration // 4)
        self._standings = self._standings[-(patience + 1) :]
        if len(self._standings) <= patience:
            return finished
        assert self._stage.tolerance is not None
        lowest, highest = torch.stack(self._standings).aminmax(dim=0)
        size = torch.where(trusted, _TRUSTED_TOLERANCE, 1) * goal.size(state)
        changing = highest - lowest > self._stage.tolerance * size
        changing |= still_pressing(state, goal.levels(state))
        if self._stage.rounded and iteration >= _LONG_PATIENCE:
            changing &= ~self._goes_in_circles()[state.drop]
        return finished | ~group_max(changing, goal.variables.group)

    def _goes_in_circles(self) -> Tensor:
        """[drops]: a search over states keeps moving, but its best point is feasible and stays."""
        incumbent = self._incumbent
        return (incumbent.idle > _LONG_PATIENCE) & (incumbent.best.shortfall == 0)
