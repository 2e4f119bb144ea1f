"""The exact precoders of max-min and min-power for a given cascaded channel.

Both give every user exactly a target SINR. The uplink powers that do so are found by Newton's
method on their logarithms. Noise and budget are 1 throughout. This is the SINR balancing of
Schubert and Boche (see `_duality`), with a faster iteration.
"""

import torch
from torch import Tensor

from torchsim._support._complex import squared
from torchsim.model._rates import signal_and_rest
from torchsim.problem._duality import uplink
from torchsim.problem._groups import group_max

_NEWTON_STEPS = 16
_LONGEST_STEP = 3.0
_SPARE = 1 + 1e-9
_FLOOR = 1e-200


def _sinr_and_elasticity(g: Tensor, power: Tensor, diagonal: bool) -> tuple[Tensor, Tensor]:
    """γ [B, K], and ∂log γ_k / ∂log power_j [B, K, K]."""
    if diagonal:
        received = g[..., : g.shape[1]] * power.sqrt().unsqueeze(1)
        signal, rest = signal_and_rest(received)
        sinr, harm = signal / rest, squared(received) / rest.unsqueeze(2)
    else:
        sinr, error = uplink(g, power.sqrt())
        harm = squared(error) / (squared(error.diagonal(0, 1, 2)) * sinr + _FLOOR).unsqueeze(2)
    return sinr + _FLOOR, (-harm).diagonal_scatter(torch.ones_like(sinr), 0, 1, 2)


def balanced_shares(
    g: Tensor, share: Tensor, least_sinr: Tensor, scales: Tensor | None, diagonal: bool
) -> Tensor:
    """Uplink amplitudes [B, K] of norm at most 1, from a guess `share`; NaN if it diverges.

    Without `scales` they meet `least_sinr` with the least power. With them they spend all the
    power, on the highest equal value of scale · rate that `least_sinr` allows.
    """
    active = (least_sinr > 0) if scales is None else (least_sinr > 0) | (scales > 0)
    power, level = (share.square() + 1e-12 * share.square().sum(1, keepdim=True)) * active, None
    for _ in range(_NEWTON_STEPS):
        sinr, elasticity = _sinr_and_elasticity(g, power, diagonal)
        target, by_level = least_sinr * _SPARE, torch.zeros_like(sinr)
        if scales is not None:
            if level is None:
                reached = (scales * sinr.log1p()).masked_fill(scales == 0, torch.inf)
                level = reached.amin(1, keepdim=True)
            nats = level / torch.where(scales > 0, scales, torch.inf)
            above = nats.expm1() > target
            by_level = torch.where(above, -nats / (-nats).expm1(), 0)
            target = torch.where(above, nats.expm1(), target)
        missing = torch.where(active, (target / sinr).log(), 0)
        steps = torch.linalg.solve_ex(elasticity, torch.stack([missing, by_level], 2)).result
        step, per_level = (steps * active.unsqueeze(2)).unbind(2)
        rise = torch.zeros_like(step[:, :1])
        if level is not None:  # the level rises as far as the budget allows
            spent = power.sum(1, keepdim=True)
            left = -spent * spent.log() - (power * step).sum(1, keepdim=True)
            rise = left / (power * per_level).sum(1, keepdim=True)
            step = step + rise * per_level
        damping = (step.abs().amax(1, keepdim=True) / _LONGEST_STEP).clamp(min=1)
        power = power * (step / damping).exp()
        level = None if level is None else level * (rise / damping).exp()
    return (power / power.sum(1, keepdim=True).clamp(min=1)).sqrt()


def least_scaled(g: Tensor, precoder: Tensor, least_sinr: Tensor, group: int) -> Tensor:
    """`precoder` [B, M, K] times the least factor that meets `least_sinr` in its whole group.

    Where no factor does within the budget, it gets the whole budget.
    """
    signal, rest = signal_and_rest(g @ precoder)
    surplus = signal - least_sinr * (rest - 1)
    factor = torch.where(surplus > 0, _SPARE * least_sinr / surplus, torch.inf)
    factor = group_max(factor.masked_fill(least_sinr == 0, 0).amax(1), group)
    most = 1 / (squared(precoder).sum((1, 2)) + _FLOOR)
    return precoder * factor.minimum(most).sqrt()[:, None, None]
