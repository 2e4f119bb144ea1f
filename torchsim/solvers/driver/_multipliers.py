"""The augmented Lagrangian that all constraints share.

Each constraint asks that a level be at least `State.least`. Its penalty is stiffness/2 ·
max(0, target − level)², and its multiplier is held as the distance by which that target exceeds the
first one. Source: Nocedal and Wright, "Numerical Optimization", section 17.4.
"""

import torch
from torch import Tensor

from torchsim.solvers.driver._state import State

_GROWTH = 2.0
_MOST_GROWTH = 2.0**14
_SUFFICIENT_DECREASE = 0.5  # of what is missing, in one iteration; else the penalty gets stiffer
_CLEAR_SLACK = 0.02  # of a level; some 0.2 dB of a good SINR


def update_multipliers(state: State, levels: Tensor, stiffen: bool) -> None:
    _, target, stiffness = state.terms.unbind(1)
    goal = state.first_terms[:, 1]
    missing = goal - levels
    excess = (target - goal + missing).clamp(min=0)
    if stiffen:
        slow = _can_press(state, levels) & (missing > _SUFFICIENT_DECREASE * state.last_missing)
        growth = torch.where(slow, _GROWTH, 1.0)
        stiffness *= growth
        excess /= growth
    state.last_missing.copy_(missing)
    target.copy_(goal + excess)


def _can_press(state: State, levels: Tensor) -> Tensor:
    return (levels < state.least) & (state.terms[:, 2] < _MOST_GROWTH * state.first_terms[:, 2])


def still_pressing(state: State, levels: Tensor) -> Tensor:
    """[B]: a constraint is broken and its penalty can still grow, or it is pressed needlessly.

    The second can hold a point still at a limit, such as the budget, until its multiplier is gone.
    """
    _, target, stiffness = state.terms.unbind(1)
    overshot = (target.minimum(levels) > state.first_terms[:, 1] + _CLEAR_SLACK) & (stiffness > 0)
    return (_can_press(state, levels) | overshot).any(1)
