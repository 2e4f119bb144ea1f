"""The dipole model along a solver's steps, in torch: the gradient, and moves of single atoms."""

import torch
from torch import Tensor

from torchsim.model._propagation import Linearization, Propagation
from torchsim.model.channels._channel import Channel
from torchsim.model.dipoles._fields import green_matrix
from torchsim.model.dipoles._polarisability import Lattice
from torchsim.model.dipoles._solve import solve
from torchsim.model.dipoles._system import System
from torchsim.model.shapes._limits import ShapeLimits


class DipoleLinearization(Linearization):
    """For any device and precision. Autograd solves the adjoint system with the same factors."""

    def __init__(
        self,
        propagation: Propagation,
        limits: ShapeLimits,
        channel: Channel,
        fixed: Tensor | None,
        lattice: Lattice,
    ) -> None:
        super().__init__(propagation, limits, channel, fixed)
        self.lattice = lattice

    def scattering(self, responses: Tensor, drops: slice = slice(None)) -> Tensor:
        """[B, 2P + K, 2P + M]: the response of the whole stack, in its fixed shape.

                                      to a unit moment added to a dipole     to a feed
            field that excites a dipole               W                          E
            signal at a user                          Y                          G

        With the `System` (I − diag(α) 𝒢) c = d and the receivers' rows R, this is
        [𝒢; R] · (I − diag(α) 𝒢)⁻¹ · [I, d]. If the polarisability of the dipoles p changes by δ,
        the whole matrix S grows by S[:, p] · δ(I − δ S[p, p])⁻¹ · S[p, :].
        """
        assert self.fixed is not None
        geometry = self.limits.geometry
        system = System.of(geometry, self.lattice, responses, self.fixed[drops])
        to_dipoles = green_matrix(system.positions)
        to_users = self.channel[drops]._receivers(geometry).from_dipoles(system.positions)
        observers = torch.cat([to_dipoles, to_users], 1)
        of_added_moments = solve(system.matrix().mT, observers.mT).mT
        return torch.cat([of_added_moments, of_added_moments @ system.feeds], 2)

    def single_moves(self, responses: Tensor, trials: Tensor) -> Tensor:
        """An atom has two dipoles p, so each move changes G by a matrix of rank two:

        G + Y[:, p] · (I − δ W[p, p])⁻¹ · δ E[p, :], with the blocks of `scattering`.
        """
        antennas = self.limits.geometry.antennas
        whole = self.scattering(responses)
        dipoles = whole.shape[2] - antennas
        g = whole[:, dipoles:, dipoles:]

        # An axis of 2P dipoles becomes (kind, point), and the points come after the drops.
        w = whole[:, :dipoles, :dipoles].unflatten(2, (2, -1)).unflatten(1, (2, -1))
        own_w = w.diagonal(dim1=2, dim2=4).movedim(3, 1)  # [B, P, 2, 2]
        e = whole[:, :dipoles, dipoles:].unflatten(1, (2, -1)).movedim(2, 1)  # [B, P, 2, M]
        y = whole[:, dipoles:, :dipoles].unflatten(2, (2, -1)).movedim(3, 1)  # [B, P, K, 2]
        atoms = slice(antennas, None)

        delta = self.lattice.polarisability(trials) - self.lattice.polarisability(responses)
        delta = delta.flatten(3).mT.unsqueeze(-1)  # [T, B, L·N, 2, 1]
        identity = torch.eye(2, dtype=whole.dtype, device=whole.device)
        feedback = identity - delta * own_w[:, atoms]
        added_moments = torch.linalg.solve_ex(feedback, delta * e[:, atoms]).result
        return (g[:, None] + y[:, atoms] @ added_moments).unflatten(2, responses.shape[2:])
