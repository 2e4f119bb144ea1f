"""A stack as coupled dipoles: where they are, and the linear system of their moments."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsim.model._geometry import Geometry, per_geometry
from torchsim.model.dipoles._fields import green_matrix
from torchsim.model.dipoles._polarisability import Lattice
from torchsim.model.dipoles._solve import solve

MATCHED = 0.5j  # the polarisability of an antenna's dipoles
FEED = 1j / math.sqrt(2)  # each of its moments, alone in space, for unit available power


def point_count(geometry: Geometry) -> int:
    """P, the antennas and the atoms together."""
    return geometry.antennas + geometry.layers * geometry.atoms_per_layer


@per_geometry
def _flat_positions(geometry: Geometry, device: torch.device, dtype: torch.dtype) -> Tensor:
    """[P, 3]: `dipole_positions` of the flat stack."""
    antenna_xz = geometry._antenna_xz()
    atom_xz = geometry._atom_xz()
    depths = np.cumsum([0.0, *reversed(geometry.layer_gaps)])[::-1]  # behind the last layer
    planes = [np.insert(antenna_xz, 1, -depths[0], axis=1)]
    planes += [np.insert(atom_xz, 1, -depth, axis=1) for depth in depths[1:]]
    return torch.from_numpy(np.concatenate(planes)).to(dtype).to(device)


def dipole_positions(geometry: Geometry, morph: Tensor) -> Tensor:
    """[B, P, 3]: the M antennas and then the L·N atoms, from atom 0 of the flat last layer.

    `morph` is [B, L, N], or [B, L, 0] for the antennas alone.
    """
    heights = pad(morph.flatten(1), (geometry.antennas, 0))
    flat = _flat_positions(geometry, morph.device, morph.dtype)[: heights.shape[1]]
    return flat + pad(heights.unsqueeze(-1), (1, 1))  # x and z stay


class System(NamedTuple):
    """(I − diag(α) G) c = d, for the moments c of P points."""

    positions: Tensor  # [B or 1, P, 3]
    polarisability: Tensor  # α [B or 1, 2P]
    feeds: Tensor  # d [2P, M], for unit available power at each antenna

    @classmethod
    def of(cls, geometry: Geometry, lattice: Lattice, responses: Tensor, morph: Tensor) -> "System":
        positions = dipole_positions(geometry, morph)
        atoms = lattice.polarisability(responses).flatten(2)
        antennas = torch.full(
            (len(atoms), 2, geometry.antennas), MATCHED, dtype=atoms.dtype, device=atoms.device
        )
        own = torch.eye(
            positions.shape[1], geometry.antennas, dtype=atoms.dtype, device=atoms.device
        )
        alpha = torch.cat([antennas, atoms], 2).flatten(1)
        return cls(positions, alpha, FEED * own.repeat(2, 1))

    def matrix(self) -> Tensor:
        green = green_matrix(self.positions)
        identity = torch.eye(len(self.feeds), dtype=self.feeds.dtype, device=self.feeds.device)
        return torch.addcmul(identity, -self.polarisability.unsqueeze(-1), green)

    def moments(self) -> Tensor:
        """c [B or 1, 2P, M]."""
        matrix = self.matrix()
        return solve(matrix, self.feeds.expand(len(matrix), -1, -1))
