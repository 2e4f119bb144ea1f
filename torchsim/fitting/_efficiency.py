"""The one constraint of a fit: ‖G‖²/M ≥ `min_efficiency`."""

from typing import Any

import torch
from torch import Tensor

from torchsim.fitting._problem import FitProblem
from torchsim.problem._constraints import Constraint, Demand

_MARGIN = 3e-4  # in ln‖G‖; the steps may come near their target from below
_STIFFNESS = 2.0
_NO_LIMIT = -1e6  # stands for ln 0, which would give NaN in differences


class MinimumEfficiency(Constraint):
    """Its one measure is ln‖G‖, for the channel divided by `FitProblem.channel_size`."""

    count = 1

    def __init__(self, problem: FitProblem) -> None:
        least_log_norm = (problem.least_efficiency * problem.geometry.antennas).log() / 2
        scaled = least_log_norm - problem.channel_size.log()
        self._least = scaled.clamp(min=_NO_LIMIT)[:, None]

    def demand(self) -> Demand:
        return Demand(self._least, self._least + _MARGIN, torch.full_like(self._least, _STIFFNESS))

    def shortfall(self, measures: Tensor, drop: Any, with_room: bool) -> Tensor:
        """The share of the least efficiency that is missing. A fit scores in float64 only."""
        log_efficiency_over_least = 2 * (measures - self._least[drop])
        return -log_efficiency_over_least.clamp(max=0).expm1().sum(1)
