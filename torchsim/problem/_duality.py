"""The best precoder for any SINR trade-off, from K numbers.

Downlink and uplink have the same SINR region under a total power budget, and in the uplink the
best receiver is MMSE. So a solver need only choose the users' uplink amplitudes, `share` [..., K]
with unit norm; the precoder follows in closed form. Noise and budget are 1 throughout.

Source: Schubert and Boche, "Solution of the multiuser downlink beamforming problem with individual
SINR constraints" (2004).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsim._support._complex import squared, unit_rows
from torchsim.model._rates import signal_and_rest
from torchsim.problem._precoders import regularised_inverse, unit_power

_FILLING_ROUNDS = 8
_REPAIR_ROUNDS = 20
_REPAIR_ROOM = 1.01
_TINY_POWER = 1e-20


def uplink(g: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """The MMSE SINRs [B, K] and the error matrix E = (I + XXᴴ)⁻¹, for X = diag(share)·G."""
    x = g * share.unsqueeze(-1)
    gram = x @ x.mH
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    error = torch.linalg.inv_ex(identity + gram).inverse
    # This is 1 - E_kk, without the cancellation at low SNR.
    captured = (error * gram.mT).real.sum(-1)
    return (captured / error.diagonal(0, -2, -1).real).clamp(min=0), error


def precoder_from_shares(g: Tensor, share: Tensor, diagonal: bool) -> Tensor:
    """W [B, M, K] of unit power that gives the uplink's SINRs, or `share` on its diagonal."""
    if diagonal:
        feeds = torch.eye(g.shape[2], g.shape[1], dtype=g.dtype, device=g.device)
        return feeds * share.abs().unsqueeze(1)
    target, _ = uplink(g, share)
    directions = unit_rows(regularised_inverse(g, share.square(), torch.ones_like(share[:, 0])).mT)
    coupling = squared(g @ directions.mT)
    own = coupling.diagonal(0, 1, 2)
    # Row k: p_k − (γ_k / own_k) Σ_{i≠k} coupling_ki p_i = γ_k / own_k.
    needed = target / torch.where(own > 0, own, 1)
    system = (-needed.unsqueeze(-1) * coupling).diagonal_scatter(torch.ones_like(own), 0, 1, 2)
    power = torch.linalg.solve_ex(system, needed).result.nan_to_num(0, 0, 0)
    amplitude = torch.where(power > 0, power, 1).sqrt() * (power > 0)  # a finite gradient at 0
    return unit_power(directions.mT * amplitude.unsqueeze(1))


def from_shares(g: Tensor, share: Tensor, diagonal: bool) -> Tensor:
    """`precoder_from_shares` for G [B, F, K, M], and shares [B, F, K] of any norm up to 1."""
    root_power = torch.linalg.vector_norm(share, dim=2)[..., None, None]
    weaker = (root_power * g).flatten(0, 1)  # less power acts as a weaker channel
    unit = precoder_from_shares(weaker, unit_rows(share).flatten(0, 1), diagonal)
    return root_power * unit.unflatten(0, g.shape[:2])


def sinr_for(g: Tensor, share: Tensor, diagonal: bool) -> Tensor:
    """The SINRs [B, K] under `precoder_from_shares`."""
    if not diagonal:
        return uplink(g, share)[0]
    signal, rest = signal_and_rest(g[..., : g.shape[-2]] * share.unsqueeze(-2))
    return signal / rest


def shares_meeting(
    sinr_at: Callable[[Tensor], Tensor],
    share: Tensor,
    least_sinr: Tensor,
    rounds: int = _REPAIR_ROUNDS,
) -> Tensor:
    """`share` with power moved to the users under `least_sinr`, as far as there is any.

    Each round asks `sinr_at` for the SINRs of some shares, gives a user the power that would just
    meet its demand if the interference stayed as it is, and scales the others down together.
    """
    wanted = share.square() + _TINY_POWER
    power, level = wanted, torch.ones_like(wanted[:, :1])
    for _ in range(rounds):
        sinr = sinr_at(power.sqrt())
        needed = (_REPAIR_ROOM * least_sinr * power / torch.where(sinr > 0, sinr, torch.inf)).clamp(
            max=1
        )
        free = wanted * (wanted * level > needed)
        spare = (1 - (needed * (free == 0)).sum(1, keepdim=True)).clamp(min=_TINY_POWER)
        level = (spare / free.sum(1, keepdim=True).clamp(min=_TINY_POWER)).clamp(max=1)
        power = needed.maximum(wanted * level)
        power = (power + _TINY_POWER) / (power + _TINY_POWER).sum(1, keepdim=True)
    return power.sqrt()


def refined_shares(g: Tensor, share: Tensor, weights: Tensor, diagonal: bool) -> Tensor:
    """A few rounds of water-filling, each kept only in the drops whose weighted rate it raises."""
    sinr = sinr_for(g, share, diagonal)
    for _ in range(_FILLING_ROUNDS):
        # Were the interference fixed, the optimum would be a fixed point of this.
        trial = unit_rows((weights * sinr / (1 + sinr) + _TINY_POWER).sqrt())
        found = sinr_for(g, trial, diagonal)
        better = (weights * (found.log1p() - sinr.log1p())).sum(1, keepdim=True) > 0
        share, sinr = torch.where(better, trial, share), torch.where(better, found, sinr)
    return share
