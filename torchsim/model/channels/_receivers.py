"""What a propagation model asks of a channel."""

from typing import NamedTuple, Protocol

from torch import Tensor

from torchsim._support._complex import phasor
from torchsim.kernels._constants import TWO_PI


class LayerReceivers(Protocol):
    """The users, as the paper's model sees them from the last layer."""

    def from_layer(self, heights: Tensor) -> tuple[Tensor, Tensor]:
        """h [B, K, N] at the heights [B or 1, N or 1], and its derivative by each atom's height."""


class FlatPaths(NamedTuple):
    """Plane waves at the flat last layer.

    Attributes:
        values: [B, K, I, N], each path's coefficient from each atom.
        along_y: [B, K, I], the turns of phase that a path gains per wavelength of height.
    """

    values: Tensor
    along_y: Tensor

    def from_layer(self, heights: Tensor) -> tuple[Tensor, Tensor]:
        rate = TWO_PI * self.along_y[..., None]
        moved = self.values * phasor(rate * heights[:, None, None, :])
        return moved.sum(2), 1j * (moved * rate).sum(2)


class Receivers(LayerReceivers, Protocol):
    """One form of channel, for one geometry."""

    @property
    def flat_paths(self) -> FlatPaths:
        """The channel as plane waves. It is exact at least while the last layer is flat."""

    def at_layer(self, heights: Tensor | None) -> Tensor:
        """The h of `from_layer` alone, which is quicker. `None` stands for the flat layer."""

    def from_dipoles(self, positions: Tensor) -> Tensor:
        """[B, K, 2P]: what the users get from unit electric, then magnetic, dipoles.

        `positions` [B or 1, P, 3] are x, y, z from atom 0 of the flat last layer.
        """

    def from_antennas(self) -> Tensor:
        """[B, K, M]: what the users get from the antennas in the paper's model, with no stack."""
