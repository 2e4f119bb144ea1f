"""SINR and rates."""

import math

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._complex import squared

LN2 = math.log(2)
DEFAULT_POWER_DBM = 25.0
DEFAULT_NOISE_DBM = -104.0


def root_watts(dbm: check.ArrayLike) -> check.ArrayLike:
    """dBm to an amplitude in √W, for a number or a tensor."""
    return 10 ** ((dbm - 30) / 20)


def dbm_of(watts: Tensor) -> Tensor:
    return 10 * watts.log10() + 30


def signal_and_rest(received: Tensor) -> tuple[Tensor, Tensor]:
    """Signal, and interference plus noise, [..., K] from G·W [..., K, K] with unit noise."""
    power = squared(received)
    own = torch.eye(power.shape[-1], dtype=torch.bool, device=power.device)
    # Masking, not subtracting, keeps weak interference exact under a strong signal.
    return power.diagonal(0, -2, -1), power.masked_fill(own, 0).sum(-1) + 1


def unit_noise_sinr(received: Tensor) -> Tensor:
    """SINR [..., K] from G·W [..., K, K] with unit noise."""
    signal, rest = signal_and_rest(received)
    return signal / rest


def rate_of(sinr: Tensor) -> Tensor:
    return torch.log1p(sinr) / LN2


def sinr_of(rate: Tensor) -> Tensor:
    return torch.expm1(rate * LN2)


def over_noise(cascade: Tensor, noise_dbm: check.ArrayLike, drops: int) -> Tensor:
    """G [B, K, M] or [B, F, K, M] with each user's row divided by its noise amplitude."""
    if isinstance(noise_dbm, (int, float)):  # a plain number needs no copy to the device
        return cascade * (1 / root_watts(check.number("noise_dbm", noise_dbm)))
    noise = check.per_user("noise_dbm", noise_dbm, drops, cascade.shape[-2])
    factor = check.cast(1 / root_watts(noise), *check.common_type(cascade)).unsqueeze(-1)
    return cascade * (factor.unsqueeze(1) if cascade.ndim == 4 else factor)


def sinr(
    cascade: check.ArrayLike,
    precoder: check.ArrayLike,
    noise_dbm: check.ArrayLike = DEFAULT_NOISE_DBM,
) -> Tensor:
    r"""Each user's signal to interference and noise ratio: equation (17) of Magbool et al.

    $$\gamma_k = \frac{|g_k^T w_k|^2}{\sum_{i \ne k} |g_k^T w_i|^2 + \sigma_k^2}.$$

    Args:
        cascade: G [B, K, M] or [K, M], with the rows $g_k^T$; [B, F, K, M] over a band.
        precoder: W [B, M, K] or [M, K], with the columns $w_k$, in √W. Over a band, [B, F, M, K]
            gives each subcarrier its own.
        noise_dbm: σ²: a number, [K] or [B, K].

    Returns:
        [B, K] or [B, F, K], as a ratio and not in dB.
    """
    g = check.tensor("cascade", cascade, complex_valued=True)
    w = check.tensor("precoder", precoder, complex_valued=True)
    if g.ndim != 4:
        g = check.batched("cascade", g, complex_valued=True, K=None, M=None)
    band = {"F": g.shape[1]} if g.ndim == w.ndim == 4 else {}
    w = check.batched("precoder", w, complex_valued=True, **band, M=g.shape[-1], K=g.shape[-2])
    if w.ndim < g.ndim:
        w = w.unsqueeze(1)
    drops = check.common_drops(cascade=len(g), precoder=len(w))
    g, w = (check.cast(part, *check.common_type(g, w)) for part in (g, w))
    return unit_noise_sinr(over_noise(g, noise_dbm, drops) @ w)


def rates(
    cascade: check.ArrayLike,
    precoder: check.ArrayLike,
    noise_dbm: check.ArrayLike = DEFAULT_NOISE_DBM,
) -> Tensor:
    r"""Each user's rate: equation (18) of Magbool et al.

    $$R_k = \log_2(1 + \gamma_k),$$

    with $\gamma_k$ from `sinr`.

    Args:
        cascade: G [B, K, M] or [K, M]; [B, F, K, M] over a band.
        precoder: W [B, M, K] or [M, K], in √W; over a band also [B, F, M, K].
        noise_dbm: The noise power: a number, [K] or [B, K].

    Returns:
        [B, K] in bit/s/Hz; [B, F, K] over a band, whose mean over F is `Result.rates`.

    Example:
        >>> rates([[1.0]], [[1.0]], noise_dbm=30)
        tensor([[1.]], dtype=torch.float64)
    """
    return rate_of(sinr(cascade, precoder, noise_dbm))
