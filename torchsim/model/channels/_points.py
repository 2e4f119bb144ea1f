"""Receivers at points in front of the stack, reached by spherical waves."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsim._support._tensors import constant_like
from torchsim.model._geometry import Geometry
from torchsim.model.channels._receivers import FlatPaths
from torchsim.model.diffraction._coefficient import coefficient, coefficient_slope
from torchsim.model.dipoles._fields import point_receivers


@dataclass(frozen=True)
class Points:
    """`Receivers` at `positions` [B, K, 3] from the last layer's centre, with `gain` [B, K, 1]."""

    geometry: Geometry
    gain: Tensor
    positions: Tensor

    @cached_property
    def _from_atom_0(self) -> Tensor:
        x, z = self.geometry.centre_xz
        return self.positions + constant_like([x, 0.0, z], self.positions)

    def _across_to(self, xz: Tensor) -> Tensor:
        return (self._from_atom_0[..., None, ::2] - xz.to(self.positions)).square().sum(-1)

    @cached_property
    def _lateral_squared(self) -> Tensor:
        return self._across_to(self.geometry.atom_xz(self.positions.device, self.positions.dtype))

    @cached_property
    def flat_paths(self) -> FlatPaths:
        h, _ = self.from_layer(torch.zeros_like(self._lateral_squared[:1, 0, :1]))
        distance = torch.linalg.vector_norm(self.positions, dim=-1, keepdim=True)
        return FlatPaths(h.unsqueeze(2), -self.positions[..., 1:2] / distance)

    def from_layer(self, heights: Tensor) -> tuple[Tensor, Tensor]:
        gap, offset = self.positions[..., 1:2], -heights.unsqueeze(1)
        path = self._lateral_squared, gap, offset, self.geometry.atom_area
        return self.gain * coefficient(*path), -self.gain * coefficient_slope(*path)

    def from_dipoles(self, positions: Tensor) -> Tensor:
        return self.gain * point_receivers(self._from_atom_0, positions)

    def from_antennas(self) -> Tensor:
        geometry, gap = self.geometry, self.positions[..., 1:2] + sum(self.geometry.layer_gaps)
        lateral = self._across_to(geometry.antenna_xz())
        return self.gain * coefficient(lateral, gap, torch.zeros_like(gap), geometry.antenna_area)
