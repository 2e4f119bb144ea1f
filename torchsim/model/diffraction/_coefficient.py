"""The Rayleigh-Sommerfeld coefficient between two points, and its slope."""

import torch
from torch import Tensor

from torchsim._support._complex import phasor
from torchsim.kernels._constants import TWO_PI


def _path(
    lateral_squared: Tensor, gap: Tensor | float, fraction: Tensor | float, offset: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """y, 1/d and exp(j2πd); `fraction` is what the gap has beyond whole wavelengths."""
    axial = gap + offset
    distance = torch.addcmul(lateral_squared, axial, axial).sqrt()
    # distance - gap without cancellation, so that float32 keeps the phase across wide gaps.
    excess = torch.addcmul(lateral_squared, offset, axial + gap) / (distance + gap)
    return axial, distance.reciprocal(), phasor(TWO_PI * (excess + fraction))


def _value(axial: Tensor, inverse: Tensor, wave: Tensor, spread: Tensor) -> Tensor:
    amplitude = spread * axial
    return torch.complex(amplitude * inverse / TWO_PI, -amplitude) * wave


def _slope(axial: Tensor, inverse: Tensor, wave: Tensor, spread: Tensor) -> Tensor:
    cosine_squared = (axial * inverse).square()
    imaginary = 3 * cosine_squared - 1
    real = torch.addcmul(TWO_PI * cosine_squared / inverse, imaginary, inverse, value=-1 / TWO_PI)
    return torch.complex(spread * real, spread * imaginary) * wave


def coefficient(
    lateral_squared: Tensor, gap: Tensor | float, offset: Tensor, area: float
) -> Tensor:
    """A·y/d² · (1/(2πd) − j) · exp(j2πd), with y = gap + offset and d² = lateral² + y²."""
    axial, inverse, wave = _path(lateral_squared, gap, gap % 1, offset)
    return _value(axial, inverse, wave, area * inverse.square())


def coefficient_slope(
    lateral_squared: Tensor, gap: Tensor | float, offset: Tensor, area: float
) -> Tensor:
    """The derivative of `coefficient` with respect to `offset`."""
    axial, inverse, wave = _path(lateral_squared, gap, gap % 1, offset)
    return _slope(axial, inverse, wave, area * inverse.square())


def coefficient_and_slope(
    lateral_squared: Tensor, gap: Tensor, fraction: Tensor, offset: Tensor, area: Tensor
) -> tuple[Tensor, Tensor]:
    """Both at once. `fraction` is gap % 1, taken before the gap was rounded to its precision."""
    axial, inverse, wave = _path(lateral_squared, gap, fraction, offset)
    spread = area * inverse.square()
    return _value(axial, inverse, wave, spread), _slope(axial, inverse, wave, spread)
