"""The best valid point of each drop so far, and its history."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._tensors import has_values, where_rows
from torchsim.problem._score import is_better


class Offer(NamedTuple):
    """Valid points with their scores. No drop may have two rows."""

    drop: Tensor
    x: Tensor
    shortfall: Tensor
    merit: Tensor
    figure: Tensor  # [B, ...]: what the history shows


class Incumbent:
    """It begins with `start`, which has a row for each drop. `best` then holds the best of each."""

    def __init__(self, start: Offer, group: int) -> None:
        self.best, self._group = Offer._make(part.clone() for part in start), group
        self.iterations = torch.zeros_like(start.drop)
        self.idle = torch.zeros_like(start.drop)  # iterations since the last improvement
        self._figures, self._counts = [start.figure.clone()], [self.iterations]

    def consider(self, offer: Offer) -> None:
        best, drop = self.best, offer.drop
        old = best.shortfall[drop], best.merit[drop]
        better = is_better(offer.shortfall, offer.merit, *old, self._group)
        for kept, new in zip(best[1:], offer[1:], strict=True):
            kept[drop] = where_rows(better, new, kept[drop])
        self.idle[drop] *= ~better

    def close_iteration(self, active: Tensor) -> None:
        """It counts for the drops that are `active` [B]."""
        self.iterations = self.iterations + active
        self.idle += 1
        self._figures.append(self.best.figure.clone())
        self._counts.append(self.iterations)

    @property
    def closed_iterations(self) -> int:
        return len(self._figures) - 1

    def history(self) -> Tensor:
        """[B, T + 1, ...]: each drop's figure after each of its own iterations."""
        figures, counts = torch.stack(self._figures, 1), torch.stack(self._counts, 1)
        if not has_values(counts):
            return figures
        columns = torch.arange(int(counts.max()) + 1, device=counts.device).repeat(len(counts), 1)
        return figures[self.best.drop[:, None], torch.searchsorted(counts, columns, right=True) - 1]
