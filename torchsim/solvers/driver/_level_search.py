"""A local search over the atoms' states that moves many atoms at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsim._support._tensors import where_rows
from torchsim.model.atoms._controls import Controls

_ROUNDS = 3
_SHARES = (1 / 2, 1 / 8, 0.0)  # of the gaining atoms that move together; at least one does


def search_levels(
    angles: Tensor,
    controls: Controls,
    value_at: Callable[[Tensor], Tensor],
    values_after: Callable[[Tensor, Tensor], Tensor],
    slack: Tensor | float = 0.0,
) -> Tensor:
    """`angles` [B, L, N] after a few rounds of `controls.moves`.

    Each round scores every atom's move alone. Moves interact, so it then tries the best half of
    those that gain, the best eighth, and the best one, and keeps the highest result.

    Args:
        value_at: from angles to the value [B].
        values_after: from angles and trials [T, B, L, N] to the values [T, B, L, N] if only that
            atom took its trial angle.
        slack: [B, L, N]; in the first round, an atom's move may lose this much.
    """
    assert controls.count is not None
    moves = angles.new_tensor(controls.moves(angles[0].numel()), dtype=torch.long).view(-1, 1, 1, 1)
    if not len(moves):  # a table of one state
        return angles
    value = value_at(angles)
    for index in range(_ROUNDS):
        allowance = torch.zeros_like(angles, dtype=value.dtype) + (0.0 if index else slack)
        trials = controls.level_angles((controls.levels(angles) + moves) % controls.count, angles)
        after, which = values_after(angles, trials).nan_to_num(-torch.inf).max(0)
        gain = (after - value[:, None, None] + allowance).nan_to_num(0).flatten(1)
        gaining = (gain > 0).sum(1, keepdim=True)
        if gaining.is_cpu and not gaining.any():
            break
        rank = gain.argsort(dim=1, descending=True, stable=True).argsort(1)
        before, chosen, best = angles, trials.gather(0, which[None])[0], value
        for share in _SHARES:
            moving = (rank < (share * gaining).clamp(min=1).minimum(gaining)).view(angles.shape)
            trial = torch.where(moving, chosen, before)
            found = value_at(trial)
            credited = found + (allowance * moving).sum((1, 2))
            better = credited > best
            angles = where_rows(better, trial, angles)
            value, best = torch.where(better, found, value), torch.where(better, credited, best)
    return angles
