"""The smooth value that gradient methods climb, and the derivatives of the SINRs.

`by_z` is the derivative of a real function f by z. For a complex z it means df = Re Σ by_z·dz.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchsim.kernels._constants import SINR_FLOOR
from torchsim.model._rates import signal_and_rest
from torchsim.problem._duality import uplink


def power_sum(sinr: Tensor, scale: Tensor, exponent: float) -> tuple[Tensor, Tensor]:
    """V = (Σ u^exponent)^(1/exponent) for u = scale·ln(1 + γ), and its derivative by γ.

    An exponent of 1 gives the weighted sum rate, and a negative one a soft minimum over the users
    whose scale is not zero.
    """
    if exponent == 1:
        return (scale * sinr.log1p()).sum(-1), scale / (1 + sinr)
    u = (scale * (sinr.log1p() + SINR_FLOOR)).masked_fill(scale == 0, torch.inf)
    lowest = u.amin(-1, keepdim=True)  # taken out of the sum, so that no power overflows
    value = lowest * (u / lowest).pow(exponent).sum(-1, keepdim=True).pow(1 / exponent)
    # ∂V/∂u = (V/u)^(1 − exponent), and du/dγ = scale / (1 + γ).
    by_sinr = scale * (value / u).pow(1 - exponent) / (1 + sinr)
    return value.squeeze(-1), by_sinr


def linearized_sinr(
    g: Tensor, share: Tensor, diagonal: bool
) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, Tensor]]]:
    """The SINRs of `sinr_for`, and the map from `by_sinr` to `by_g` and `by_share`."""
    if diagonal:
        return _linearized_diagonal(g, share)
    sinr, error = uplink(g, share)
    return sinr, partial(_uplink_slopes, g, share, error)


def _uplink_slopes(
    g: Tensor, share: Tensor, error: Tensor, by_sinr: Tensor
) -> tuple[Tensor, Tensor]:
    """`by_g` and `by_share` under full precoding, from the `error` matrix E of `uplink`.

    With X = diag(share)·G and E = (I + XXᴴ)⁻¹, the SINR is γ_k = 1/E_kk − 1. From
    dE = −E (dX Xᴴ + X dXᴴ) E follows by_X = conj(E D E X), where D = diag(2·by_sinr_k / E_kk²).
    """
    d = 2 * by_sinr / error.diagonal(0, -2, -1).real.square()
    e_d_e = (error * d.unsqueeze(-2)) @ error
    x = g * share.unsqueeze(-1)
    by_x = (e_d_e @ x).conj()
    by_g = by_x * share.unsqueeze(-1)
    by_share = (by_x * g).real.sum(-1)
    return by_g, by_share


def _linearized_diagonal(
    g: Tensor, share: Tensor
) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, Tensor]]]:
    """Antenna i sends stream i, which user k hears as r_ki = G_ki·share_i."""
    users, antennas = g.shape[-2:]
    g_used = g[..., :users]
    amplitudes = share.unsqueeze(-2)
    received = g_used * amplitudes
    signal, rest = signal_and_rest(received)
    sinr = signal / rest

    def slopes(by_sinr: Tensor) -> tuple[Tensor, Tensor]:
        # dγ_k = (d|r_kk|² − γ_k Σ_{i≠k} d|r_ki|²) / rest_k, and d|r|² = 2 Re(conj(r)·dr).
        is_own = torch.eye(users, dtype=torch.bool, device=g.device)
        factor = (2 * by_sinr / rest).unsqueeze(-1) * torch.where(is_own, 1, -sinr.unsqueeze(-1))
        by_received = factor * received.conj()
        by_g = torch.nn.functional.pad(by_received * amplitudes, (0, antennas - users))
        by_share = (by_received * g_used).real.sum(-2)
        return by_g, by_share

    return sinr, slopes
