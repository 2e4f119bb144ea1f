"""The nearest valid shape under limits that each bound a difference of two heights:

    minimise ½‖y − target‖²   such that   y[high] − y[low] >= bound   for each row.

An array y has one more item than there are variables. That last one stands for the height zero.
"""

import warnings
from typing import Any

import clarabel
import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchsim.kernels._jit import compiled
from torchsim.model.shapes._free_heights import FreeHeights, OverRows

_TOLERANCE = 1e-13  # wavelengths; a few hundred times the rounding of float64
_MAX_SWEEPS = 5000  # after these, the interior-point solver takes over


@compiled
def _ascend_dual(
    y: np.ndarray, high: np.ndarray, low: np.ndarray, bound: np.ndarray, multiplier: np.ndarray
) -> bool:
    """Hildreth's method, in place, from y = target and multipliers of 0. True if it converged.

    A row's multiplier is how far it has pushed its two heights apart. Each row in turn sets it so
    that the row just holds, or to 0 if the row holds without it.
    """
    ground = len(y) - 1
    for _ in range(_MAX_SWEEPS):
        largest_change = 0.0
        for row in range(len(bound)):
            raised = high[row]
            lowered = low[row]
            missing = bound[row] - y[raised] + y[lowered]
            if missing > 0 or multiplier[row] > 0:
                share = 1.0 if ground in (raised, lowered) else 0.5  # the ground does not move
                change = max(missing * share, -multiplier[row])
                multiplier[row] += change
                y[raised] += change
                y[lowered] -= change
                y[ground] = 0.0
                largest_change = max(largest_change, abs(change))
        if largest_change < _TOLERANCE:
            return True
    return False


@compiled
def _remove_violations(y: np.ndarray, high: np.ndarray, low: np.ndarray, bound: np.ndarray) -> None:
    """Lower heights, in place, until every row holds; this is the Bellman–Ford algorithm.

    It removes what the solvers' tolerance left. Shrinking towards zero would not serve rows that
    have no slack there.
    """
    for _ in range(len(y)):
        valid = True
        for row in range(len(bound)):
            if y[low[row]] > y[high[row]] - bound[row]:
                y[low[row]] = y[high[row]] - bound[row]
                valid = False
        if valid:
            break
    y -= y[-1]


def _interior_point(free: FreeHeights, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solution and the rows' multipliers by Clarabel."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    bound = free.rows.bound
    scale = max(1.0, np.abs(target).max())  # it divides the objective, for a distant target
    hessian = sparse.eye(free.size, format="csc") / scale
    cones = [clarabel.NonnegativeConeT(len(bound))]
    found = clarabel.DefaultSolver(
        hessian, -target / scale, -free.matrix, -bound, cones, settings
    ).solve()
    if str(found.status) not in ("Solved", "AlmostSolved"):
        message = f"morph: one item is returned flat: the solver ended with {found.status}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return np.zeros(free.size), np.ones(len(bound))
    # Of a row's multiplier z and its slack s, one tends to zero, but neither gets there.
    is_active = np.greater(found.z, found.s)
    return np.array(found.x), scale * np.where(is_active, found.z, 0)


def _solve(free: FreeHeights, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest heights [size], and the groups [size + 1] into which active rows tie them."""
    rows = free.rows.high, free.rows.low, free.rows.bound
    y = np.append(target, 0.0)
    multiplier = np.zeros(len(free.rows.bound))
    if not _ascend_dual(y, *rows, multiplier):
        y[:-1], multiplier = _interior_point(free, target)
    _remove_violations(y, *rows)
    active = multiplier > _TOLERANCE
    ties = np.ones(active.sum()), (free.rows.high[active], free.rows.low[active])
    graph = sparse.csr_matrix(ties, shape=(free.size + 1,) * 2)
    _, groups = connected_components(graph, directed=False)
    return y[:-1], groups.astype(np.int64)


class _Solve(OverRows):
    """`_solve` for each row of a tensor without derivatives."""

    @staticmethod
    def forward(free: FreeHeights, targets: Tensor) -> tuple[Tensor, Tensor]:
        solved = [_solve(free, target) for target in targets.numpy()]
        heights, groups = zip(*solved, strict=True)
        return torch.from_numpy(np.stack(heights)), torch.from_numpy(np.stack(groups))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
        ctx.mark_non_differentiable(*output)


def nearest_and_groups(free: FreeHeights, targets: Tensor) -> tuple[Tensor, Tensor]:
    """`_solve` for `targets` [B, size], in float64 on the CPU and without derivatives."""
    return _Solve.apply(free, targets.detach())


def with_derivatives(heights: Tensor, groups: Tensor, targets: Tensor) -> Tensor:
    """`heights`, the projection of `targets` [B, size], as a differentiable function of them.

    Near a target the projection is affine: the heights of a group move together, by the mean of
    their targets, and those in the group of zero stay. So derivatives of all orders are exact.
    """
    own_group = groups[:, :-1]
    is_free = own_group != groups[:, -1:]
    zeros = torch.zeros_like(groups, dtype=targets.dtype)
    sums = zeros.scatter_add(1, own_group, targets - targets.detach())  # zero, but for its slope
    counts = zeros.scatter_add(1, groups, zeros + 1)
    mean_change = sums.gather(1, own_group) / counts.gather(1, own_group)
    return heights + torch.where(is_free, mean_change, 0)


def project_differences(free: FreeHeights, targets: Tensor) -> Tensor:
    """The nearest valid heights to `targets` [B, size], in float64 on the CPU."""
    return with_derivatives(*nearest_and_groups(free, targets), targets)
