"""Levenberg-Marquardt steps for a batch of least-squares problems.

For residuals r [R] with the Jacobian J [V, R] by the variables, the step is

    −(J Jᵀ + λI)⁻¹ J r  =  −J (JᵀJ + λI)⁻¹ r.

The form with the smaller matrix is used. λ is `damping` times the mean squared singular value of J.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-13
_MOST_DAMPING = 1e6
_LOOSEN = 0.2  # the factor on the damping where the linear model holds well
_TIGHTEN = 4.0  # and where an attempt gains nothing
_CORRECTIONS = 3  # after the step of each attempt
_ATTEMPTS = 4  # at most, each with its own damping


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
    system = _NormalEquations(jacobian)
    first_residuals = residuals_at(x)
    best = x
    best_cost = first_residuals.square().sum(1)
    waiting = torch.ones_like(best_cost, dtype=torch.bool)  # for an attempt that gains
    for _ in range(_ATTEMPTS):
        factor = system.cholesky(damping)
        trial = x
        residuals = first_residuals
        gained = torch.zeros_like(waiting)
        for _ in range(1 + _CORRECTIONS):
            trial = trial + system.step(factor, residuals)
            residuals = residuals_at(trial)
            cost = residuals.square().sum(1)
            better = waiting & (cost < best_cost)
            best = torch.where(better[:, None], trial, best)
            best_cost = torch.where(better, cost, best_cost)
            gained |= better

        linear_model_holds = better  # even the last correction has gained
        waiting &= ~gained
        change = torch.where(linear_model_holds, _LOOSEN, torch.where(waiting, _TIGHTEN, 1.0))
        damping.mul_(change).clamp_(_LEAST_DAMPING, _MOST_DAMPING)
        if not waiting.any():
            break
    return best


class _NormalEquations:
    """The smaller of the two forms, for any damping."""

    def __init__(self, jacobian: Tensor) -> None:
        _, variables, residuals = jacobian.shape
        self._jacobian = jacobian
        self._few_residuals = residuals <= variables
        if self._few_residuals:
            self._gram = jacobian.mT @ jacobian
        else:
            self._gram = jacobian @ jacobian.mT
        self._mean_eigenvalue = self._gram.diagonal(0, 1, 2).mean(1)

    def cholesky(self, damping: Tensor) -> Tensor:
        damped = self._gram.clone()
        damped.diagonal(0, 1, 2).add_((damping * self._mean_eigenvalue)[:, None])
        return torch.linalg.cholesky_ex(damped).L

    def step(self, factor: Tensor, residuals: Tensor) -> Tensor:
        """[B, V], with 0 for entries that are not finite."""
        r = residuals.unsqueeze(2)
        if self._few_residuals:
            uphill = self._jacobian @ _solve(factor, r)
        else:
            uphill = _solve(factor, self._jacobian @ r)
        return -uphill.squeeze(2).nan_to_num(0, 0, 0)


def _solve(factor: Tensor, side: Tensor) -> Tensor:
    """As `torch.cholesky_solve`, which copies the factor at each call."""
    halfway = torch.linalg.solve_triangular(factor, side, upper=False)
    return torch.linalg.solve_triangular(factor.mT, halfway, upper=True)
