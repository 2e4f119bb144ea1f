"""A stack as coupled dipoles: where they are, and the linear system of their moments."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._tensors import constant_like
from torchsim.model._geometry import Geometry
from torchsim.model.dipoles._fields import green_matrix
from torchsim.model.dipoles._polarisability import Lattice
from torchsim.model.dipoles._solve import solve

MATCHED = 0.5j  # the polarisability of an antenna's dipoles
FEED = 1j / math.sqrt(2)  # each of its moments, alone in space, for unit available power


def point_count(geometry: Geometry) -> int:
    """P, the antennas and the atoms together."""
    return geometry.antennas + geometry.layers * geometry.atoms_per_layer


def dipole_positions(geometry: Geometry, morph: Tensor) -> Tensor:
    """[B, P, 3]: the M antennas and then the L·N atoms, from atom 0 of the flat last layer.

    `morph` is [B, L, N], or [B, L, 0] for the antennas alone.
    """
    depths = list(itertools.accumulate(reversed(geometry.layer_gaps), initial=0.0))
    planes = -constant_like(depths[::-1], morph)
    heights = (morph + planes[1:, None]).flatten(1)
    y = torch.cat([planes[0].expand(len(morph), geometry.antennas), heights], 1)
    like = morph.device, morph.dtype
    atoms = geometry.atom_xz(*like)[: morph.shape[2]].repeat(geometry.layers, 1)
    x, z = torch.cat([geometry.antenna_xz(*like), atoms]).unbind(-1)
    return torch.stack([x.expand_as(y), y, z.expand_as(y)], -1)


class System(NamedTuple):
    """(I − diag(α) G) c = d, for the moments c of P points."""

    positions: Tensor  # [B or 1, P, 3]
    polarisability: Tensor  # α [B or 1, 2P]
    feeds: Tensor  # d [2P, M], for unit available power at each antenna

    @classmethod
    def of(cls, geometry: Geometry, lattice: Lattice, responses: Tensor, morph: Tensor) -> "System":
        positions = dipole_positions(geometry, morph)
        atoms = lattice.polarisability(responses).flatten(2)
        antennas = constant_like(MATCHED, atoms).expand(len(atoms), 2, geometry.antennas)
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
