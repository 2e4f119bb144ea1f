"""The part of the network that decides how much each user counts."""

import torch
from torch import Tensor, nn

_FEATURES = 7
_EPSILON = 1e-6


class UserPolicy(nn.Module):
    """A recurrent graph network on the users.

    It sees only magnitudes and overlaps and treats all users alike, so neither their order nor a
    constant phase on one of them matters, and it serves any number of them.
    """

    def __init__(self, hidden: int, seed: int) -> None:
        super().__init__()
        self.hidden, inputs = hidden, _FEATURES + 3 * hidden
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
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The new memory, each user's log weight and change of log power, and a log stride [B]."""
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
        return memory, weight, change, stride.mean(1) / 5
