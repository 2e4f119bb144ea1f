"""The rates of two links that need no precoder to be chosen: one user's capacity, and an uplink."""

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._tensors import widened
from torchsim.kernels._constants import TINY
from torchsim.model._rates import (
    DEFAULT_NOISE_DBM,
    DEFAULT_POWER_DBM,
    over_noise,
    rate_of,
    root_watts,
)
from torchsim.problem._duality import uplink

_WEAKEST_MODE = 1e-14  # of the strongest; a smaller eigenvalue is a rounding error, and may be < 0


def water_filling(gains: Tensor, budget: Tensor | float) -> Tensor:
    """The powers max(0, level − 1/gain) that add up to `budget`, for `gains` in falling order."""
    strongest = gains[..., :1]
    gains = gains.maximum(_WEAKEST_MODE * strongest + TINY)
    floors = gains.reciprocal()
    floors = floors - floors[..., :1]  # or at low SNR the budget would be lost in their rounding
    # With the n strongest modes in use, level = (budget + their floors) / n. The lowest is right.
    modes_in_use = torch.ones_like(floors).cumsum(-1)
    levels = (budget + floors.cumsum(-1)) / modes_in_use
    return (levels.amin(-1, keepdim=True) - floors).clamp(min=0)


def _checked_cascade(g: check.ArrayLike) -> Tensor:
    """[B, K, M] or [B, F, K, M]."""
    g = check.tensor("g", g, complex_valued=True)
    return g if g.ndim == 4 else check.batched("g", g, complex_valued=True, K=None, M=None)


def capacity(
    g: check.ArrayLike,
    power_dbm: check.ArrayLike = DEFAULT_POWER_DBM,
    noise_dbm: check.ArrayLike = DEFAULT_NOISE_DBM,
) -> Tensor:
    r"""The capacity of a link with M sending and K receiving antennas, with water-filling.

    $$C = \max_{\sum p_i \le P} \sum_i \log_2\left(1 + p_i s_i^2/\sigma^2\right),$$

    for the singular values $s_i$ of G. The first derivative is exact at any rank.

    Args:
        g: G [B, K, M] or [K, M]; [B, F, K, M] over a band, with the budget on each subcarrier.
        power_dbm: P: a number or [B].
        noise_dbm: σ²: a number, [K] or [B, K].

    Returns:
        [B] in bit/s/Hz, as a mean over the band.

    Example:
        >>> capacity([[1.0, 0.0], [0.0, 0.0]], power_dbm=30, noise_dbm=30)
        tensor([1.], dtype=torch.float64)
    """
    g = _checked_cascade(g)
    scaled = over_noise(g, noise_dbm, len(g)) * _root_budget(power_dbm, g)
    gains = torch.linalg.svdvals(scaled).square()
    # The capacity is stationary in the best powers, so the gradient need not pass through them.
    shares = water_filling(gains.detach(), budget=1.0)
    by_subcarrier = rate_of(shares * gains).sum(-1)
    return by_subcarrier.mean(1) if g.ndim == 4 else by_subcarrier


def _root_budget(power_dbm: check.ArrayLike, g: Tensor) -> Tensor | float:
    if isinstance(power_dbm, int | float):  # a plain number needs no copy to the device
        return root_watts(check.number("power_dbm", power_dbm))
    given = check.tensor("power_dbm", power_dbm)
    if given.shape not in ((), (1,), (len(g),)):
        raise check.expected("power_dbm", f"a number or shape [B={len(g)}]", list(given.shape))
    return check.cast(root_watts(given), *check.common_type(g)).view(-1, *[1] * (g.ndim - 1))


def uplink_rates(
    g: check.ArrayLike,
    power_dbm: check.ArrayLike = DEFAULT_POWER_DBM,
    noise_dbm: check.ArrayLike = DEFAULT_NOISE_DBM,
) -> Tensor:
    r"""Each user's rate when the users send, and the base station combines by MMSE.

    Waves go alike both ways, so user $k$ reaches the M antennas through the row $g_k$ of G:

    $$R_k = \log_2\Big(1 + p_k\, g_k^H \big(\sigma^2 I + \sum_{i \ne k} p_i\, g_i g_i^H\big)^{-1}
    g_k\Big).$$

    Args:
        g: G [B, K, M] or [K, M]; [B, F, K, M] over a band.
        power_dbm: Each user's power p: a number, [K] or [B, K]. It may have a gradient.
        noise_dbm: σ² at each antenna: a number.

    Returns:
        [B, K] in bit/s/Hz; [B, F, K] over a band.

    Example:
        >>> uplink_rates([[1.0, 0.0], [0.0, 1.0]], power_dbm=30, noise_dbm=30)
        tensor([[1., 1.]], dtype=torch.float64)
    """
    g = _checked_cascade(g)
    noise_dbm = check.number("noise_dbm", noise_dbm)
    power = check.per_user("power_dbm", power_dbm, len(g), g.shape[-2])
    # With more users than antennas, float32 would lose the noise beside a signal of 60 dB.
    wide = widened(g)
    amplitude = check.cast(root_watts(power) / root_watts(noise_dbm), *check.common_type(wide))
    sinr, _ = uplink(wide, amplitude.unsqueeze(1) if g.ndim == 4 else amplitude)
    return check.cast(rate_of(sinr), *check.common_type(g))
