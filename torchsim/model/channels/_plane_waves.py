"""Users in the far field, each reached along a few paths."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsim._support._complex import phasor
from torchsim.kernels._constants import TWO_PI
from torchsim.model._geometry import Geometry
from torchsim.model.channels._receivers import FlatPaths
from torchsim.model.dipoles._fields import far_field


def unit_vectors(azimuth: Tensor, zenith: Tensor) -> Tensor:
    """[..., 3]: x, y and z."""
    sine = zenith.sin()
    return torch.stack([azimuth.cos() * sine, azimuth.sin() * sine, zenith.cos()], -1)


def angles_of(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The azimuth and the zenith angle of [..., 3]: the inverse of `unit_vectors`."""
    x, y, z = vectors.unbind(-1)
    # The z axis has no azimuth. A step too small to see gives it one, and finite derivatives.
    nudge = torch.finfo(z.dtype).eps ** 2 * z.detach().abs()
    y = torch.where((x == 0) & (y == 0), y - nudge, y)
    return torch.atan2(y, x), torch.atan2(torch.hypot(x, y), z)


@dataclass(frozen=True)
class PlaneWaves:
    """`Receivers` for paths with `gain`, `azimuth` and `zenith`, each [B, K, I]."""

    geometry: Geometry
    gain: Tensor
    azimuth: Tensor
    zenith: Tensor

    @cached_property
    def _cosines(self) -> Tensor:
        """[B, K, I, 3]: the unit vectors of the angles. A path leaves in the opposite direction."""
        return unit_vectors(self.azimuth, self.zenith)

    @cached_property
    def flat_paths(self) -> FlatPaths:
        x, z = self.geometry.atom_xz(self.zenith.device, self.zenith.dtype).unbind(-1)
        along_x, along_y, along_z = self._cosines.unbind(-1)
        turns = along_x[..., None] * x + along_z[..., None] * z
        return FlatPaths(self.gain[..., None] * phasor(TWO_PI * turns), along_y)

    def from_layer(self, heights: Tensor) -> tuple[Tensor, Tensor]:
        return self.flat_paths.from_layer(heights)

    def from_dipoles(self, positions: Tensor) -> Tensor:
        return far_field(self.gain, -self._cosines, positions)

    def from_antennas(self) -> Tensor:
        x, z = self.geometry.antenna_xz(self.zenith.device, self.zenith.dtype).unbind(-1)
        places = torch.stack([x, torch.full_like(x, -sum(self.geometry.layer_gaps)), z])
        return (self.gain[..., None] * phasor(TWO_PI * self._cosines @ places)).sum(2)
