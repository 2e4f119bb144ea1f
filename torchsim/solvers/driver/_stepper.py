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
    momentum: float = MOMENTUM  # β₁
    square_decay: float = SQUARE_DECAY  # β₂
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
    learning_rates: Tensor,
    row_sizes: Tensor,
    rule: AdamRule = PLAIN_RULE,
) -> Evaluation:
    """One step for each row of `learning_rates` [steps, R], which include the bias correction.

    Args:
        velocity: the first moment, like `x`.
        spread: the second moment [B, R], which a row shares; like `x` if it is per variable.
        row_sizes: [R], the variables in each row; the rest is padding.
    """
    found = landscape.evaluate(x)
    for rate in learning_rates:
        # m ← β₁m + (1 − β₁)∇,   v ← β₂v + (1 − β₂)∇²,   x ← project(x + rate · m / √v)
        velocity.lerp_(found.gradient, 1 - rule.momentum)
        squares = found.gradient.square()
        if not rule.per_variable:
            squares = squares.sum(2) / row_sizes
        spread.lerp_(squares, 1 - rule.square_decay)
        root_spread = (spread + TINY).sqrt().view(*x.shape[:2], -1)
        step = velocity * (rate[:, None] / root_spread)
        if rule.step_scale is not None:
            step = step * rule.step_scale(x)
        x.copy_(landscape.project(x + step))
        found = landscape.evaluate(x)
    return found


def _direction(pairs: Tensor, curvatures: Tensor, gradient: Tensor, newest: int) -> Tensor:
    """The two-loop recursion of L-BFGS (Nocedal and Wright, algorithm 7.4).

    With the steps sᵢ, the changes of gradient yᵢ, ρᵢ = 1/(sᵢ·yᵢ) and the initial scale γ:

        αᵢ = ρᵢ (sᵢ·∇ − Σ_{j>i} αⱼ sᵢ·yⱼ),        r = γ (∇ − Σ αᵢ yᵢ),
        δᵢ = αᵢ − ρᵢ (yᵢ·r + Σ_{j<i} δⱼ yᵢ·sⱼ),    direction = r + Σ δᵢ sᵢ.

    Each loop is a triangular system, and one solve takes far fewer operations than the loop.
    The pairs lie in a ring, with the latest in slot `newest` mod MEMORY.
    """
    s, y = pairs.flatten(3).unbind(2)
    slope = gradient.flatten(1)[..., None]
    rho, gamma = curvatures.to(gradient.dtype)[..., None].split([MEMORY, 1], 1)
    turn = MEMORY - 1 - newest % MEMORY  # rolls the slots into the order from old to new
    s_dot_y = (s @ y.mT).roll((turn, turn), (1, 2))
    rho_by_age = rho.roll(turn, 1)

    def solved(products: Tensor, right: Tensor, upper: bool) -> Tensor:
        by_age = torch.linalg.solve_triangular(
            rho_by_age * products, right.roll(turn, 1), upper=upper, unitriangular=True
        )
        return by_age.roll(-turn, 1)

    alpha = solved(s_dot_y, rho * (s @ slope), upper=True)
    r = torch.baddbmm(slope, y.mT, alpha, alpha=-1)
    unit_length = (r.mT @ r + TINY).rsqrt()  # for a first step, which knows no curvature
    r = r * torch.where(gamma > 0, gamma, unit_length)
    delta = solved(s_dot_y.mT, alpha - rho * (y @ r), upper=False)
    return torch.baddbmm(r, s.mT, delta).view(gradient.shape)


def _remember(pairs: Tensor, curvatures: Tensor, slot: int, pair: Tensor, better: Tensor) -> None:
    """Store `pair` [B, 2, R, P], a step s and its change of gradient y, in place."""
    products = (pair.flatten(2) @ pair.flatten(2).mT).double()
    s_dot_s = products[:, 0, 0]
    s_dot_y = products[:, 0, 1]
    y_dot_y = products[:, 1, 1]
    is_curved = s_dot_y > (CURVATURE_FLOOR * y_dot_y * s_dot_s).sqrt().clamp(min=TINY)
    pairs[:, slot] = pair
    curvatures[:, slot] = torch.where(is_curved, s_dot_y.reciprocal(), 0.0)
    # γ = s·y / y·y. Where the value is not concave along a step that gained, γ doubles instead.
    gamma = curvatures[:, MEMORY]
    doubled_if_better = torch.addcmul(gamma, gamma, better)
    gamma.copy_(torch.where(is_curved, s_dot_y / (y_dot_y + TINY), doubled_if_better))


def lbfgs(
    landscape: Landscape, x: Tensor, pairs: Tensor, curvatures: Tensor, scales: Tensor, steps: int
) -> Evaluation:
    """`steps` steps of at most `scales` [R], with one evaluation each.

    It works on the variables x / scale. There is no line search: a step that loses is rejected,
    but teaches its curvature too, and the next one is shorter.

    Args:
        pairs: [B, MEMORY, 2, R, P], the past steps and changes of gradient.
        curvatures: [B, MEMORY + 1] float64: 1/(s·y) of each pair, or 0 if it is unused; then the
            initial scale. Zeros begin afresh.
    """
    scale = scales[:, None]
    inverse_scale = 1 / (scale + TINY)
    value, gradient, extra = landscape.evaluate(x)
    gradient = landscape.free_part(x, gradient) * scale
    stride = torch.ones_like(x[:, :1, :1])  # the share of the full step that is tried
    after_gain = 2 * stride
    after_loss = BACKOFF * stride
    for step in range(steps):
        direction = _direction(pairs, curvatures, gradient, newest=step - 1)
        longest = direction.abs().amax((1, 2), keepdim=True).clamp(min=1)
        trial = landscape.project(torch.addcmul(x, direction * scale, stride / longest))
        found = landscape.evaluate(trial)
        new_gradient = landscape.free_part(trial, found.gradient) * scale
        better = found.value > value
        pair = torch.stack([(trial - x) * inverse_scale, gradient - new_gradient], 1)
        _remember(pairs, curvatures, step % MEMORY, pair.nan_to_num(0, 0, 0), better)

        moved = better[:, None, None]
        torch.where(moved, trial, x, out=x)
        value = torch.where(better, found.value, value)
        extra = where_rows(better, found.extra, extra)
        gradient = torch.where(moved, new_gradient, gradient)
        stride = (stride * torch.where(moved, after_gain, after_loss)).clamp(max=1)
        curvatures[:, :MEMORY] *= stride[:, 0] >= FORGET_BELOW  # many losses: the pairs mislead
    return Evaluation(value, gradient, extra)
