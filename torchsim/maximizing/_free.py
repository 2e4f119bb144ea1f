"""A user's free variables as blocks of the driver's points.

The driver moves real numbers x whose size is near 1 at first. A variable's real and imaginary parts
are

    z = scale · 2 sinh(x / 2),

where `scale` is the root mean square of its first values in that drop, or 1 if they are all zero.
Near the first values z is about scale · x. Far from them a step multiplies z, so that it can grow
by orders of magnitude.
"""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchsim.solvers.driver._variables import Block, Variables

_STEP = 4.0  # times the plans' own steps, which are meant for amplitudes of well under 1
_RANDOM_SPREAD = 0.8  # of a random trial around the first values, in x
_NUDGE = 0.05  # in x: small beside a random trial, but far above any rounding


def free_blocks(first: Mapping[str, Tensor]) -> dict[str, Block]:
    return {name: Block(_real(part).shape[1:], _STEP) for name, part in first.items()}


class FreeVariables:
    """Below, `x` [B, R, P] are points, and `drop` tells the drops of their rows.

    Attributes:
        sizes: [drops] for each variable: the norm that its scale stands for.
    """

    def __init__(self, first: Mapping[str, Tensor], variables: Variables) -> None:
        self.slots = variables.own
        self.sizes = {}
        self._is_complex = {name: part.is_complex() for name, part in first.items()}
        self._scales = {}
        for name, part in first.items():
            numbers = _real(part).reshape(len(part), -1)
            scale = numbers.square().mean(1).sqrt()
            scale = torch.where(scale > 0, scale, 1)
            self.sizes[name] = scale * numbers.shape[1] ** 0.5
            self._scales[name] = scale.view(-1, *[1] * (_real(part).ndim - 1))

    def put(self, x: Tensor, drop: Tensor, values: Mapping[str, Tensor]) -> None:
        for name, slot in self.slots.items():
            slot.of(x).copy_(2 * (_real(values[name]) / (2 * self._scales[name][drop])).asinh())

    def scatter(self, x: Tensor, random: np.random.Generator) -> None:
        """For a random trial. All rows get the same numbers."""
        for slot in self.slots.values():
            slot.of(x).add_(x.new_tensor(random.normal(0, _RANDOM_SPREAD, slot.shape)))

    def leave_zero(self, x: Tensor) -> None:
        """Nudge each variable that is all zero: a power such as |G·w|² has no slope there."""
        random = np.random.default_rng(0)
        for slot in self.slots.values():
            own = slot.of(x)
            is_zero = (own == 0).reshape(len(x), -1).all(1).view(-1, *[1] * len(slot.shape))
            own += is_zero * x.new_tensor(random.normal(0, _NUDGE, slot.shape))

    def values(self, x: Tensor, drop: Tensor) -> dict[str, Tensor]:
        """In double precision."""
        found = {}
        for name, slot in self.slots.items():
            z = 2 * self._scales[name][drop] * (0.5 * slot.of(x).double()).sinh()
            found[name] = torch.view_as_complex(z.contiguous()) if self._is_complex[name] else z
        return found

    def pull_back(
        self, x: Tensor, drop: Tensor, by_values: Mapping[str, Tensor], gradient: Tensor
    ) -> None:
        """From autograd's slopes by the values into `gradient`: dz/dx = scale · cosh(x / 2)."""
        for name, slot in self.slots.items():
            slope = _real(by_values[name]) * self._scales[name][drop] * (0.5 * slot.of(x)).cosh()
            slot.of(gradient).copy_(slope.nan_to_num(0, 0, 0))


def _real(values: Tensor) -> Tensor:
    """Complex values get a last axis with their two parts."""
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
