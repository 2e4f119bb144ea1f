"""Projected Adam and L-BFGS for a batch of independent maximisations.

A point is a tensor [B, R, P]: for each item, R rows of variables with a step size each. The steps
know only a value and a gradient, change their arguments in place, and never read a number back
from the device.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsim._support._tensors import where_rows
from torchsim.kernels._constants import (
    BACKOFF,
    CURVATURE_FLOOR,
    FORGET_BELOW,
    MEMORY,
    MOMENTUM,
    SQUARE_DECAY,
    TINY,
)


class AdamRule(NamedTuple):
    momentum: float = MOMENTUM
    square_decay: float = SQUARE_DECAY
    per_variable: bool = False  # each variable has a second moment of its own, not its row's
    step_scale: Callable[[Tensor], Tensor] | None = None  # from a point to a factor on each step


PLAIN_RULE = AdamRule()
# For gradients that differ widely between atoms and change quickly, as near a resonance.
RESONANT_RULE = AdamRule(momentum=0.75, square_decay=0.9, per_variable=True)


class Evaluation(NamedTuple):
    value: Tensor  # [B] float64
    gradient: Tensor  # [B, R, P]
    extra: Tensor  # [B, ...]: whatever the caller wants to know about the point


class Landscape(Protocol):
    """A function to maximise over a convex set."""

    def evaluate(self, x: Tensor) -> Evaluation: ...

    def project(self, x: Tensor) -> Tensor:
        """The nearest valid point; it may overwrite `x`."""

    def free_part(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The gradient, less what pushes against the limits that bind; it may overwrite it."""


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((1, 2), keepdim=True)


def adam(
    landscape: Landscape,
    x: Tensor,
    velocity: Tensor,
    spread: Tensor,
    rates: Tensor,
    row_sizes: Tensor,
    rule: AdamRule = PLAIN_RULE,
) -> Evaluation:
    """One step for each row of learning `rates` [steps, R], which include the bias correction.

    Args:
        velocity: the first moment, like `x`.
        spread: the second moment [B, R], which a row shares; like `x` if it is per variable.
        row_sizes: [R], the variables in each row; the rest is padding.
    """
    found = landscape.evaluate(x)
    for rate in rates:
        velocity.lerp_(found.gradient, 1 - rule.momentum)
        squares = found.gradient.square()
        if not rule.per_variable:
            squares = squares.sum(2) / row_sizes
        spread.lerp_(squares, 1 - rule.square_decay)
        step = velocity * (rate[:, None] / (spread + TINY).sqrt().view(*x.shape[:2], -1))
        x.copy_(landscape.project(x + (step * rule.step_scale(x) if rule.step_scale else step)))
        found = landscape.evaluate(x)
    return found


def _direction(pairs: Tensor, curvatures: Tensor, gradient: Tensor, newest: int) -> Tensor:
    """The two-loop recursion in scaled variables, with each loop as one triangular solve."""
    steps, changes = pairs.flatten(3).unbind(2)
    slope, inverse = gradient.flatten(1)[..., None], curvatures.to(gradient.dtype)[..., None]
    weights, initial = inverse[:, :MEMORY], inverse[:, MEMORY:]
    turn = MEMORY - 1 - newest % MEMORY  # rolls the slots into the order from old to new
    products = (steps @ changes.mT).roll((turn, turn), (1, 2))
    by_age = weights.roll(turn, 1)

    def solved(matrix: Tensor, right: Tensor, upper: bool) -> Tensor:
        rolled = right.roll(turn, 1)
        found = torch.linalg.solve_triangular(
            by_age * matrix, rolled, upper=upper, unitriangular=True
        )
        return found.roll(-turn, 1)

    shares = solved(products, weights * (steps @ slope), upper=True)
    slope = torch.baddbmm(slope, changes.mT, shares, alpha=-1)
    slope = slope * torch.where(initial > 0, initial, (slope.mT @ slope + TINY).rsqrt())
    shares = solved(products.mT, shares - weights * (changes @ slope), upper=False)
    return torch.baddbmm(slope, steps.mT, shares).view(gradient.shape)


def lbfgs(
    landscape: Landscape, x: Tensor, pairs: Tensor, curvatures: Tensor, scales: Tensor, steps: int
) -> Evaluation:
    """`steps` steps of at most `scales` [R], with one evaluation each.

    Args:
        pairs: [B, MEMORY, 2, R, P], the past steps and changes of gradient.
        curvatures: [B, MEMORY + 1] float64: 1/(s·y) of each pair, or 0 if it is unused; then the
            initial scale. Zeros begin afresh.
    """
    scale = scales[:, None]
    value, gradient, extra = landscape.evaluate(x)
    gradient = landscape.free_part(x, gradient) * scale
    stride = torch.ones_like(x[:, :1, :1])
    inverse_scale, unused = 1 / (scale + TINY), curvatures.new_zeros(())
    growth, backoff = 2 * stride, BACKOFF * stride
    for step in range(steps):
        direction = _direction(pairs, curvatures, gradient, step - 1)
        longest = direction.abs().amax((1, 2), keepdim=True).clamp(min=1)
        trial = landscape.project(torch.addcmul(x, direction * scale, stride / longest))
        found = landscape.evaluate(trial)
        new = landscape.free_part(trial, found.gradient) * scale
        pair = torch.stack([(trial - x) * inverse_scale, gradient - new], 1).nan_to_num(0, 0, 0)
        products = (pair.flatten(2) @ pair.flatten(2).mT).double()
        ss, sy, yy = products[:, 0, 0], products[:, 0, 1], products[:, 1, 1]
        curved = sy > (CURVATURE_FLOOR * yy * ss).sqrt().clamp(min=TINY)
        better = found.value > value
        # A rejected step teaches curvature too, and so stands in for a line search.
        pairs[:, step % MEMORY] = pair
        curvatures[:, step % MEMORY] = torch.where(curved, sy.reciprocal(), unused)
        initial = curvatures[:, MEMORY]
        initial.copy_(
            torch.where(curved, sy / (yy + TINY), torch.addcmul(initial, initial, better))
        )
        moved = better[:, None, None]
        torch.where(moved, trial, x, out=x)
        value = torch.where(better, found.value, value)
        extra = where_rows(better, found.extra, extra)
        gradient = torch.where(moved, new, gradient)
        stride = (stride * torch.where(moved, growth, backoff)).clamp(max=1)
        curvatures[:, :MEMORY] *= stride[:, 0] >= FORGET_BELOW
    return Evaluation(value, gradient, extra)
