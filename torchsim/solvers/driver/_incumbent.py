"""The best valid point of each drop so far, and its history."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._tensors import has_values, where_rows
from torchsim.problem._score import is_better


class Offer(NamedTuple):
    """Valid points with their scores. No drop may have two rows."""

    drop: Tensor  # [B]
    x: Tensor  # [B, R, P]
    shortfall: Tensor  # [B]: 0 where every constraint holds
    merit: Tensor  # [B]: higher is better
    figure: Tensor  # [B, ...]: what the history shows


class Incumbent:
    """It begins with `start`, which has a row for each drop. `best` then holds the best of each."""

    def __init__(self, start: Offer, group: int) -> None:
        self.best = Offer._make(part.clone() for part in start)
        self.iterations = torch.zeros_like(start.drop)  # that each drop has taken
        self.idle = torch.zeros_like(start.drop)  # iterations since the last improvement
        self._group = group
        # After each iteration of the batch: the best figures, and the drops' own counts.
        self._figures = [start.figure.clone()]
        self._counts = [self.iterations]

    def consider(self, offer: Offer) -> None:
        best = self.best
        drop = offer.drop
        better = is_better(
            offer.shortfall, offer.merit, best.shortfall[drop], best.merit[drop], self._group
        )
        for name in ("x", "shortfall", "merit", "figure"):
            kept = getattr(best, name)
            kept[drop] = where_rows(better, getattr(offer, name), kept[drop])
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
        figures = torch.stack(self._figures, 1)
        counts = torch.stack(self._counts, 1)
        if not has_values(counts):
            return figures
        # A drop that rested has several columns with one count; its history takes the last.
        wanted = torch.arange(int(counts.max()) + 1, device=counts.device).repeat(len(counts), 1)
        column = torch.searchsorted(counts, wanted, right=True) - 1
        return figures[self.best.drop[:, None], column]
