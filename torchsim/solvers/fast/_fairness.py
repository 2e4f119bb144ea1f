"""What max-min and min-power change between iterations: the users' scales, and the power."""

from torch import Tensor

from torchsim.kernels._constants import SINR_FLOOR
from torchsim.model._rates import sinr_of
from torchsim.model.diffraction._gaps import unit_rows
from torchsim.problem._groups import group_mean
from torchsim.problem._problem import Problem
from torchsim.solvers.fast._state import State, attenuation, shares, split
from torchsim.solvers.fast._terms import pool_size, power_margin

_LARGEST_CHANGE = 0.6  # of a scale's logarithm in one iteration
_LARGEST_DRIFT = 10.0  # and in all
_SPARE_POWER = 1.002  # so that the approach ends on the feasible side


def rebalance(problem: Problem, state: State, first_scales: Tensor, settling: bool) -> None:
    """The exponential method of multipliers, which turns the soft minimum into the exact one.

    A user whose rate is above the others' gets a larger scale, and so counts for less.
    """
    active, pool = first_scales > 0, pool_size(problem)

    def centred(values: Tensor) -> Tensor:
        values = values.masked_fill(~active, 0)
        mean = values.sum(1, keepdim=True) / active.sum(1, keepdim=True)
        return values - group_mean(mean, pool)

    lead = centred((first_scales * (state.sinr + SINR_FLOOR).log1p()).log()).nan_to_num(0)
    change = (lead if settling else 0.5 * lead).clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE)
    drift = centred((state.terms[:, 0] / first_scales).log() + change)
    state.terms[:, 0] = first_scales * drift.clamp(-_LARGEST_DRIFT, _LARGEST_DRIFT).exp()


def adapt_power(problem: Problem, state: State) -> None:
    """Set the power to what the minimum rates seem to need, within the budget."""
    change = (power_margin(problem, state) / _SPARE_POWER).log().nan_to_num(0)
    attenuation(problem, state.x).add_(change).clamp_(min=0)


def just_enough_power(problem: Problem, state: State) -> None:
    """Give each user the power that would meet its rate if the interference stayed as it is."""
    wanted = shares(problem, state.x)
    if pool_size(problem) == 1:
        least = sinr_of(problem.thresholds[state.drop])
        wanted = unit_rows(wanted * (least / (state.sinr + SINR_FLOOR)).sqrt())
    adapt_power(problem, state)
    split(problem, state.x)[0].copy_(wanted * problem.users**0.5)
