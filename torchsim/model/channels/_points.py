"""Receivers at points in front of the stack, reached by spherical waves."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsim.model._geometry import Geometry, kept_atom_xz, per_geometry
from torchsim.model.channels._receivers import FlatPaths
from torchsim.model.diffraction._coefficient import coefficient, coefficient_slope
from torchsim.model.dipoles._fields import point_receivers


@per_geometry
def _centre(geometry: Geometry, device: torch.device, dtype: torch.dtype) -> Tensor:
    """x, y and z of the flat last layer's centre, from its atom 0."""
    x, z = geometry.centre_xz
    return torch.tensor([x, 0.0, z], device=device, dtype=dtype)


@dataclass(frozen=True)
class Points:
    """`Receivers` at `positions` [B, K, 3] from the last layer's centre, with `gain` [B, K, 1]."""

    geometry: Geometry
    gain: Tensor
    positions: Tensor

    @property
    def _from_atom_0(self) -> Tensor:
        return self.positions + _centre(self.geometry, self.positions.device, self.positions.dtype)

    def _across_to(self, xz: Tensor) -> Tensor:
        return (self._from_atom_0[..., None, ::2] - xz.to(self.positions)).square().sum(-1)

    def _across_to_atoms(self) -> Tensor:
        like = self.positions
        return self._across_to(kept_atom_xz(self.geometry, like.device, like.dtype))

    @cached_property
    def _lateral_squared(self) -> Tensor:
        return self._across_to_atoms()

    @cached_property
    def flat_paths(self) -> FlatPaths:
        h = self.at_layer(None)
        distance = torch.linalg.vector_norm(self.positions, dim=-1, keepdim=True)
        return FlatPaths(h.unsqueeze(2), -self.positions[..., 1:2] / distance)

    def from_layer(self, heights: Tensor) -> tuple[Tensor, Tensor]:
        gap = self.positions[..., 1:2]
        offset = -heights.unsqueeze(1)
        path = self._lateral_squared, gap, offset, self.geometry.atom_area
        return self.gain * coefficient(*path), -self.gain * coefficient_slope(*path)

    def at_layer(self, heights: Tensor | None) -> Tensor:
        gap = self.positions[..., 1:2]
        offset = torch.zeros_like(gap) if heights is None else -heights.unsqueeze(1)
        return self.gain * coefficient(
            self._across_to_atoms(), gap, offset, self.geometry.atom_area
        )

    def from_dipoles(self, positions: Tensor) -> Tensor:
        return self.gain * point_receivers(self._from_atom_0, positions)

    def from_antennas(self) -> Tensor:
        geometry = self.geometry
        gap = self.positions[..., 1:2] + sum(self.geometry.layer_gaps)
        lateral = self._across_to(geometry.antenna_xz())
        return self.gain * coefficient(lateral, gap, torch.zeros_like(gap), geometry.antenna_area)
