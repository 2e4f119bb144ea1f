"""Projected Adam and L-BFGS for a batch of independent maximisations.

A point is a tensor [B, R, P]: for each item, R rows of variables with a step size each. The steps
know only a value and a gradient, change their arguments in place, and never read a number back
from the device.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

TINY = 1e-30

MOMENTUM, SQUARE_DECAY = 0.85, 0.99  # Adam
MEMORY = 10  # this and the rest: L-BFGS
CURVATURE_FLOOR = 1e-8  # least squared cosine between a step and its change of gradient
BACKOFF, FORGET_BELOW = 0.4, 0.02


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
) -> Evaluation:
    """One step for each row of learning `rates` [steps, R], which include the bias correction.

    Args:
        velocity: the first moment, like `x`.
        spread: the second moment [B, R], which a row shares.
        row_sizes: [R], the variables in each row; the rest is padding.
    """
    found = landscape.evaluate(x)
    for rate in rates:
        velocity.lerp_(found.gradient, 1 - MOMENTUM)
        spread.lerp_(found.gradient.square().sum(2) / row_sizes, 1 - SQUARE_DECAY)
        x.copy_(landscape.project(x + velocity * (rate / (spread + TINY).sqrt()).unsqueeze(2)))
        found = landscape.evaluate(x)
    return found


def _direction(pairs: Tensor, curvatures: Tensor, gradient: Tensor, newest: int) -> Tensor:
    """The two-loop recursion, in scaled variables."""
    inverse = curvatures.to(gradient.dtype)[..., None, None]
    order = [(newest - age) % MEMORY for age in range(MEMORY)]
    shares = []
    for slot in order:
        shares.append(inverse[:, slot] * dot(pairs[:, slot, 0], gradient))
        gradient = gradient - shares[-1] * pairs[:, slot, 1]
    first_step = (dot(gradient, gradient) + TINY).rsqrt()
    direction = gradient * torch.where(inverse[:, MEMORY] > 0, inverse[:, MEMORY], first_step)
    for slot, share in zip(order[::-1], shares[::-1], strict=True):
        back = inverse[:, slot] * dot(pairs[:, slot, 1], direction)
        direction = direction + (share - back) * pairs[:, slot, 0]
    return direction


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
    for step in range(steps):
        direction = _direction(pairs, curvatures, gradient, step - 1)
        longest = direction.abs().amax((1, 2), keepdim=True).clamp(min=1)
        trial = landscape.project(x + direction * scale * (stride / longest))
        found = landscape.evaluate(trial)
        new = landscape.free_part(trial, found.gradient) * scale
        s, y = (trial - x) / (scale + TINY), gradient - new
        sy, yy, ss = (dot(a, b).flatten().double() for a, b in ((s, y), (y, y), (s, s)))
        curved = (sy > TINY) & (sy.square() > CURVATURE_FLOOR * yy * ss)
        better = found.value > value
        # A rejected step teaches curvature too, and so stands in for a line search.
        pairs[:, step % MEMORY] = torch.stack([s, y], 1).nan_to_num(0, 0, 0)
        curvatures[:, step % MEMORY] = torch.where(curved, 1 / sy, 0)
        initial = curvatures[:, MEMORY]
        initial.copy_(torch.where(curved, sy / (yy + TINY), initial * (1 + better)))
        moved = better[:, None, None]
        x.copy_(torch.where(moved, trial, x))
        value = torch.where(better, found.value, value)
        extra = torch.where(better.view(-1, *[1] * (extra.ndim - 1)), found.extra, extra)
        gradient = torch.where(moved, new, gradient)
        stride = torch.where(moved, (2 * stride).clamp(max=1), stride * BACKOFF)
        curvatures[:, :MEMORY] *= stride[:, 0] >= FORGET_BELOW
    return Evaluation(value, gradient, extra)
