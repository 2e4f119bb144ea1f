"""The update of the augmented Lagrangian that all constraints share; see `_constraints`.

A multiplier λ is held as the lift of its target over the first one: lift = λ / stiffness. So the
usual rule λ ← max(0, λ + stiffness · missing) becomes lift ← max(0, lift + missing).
"""

import torch
from torch import Tensor

from torchsim.problem._constraints import Terms
from torchsim.solvers.driver._state import State

_GROWTH = 2.0  # of a stiffness, in one iteration
_MOST_GROWTH = 2.0**14  # and in all; a constraint that is still broken then counts as out of reach
_SUFFICIENT_DECREASE = 0.5  # of what is missing, in one iteration; else the penalty gets stiffer
_CLEAR_SLACK = 0.02  # of a level; some 0.2 dB of a good SINR
_NEAR_LIMITS = 32.0  # on a stiffness; a level then gives way by about 0.01


def update_multipliers(state: State, levels: Tensor, stiffen: bool) -> None:
    """In place, for the `levels` [B, C] that the last iteration reached."""
    terms = Terms.of(state.terms)
    first_target = Terms.of(state.first_terms).target
    missing = first_target - levels
    lift = (terms.target - first_target + missing).clamp(min=0)
    if stiffen:
        too_slow = missing > _SUFFICIENT_DECREASE * state.last_missing
        growth = torch.where(_can_press(state, levels) & too_slow, _GROWTH, 1.0)
        terms.stiffness.mul_(growth)
        lift /= growth  # so that λ stays as it is
    state.last_missing.copy_(missing)
    terms.target.copy_(first_target + lift)


def begin_near_limits(state: State) -> None:
    """No multipliers, and penalties so stiff that a feasible point cannot stray far."""
    state.terms.copy_(state.first_terms)
    Terms.of(state.terms).stiffness.mul_(_NEAR_LIMITS)
    state.last_missing.fill_(torch.inf)


def breaks_constraint(state: State, levels: Tensor) -> Tensor:
    """[B], for the constraints that have a cost."""
    return ((levels < state.least) & (Terms.of(state.terms).stiffness > 0)).any(1)


def _can_press(state: State, levels: Tensor) -> Tensor:
    """[B, C]: the constraint is broken, and its penalty can still grow."""
    stiffest = _MOST_GROWTH * Terms.of(state.first_terms).stiffness
    return (levels < state.least) & (Terms.of(state.terms).stiffness < stiffest)


def still_pressing(state: State, levels: Tensor) -> Tensor:
    """[B]: a constraint is broken and its penalty can still grow, or it is pressed needlessly.

    The second can hold a point still at a limit, such as the budget, until its multiplier is gone.
    """
    terms = Terms.of(state.terms)
    clearly_enough = Terms.of(state.first_terms).target + _CLEAR_SLACK
    overshot = (terms.target.minimum(levels) > clearly_enough) & (terms.stiffness > 0)
    return (_can_press(state, levels) | overshot).any(1)
