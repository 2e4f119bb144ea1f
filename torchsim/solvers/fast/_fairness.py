"""What max-min and min-power change between iterations: the users' scales, and the power."""

from torch import Tensor

from torchsim._support._complex import unit_rows
from torchsim.kernels._constants import SINR_FLOOR
from torchsim.model._rates import sinr_of
from torchsim.problem._groups import group_max, group_mean
from torchsim.problem._problem import Problem
from torchsim.solvers.driver._state import State
from torchsim.solvers.fast._precoding import Parts

_LARGEST_CHANGE = 0.6  # of a scale's logarithm in one iteration
_LARGEST_DRIFT = 10.0  # and in all
_SPARE_POWER = 1.002  # so that the approach ends on the feasible side


def rebalance(state: State, pool: int, settling: bool) -> None:
    """The exponential method of multipliers, which turns the soft minimum into the exact one.

    A user whose rate is above the others' gets a larger scale, and so counts for less.
    """
    first_scales = state.first_terms[:, 0]
    active = first_scales > 0

    def centred(values: Tensor) -> Tensor:
        values = values.masked_fill(~active, 0)
        mean = values.sum(1, keepdim=True) / active.sum(1, keepdim=True)
        return values - group_mean(mean, pool)

    lead = centred((first_scales * (state.measures + SINR_FLOOR).log1p()).log()).nan_to_num(0)
    change = (lead if settling else 0.5 * lead).clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE)
    drift = centred((state.terms[:, 0] / first_scales).log() + change)
    state.terms[:, 0] = first_scales * drift.clamp(-_LARGEST_DRIFT, _LARGEST_DRIFT).exp()


def _needed(problem: Problem, state: State) -> Tensor:
    """[B, K]: each user's least SINR over the one that it has."""
    return sinr_of(problem.thresholds[state.drop]) / (state.measures + SINR_FLOOR)


def power_margin(problem: Problem, state: State, parts: Parts, pool: int) -> Tensor:
    """[B]: by about what factor the power could fall, with all minimum rates still met."""
    if pool > 1:
        return 1 / group_max(_needed(problem, state).amax(1), pool)
    powers = unit_rows(parts["amplitudes"][:, 0].double()).square()
    return 1 / (_needed(problem, state) * powers).sum(1)


def adapt_power(problem: Problem, state: State, parts: Parts, pool: int) -> None:
    """Set the power to what the minimum rates seem to need, within the budget."""
    change = (power_margin(problem, state, parts, pool) / _SPARE_POWER).log().nan_to_num(0)
    parts["attenuation"].add_(change[:, None, None]).clamp_(min=0)


def just_enough_power(problem: Problem, state: State, parts: Parts, pool: int) -> None:
    """Give each user the power that would meet its rate if the interference stayed as it is."""
    wanted = parts["amplitudes"][:, 0].double()
    if pool == 1:
        wanted = wanted * _needed(problem, state).sqrt()
    adapt_power(problem, state, parts, pool)
    parts["amplitudes"][:, 0] = unit_rows(wanted) * problem.users**0.5
