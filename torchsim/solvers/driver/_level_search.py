"""A local search over the atoms' states that moves many atoms at once."""

import torch
from torch import Tensor

from torchsim._support._tensors import where_rows
from torchsim.model.atoms._controls import Controls
from torchsim.solvers.driver._move_judge import MoveJudge

_ROUNDS = 3
_SHARES = (1 / 2, 1 / 8, 0.0)  # of the gaining atoms that move together; at least one does


def search_levels(angles: Tensor, controls: Controls, judge: MoveJudge, slack: Tensor) -> Tensor:
    """`angles` [B, L, N] after a few rounds of `controls.moves`.

    Each round scores every atom's move alone. Moves interact, so it then tries the best half of
    those that gain, the best eighth, and the best one, and keeps the highest result. In the first
    round, an atom's move may lose its `slack` [B, L, N].
    """
    assert controls.count is not None
    moves = angles.new_tensor(controls.moves(angles[0].numel()), dtype=torch.long)
    if not len(moves):  # a table of one state
        return angles
    value = judge.value_at(angles)
    for _ in range(_ROUNDS):
        trial_levels = (controls.levels(angles) + moves[:, None, None, None]) % controls.count
        trials = controls.level_angles(trial_levels, angles)
        after, best_move = judge.values_after(angles, trials).nan_to_num(-torch.inf).max(0)
        wanted = trials.gather(0, best_move[None])[0]  # each atom's best other angle
        gain = (after - value[:, None, None] + slack).nan_to_num(0).flatten(1)
        gaining = (gain > 0).sum(1, keepdim=True)
        if gaining.is_cpu and not gaining.any():
            break
        rank = gain.argsort(dim=1, descending=True, stable=True).argsort(1)
        before = angles
        to_beat = value
        for share in _SHARES:
            count = (share * gaining).clamp(min=1).minimum(gaining)
            moving = (rank < count).view(angles.shape)
            trial = torch.where(moving, wanted, before)
            found = judge.value_at(trial)
            with_slack = found + (slack * moving).sum((1, 2))
            better = with_slack > to_beat
            angles = where_rows(better, trial, angles)
            value = torch.where(better, found, value)
            to_beat = torch.where(better, with_slack, to_beat)
        slack = torch.zeros_like(slack)
    return angles
