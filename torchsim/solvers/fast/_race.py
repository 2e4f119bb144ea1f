"""Several trials of each drop side by side in one batch, and the choice among them.

Rows are ordered by trial and then by drop, so the drops of a group stay next to each other.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._tensors import has_values
from torchsim.solvers.fast._qos import Demands
from torchsim.solvers.fast._state import State


class Rows(NamedTuple):
    """A batch, in which a drop has any number of rows."""

    state: State
    demands: Demands
    trial: Tensor  # [B]: tells the rows of one drop apart

    @property
    def size(self) -> int:
        return len(self.trial)

    def select(self, index: Tensor) -> "Rows":
        """A copy of the rows with these numbers."""
        state, demands = ([part[index] for part in parts] for parts in self[:2])
        return Rows(State._make(state), Demands._make(demands), self.trial[index])

    def where(self, wanted: Tensor, count: int | None = None) -> "Rows":
        """The `wanted` rows. On a device without values, the first `count` stand in for them."""
        if has_values(wanted):
            return self.select(wanted.nonzero()[:, 0])
        return self.select(torch.arange(self.size, device=wanted.device)[:count])

    def copied(self) -> "Rows":
        return self.select(torch.arange(self.size, device=self.trial.device))

    def repeated(self, trials: int) -> "Rows":
        """`trials` copies of rows that have one row for each of their drops."""
        index = torch.arange(trials * self.size, device=self.trial.device)
        return self.select(index % self.size)._replace(trial=index // self.size)

    def overwrite(self, new: "Rows", better: Tensor) -> None:
        """Take the `better` of the `new` rows. Here, row i must be drop i."""
        drop = new.state.drop
        for old, part in zip((*self.state, *self.demands), (*new.state, *new.demands), strict=True):
            old[drop] = torch.where(better.view(-1, *[1] * (part.ndim - 1)), part, old[drop])


def ranking(rows: Rows, score: Tensor, trials: int, drops: int) -> tuple[Tensor, Tensor]:
    """Each row's place among those of its drop, from 0, and how far its score is behind the first.

    Of equal rows the earlier trial comes first, and NaN comes last.
    """
    lowest = torch.finfo(score.dtype).min
    table = score.new_full((trials, drops), -torch.inf)
    table[rows.trial, rows.state.drop] = score = score.nan_to_num(lowest)
    ordered, order = table.sort(dim=0, descending=True, stable=True)
    return order.argsort(0)[rows.trial, rows.state.drop], ordered[0, rows.state.drop] - score
