"""A batch of points on their way up, with all that the steps remember about them.

A drop has one row for each of its trials. Rows are ordered by trial and then by drop, so the drops
of a group stay next to each other.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._tensors import has_values, where_rows
from torchsim.kernels._constants import MEMORY
from torchsim.problem._constraints import Demand, Terms


class Ranking(NamedTuple):
    """Each [B], among the rows of one drop."""

    place: Tensor  # from 0
    behind: Tensor  # the first row's standing less this one's


class State(NamedTuple):
    """Engines change it in place. All is float64 but `x` and what is shaped like it."""

    x: Tensor  # [B, R, P], laid out as `Variables` says
    drop: Tensor  # [B]: which of the goal's drops each row is
    trial: Tensor  # [B]: tells the rows of one drop apart

    # What the goal found at x.
    value: Tensor  # [B]
    readings: Tensor  # [B, C or more]: the `measures`, then the `extras`

    # The augmented Lagrangian.
    terms: Tensor  # [B, 3, C]: packed `Terms`
    first_terms: Tensor  # the same without multipliers
    least: Tensor  # [B, C]: the level of each measure at which its constraint holds
    last_missing: Tensor  # [B, C]: the first target less the level, one iteration ago
    penalty_weights: Tensor  # [B, 2]: packed `PenaltyWeights`

    # The memory of the steps.
    velocity: Tensor  # [B, R, P]: Adam's first moment
    spread: Tensor  # [B, R]: Adam's second moment, shared within a row; or [B, R, P]
    pairs: Tensor  # [B, MEMORY, 2, R, P]: L-BFGS steps and changes of gradient
    curvatures: Tensor  # [B, MEMORY + 1]: 1/(s·y) or 0 if unused; then the initial scale
    damping: Tensor  # [B]: of Levenberg-Marquardt steps; 0 before the first

    # The fused kernel's `Batch` of a passive stack; else empty.
    divisors: Tensor
    images: Tensor

    @classmethod
    def at(cls, x: Tensor, demand: Demand, scale: Tensor, extras: int = 0) -> "State":
        """One row for each drop, with `Terms.scale` [B, C] and room for `extras` more readings."""
        drops, measures = demand.least.shape
        drop = torch.arange(drops, device=x.device)
        terms = Terms(scale, demand.target, demand.stiffness).packed()
        return cls(
            x=x,
            drop=drop,
            trial=torch.zeros_like(drop),
            value=terms.new_zeros(drops),
            readings=terms.new_zeros(drops, measures + extras),
            terms=terms.clone(),
            first_terms=terms,
            least=demand.least.contiguous(),
            last_missing=terms.new_full((drops, measures), torch.inf),
            penalty_weights=terms.new_zeros(drops, 2),
            velocity=torch.zeros_like(x),
            spread=torch.zeros_like(x[..., 0]),
            pairs=x.new_zeros(drops, MEMORY, 2, *x.shape[1:]),
            curvatures=terms.new_zeros(drops, MEMORY + 1),
            damping=terms.new_zeros(drops),
            divisors=terms.new_zeros(drops, 0),
            images=x.new_zeros(drops, 0),
        )

    @property
    def size(self) -> int:
        return len(self.x)

    @property
    def measures(self) -> Tensor:
        """[B, C]: what the constraints read."""
        return self.readings[:, : self.least.shape[1]]

    @property
    def extras(self) -> Tensor:
        """[B, extras]: whatever else the goal wants to know about x."""
        return self.readings[:, self.least.shape[1] :]

    def select(self, index: Tensor) -> "State":
        """A copy of the rows with these numbers."""
        return State._make(part.index_select(0, index) for part in self)

    def where(self, wanted: Tensor, count: int | None = None) -> "State":
        """The `wanted` rows. On a device without values, the first `count` stand in for them."""
        if has_values(wanted):
            return self.select(wanted.nonzero()[:, 0])
        return self.select(torch.arange(self.size, device=wanted.device)[:count])

    def repeated(self, trials: int) -> "State":
        """`trials` copies of a state that has one row for each of its drops."""
        index = torch.arange(trials * self.size, device=self.x.device)
        return self.select(index % self.size)._replace(trial=index // self.size)

    def scratch(self) -> "State":
        """A copy of all that an evaluation with a fixed shape changes."""
        return self._replace(
            x=self.x.clone(), value=self.value.clone(), readings=self.readings.clone()
        )

    def in_precision(self, dtype: torch.dtype) -> "State":
        names = "x", "velocity", "spread", "pairs"
        return self._replace(**{name: getattr(self, name).to(dtype) for name in names})

    def forget_steps(self) -> None:
        """So that a stage begins afresh. Pairs without a curvature are not used."""
        for memory in (self.velocity, self.spread, self.curvatures, self.damping):
            memory.zero_()

    def overwrite(self, new: "State", better: Tensor) -> None:
        """Take the `better` of the `new` rows. Here, row i must be drop i."""
        not_needed = "drop", "trial", "velocity", "spread", "pairs"
        for name, old, part in zip(self._fields, self, new, strict=True):
            if name not in not_needed:
                old[new.drop] = where_rows(better, part, old[new.drop])

    def ranking(self, standing: Tensor, trials: int, drops: int) -> Ranking:
        """By `standing` [B]. Of equal rows the earlier trial comes first, and NaN comes last."""
        standing = standing.nan_to_num(torch.finfo(standing.dtype).min)
        table = standing.new_full((trials, drops), -torch.inf)  # a trial that is gone stays −∞
        table[self.trial, self.drop] = standing
        ordered, order = table.sort(dim=0, descending=True, stable=True)
        places = order.argsort(0)
        return Ranking(places[self.trial, self.drop], ordered[0, self.drop] - standing)
