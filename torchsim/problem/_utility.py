"""The value that gradient methods climb, as a function of the cascaded channel."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.model._rates import signal_and_rest, squared
from torchsim.problem._duality import uplink

SINR_FLOOR = 1e-60


class Utility(NamedTuple):
    """df = Re Σ by_cascade·dG + Σ by_share·d share."""

    value: Tensor
    sinr: Tensor
    by_cascade: Tensor
    by_share: Tensor


def strength(sinr: Tensor) -> Tensor:
    """asinh √γ: an amplitude for weak users and a rate for strong ones, so QoS is well scaled."""
    return (sinr + SINR_FLOOR).sqrt().asinh()


def value_and_slope(sinr: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
    """Σ weight·ln(1 + γ) − stiffness/2 · max(0, target − strength)², and its derivative by γ.

    `terms` [B, 3, K] holds the weights, targets and stiffnesses.
    """
    weight, target, stiffness = terms.unbind(-2)
    missing = (target - strength(sinr)).clamp(min=0)
    value = (weight * sinr.log1p() - 0.5 * stiffness * missing.square()).sum(-1)
    push = 0.5 * stiffness * missing / ((sinr + SINR_FLOOR) * (1 + sinr)).sqrt()
    return value, weight / (1 + sinr) + push


def uplink_slopes(
    g: Tensor, share: Tensor, error: Tensor, by_sinr: Tensor
) -> tuple[Tensor, Tensor]:
    """`by_cascade` and `by_share` under full precoding, given the `uplink` error matrix."""
    emphasis = 2 * by_sinr / error.diagonal(0, -2, -1).real.square()
    by_x = (((error * emphasis.unsqueeze(-2)) @ error) @ (g * share.unsqueeze(-1))).conj()
    return by_x * share.unsqueeze(-1), (by_x * g).real.sum(-1)


def utility(g: Tensor, share: Tensor, terms: Tensor, diagonal: bool) -> Utility:
    """For G [B, K, M] with unit noise, and unit-norm amplitudes `share` [B, K]."""
    if not diagonal:
        sinr, error = uplink(g, share)
        value, by_sinr = value_and_slope(sinr, terms)
        return Utility(value, sinr, *uplink_slopes(g, share, error, by_sinr))
    users = g.shape[1]
    used, column = g[..., :users], share.unsqueeze(1)
    signal, rest = signal_and_rest(used * column)
    sinr = signal / rest
    value, by_sinr = value_and_slope(sinr, terms)
    own = torch.eye(users, dtype=torch.bool, device=g.device)
    slope = (2 * by_sinr / rest).unsqueeze(-1) * torch.where(own, 1, -sinr.unsqueeze(-1))
    by_used = slope * column.square() * used.conj()
    by_cascade = torch.nn.functional.pad(by_used, (0, g.shape[2] - users))
    return Utility(value, sinr, by_cascade, (slope * column * squared(used)).sum(1))
