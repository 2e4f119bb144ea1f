"""What the controller sees: numbers of about unit size that mean the same on every geometry.

The constants only shift and scale a feature to about [−2, 2]. Trained weights depend on them and on
the order of the features, so a change to either needs a new checkpoint format.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._complex import squared, unit_rows
from torchsim.problem._problem import Problem


class UserState(NamedTuple):
    """How each user fares in one update. All are [B, K]."""

    nats: Tensor  # the rate, ln(1 + SINR)
    power: Tensor  # the share of the budget
    advantage: Tensor  # above 0 where more power would raise the weighted sum rate
    missing: Tensor  # to the minimum rate, in bit/s/Hz
    multiplier: Tensor  # of the minimum rate


class LayerStage(NamedTuple):
    """Where a layer is in the schedule of one pass."""

    near_rounding: float  # 1 in the update in which its rounding begins, and less around it
    is_rounded: bool
    is_choosing: bool  # its atoms have not chosen their heights yet


def _log_size(ratio: float) -> float:
    """Sizes far from the training range look like its edge."""
    return min(max(math.log(ratio), -1.5), 1.0)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Re Σ first·conj(second) over the last axis."""
    return (torch.view_as_real(first) * torch.view_as_real(second)).sum((-2, -1))


def overlaps(rows: Tensor) -> Tensor:
    """[B, K, K]: the squared cosines between different users' channels."""
    unit = unit_rows(rows)
    others = 1 - torch.eye(rows.shape[1], dtype=unit.real.dtype, device=rows.device)
    return squared(unit @ unit.mH) * others


def _of_problem(problem: Problem) -> list[float]:
    coarseness = 0.0
    if problem.bits is not None:
        coarseness = 0.5 + 2 / 2**problem.bits
    bias = 1.0
    return [
        bias,
        coarseness,
        float(problem.passive),
        _log_size(problem.users / 3.5),
        _log_size(problem.geometry.antennas / 4),
        _log_size(problem.geometry.layers / 4),
    ]


def _of_place(problem: Problem, layer: int) -> list[float]:
    layers = problem.geometry.layers
    is_first = float(layer == 0)
    is_last = float(layer == layers - 1)
    depth = 2 * (layer + 0.5) / layers - 1
    return [is_first, is_last, depth, _log_size(problem.geometry.layer_gaps[layer] / 1.6)]


def _of_time(progress: float) -> list[float]:
    just_begun = 1.5 * math.exp(-12 * progress)
    nearly_done = 1.5 * math.exp(-12 * (1 - progress))
    return [1.7 * (2 * progress - 1), math.cos(2 * math.pi * progress), just_begun, nearly_done]


class Features:
    """For one pass. `h` [B, K, N] is the users' channel over the noise."""

    def __init__(self, problem: Problem, h: Tensor, weights: Tensor) -> None:
        self._overlap = overlaps(h)
        self._weights = weights
        self._demanded = (problem.thresholds / 0.2).clamp(max=1)
        level = (squared(h).sum(2) + 1e-9).log()
        relative_level = (2 * (level - level.mean(1, keepdim=True))).clamp(-2, 2)
        log_weight = (weights + 0.05).log() - math.log(1.05)
        self._of_users = [relative_level, log_weight]
        self._of_problem = _of_problem(problem)
        self._of_places = [_of_place(problem, layer) for layer in range(problem.geometry.layers)]
        # Those of the update before.
        self._value = torch.zeros_like(weights[:, :1])
        self._velocity: Tensor | None = None

    def of_drop(self, users: UserState, progress: float, choosing: bool) -> Tensor:
        """[B, 1, DROP_FEATURES]. Call it once in each update."""
        value = (self._weights * users.nats).sum(1, keepdim=True)
        gained = (value - self._value) / (value + 1e-30)
        self._value = value
        fixed = value.new_tensor([*self._of_problem, *_of_time(progress), float(choosing)])
        typical_nats = (users.power * users.nats).sum(1, keepdim=True)
        changing = [
            (30 * gained).asinh().clamp(min=-4) / 2,
            (50 * gained).clamp(-2, 0),  # only a loss, which tells of a step that was too long
            (typical_nats / 1.5 - 1.3).clamp(max=2.5),
            -1.5 * users.power.square().sum(1, keepdim=True).log() - 1,  # how many are served
            self._demanded.mean(1, keepdim=True),
        ]
        return torch.cat([fixed.expand(len(value), -1), *changing], 1)[:, None]

    def of_users(self, g: Tensor, users: UserState) -> Tensor:
        """[B, K, USER_FEATURES]. Only differences between users matter, so they are centred."""
        g_power = squared(g).sum(2)
        compared = [
            (g_power + 1e-9).log() / 1.5,
            users.nats / (0.5 * users.nats.amax(1, keepdim=True) + 1e-30),
            2 * users.power / users.power.amax(1, keepdim=True),
            (users.power + 1e-4).log() / 3,
            2 * users.advantage,
            (g_power * users.power).log1p() - users.nats,  # what interference takes
            5 * (self._overlap * users.power[:, None]).sum(2),  # the overlap with served users
            2 * self._overlap.mean(2),
            1.5 * users.missing,
            users.multiplier.log1p(),
        ]
        stacked = torch.stack([*compared, *self._of_users], 2)
        return (stacked - stacked.mean(1, keepdim=True)).clamp(-3, 3)

    def of_layers(self, velocity: Tensor, stages: list[LayerStage]) -> Tensor:
        """[B, L, LAYER_FEATURES], from the latest change [B, R, N]. Call it once in each update."""
        before = self._velocity
        self._velocity = velocity
        speed = _dot(velocity, velocity) + 1e-12
        straight = torch.zeros_like(speed)  # the cosine between this change and the one before
        if before is not None and before.shape == velocity.shape:
            straight = _dot(velocity, before) * (speed * (_dot(before, before) + 1e-12)).rsqrt()
        pace = (speed / velocity.shape[2]).log().clamp(min=-10) / 2.5 + 1.8
        by_row = torch.stack([1.5 * straight - 0.7, pace], 2)
        last = len(stages) - 1  # the last layer has a row for each of its heights
        moving = torch.cat([by_row[:, :last], by_row[:, last:].mean(1, keepdim=True)], 1)
        fixed = moving.new_tensor(
            [[*place, *stage] for place, stage in zip(self._of_places, stages, strict=True)]
        )
        return torch.cat([fixed.expand(len(moving), -1, -1), moving], 2)
