"""The Rayleigh-Sommerfeld coefficient between two points, and its slope."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._complex import phasor
from torchsim.kernels._constants import TWO_PI


class _Path(NamedTuple):
    """From a source of area A to a point at the distance d, of which y is along the axis."""

    y: Tensor
    inverse: Tensor  # 1/d
    wave: Tensor  # exp(j2πd)
    spread: Tensor  # A/d²


def _path(
    lateral_squared: Tensor,
    gap: Tensor | float,
    fraction: Tensor | float,
    offset: Tensor,
    area: Tensor | float,
) -> _Path:
    """`fraction` is what the gap has beyond whole wavelengths."""
    y = gap + offset
    distance = torch.addcmul(lateral_squared, y, y).sqrt()
    # d − gap as (d² − gap²)/(d + gap), so that float32 keeps the phase across wide gaps.
    excess = torch.addcmul(lateral_squared, offset, y + gap) / (distance + gap)
    inverse = distance.reciprocal()
    return _Path(y, inverse, phasor(TWO_PI * (excess + fraction)), area * inverse.square())


def _value(path: _Path) -> Tensor:
    amplitude = path.spread * path.y
    return torch.complex(amplitude * path.inverse / TWO_PI, -amplitude) * path.wave


def _slope(path: _Path) -> Tensor:
    """A/d² · exp(j2πd) · (2πd cos²θ − (3 cos²θ − 1)(1/(2πd) − j)), with cos θ = y/d."""
    cosine_squared = (path.y * path.inverse).square()
    imaginary = 3 * cosine_squared - 1
    far = TWO_PI * cosine_squared / path.inverse
    real = torch.addcmul(far, imaginary, path.inverse, value=-1 / TWO_PI)
    return torch.complex(path.spread * real, path.spread * imaginary) * path.wave


def coefficient(
    lateral_squared: Tensor, gap: Tensor | float, offset: Tensor, area: float
) -> Tensor:
    """A·y/d² · (1/(2πd) − j) · exp(j2πd), with y = gap + offset and d² = lateral² + y²."""
    return _value(_path(lateral_squared, gap, gap % 1, offset, area))


def coefficient_slope(
    lateral_squared: Tensor, gap: Tensor | float, offset: Tensor, area: float
) -> Tensor:
    """The derivative of `coefficient` with respect to `offset`."""
    return _slope(_path(lateral_squared, gap, gap % 1, offset, area))


def coefficient_and_slope(
    lateral_squared: Tensor, gap: Tensor, fraction: Tensor, offset: Tensor, area: Tensor
) -> tuple[Tensor, Tensor]:
    """Both at once. `fraction` is gap % 1, taken before the gap was rounded to its precision."""
    path = _path(lateral_squared, gap, fraction, offset, area)
    return _value(path), _slope(path)
