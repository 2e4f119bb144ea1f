"""Discrete phases."""

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.kernels._constants import TWO_PI

MAX_BITS = 16


def checked_bits(bits: object) -> int | None:
    return None if bits is None else check.integer("bits", bits, 1, MAX_BITS)


def phase_step(bits: int) -> float:
    return TWO_PI / 2**bits


def phase_levels(phases: Tensor, bits: int) -> Tensor:
    """The index, 0 to 2^bits − 1, of the level nearest to each phase."""
    return torch.round(phases / phase_step(bits)).long() % 2**bits


def quantize(phases: check.ArrayLike, bits: int | None) -> Tensor:
    r"""Round phases to the nearest level, as constraint (20d) of Magbool et al. requires.

    $$Q(\phi) = \Delta \operatorname{round}(\phi/\Delta) \bmod 2\pi, \qquad
    \Delta = 2\pi / 2^{\text{bits}}.$$

    The gradient is that of the identity (the straight-through estimator).

    Args:
        phases: Any shape, in radians.
        bits: 1 to 16; `None` leaves the phases as they are.

    Returns:
        The same shape, in [0, 2π) unless `bits` is `None`.

    Example:
        >>> quantize([0.1, 1.5], bits=2)
        tensor([0.0000, 1.5708], dtype=torch.float64)
    """
    phases = check.tensor("phases", phases)
    bits = checked_bits(bits)
    if bits is None:
        return phases
    rounded = phase_levels(phases.detach(), bits).to(phases.dtype) * phase_step(bits)
    return rounded + (phases - phases.detach())
