"""The units in which the steps see a user's function and constraints, as they change in a run.

A value can grow a thousandfold from its start, so the first units would soon be wrong.
"""

import torch
from torch import Tensor

from torchsim.maximizing._function import Outputs
from torchsim.problem._constraints import Terms
from torchsim.solvers.driver._state import State

# Near a null, a power's slope vanishes with it. A unit that followed it down would make Adam's own
# shaking look like a broken constraint, and the value would be given up for that.
_LEAST_SHARE = 1 / 8  # of a constraint's largest unit so far


def usable(measured: Outputs) -> Outputs:
    """With 1 where the probe could say nothing."""
    return Outputs._make(unit.where(_is_usable(unit), 1) for unit in measured)


class Units:
    """For one run. The methods take units that were `measured` at the rows of `state`.

    Attributes:
        value: [drops].
        constraints: [drops, C].
    """

    def __init__(self, first: Outputs) -> None:
        self.value = first.value
        self.constraints = first.constraints.clone()
        self._largest = first.constraints

    def follow(self, state: State, measured: Outputs, trials: int) -> None:
        """Before Adam's steps. The rows of a drop, at most `trials`, share units, so they compare.

        Where the value's unit grows, its slopes shrink. Adam's moments shrink with them, or the
        steps would stall. So do the multipliers, which balanced those slopes.
        """
        value = _geometric_mean(measured.value, state, trials, self.value)
        factor = (self.value / value).clamp(max=1)[state.drop, None]
        state.velocity.mul_(factor[..., None])
        state.spread.mul_(factor[..., None].square())
        Terms.of(state.terms).target.lerp_(Terms.of(state.first_terms).target, 1 - factor)
        self.value = value

        constraints = _geometric_mean(measured.constraints, state, trials, self.constraints)
        self._largest = self._largest.maximum(constraints)
        self.constraints = constraints.maximum(_LEAST_SHARE * self._largest)

    def tighten(self, state: State, measured: Tensor) -> None:
        """In the last stage, which has one row for each drop: trade stiffness for smaller units.

        The cost is stiffness/2 · (lift − c/unit)², but for the margin. It stays as it is if the
        unit shrinks by r, the stiffness by r², and the lift grows by 1/r. The stiffness can then
        grow again, so no null is too deep for its limit.
        """
        terms = Terms.of(state.terms)
        first = Terms.of(state.first_terms)
        wanted = measured / self.constraints[state.drop]
        affordable = (first.stiffness / terms.stiffness).sqrt()
        r = wanted.where(_is_usable(wanted), 1).maximum(affordable).clamp(max=1)
        self.constraints[state.drop] *= r
        terms.stiffness.mul_(r.square())
        terms.target.lerp_(first.target, 1 - 1 / r)
        state.last_missing.div_(r)


def _is_usable(unit: Tensor) -> Tensor:
    return (unit > 0) & unit.isfinite()


def _geometric_mean(by_row: Tensor, state: State, trials: int, kept: Tensor) -> Tensor:
    """Over the trials of each drop. A drop without any usable one has what is `kept`."""
    table = by_row.new_full((trials, *kept.shape), torch.nan)
    table[state.trial, state.drop] = by_row.where(_is_usable(by_row), torch.nan).log()
    mean = table.nanmean(0).exp()
    return torch.where(mean.isnan(), kept, mean)
