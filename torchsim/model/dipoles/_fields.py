r"""The fields of point dipoles in free space.

Each point carries an electric dipole along z and a magnetic dipole along x. Vectors over P points
have 2P items: all electric moments, then all magnetic ones. Lengths are in wavelengths, and waves
go as $e^{+jkr}$ with $k = 2\pi$.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._complex import phasor
from torchsim._support._unfused import unfused
from torchsim.kernels._constants import DIPOLE_GAIN, TWO_PI

PAIRS_AT_ONCE = 2**15  # their couplings stay in the cache

X_AXIS = 0
Y_AXIS = 1
Z_AXIS = 2


def _couplings(offset: Tensor, apart: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """G_ee, G_mm and G_em across `offset` [..., 3], from the source; 0 where not `apart`.

    For the distance r in the direction of the unit vector (x, y, z), with u = 1/kr, the wave
    w = 1.5 u exp(jkr) and the near field v = u² − ju,

        G_ee = w·(1 − v + (3v − 1) z²),   G_mm = w·(1 − v + (3v − 1) x²),   G_em = w·y·(1 + ju).
    """
    offset = unfused(offset)
    squares = offset.square()
    squared_distance = squares.sum(-1)
    if apart is not None:
        squared_distance = torch.where(apart, squared_distance, 1)
    distance = squared_distance.sqrt()
    u = (TWO_PI * distance).reciprocal()
    size = DIPOLE_GAIN * (u if apart is None else u * apart)
    wave = size * phasor(TWO_PI * distance)
    near = torch.complex(u.square(), -u)
    broadside = wave * (1 - near)
    towards_axis = wave * (3 * near - 1)
    electric = broadside + towards_axis * (squares[..., Z_AXIS] / squared_distance)
    magnetic = broadside + towards_axis * (squares[..., X_AXIS] / squared_distance)
    y = offset[..., Y_AXIS] / distance
    return electric, magnetic, wave * torch.complex(y, y * u)


def green_matrix(positions: Tensor) -> Tensor:
    """G [..., 2P, 2P]: the field at each of `positions` [..., P, 3] from the others' moments."""
    apart = ~torch.eye(positions.shape[-2], dtype=torch.bool, device=positions.device)
    electric, magnetic, cross = _couplings(positions.unsqueeze(-2) - positions.unsqueeze(-3), apart)
    return torch.cat([torch.cat([electric, cross], -1), torch.cat([cross, magnetic], -1)], -2)


def exciting_fields(positions: Tensor, moments: Tensor) -> Tensor:
    """G·`moments` [..., 2P, C], a few rows at a time, so that G is never in memory."""
    points = positions.shape[-2]
    index = torch.arange(points, device=positions.device)
    electric_moments, magnetic_moments = moments.chunk(2, -2)
    electric_fields = []
    magnetic_fields = []
    for rows in index.split(max(PAIRS_AT_ONCE // points, 1)):
        offset = positions[..., rows, None, :] - positions.unsqueeze(-3)
        electric, magnetic, cross = _couplings(offset, rows[:, None] != index)
        electric_fields.append(electric @ electric_moments + cross @ magnetic_moments)
        magnetic_fields.append(cross @ electric_moments + magnetic @ magnetic_moments)
    return torch.cat(electric_fields + magnetic_fields, -2)


def point_receivers(points: Tensor, positions: Tensor) -> Tensor:
    """[..., K, 2P]: what antennas at `points` [..., K, 3] receive from each unit moment.

    A receiver is a matched pair of dipoles that faces the stack and does not scatter. Its phase is
    that of `far_field`, to which it tends on the axis.
    """
    electric, magnetic, cross = _couplings(points.unsqueeze(-2) - positions.unsqueeze(-3))
    return torch.cat([electric + cross, magnetic + cross], -1) / math.sqrt(8)


def element_pattern(directions: Tensor) -> Tensor:
    """[..., 2]: the root of an electric and a magnetic dipole's co-polar gain (Ludwig 3).

        √1.5·(1 − z²/(1 + y))   and   √1.5·(1 − x²/(1 + y)).

    `directions` [..., 3] are unit vectors. Straight backwards, where the polarisation is
    undefined, the result is the mean over all ways to approach, which is 0.
    """
    x, y, z = directions.unbind(-1)
    across = torch.stack([z, x], -1).square()
    # Behind the stack 1 + y would cancel, so there 1/(1 + y) is taken as (1 − y)/(x² + z²).
    behind = (y < 0).unsqueeze(-1)
    sideways = across.sum(-1, keepdim=True)
    undefined = behind & (sideways < (16 * torch.finfo(y.dtype).eps) ** 2)
    divisor = torch.where(behind, sideways, 1 + y.unsqueeze(-1))
    share = across * torch.where(behind, 1 - y.unsqueeze(-1), 1) / divisor.masked_fill(undefined, 1)
    return math.sqrt(DIPOLE_GAIN) * (1 - share).masked_fill(undefined, 0)


class FarField(NamedTuple):
    """Users that are reached by plane waves."""

    weights: Tensor  # [B, K, 2, I]: each path's gain from an electric and a magnetic dipole
    wave_vectors: Tensor  # [B, K, I, 3]: its radians of phase per wavelength of position

    @classmethod
    def of(cls, gain: Tensor, directions: Tensor) -> "FarField":
        """For paths with `gain` [B, K, I] that leave in the true `directions` [B, K, I, 3]."""
        return cls((gain.unsqueeze(-1) * element_pattern(directions)).mT, -TWO_PI * directions)

    def rows(self, positions: Tensor) -> Tensor:
        """[B, K, 2P]: what each user receives from each unit moment at `positions` [B, P, 3]."""
        return (self.weights @ phasor(self.wave_vectors @ positions.mT.unsqueeze(-3))).flatten(-2)

    def with_slopes(self) -> "FarField":
        """The same, with 2P more `rows`: their derivatives by the height of their own point."""
        slopes = 1j * self.wave_vectors[..., None, :, Y_AXIS] * self.weights
        return self._replace(weights=torch.cat([self.weights, slopes], -2))


def far_field(gain: Tensor, directions: Tensor, positions: Tensor) -> Tensor:
    """The `rows` of `FarField.of(gain, directions)`."""
    return FarField.of(gain, directions).rows(positions)


def radiated(positions: Tensor, moments: Tensor) -> Tensor:
    """[..., C]: the power cᴴ[(G − Gᴴ)/2j + I]c that each column of `moments` [..., 2P, C] sends."""
    return (moments.conj() * (exciting_fields(positions, moments) + 1j * moments)).imag.sum(-2)
