"""What the solvers choose."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsim._support import _checks as check


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Design:
    """The phases, shapes and precoder of each drop. `design[i]` and `design[i:j]` pick drops.

    Args:
        phases: [B, L, N] radians.
        morph: [B, L, N], the atoms' heights along y in wavelengths; zeros for flat layers.
        precoder: [B, M, K] complex, in √W.
    """

    phases: Tensor
    morph: Tensor
    precoder: Tensor

    def __init__(
        self, phases: check.ArrayLike, morph: check.ArrayLike, precoder: check.ArrayLike
    ) -> None:
        phases = check.batched("phases", phases, L=None, N=None)
        parts = {
            "phases": phases,
            "morph": check.batched("morph", morph, L=phases.shape[1], N=phases.shape[2]),
            "precoder": check.batched("precoder", precoder, complex_valued=True, M=None, K=None),
        }
        drops = check.common_drops(**{name: len(part) for name, part in parts.items()})
        vars(self).update({name: part.expand(drops, -1, -1) for name, part in parts.items()})

    @property
    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """The phases, the heights and the precoder."""
        return self.phases, self.morph, self.precoder

    def __len__(self) -> int:
        return len(self.phases)

    def __getitem__(self, drops: Any) -> "Design":
        return Design(*(part[drops] for part in self.parts))

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}={list(part.shape)}" for name, part in vars(self).items())
        return f"Design({shapes})"

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None
    ) -> "Design":
        """The same design on another `device`, or in the precision of `dtype`."""
        real = None if dtype is None else dtype.to_real()
        return Design(*(check.cast(part, device, real) for part in self.parts))


def join_designs(designs: Sequence[Design]) -> Design:
    return Design(*map(torch.cat, zip(*(design.parts for design in designs), strict=True)))


def choose_designs(first: Tensor, one: Design, other: Design) -> Design:
    """`one` in the drops where `first` [B] holds, `other` in the rest."""
    pairs = zip(one.parts, other.parts, strict=True)
    return Design(*(torch.where(first[:, None, None], a, b) for a, b in pairs))
