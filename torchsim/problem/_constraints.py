r"""The seam for every constraint: minimum rates, probes, a fit's efficiency and a user's own.

A constraint reads some *measures* of a design, such as the users' SINRs. It turns each into a
*level* of moderate size, which must be at least some number. The driver enforces all of them with
one augmented Lagrangian, by taking this cost off the value that it climbs:

    cost = Σ stiffness/2 · max(0, target − level)².

The target begins a little above the least level, and the driver raises it while the constraint is
broken. Source: Nocedal and Wright, "Numerical Optimization", section 17.4.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

TOLERANCE = 1e-6  # wide enough for a design that was stored in float32, and no wider


class Demand(NamedTuple):
    """Each [B, C], for C measures."""

    least: Tensor  # the level at which the constraint holds
    target: Tensor  # a little more, so that an approach from below ends on the feasible side
    stiffness: Tensor  # at first; 0 where a measure is not constrained


class Terms(NamedTuple):
    """Each [B, C]: what a solver keeps for each measure. The kernels take them as [B, 3, C]."""

    scale: Tensor  # its weight in the objective, for a goal that climbs the measures themselves
    target: Tensor
    stiffness: Tensor

    @classmethod
    def of(cls, packed: Tensor) -> "Terms":
        """Views, so that a change in place reaches `packed`."""
        return cls._make(packed.unbind(1))

    def packed(self) -> Tensor:
        return torch.stack(self, 1)


class Penalty(NamedTuple):
    cost: Tensor  # [B]
    push: Tensor  # [B, C]: −∂ cost / ∂ measure


class Constraint(ABC):
    """One kind of constraint, on `count` measures of each drop."""

    count: int

    @abstractmethod
    def demand(self) -> Demand:
        """For all drops."""

    @abstractmethod
    def shortfall(self, measures: Tensor, drop: Any, with_room: bool) -> Tensor:
        """[B]: how far the constraint is missed, and exactly 0 where it holds.

        Args:
            measures: [B, count].
            drop: Picks the drops of these rows.
            with_room: The measures come from float32, so demand enough to hold in float64 too.
        """

    def levels(self, measures: Tensor) -> Tensor:
        """[B, count]; by default the measures themselves."""
        return measures

    def pull_back(self, measures: Tensor, by_level: Tensor) -> Tensor:
        """The chain rule through `levels`: by_level · ∂ level / ∂ measure."""
        return by_level


Kind = TypeVar("Kind", bound=Constraint)


class Constraints(Generic[Kind]):
    """Several kinds side by side. Their measures are the C columns of one tensor."""

    def __init__(self, kinds: Sequence[Kind]) -> None:
        self.kinds = tuple(kinds)
        self._counts = [kind.count for kind in kinds]
        self.count = sum(self._counts)

    def split(self, columns: Tensor) -> Sequence[Tensor]:
        """[B, C] as one [B, count] for each kind."""
        return [columns] if len(self.kinds) == 1 else columns.split(self._counts, 1)

    def demand(self) -> Demand:
        demands = [kind.demand() for kind in self.kinds]
        return Demand._make(side_by_side(parts) for parts in zip(*demands, strict=True))

    def levels(self, measures: Tensor) -> Tensor:
        parts = zip(self.kinds, self.split(measures), strict=True)
        return side_by_side([kind.levels(own) for kind, own in parts])

    def penalty(self, measures: Tensor, terms: Terms) -> Penalty:
        missing = (terms.target - self.levels(measures)).clamp(min=0)
        force = terms.stiffness * missing  # −∂ cost / ∂ level
        parts = zip(self.kinds, self.split(measures), self.split(force), strict=True)
        push = side_by_side([kind.pull_back(own, by_level) for kind, own, by_level in parts])
        return Penalty(0.5 * (force * missing).sum(-1), push)

    def shortfalls(self, measures: Tensor, drop: Any, with_room: bool) -> Tensor:
        """[B, kinds]: `Constraint.shortfall` of each kind."""
        parts = zip(self.kinds, self.split(measures), strict=True)
        return torch.stack([kind.shortfall(own, drop, with_room) for kind, own in parts], 1)


def side_by_side(parts: Sequence[Tensor]) -> Tensor:
    """The columns of all parts; one part needs no copy."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), 1)
