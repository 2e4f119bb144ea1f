"""The exact precoders of max-min and min-power for a given cascaded channel.

Both give every user exactly a target SINR. The uplink powers p that do so are found by Newton's
method on their logarithms. With the elasticities J_kj = ∂ln γ_k / ∂ln p_j, a step solves

    J · Δln p = ln(target / γ) + Δln target.

Noise and budget are 1 throughout. This is the SINR balancing of Schubert and Boche (see
`_duality`), with a faster iteration.
"""

import torch
from torch import Tensor

from torchsim._support._complex import squared
from torchsim.model._rates import signal_and_rest
from torchsim.problem._duality import uplink
from torchsim.problem._groups import group_max

_NEWTON_STEPS = 16
_LONGEST_STEP = 3.0  # in ln p
_LEAST_FIRST_POWER = 1e-12  # of the total; no step in ln p can leave a power of 0
_SPARE = 1 + 1e-9  # a little over the least SINRs, so that rounding cannot break them
_FLOOR = 1e-200  # keeps quotients and logarithms finite


def balanced_shares(
    g: Tensor, share: Tensor, least_sinr: Tensor, scales: Tensor | None, diagonal: bool
) -> Tensor:
    """Uplink amplitudes [B, K] of norm at most 1, from a guess `share`; NaN if it diverges.

    Without `scales` they meet `least_sinr` with the least power. With them they spend all the
    power, on the highest equal value of scale · rate that `least_sinr` allows.
    """
    power = share.square()
    power = power + _LEAST_FIRST_POWER * power.sum(1, keepdim=True)
    if scales is None:
        power = _min_power(g, power, _SPARE * least_sinr, diagonal)
    else:
        power = _max_min(g, power, _SPARE * least_sinr, scales, diagonal)
    return (power / power.sum(1, keepdim=True).clamp(min=1)).sqrt()


def _min_power(g: Tensor, power: Tensor, target: Tensor, diagonal: bool) -> Tensor:
    """The powers at which the SINRs equal `target`."""
    served = target > 0
    power = power * served
    target_slope = torch.zeros_like(power)  # the targets are fixed
    for _ in range(_NEWTON_STEPS):
        sinr, elasticity = _sinr_and_elasticity(g, power, diagonal)
        step, _ = _newton_steps(elasticity, target / sinr, target_slope, served)
        power = power * (step / _damping(step)).exp()
    return power


def _max_min(g: Tensor, power: Tensor, floor: Tensor, scales: Tensor, diagonal: bool) -> Tensor:
    """The powers with Σp = 1 at which γ_k = max(floor_k, exp(level / scale_k) − 1).

    The common `level` [B, 1] is a further unknown, and the budget is its equation.
    """
    served = (floor > 0) | (scales > 0)
    power = power * served
    level = None
    for _ in range(_NEWTON_STEPS):
        sinr, elasticity = _sinr_and_elasticity(g, power, diagonal)
        if level is None:  # it begins at what the guess reaches
            reached = (scales * sinr.log1p()).masked_fill(scales == 0, torch.inf)
            level = reached.amin(1, keepdim=True)

        # For a rate r in nats, γ = eʳ − 1 and ∂ln γ / ∂ln r = r / (1 − e⁻ʳ).
        nats = level / torch.where(scales > 0, scales, torch.inf)
        follows_level = nats.expm1() > floor
        target = torch.where(follows_level, nats.expm1(), floor)
        target_slope = torch.where(follows_level, -nats / (-nats).expm1(), 0)
        step, per_rise = _newton_steps(elasticity, target / sinr, target_slope, served)

        # To first order, ln Σp = 0 asks for Σ p·Δln p = −Σp · ln Σp. That sets rise = Δln level.
        spent = power.sum(1, keepdim=True)
        unspent = -spent * spent.log() - (power * step).sum(1, keepdim=True)
        rise = unspent / (power * per_rise).sum(1, keepdim=True)
        step = step + rise * per_rise

        damping = _damping(step)
        power = power * (step / damping).exp()
        level = level * (rise / damping).exp()
    return power


def _sinr_and_elasticity(g: Tensor, power: Tensor, diagonal: bool) -> tuple[Tensor, Tensor]:
    """γ [B, K] and J [B, K, K]. As γ_k is proportional to p_k, the diagonal of J is 1."""
    if diagonal:
        users = g.shape[1]
        received = g[..., :users] * power.sqrt().unsqueeze(1)
        signal, rest = signal_and_rest(received)
        sinr = signal / rest
        # −J_kj = |received_kj|² / rest_k
        harm = squared(received) / rest.unsqueeze(2)
    else:
        sinr, error = uplink(g, power.sqrt())
        # −J_kj = |E_kj|² / (E_kk² γ_k), from γ_k = 1/E_kk − 1
        harm = squared(error) / (squared(error.diagonal(0, 1, 2)) * sinr + _FLOOR).unsqueeze(2)
    elasticity = (-harm).diagonal_scatter(torch.ones_like(sinr), 0, 1, 2)
    return sinr + _FLOOR, elasticity


def _newton_steps(
    elasticity: Tensor, target_over_sinr: Tensor, target_slope: Tensor, served: Tensor
) -> tuple[Tensor, Tensor]:
    """Δln p [B, K] for the targets as they are, and what each unit of Δln level adds to it.

    `target_slope` is ∂ln target / ∂ln level.
    """
    missing = torch.where(served, target_over_sinr.log(), 0)
    steps = torch.linalg.solve_ex(elasticity, torch.stack([missing, target_slope], 2)).result
    step, per_rise = (steps * served.unsqueeze(2)).unbind(2)
    return step, per_rise


def _damping(step: Tensor) -> Tensor:
    """[B, 1]: the divisor that keeps a step within `_LONGEST_STEP`."""
    return (step.abs().amax(1, keepdim=True) / _LONGEST_STEP).clamp(min=1)


def least_scaled(g: Tensor, precoder: Tensor, least_sinr: Tensor, group: int) -> Tensor:
    """`precoder` [B, M, K] times the least factor that meets `least_sinr` in its whole group.

    Where no factor does within the budget, it gets the whole budget.
    """
    signal, rest = signal_and_rest(g @ precoder)
    interference = rest - 1
    # With c times the power, c·signal / (c·interference + 1) ≥ γ means c ≥ γ / surplus.
    surplus = signal - least_sinr * interference
    for_user = torch.where(surplus > 0, _SPARE * least_sinr / surplus, torch.inf)
    for_drop = for_user.masked_fill(least_sinr == 0, 0).amax(1)
    for_group = group_max(for_drop, group)
    affordable = 1 / (squared(precoder).sum((1, 2)) + _FLOOR)
    return precoder * for_group.minimum(affordable).sqrt()[:, None, None]
