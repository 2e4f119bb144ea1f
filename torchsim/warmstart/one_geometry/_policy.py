"""The part of the network that decides how much each user counts."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

_FEATURES = 7
_EPSILON = 1e-6


class Advice(NamedTuple):
    memory: Tensor  # [B, K, hidden], for the next update
    log_weight: Tensor  # [B, K]
    power_change: Tensor  # [B, K], of the log power
    log_stride: Tensor  # [B]: of a factor on all steps of the phases


class UserPolicy(nn.Module):
    """A recurrent graph network on the users.

    It sees only magnitudes and overlaps and treats all users alike, so neither their order nor a
    constant phase on one of them matters, and it serves any number of them.
    """

    def __init__(self, hidden: int, seed: int) -> None:
        super().__init__()
        self.hidden = hidden
        inputs = _FEATURES + 3 * hidden  # the memories of the user, of its neighbours and of all
        # `nn.Linear` would draw from the caller's random state.
        weight = torch.randn(hidden, inputs, generator=torch.Generator().manual_seed(seed))
        self.update_weight = nn.Parameter(weight / inputs**0.5)
        self.update_bias = nn.Parameter(torch.zeros(hidden))
        self.read_weight = nn.Parameter(torch.zeros(3, hidden))

    def forward(
        self,
        memory: Tensor,
        overlap: Tensor,
        *,
        h_power: Tensor,
        g_power: Tensor,
        sinr: Tensor,
        power: Tensor,
        progress: float,
    ) -> Advice:
        """`overlap` is [B, K, K], and the named tensors are [B, K]."""
        level = (h_power + _EPSILON).log()
        features = [
            (level / 4 - 1).clamp(-3, 3),
            (level - level.mean(1, keepdim=True)).clamp(-3, 3),
            g_power.log1p() / 3,
            sinr.log1p() / 2,
            power * power.shape[1] - 1,
            overlap.sum(2),
            torch.full_like(level, progress),
        ]
        everyone = memory.mean(1, keepdim=True).expand_as(memory)
        inputs = torch.cat([torch.stack(features, 2), memory, overlap @ memory, everyone], 2)
        memory = nn.functional.linear(inputs, self.update_weight, self.update_bias).tanh()
        weight, change, stride = (2 * (memory @ self.read_weight.T / 2).tanh()).unbind(2)
        # Much longer strides make the updates chaotic, and no gradient leads back from there.
        return Advice(memory, weight, change, stride.mean(1) / 5)
