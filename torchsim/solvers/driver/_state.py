"""A batch of points on their way up, with all that the steps remember about them.

A drop has one row for each of its trials. Rows are ordered by trial and then by drop, so the drops
of a group stay next to each other.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._tensors import has_values, where_rows
from torchsim.kernels._constants import MEMORY


class State(NamedTuple):
    """Engines change it in place. All is float64 but `x` and what is shaped like it."""

    x: Tensor  # [B, R, P], laid out as `Variables` says
    drop: Tensor  # [B]: which of the problem's drops each row is
    trial: Tensor  # [B]: tells the rows of one drop apart
    value: Tensor  # [B], at x
    readings: Tensor  # [B, C or more], at x: the C measures that are constrained, then a goal's own
    terms: Tensor  # [B, 3, C]: see `penalty`
    first_terms: Tensor  # the same without multipliers
    least: Tensor  # [B, C]: the level of each measure at which its constraint holds
    last_missing: Tensor  # [B, C]
    penalty_weights: Tensor  # [B, 2]: towards the atoms' states, and into the lateral rows
    velocity: Tensor  # [B, R, P]: Adam's first moment
    spread: Tensor  # [B, R]: Adam's second moment, shared within a row; or [B, R, P]
    pairs: Tensor  # [B, MEMORY, 2, R, P]: L-BFGS steps and changes of gradient
    curvatures: Tensor  # [B, MEMORY + 1]: 1/(s·y) or 0 if unused; then the initial scale
    damping: Tensor  # [B]: of Levenberg-Marquardt steps; 0 before the first
    divisors: Tensor  # these two are those of the fused kernel's `Batch`; else empty
    images: Tensor

    @classmethod
    def at(cls, x: Tensor, terms: Tensor, least: Tensor, readings: int) -> "State":
        """One row for each drop."""
        drops, drop = len(x), torch.arange(len(x), device=x.device)
        return cls(
            x=x,
            drop=drop,
            trial=torch.zeros_like(drop),
            value=terms.new_zeros(drops),
            readings=terms.new_zeros(drops, readings),
            terms=terms.clone(),
            first_terms=terms,
            least=least,
            last_missing=torch.full_like(least, torch.inf),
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
        return self.readings[:, : self.terms.shape[2]]

    def select(self, index: Tensor) -> "State":
        """A copy of the rows with these numbers."""
        return State._make(part.index_select(0, index) for part in self)

    def where(self, wanted: Tensor, count: int | None = None) -> "State":
        """The `wanted` rows. On a device without values, the first `count` stand in for them."""
        if has_values(wanted):
            return self.select(wanted.nonzero()[:, 0])
        return self.select(torch.arange(self.size, device=wanted.device)[:count])

    def repeated(self, trials: int) -> "State":
        """`trials` copies of rows that have one row for each of their drops."""
        index = torch.arange(trials * self.size, device=self.x.device)
        return self.select(index % self.size)._replace(trial=index // self.size)

    def scratch(self) -> "State":
        """A copy of all that an evaluation with a fixed shape changes."""
        return self._replace(**{n: getattr(self, n).clone() for n in ("x", "value", "readings")})

    def in_precision(self, dtype: torch.dtype) -> "State":
        names = "x", "velocity", "spread", "pairs"
        return self._replace(**{name: getattr(self, name).to(dtype) for name in names})

    def overwrite(self, new: "State", better: Tensor) -> None:
        """Take the `better` of the `new` rows. Here, row i must be drop i."""
        kept = "drop", "trial", "velocity", "spread", "pairs"  # a stage begins afresh
        for name, old, part in zip(self._fields, self, new, strict=True):
            if name not in kept:
                old[new.drop] = where_rows(better, part, old[new.drop])

    def ranking(self, score: Tensor, trials: int, drops: int) -> tuple[Tensor, Tensor]:
        """Each row's place among those of its drop, from 0, and how far it is behind the first.

        Of equal rows the earlier trial comes first, and NaN comes last.
        """
        table = score.new_full((trials, drops), -torch.inf)
        table[self.trial, self.drop] = score = score.nan_to_num(torch.finfo(score.dtype).min)
        ordered, order = table.sort(dim=0, descending=True, stable=True)
        return order.argsort(0)[self.trial, self.drop], ordered[0, self.drop] - score
