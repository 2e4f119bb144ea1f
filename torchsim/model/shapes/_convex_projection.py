"""The nearest valid shape under a user's convex constraints, by cvxpylayers."""

from collections.abc import Callable
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from scipy import sparse
from torch import Tensor

from torchsim._support._cvxpy_lock import COMPILING
from torchsim.model.shapes._free_heights import OverRows, free_heights
from torchsim.model.shapes._limits import ShapeLimits

_SOLVING = {
    "solve_method": "Clarabel",
    "max_threads": 1,
    "n_jobs_forward": 1,
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12),
}
_DIFFERENTIATING = {"mode": "lsmr", "n_jobs_backward": 1}
_LARGEST_VIOLATION = 1e-6


def _checked(returned: object) -> list[cp.Constraint]:
    constraints: list[Any] = list(returned) if isinstance(returned, list | tuple) else [returned]
    for number, item in enumerate(constraints):
        if not isinstance(item, cp.Constraint):
            raise TypeError(
                "constraints: expected a function that returns a list of cvxpy constraints, got "
                f"{type(item).__name__} as item {number}"
            )
        if not item.is_dcp() or any(v.boolean_idx or v.integer_idx for v in item.variables()):
            raise ValueError(
                f"constraints: expected convex constraints by cvxpy's rules (DCP), got item "
                f"{number}, which is not; write convex <= concave or affine == affine, without "
                "integer variables"
            )
        if item.parameters():
            raise ValueError(
                f"constraints: expected numbers as limits, got a cvxpy Parameter in item {number}"
            )
    return constraints


class ConvexProjection:
    """Maps targets [B, size] for the `free_heights` to the nearest heights that are allowed."""

    def __init__(self, limits: ShapeLimits, constraints: Callable[[cp.Expression], Any]) -> None:
        self._arguments = limits, constraints
        free = free_heights(limits)
        y = cp.Variable(max(free.size, 1))  # cvxpy needs one even if nothing moves
        to_atoms = sparse.eye(free.size + 1, y.size, format="csr")[free.index] * (free.size > 0)
        own = _checked(constraints(cp.reshape(to_atoms @ y, limits.upper.shape, order="C")))
        self._constraints = [free.matrix @ y >= free.rows.bound if free.size else y == 0, *own]
        # This is ½‖y − target‖² times `scale`, which keeps a distant target well conditioned.
        scale = cp.Parameter(nonneg=True)
        scaled_target = cp.Parameter(y.size)
        objective = cp.Minimize(scale * cp.sum_squares(y) / 2 - scaled_target @ y)
        problem = cp.Problem(objective, self._constraints)
        self._variables = [y, *(other for other in problem.variables() if other is not y)]
        with COMPILING, torch.device("cpu"):
            flattest = cp.Problem(cp.Minimize(cp.sum_squares(y)), self._constraints)
            flattest.solve(cp.CLARABEL)
            if flattest.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                raise ValueError(
                    f"constraints: expected constraints that some valid {limits.architecture!r} "
                    "shape meets, got ones that cannot be met together with the geometry's limits"
                )
            self._layer = CvxpyLayer(problem, [scale, scaled_target], self._variables)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def __call__(self, targets: Tensor) -> Tensor:
        return _Project.apply(self, targets)

    def _solved(self, target: Tensor, options: dict[str, Any]) -> tuple[Tensor, ...]:
        scale = 1 / target.detach().abs().max().clamp(min=1)
        with torch.device("cpu"):
            return self._layer(scale, scale * target, solver_args=_SOLVING | options)

    def nearest(self, target: Tensor) -> Tensor:
        """The projection of one target [size]."""
        values = self._solved(target.detach(), {})
        # The back end does not report a failure of Clarabel, so its answer is checked.
        worst = np.inf
        if all(value.isfinite().all() for value in values):
            with COMPILING:
                for variable, value in zip(self._variables, values, strict=True):
                    variable.project_and_assign(value.numpy())
                worst = np.max([np.max(item.violation()) for item in self._constraints])
        if not worst <= _LARGEST_VIOLATION:
            raise RuntimeError(
                f"constraints: the solver's shape breaks them by {worst:.3g}; scale them so that "
                "their numbers are near 1"
            )
        return values[0]

    def jacobian_products(self, target: Tensor, vectors: Tensor) -> Tensor:
        """The Jacobian at one target [size], times each of `vectors` [V, size]."""
        with torch.enable_grad(), torch.device("cpu"):
            target = target.clone().requires_grad_()
            heights = self._solved(target, _DIFFERENTIATING)[0]
            # The back end takes a vector under 1e-8 for zero.
            sizes = vectors.abs().amax(1, keepdim=True)
            units = vectors / torch.where(sizes > 0, sizes, 1)
            found = [torch.autograd.grad(heights, target, v, retain_graph=True)[0] for v in units]
        return sizes * torch.stack(found)


class _Project(OverRows):
    """The Jacobian of a projection onto a convex set is symmetric: both modes use one product."""

    @staticmethod
    def forward(projection: ConvexProjection, targets: Tensor) -> Tensor:
        return torch.stack([projection.nearest(target) for target in targets])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[ConvexProjection, Tensor], output: Tensor) -> None:
        ctx.projection, targets = inputs
        ctx.save_for_backward(targets)
        ctx.save_for_forward(targets)

    @staticmethod
    def backward(ctx: Any, *vectors: Tensor) -> tuple[None, Tensor]:
        return None, _JacobianProduct.apply(ctx.projection, *ctx.saved_tensors, vectors[0])

    @staticmethod
    def jvp(ctx: Any, *vectors: Tensor) -> Tensor:
        return _JacobianProduct.apply(ctx.projection, *ctx.saved_tensors, vectors[1])


class _JacobianProduct(OverRows):
    @staticmethod
    def forward(projection: ConvexProjection, targets: Tensor, vectors: Tensor) -> Tensor:
        # A full Jacobian repeats each target for many vectors, and one solve serves them all.
        distinct, places = targets.detach().unique(dim=0, return_inverse=True)
        products = torch.empty_like(vectors)
        for place, target in enumerate(distinct):
            rows = places == place
            products[rows] = projection.jacobian_products(target, vectors[rows].detach())
        return products

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> NoReturn:
        raise NotImplementedError(
            "MorphProjection with constraints has no second derivatives, as cvxpylayers has none"
        )

    jvp = backward
