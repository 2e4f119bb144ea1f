"""The value that gradient methods climb, as a function of the cascaded channel."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.kernels._constants import SINR_FLOOR
from torchsim.model._rates import signal_and_rest
from torchsim.problem._duality import uplink

Judge = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # as `value_and_slope`


class Utility(NamedTuple):
    """df = Re Σ by_cascade·dG + Σ by_share·d share."""

    value: Tensor
    sinr: Tensor
    by_cascade: Tensor
    by_share: Tensor


def strength(sinr: Tensor) -> Tensor:
    """asinh √γ: an amplitude for weak users and a rate for strong ones, so QoS is well scaled."""
    return (sinr + SINR_FLOOR).sqrt().asinh()


def qos_penalty(sinr: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
    """Σ stiffness/2 · max(0, target − strength)², and minus its derivative by γ."""
    _, target, stiffness = terms.unbind(-2)
    missing = (target - strength(sinr)).clamp(min=0)
    push = 0.5 * stiffness * missing / ((sinr + SINR_FLOOR) * (1 + sinr)).sqrt()
    return 0.5 * (stiffness * missing.square()).sum(-1), push


def value_and_slope(sinr: Tensor, terms: Tensor, exponent: float = 1.0) -> tuple[Tensor, Tensor]:
    """(Σ (weight·ln(1 + γ))^exponent)^(1/exponent) less `qos_penalty`, and its derivative by γ.

    `terms` [B, 3, K] holds the weights, targets and stiffnesses, or [B, 1, K] the weights alone.
    An exponent of 1 gives the weighted sum rate, and a negative one a soft minimum over the users
    whose weight is not zero.
    """
    value, slope = _mean_of_rates(sinr, terms[..., 0, :], exponent)
    if terms.shape[-2] == 1:
        return value, slope
    cost, push = qos_penalty(sinr, terms)
    return value - cost, slope + push


def _mean_of_rates(sinr: Tensor, weight: Tensor, exponent: float) -> tuple[Tensor, Tensor]:
    if exponent == 1:
        return (weight * sinr.log1p()).sum(-1), weight / (1 + sinr)
    scaled = (weight * (sinr.log1p() + SINR_FLOOR)).masked_fill(weight == 0, torch.inf)
    lowest = scaled.amin(-1, keepdim=True)
    value = lowest * (scaled / lowest).pow(exponent).sum(-1, keepdim=True).pow(1 / exponent)
    return value[..., 0], weight * (value / scaled).pow(1 - exponent) / (1 + sinr)


def uplink_slopes(
    g: Tensor, share: Tensor, error: Tensor, by_sinr: Tensor
) -> tuple[Tensor, Tensor]:
    """`by_cascade` and `by_share` under full precoding, given the `uplink` error matrix."""
    emphasis = 2 * by_sinr / error.diagonal(0, -2, -1).real.square()
    by_x = (((error * emphasis.unsqueeze(-2)) @ error) @ (g * share.unsqueeze(-1))).conj()
    return by_x * share.unsqueeze(-1), (by_x * g).real.sum(-1)


def _downlink(received: Tensor, terms: Tensor, judge: Judge) -> tuple[Tensor, Tensor, Tensor]:
    """The value, the SINRs and the derivative by `received` = G·W."""
    signal, rest = signal_and_rest(received)
    sinr = signal / rest
    value, by_sinr = judge(sinr, terms)
    own = torch.eye(sinr.shape[1], dtype=torch.bool, device=sinr.device)
    slope = (2 * by_sinr / rest).unsqueeze(-1) * torch.where(own, 1, -sinr.unsqueeze(-1))
    return value, sinr, slope * received.conj()


def utility(
    g: Tensor, share: Tensor, terms: Tensor, diagonal: bool, judge: Judge = value_and_slope
) -> Utility:
    """For G [B, K, M] with unit noise, and amplitudes `share` [B, K] of norm at most 1."""
    if not diagonal:
        sinr, error = uplink(g, share)
        value, by_sinr = judge(sinr, terms)
        return Utility(value, sinr, *uplink_slopes(g, share, error, by_sinr))
    users = g.shape[1]
    used, column = g[..., :users], share.unsqueeze(1)
    value, sinr, by_received = _downlink(used * column, terms, judge)
    by_cascade = torch.nn.functional.pad(by_received * column, (0, g.shape[2] - users))
    return Utility(value, sinr, by_cascade, (by_received * used).real.sum(1))


def precoded_utility(
    g: Tensor, precoder: Tensor, terms: Tensor, judge: Judge
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """As `utility` for a given W [B, M, K], with the derivative by W in the last place."""
    value, sinr, by_received = _downlink(g @ precoder, terms, judge)
    return value, sinr, by_received @ precoder.mT, g.mT @ by_received
