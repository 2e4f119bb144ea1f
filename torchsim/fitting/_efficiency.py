"""Meeting `min_efficiency` by the method of multipliers."""

import torch
from torch import Tensor

from torchsim.fitting._error import Cost
from torchsim.fitting._problem import FitProblem

_MARGIN = 3e-4  # in ln‖G‖; the steps may come near their goal from below
_FIRST_STIFFNESS, _MOST_STIFFNESS, _GROWTH = 1.0, 100.0, 1.3
_SUFFICIENT_DECREASE = 0.6  # of the deficit in one iteration; else the penalty gets stiffer


class Multipliers:
    """For each item, the penalty on ln‖G‖ under its goal, and a shift of that goal."""

    def __init__(self, problem: FitProblem) -> None:
        least = (problem.least_efficiency * problem.geometry.antennas).log() / 2
        self._unit_target = problem.unit_target
        self._goal = least - problem.channel_size.log() + _MARGIN
        self._shift, self._deficit = torch.zeros_like(least), torch.full_like(least, torch.inf)
        self._stiffness = torch.full_like(least, _FIRST_STIFFNESS)

    def cost(self, items: Tensor, constrained: bool) -> Cost:
        goal = (self._goal + self._shift)[items]
        return Cost(self._unit_target[items], goal, self._stiffness[items] * constrained)

    def update(self, items: Tensor, log_norm: Tensor, settling: bool) -> Tensor:
        """Returns, for each of `items`, whether it is short and a stiffer penalty may mend that."""
        deficit, stiffness = self._goal[items] - log_norm, self._stiffness[items]
        short = deficit > _MARGIN
        slow = short & (deficit > _SUFFICIENT_DECREASE * self._deficit[items]) & settling
        stiffer = torch.where(slow, _GROWTH * stiffness, stiffness).clamp(max=_MOST_STIFFNESS)
        # The multiplier is the shift times the squared stiffness.
        shift = (self._shift[items] + deficit).clamp(min=0) * (stiffness / stiffer).square()
        self._shift[items], self._stiffness[items], self._deficit[items] = shift, stiffer, deficit
        return short & (stiffer < _MOST_STIFFNESS)
