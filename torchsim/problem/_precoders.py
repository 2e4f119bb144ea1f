"""Classical precoders for a given cascaded channel."""

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._complex import unit_rows
from torchsim._support._kernel_autograd import array
from torchsim._support._tensors import is_constant, is_plain, widened
from torchsim.kernels._constants import jit_enabled
from torchsim.model._rates import (
    DEFAULT_NOISE_DBM,
    DEFAULT_POWER_DBM,
    over_noise,
    root_watts,
    signal_and_rest,
)

_RANK_TOLERANCE = 1e-12
_CONVERGED = 1e-10  # the norm of an iteration's change of a precoder of norm 1
_MOST_KERNEL_ANTENNAS = 32  # for more, LAPACK's solver makes up for torch's cost per operation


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
        iterations: The most iterations. On a CPU, and where no derivative is needed, it stops
            sooner once W no longer changes.

    Returns:
        W [B, M, K], complex, in √W.
    """
    given = check.batched("cascade", cascade, complex_valued=True, K=None, M=None)
    drops, users, _ = given.shape
    amplitude = root_watts(check.number("power_dbm", power_dbm))
    iterations = check.integer("iterations", iterations, 0)
    g = amplitude * over_noise(widened(given), noise_dbm, drops)
    weight = equal = torch.ones_like(g.real[..., 0])
    if weights is not None:
        weight = check.per_user("weights", weights, drops, users)
        if weight.is_cpu:  # elsewhere the check would stall the device
            check.non_negative("weights", weight)
        weight = weight.to(g.device)
    start = unit_power(unit_rows(regularised_inverse(g, equal, equal.sum(1)).mT).mT)
    w = _iterated(g, weight, start, iterations)
    return (amplitude * w).to(given.dtype).to(given.device)


def _iterated(g: Tensor, weight: Tensor, w: Tensor, iterations: int) -> Tensor:
    """The iterations of `wmmse` from `w`, for unit noise and power."""
    # A derivative converges later than the value, and reading a value would stall a GPU.
    may_stop = g.is_cpu and is_constant(g) and is_constant(weight)
    if may_stop and g.shape[2] <= _MOST_KERNEL_ANTENNAS and is_plain(g, weight) and jit_enabled():
        from torchsim.kernels._wmmse import iterate  # imports Numba

        found = array(w).copy()
        if iterate(array(g), array(weight.expand(len(g), -1)), found, iterations, _CONVERGED):
            return torch.from_numpy(found)
    for _ in range(iterations):
        received = g @ w
        signal, rest = signal_and_rest(received)
        loading = weight * signal / (rest * (signal + rest))
        # With the noise scaled by the power spent, the multiplier of the budget is this sum.
        total = loading.sum(1)
        directions = regularised_inverse(g, loading, torch.where(total > 0, total, 1))
        before = w
        w = unit_power(directions * (weight * received.diagonal(0, 1, 2) / rest)[:, None])
        if may_stop and torch.dist(w, before) <= _CONVERGED:
            break
    return w
