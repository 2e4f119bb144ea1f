"""Users in the far field, each reached along a few paths."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsim._support._complex import phasor
from torchsim._support._tensors import real_product
from torchsim.kernels._constants import TWO_PI
from torchsim.model._geometry import Geometry
from torchsim.model.channels._receivers import FlatPaths
from torchsim.model.channels._steering import flat_phases, steered, unit_vectors
from torchsim.model.dipoles._fields import far_field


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

    @property
    def _cosines(self) -> Tensor:
        """[B, K, I, 3]: the unit vectors of the angles. A path leaves in the opposite direction."""
        return unit_vectors(self.azimuth, self.zenith)

    @cached_property
    def flat_paths(self) -> FlatPaths:
        cosines = self._cosines
        waves = phasor(flat_phases(self.geometry, cosines))
        return FlatPaths(self.gain[..., None] * waves, along_y=cosines[..., 1])

    def from_layer(self, heights: Tensor) -> tuple[Tensor, Tensor]:
        return self.flat_paths.from_layer(heights)

    def at_layer(self, heights: Tensor | None) -> Tensor:
        return steered(self.geometry, heights, self.gain, self.azimuth, self.zenith)

    def from_dipoles(self, positions: Tensor) -> Tensor:
        return far_field(self.gain, -self._cosines, positions)

    def from_antennas(self) -> Tensor:
        x, z = self.geometry.antenna_xz(self.zenith.device, self.zenith.dtype).unbind(-1)
        places = torch.stack([x, torch.full_like(x, -sum(self.geometry.layer_gaps)), z])
        return (self.gain[..., None] * phasor(real_product(TWO_PI * self._cosines, places))).sum(2)
