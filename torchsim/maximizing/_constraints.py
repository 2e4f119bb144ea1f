"""A user's constraints, for the one seam."""

from typing import Any

import torch
from torch import Tensor

from torchsim.problem._constraints import Constraint, Demand

_MARGIN = 2e-4  # in units; the steps may come near their target from below
_STIFFNESS = 20.0  # a softer one lets a user starve, whose rate then has no slope to come back by
_ROUNDING = 1e-12  # in units; a start may lie exactly on its limit


class UserConstraints(Constraint):
    """Each measure is a constraint over its unit, and must be 0 or more.

    Args:
        first_units: [drops, C]. The units change on the way, but shortfalls must stay comparable.
    """

    def __init__(self, first_units: Tensor) -> None:
        self.count = first_units.shape[1]
        self._first_units = first_units

    def demand(self) -> Demand:
        least = torch.zeros_like(self._first_units)
        return Demand(least, least + _MARGIN, least + _STIFFNESS)

    def shortfall(self, measures: Tensor, drop: Any, with_room: bool) -> Tensor:
        """For the constraints as the user gave them, in float64. NaN is never met."""
        missing = (-measures / self._first_units[drop] - _ROUNDING).clamp(min=0)
        return missing.nan_to_num(torch.inf).sum(1)
