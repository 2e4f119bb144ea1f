"""The smooth value that gradient methods climb, and the derivatives of the SINRs."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsim.kernels._constants import SINR_FLOOR
from torchsim.model._rates import signal_and_rest
from torchsim.problem._duality import uplink


def power_sum(sinr: Tensor, scale: Tensor, exponent: float) -> tuple[Tensor, Tensor]:
    """(Σ (scale·ln(1 + γ))^exponent)^(1/exponent), and its derivative by γ.

    An exponent of 1 gives the weighted sum rate, and a negative one a soft minimum over the users
    whose scale is not zero.
    """
    if exponent == 1:
        return (scale * sinr.log1p()).sum(-1), scale / (1 + sinr)
    scaled = (scale * (sinr.log1p() + SINR_FLOOR)).masked_fill(scale == 0, torch.inf)
    lowest = scaled.amin(-1, keepdim=True)
    value = lowest * (scaled / lowest).pow(exponent).sum(-1, keepdim=True).pow(1 / exponent)
    return value[..., 0], scale * (value / scaled).pow(1 - exponent) / (1 + sinr)


def uplink_slopes(
    g: Tensor, share: Tensor, error: Tensor, by_sinr: Tensor
) -> tuple[Tensor, Tensor]:
    """`by_cascade` and `by_share` under full precoding, given the `uplink` error matrix."""
    emphasis = 2 * by_sinr / error.diagonal(0, -2, -1).real.square()
    by_x = (((error * emphasis.unsqueeze(-2)) @ error) @ (g * share.unsqueeze(-1))).conj()
    return by_x * share.unsqueeze(-1), (by_x * g).real.sum(-1)


def linearized_sinr(
    g: Tensor, share: Tensor, diagonal: bool
) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, Tensor]]]:
    """`sinr_for`, and a map from ∂f/∂γ to the slopes: df = Re Σ by_g·dG + Σ by_share·d share."""
    if not diagonal:
        sinr, error = uplink(g, share)
        return sinr, lambda by_sinr: uplink_slopes(g, share, error, by_sinr)
    users = g.shape[-2]
    used, column = g[..., :users], share.unsqueeze(-2)
    received = used * column
    signal, rest = signal_and_rest(received)
    sinr = signal / rest

    def slopes(by_sinr: Tensor) -> tuple[Tensor, Tensor]:
        own = torch.eye(users, dtype=torch.bool, device=g.device)
        by_power = (2 * by_sinr / rest).unsqueeze(-1) * torch.where(own, 1, -sinr.unsqueeze(-1))
        by_received = by_power * received.conj()
        by_cascade = torch.nn.functional.pad(by_received * column, (0, g.shape[-1] - users))
        return by_cascade, (by_received * used).real.sum(-2)

    return sinr, slopes
