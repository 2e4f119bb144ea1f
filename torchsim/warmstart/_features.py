"""What the controller sees: numbers of about unit size that mean the same on every geometry."""

import math

import torch
from torch import Tensor

from torchsim._support._complex import squared, unit_rows
from torchsim.problem._problem import Problem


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


class Features:
    """For one pass. `h` [B, K, N] is the users' channel over the noise."""

    def __init__(self, problem: Problem, h: Tensor, weights: Tensor) -> None:
        geometry, layers = problem.geometry, problem.geometry.layers
        self._overlap, self._weights = overlaps(h), weights
        self._demanded = (problem.thresholds / 0.2).clamp(max=1)
        level = (squared(h).sum(2) + 1e-9).log()
        self._of_users = [
            (2 * (level - level.mean(1, keepdim=True))).clamp(-2, 2),
            (weights + 0.05).log() - math.log(1.05),
        ]
        sizes = [problem.users / 3.5, geometry.antennas / 4, layers / 4]
        coarseness = 0.0 if problem.bits is None else 0.5 + 2 / 2**problem.bits
        self._of_drop = [1.0, coarseness, float(problem.passive), *map(_log_size, sizes)]
        self._of_layers = [
            [
                float(layer == 0),
                float(layer == layers - 1),
                2 * (layer + 0.5) / layers - 1,
                _log_size(geometry.layer_gaps[layer] / 1.6),
            ]
            for layer in range(layers)
        ]
        self._value = torch.zeros_like(weights[:, :1])
        self._velocity: Tensor | None = None

    def of_drop(self, nats: Tensor, power: Tensor, progress: float, choosing: bool) -> Tensor:
        """[B, 1, DROP_FEATURES]. Call it once in each update."""
        value = (self._weights * nats).sum(1, keepdim=True)
        gained, self._value = (value - self._value) / (value + 1e-30), value
        times = [1.7 * (2 * progress - 1), math.cos(2 * math.pi * progress)]
        times += [1.5 * math.exp(-12 * progress), 1.5 * math.exp(-12 * (1 - progress))]
        fixed = nats.new_tensor([*self._of_drop, *times, float(choosing)]).expand(len(nats), -1)
        changing = [
            (30 * gained).asinh().clamp(min=-4) / 2,
            (50 * gained).clamp(-2, 0),
            ((power * nats).sum(1, keepdim=True) / 1.5 - 1.3).clamp(max=2.5),
            -1.5 * power.square().sum(1, keepdim=True).log() - 1,  # how many users are served
            self._demanded.mean(1, keepdim=True),
        ]
        return torch.cat([fixed, *changing], 1)[:, None]

    def of_users(
        self,
        g: Tensor,
        nats: Tensor,
        power: Tensor,
        advantage: Tensor,
        missing: Tensor,
        multiplier: Tensor,
    ) -> Tensor:
        """[B, K, USER_FEATURES]. Only differences between users matter, so they are centred."""
        g_power = squared(g).sum(2)
        compared = [
            (g_power + 1e-9).log() / 1.5,
            nats / (0.5 * nats.amax(1, keepdim=True) + 1e-30),
            2 * power / power.amax(1, keepdim=True),
            (power + 1e-4).log() / 3,
            2 * advantage,
            (g_power * power).log1p() - nats,  # what interference takes
            5 * (self._overlap * power[:, None]).sum(2),
            2 * self._overlap.mean(2),
            1.5 * missing,
            multiplier.log1p(),
        ]
        stacked = torch.stack([*compared, *self._of_users], 2)
        return (stacked - stacked.mean(1, keepdim=True)).clamp(-3, 3)

    def of_layers(self, velocity: Tensor, stages: list[list[float]]) -> Tensor:
        """[B, L, LAYER_FEATURES], from the latest change [B, R, N] and three numbers a layer."""
        before, self._velocity, last = self._velocity, velocity, len(stages) - 1
        speed = _dot(velocity, velocity) + 1e-12
        straight = torch.zeros_like(speed)
        if before is not None and before.shape == velocity.shape:
            straight = _dot(velocity, before) * (speed * (_dot(before, before) + 1e-12)).rsqrt()
        pace = (speed / velocity.shape[2]).log().clamp(min=-10) / 2.5 + 1.8
        moving = torch.stack([1.5 * straight - 0.7, pace], 2)
        moving = torch.cat([moving[:, :last], moving[:, last:].mean(1, keepdim=True)], 1)
        fixed = moving.new_tensor([a + b for a, b in zip(self._of_layers, stages, strict=True)])
        return torch.cat([fixed.expand(len(moving), -1, -1), moving], 2)
