"""A check of the rule that the solvers' units rest on, for a user's own propagation model.

The solvers multiply each receiver's channel by √(P/σ²) before the model runs, and send the users
and the probes, or the drops of a group, through the stack together. That is right only if

    G(diag(d) · channel) = diag(d) · G(channel).
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsim._support._tensors import has_values
from torchsim.kernels._constants import TWO_PI
from torchsim.model.channels._channel import Channel
from torchsim.problem._problem import Problem
from torchsim.problem._stack import Stack

_TOLERANCE = 1e-4  # of a row of G; a model may work in float32


def check_own_model(problem: Problem) -> None:
    """Refuse a model that breaks the rule, where that would change this problem's rates."""
    noise_dbm = torch.as_tensor(problem.noise_dbm, device="cpu")
    has_one_noise = noise_dbm.ndim == 0 or bool((noise_dbm == noise_dbm[..., :1]).all())
    rows_stay_apart = not has_one_noise or problem.probes is not None or bool(problem.shared)
    check_linear(problem.stack, problem.downlink.receivers, rows_stay_apart)


def check_linear(stack: Stack, channels: Sequence[Channel], row_by_row: bool) -> None:
    """On the first drop of `channels`, with one d for all receivers unless `row_by_row`."""
    is_built_in = type(stack.model).__module__.startswith("torchsim.")
    if is_built_in or not has_values(stack.channel.values):
        return
    random = np.random.default_rng(0)
    like = channels[0].values.real
    angles = like.new_tensor(random.uniform(0, TWO_PI, (1, *stack.limits.upper.shape)))
    angles = stack.controls.rounded(angles)

    def cascade(channel: Channel) -> Tensor:
        return stack.hardware.transfer([channel], angles, torch.zeros_like(angles))

    for channel in (each[:1] for each in channels):
        g = cascade(channel)
        if not _close(cascade(channel), g):
            return  # a model that draws random numbers cannot be checked
        factors = like.new_tensor(random.uniform(0.2, 0.8, (1, channel.users)))
        common = factors[:, :1].expand_as(factors)
        if not _close(cascade(channel.scaled(common)), g * common[..., None]):
            raise _refusal(stack, "to be linear in the channel's gains", "one that is not")
        if row_by_row and not _close(cascade(channel.scaled(factors)), g * factors[..., None]):
            raise _refusal(
                stack,
                "to give each receiver a row of G that depends on that receiver only, as unequal "
                "noise, probes and shared parts need",
                "one that mixes the receivers; mix them in an Objective or in maximize instead",
            )


def _close(found: Tensor, expected: Tensor) -> bool:
    error = torch.linalg.vector_norm(found - expected, dim=-1)
    return not bool((error > _TOLERANCE * torch.linalg.vector_norm(expected, dim=-1)).any())


def _refusal(stack: Stack, expected: str, got: str) -> ValueError:
    return ValueError(f"propagation: expected {stack.model.name} {expected}, got {got}")
