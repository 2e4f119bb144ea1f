"""From the solver's variables to a design, in float64 and with the precoder solved for."""

from torch import Tensor

from torchsim._support._tensors import where_rows
from torchsim.kernels._constants import TWO_PI
from torchsim.model._design import Design
from torchsim.model._rates import root_watts, sinr_of
from torchsim.model.shapes._projection import valid_shape
from torchsim.problem._balancing import balanced_shares, least_scaled
from torchsim.problem._buildable import design_at, made_buildable
from torchsim.problem._groups import group_first
from torchsim.problem._hold import with_held
from torchsim.problem._score import beats, judge_precoder
from torchsim.solvers.fast._link_goal import LinkGoal
from torchsim.solvers.fast._precoding import from_shares


def finished_design(goal: LinkGoal, x: Tensor, start: Design) -> Design:
    problem, x = goal.setup, x.double()
    angles, morph = (goal.variables.view(x, name) for name in ("phases", "morph"))
    stack = design_at(
        problem, angles.remainder(TWO_PI), valid_shape(problem.limits, morph), start.precoder
    )
    stack = with_held(made_buildable(problem, stack), start, goal.hold)
    unit = _precoder(goal, problem.downlink.cascade(problem.stack.angles_of(stack), stack.morph), x)
    return Design(stack.phases, stack.morph, root_watts(problem.power_dbm) * unit, stack.states)


def _precoder(goal: LinkGoal, g: Tensor, x: Tensor) -> Tensor:
    """[B, F, M, K] for a budget of 1."""
    problem, precoding, parts = goal.setup, goal.precoding, goal._parts(x)
    found, least_sinr = precoding.matrix(g, parts), sinr_of(problem.thresholds)
    users = g[:, 0, : problem.users]
    if "precoder" in problem.shared:
        found = group_first(found, problem.drops_per_group)
        if precoding.scales_power:
            return least_scaled(users, found[:, 0], least_sinr, problem.drops_per_group).unsqueeze(
                1
            )
        return found
    if not (goal.smoothing.is_minimum and goal.has_closed_form):
        return found
    scales = None
    if not precoding.scales_power:
        scales = problem.criterion.rate_scales(problem.user_weights, problem.thresholds)
    share = precoding.shares(parts)[:, 0]
    exact = balanced_shares(users, share, least_sinr, scales, precoding.diagonal)
    balanced = from_shares(users[:, None], exact.nan_to_num(0, 0, 0)[:, None], precoding.diagonal)
    new, old = (judge_precoder(problem, g, each) for each in (balanced, found))
    return where_rows(beats(new, old), balanced, found)
