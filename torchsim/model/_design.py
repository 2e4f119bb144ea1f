"""What the solvers choose."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchsim._support import _checks as check
from torchsim._support._records import Place, converter, register_pytree
from torchsim._support._tensors import where_rows


# Not frozen: Lightning converts a batch by setting the fields of a copy.
@dataclass(eq=False, init=False, repr=False)
class Design:
    """The phases, shapes and precoder of each drop. `design[i]` and `design[i:j]` pick drops.

    Args:
        phases: [B, L, N] radians.
        morph: [B, L, N], the atoms' heights along y in wavelengths; zeros for flat layers.
        precoder: [B, M, K] complex, in √W; [B, F, M, K] over F > 1 subcarriers.
        states: [B, L, N] integers, each atom's row of an `AtomTable` or its level under `bits`.
            They tell apart rows that have the same phase.
    """

    phases: Tensor
    morph: Tensor
    precoder: Tensor
    states: Tensor | None = None

    def __init__(
        self,
        phases: check.ArrayLike,
        morph: check.ArrayLike,
        precoder: check.ArrayLike,
        states: check.ArrayLike = None,
    ) -> None:
        phases = check.batched("phases", phases, L=None, N=None)
        stack = {"L": phases.shape[1], "N": phases.shape[2]}
        parts = {
            "phases": phases,
            "morph": check.batched("morph", morph, complex_valued=False, **stack),
            "precoder": _checked_precoder(precoder),
        }
        if states is not None:
            parts["states"] = check.batched("states", states, complex_valued=False, **stack).long()
        drops = check.common_drops(**{name: len(part) for name, part in parts.items()})
        for name, part in parts.items():
            setattr(self, name, part.expand(drops, *part.shape[1:]))

    @property
    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """The phases, the heights and the precoder."""
        return self.phases, self.morph, self.precoder

    def __len__(self) -> int:
        return len(self.phases)

    def __getitem__(self, drops: Any) -> "Design":
        return combine_designs(lambda part: part[drops].reshape(-1, *part.shape[1:]), self)

    def __repr__(self) -> str:
        parts = (f"{name}={list(p.shape)}" for name, p in vars(self).items() if name != "states")
        return f"Design({', '.join(parts)})"

    def to(
        self,
        device: Place = None,
        dtype: torch.dtype | None = None,
        non_blocking: bool = False,
        copy: bool = False,
        *,
        memory_format: torch.memory_format | None = None,
    ) -> "Design":
        """The same design on another device or in another precision, as `Tensor.to`.

        Args:
            device: A device, a dtype, or a tensor that has both.
            dtype: Sets the precision of real and complex parts alike; single at least.
            non_blocking: Do not wait for the copy to the device.
            copy: Copy also the parts that need no change.
            memory_format: `torch.contiguous_format` makes each part contiguous.
        """
        return tree_map(converter(device, dtype, non_blocking, copy, memory_format), self)


register_pytree(Design)


def _checked_precoder(value: check.ArrayLike) -> Tensor:
    precoder = check.tensor("precoder", value, complex_valued=True)
    if precoder.ndim == 4:
        return precoder.squeeze(1)
    return check.batched("precoder", precoder, complex_valued=True, M=None, K=None)


def by_subcarrier(precoder: Tensor) -> Tensor:
    """A design's precoder as [B, F, M, K], also where F is 1."""
    return precoder if precoder.ndim == 4 else precoder.unsqueeze(1)


def combine_designs(combine: Callable[..., Tensor], *designs: Design) -> Design:
    """`combine` applied to the like parts of `designs`; there are states only if all have them."""
    parts = zip(*((*design.parts, design.states) for design in designs), strict=True)
    return Design(*(combine(*alike) for alike in parts if all(p is not None for p in alike)))


def join_designs(designs: Sequence[Design]) -> Design:
    return combine_designs(lambda *parts: torch.cat(parts), *designs)


def choose_designs(first: Tensor, one: Design, other: Design) -> Design:
    """`one` in the drops where `first` [B] holds, `other` in the rest."""
    return combine_designs(lambda a, b: where_rows(first, a, b), one, other)
