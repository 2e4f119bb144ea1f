"""Classical precoders for a given cascaded channel."""

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._complex import unit_rows
from torchsim._support._tensors import widened
from torchsim.model._rates import (
    DEFAULT_NOISE_DBM,
    DEFAULT_POWER_DBM,
    over_noise,
    root_watts,
    signal_and_rest,
)

_RANK_TOLERANCE = 1e-12


def unit_power(precoder: Tensor) -> Tensor:
    """[B, M, K] scaled to a Frobenius norm of 1; zeros stay zero."""
    return unit_rows(precoder.flatten(1)).view(precoder.shape)


def zero_forcing(cascade: check.ArrayLike, power_dbm: float = DEFAULT_POWER_DBM) -> Tensor:
    r"""The zero-forcing precoder with equal powers, which is the paper's starting point.

    $$w_k = \sqrt{P/K}\; \frac{[G^{+}]_k}{\|[G^{+}]_k\|},$$

    where $[G^{+}]_k$ is column $k$ of the pseudo-inverse. It is computed in float64, because a flat
    stack is badly conditioned. If the users' channels are dependent it nulls interference in the
    least-squares sense. A user with a zero channel gets no power.

    Args:
        cascade: G [B, K, M] or [K, M].
        power_dbm: The total power P.

    Returns:
        W [B, M, K], complex, in √W.

    Example:
        >>> zero_forcing([[2.0, 0.0]], power_dbm=30).real
        tensor([[[1.],
                 [0.]]], dtype=torch.float64)
    """
    given = check.batched("cascade", cascade, complex_valued=True, K=None, M=None)
    amplitude = root_watts(check.number("power_dbm", power_dbm))
    g = unit_rows(widened(given))
    columns = torch.linalg.pinv(g, rtol=_RANK_TOLERANCE).mT * (g != 0).any(-1, keepdim=True)
    return (amplitude * unit_power(unit_rows(columns).mT)).to(given.dtype).to(given.device)


def regularised_inverse(g: Tensor, loading: Tensor, noise: Tensor) -> Tensor:
    """(Gᴴ diag(loading) G + noise·I)⁻¹ Gᴴ."""
    identity = torch.eye(g.shape[-1], dtype=g.dtype, device=g.device)
    matrix = g.mH @ (loading[..., None] * g) + noise[..., None, None] * identity
    return torch.linalg.solve_ex(matrix, g.mH).result


def wmmse(
    cascade: check.ArrayLike,
    power_dbm: float = DEFAULT_POWER_DBM,
    noise_dbm: check.ArrayLike = DEFAULT_NOISE_DBM,
    weights: check.ArrayLike = None,
    *,
    iterations: int = 200,
) -> Tensor:
    r"""A precoder at a local maximum of the weighted sum rate, by weighted MMSE.

    With the signal $s_k = |g_k^T w_k|^2$, the interference plus noise $i_k$, and the channels
    divided by the noise amplitudes, each iteration sets

    $$w_k \propto \Big(G^H \Lambda G + \frac{\operatorname{tr}\Lambda}{P} I\Big)^{-1} g_k^*\,
    \frac{\mu_k\, g_k^T w_k}{i_k}, \qquad \Lambda_{kk} = \frac{\mu_k s_k}{i_k (s_k + i_k)},$$

    and scales W to the power P. This is the algorithm of Christensen, Agarwal, de Carvalho and
    Cioffi, "Weighted sum-rate maximization using weighted MMSE for MIMO-BC beamforming design"
    (2008). It starts from regularised zero-forcing, works in float64 and is differentiable.

    Args:
        cascade: G [B, K, M] or [K, M].
        power_dbm: The total power P.
        noise_dbm: The noise power: a number, [K] or [B, K].
        weights: μ: a number, [K] or [B, K]; ones by default.
        iterations: The number of iterations.

    Returns:
        W [B, M, K], complex, in √W.
    """
    given = check.batched("cascade", cascade, complex_valued=True, K=None, M=None)
    drops, users, _ = given.shape
    amplitude = root_watts(check.number("power_dbm", power_dbm))
    weight = check.per_user("weights", 1.0 if weights is None else weights, drops, users)
    g = amplitude * over_noise(widened(given), noise_dbm, drops)
    weight = check.non_negative("weights", weight).to(g.device)
    equal = torch.ones_like(g.real[..., 0])
    w = unit_power(unit_rows(regularised_inverse(g, equal, equal.sum(1)).mT).mT)
    for _ in range(check.integer("iterations", iterations, 0)):
        received = g @ w
        signal, rest = signal_and_rest(received)
        loading = weight * signal / (rest * (signal + rest))
        # With the noise scaled by the power spent, the multiplier of the budget is this sum.
        total = loading.sum(1)
        directions = regularised_inverse(g, loading, torch.where(total > 0, total, 1))
        w = unit_power(directions * (weight * received.diagonal(0, 1, 2) / rest)[:, None])
    return (amplitude * w).to(given.dtype).to(given.device)
