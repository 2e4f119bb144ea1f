"""Levenberg-Marquardt steps for a batch of least-squares problems."""

from collections.abc import Callable

import torch
from torch import Tensor

_FIRST_DAMPING = 1e-2  # of the mean squared singular value
_DAMPING_RANGE = (1e-13, 1e6)
_LOOSEN, _TIGHTEN = 0.2, 4.0
_CORRECTIONS = 3
_ATTEMPTS = 4


def levenberg_marquardt(
    residuals_at: Callable[[Tensor], Tensor], x: Tensor, jacobian: Tensor, damping: Tensor
) -> Tensor:
    """`x` [B, V] after one damped Gauss-Newton step, or as it is where no step helps.

    The Jacobian costs far more than the residuals. So each step is followed by corrections with
    the same factors, which bring it back into a curved valley.

    Args:
        residuals_at: from points to residuals [B, R].
        jacobian: [B, V, R] at `x`.
        damping: [B], 0 before the first step; it is updated in place.
    """
    damping.masked_fill_(damping == 0, _FIRST_DAMPING)
    few_residuals = jacobian.shape[2] <= jacobian.shape[1]
    gram = jacobian.mT @ jacobian if few_residuals else jacobian @ jacobian.mT
    size = gram.diagonal(0, 1, 2).mean(1)
    first = residuals_at(x)
    best, least = x, first.square().sum(1)
    waiting = torch.ones_like(least, dtype=torch.bool)
    for _ in range(_ATTEMPTS):
        damped = gram.clone()
        damped.diagonal(0, 1, 2).add_((damping * size)[:, None])
        factor = torch.linalg.cholesky_ex(damped).L
        trial, residuals, gained = x, first, torch.zeros_like(waiting)
        for _ in range(1 + _CORRECTIONS):
            if few_residuals:
                step = jacobian @ _solve(factor, residuals.unsqueeze(2))
            else:
                step = _solve(factor, jacobian @ residuals.unsqueeze(2))
            trial = trial - step.squeeze(2).nan_to_num(0, 0, 0)
            residuals = residuals_at(trial)
            cost = residuals.square().sum(1)
            better = waiting & (cost < least)
            best, least = torch.where(better[:, None], trial, best), cost.where(better, least)
            gained |= better
        # The last correction still gains only where the linear model holds well.
        change = torch.where(better, _LOOSEN, torch.where(gained | ~waiting, 1.0, _TIGHTEN))
        damping.mul_(change).clamp_(*_DAMPING_RANGE)
        waiting &= ~gained
        if not waiting.any():
            break
    return best


def _solve(factor: Tensor, side: Tensor) -> Tensor:
    """As `torch.cholesky_solve`, which copies the factor at each call."""
    halfway = torch.linalg.solve_triangular(factor, side, upper=False)
    return torch.linalg.solve_triangular(factor.mT, halfway, upper=True)
