"""The Rayleigh-Sommerfeld coefficient between two points, and its slope."""

import math

import torch
from torch import Tensor

TWO_PI = 2 * math.pi


def phasor(angle: Tensor) -> Tensor:
    """exp(j·angle); faster than `torch.polar` and `torch.exp` on the CPU."""
    return torch.complex(angle.cos(), angle.sin())


def _path(
    lateral_squared: Tensor, gap: Tensor | float, offset: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    axial = gap + offset
    distance = (lateral_squared + axial.square()).sqrt()
    # distance - gap without cancellation, so that float32 keeps the phase across wide gaps.
    excess = (lateral_squared + offset * (axial + gap)) / (distance + gap)
    return axial, distance.reciprocal(), phasor(TWO_PI * (excess + gap % 1))


def coefficient(
    lateral_squared: Tensor, gap: Tensor | float, offset: Tensor, area: float
) -> Tensor:
    """A·y/d² · (1/(2πd) − j) · exp(j2πd), with y = gap + offset and d² = lateral² + y²."""
    axial, inverse, wave = _path(lateral_squared, gap, offset)
    amplitude = area * axial * inverse.square()
    return torch.complex(amplitude * inverse / TWO_PI, -amplitude) * wave


def coefficient_slope(
    lateral_squared: Tensor, gap: Tensor | float, offset: Tensor, area: float
) -> Tensor:
    """The derivative of `coefficient` with respect to `offset`."""
    axial, inverse, wave = _path(lateral_squared, gap, offset)
    amplitude = area * inverse.square()
    cosine_squared = (axial * inverse).square()
    imaginary = 3 * cosine_squared - 1
    real = TWO_PI * cosine_squared / inverse - imaginary * inverse / TWO_PI
    return torch.complex(amplitude * real, amplitude * imaginary) * wave
