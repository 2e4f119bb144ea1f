"""A local search over discrete phases that moves many atoms at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsim.model.atoms._phases import phase_step

_ROUNDS = 3
_SHARES = (1 / 2, 1 / 8, 0.0)  # of the gaining atoms that move together; at least one does


def search_levels(
    phases: Tensor,
    bits: int,
    value_at: Callable[[Tensor], Tensor],
    values_after: Callable[[Tensor, Tensor], Tensor],
    slack: Tensor | float = 0.0,
) -> Tensor:
    """`phases` [B, L, N] after a few rounds of moves to neighbouring levels.

    Each round scores every atom's move alone. Moves interact, so it then tries the best half of
    those that gain, the best eighth, and the best one, and keeps the highest result.

    Args:
        value_at: from phases to the value [B].
        values_after: from phases and trials [T, B, L, N] to the values [T, B, L, N] if only that
            atom took its trial phase.
        slack: [B, L, N]; in the first round, an atom's move may lose this much.
    """
    step = phase_step(bits)
    signs = phases.new_tensor([1.0] if bits == 1 else [1.0, -1.0])
    value = value_at(phases)
    for index in range(_ROUNDS):
        allowance = torch.zeros_like(phases, dtype=value.dtype) + (0.0 if index else slack)
        after, which = values_after(phases, phases + step * signs[:, None, None, None]).max(0)
        gain = (after - value[:, None, None] + allowance).nan_to_num(0).flatten(1)
        rank = gain.argsort(dim=1, descending=True, stable=True).argsort(1)
        gaining = (gain > 0).sum(1, keepdim=True)
        before, best = phases, value
        for share in _SHARES:
            moving = (rank < (share * gaining).clamp(min=1).minimum(gaining)).view(phases.shape)
            trial = before + step * signs[which] * moving
            found = value_at(trial)
            credited = found + (allowance * moving).sum((1, 2))
            better = credited > best
            phases = torch.where(better[:, None, None], trial, phases)
            value, best = torch.where(better, found, value), torch.where(better, credited, best)
    return phases
