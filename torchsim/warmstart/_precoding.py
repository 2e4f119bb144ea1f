"""The last step of every warm start: the users' powers and the precoder."""

import functools

from torch import Tensor

from torchsim.model._design import Design
from torchsim.model._rates import root_watts, sinr_of
from torchsim.problem._duality import precoder_from_shares, refined_shares, shares_meeting, sinr_for
from torchsim.problem._problem import Problem


def final_shares(problem: Problem, g: Tensor, share: Tensor) -> Tensor:
    """`g` is the cascade of `scaled_channel`. Power moves to users under their minimum rate."""
    diagonal = problem.precoding == "diagonal"
    share = refined_shares(g, share, problem.user_weights, diagonal)
    if problem.min_rate is None:
        return share
    sinr_at = functools.partial(sinr_for, g, diagonal=diagonal)
    return shares_meeting(sinr_at, share, sinr_of(problem.thresholds))


def with_precoder(
    problem: Problem, phases: Tensor, morph: Tensor, g: Tensor, share: Tensor
) -> Design:
    unit = precoder_from_shares(g, final_shares(problem, g, share), problem.precoding == "diagonal")
    return Design(phases, morph, root_watts(problem.power_dbm) * unit)
