"""Users whose channel from the flat last layer is given as numbers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsim.model.channels._receivers import FlatPaths


@dataclass(frozen=True)
class MatrixChannel:
    """`Receivers` for h [B, K, N], which does not depend on the heights."""

    h: Tensor

    @property
    def flat_paths(self) -> FlatPaths:
        return FlatPaths(self.h.unsqueeze(2), torch.zeros_like(self.h.real[..., :1]))

    def from_layer(self, heights: Tensor) -> tuple[Tensor, Tensor]:
        return self.flat_paths.from_layer(heights)

    def at_layer(self, heights: Tensor | None) -> Tensor:
        return self.h

    def from_dipoles(self, positions: Tensor) -> Tensor:
        raise ValueError("channel: expected paths or points for dipoles, got a matrix")

    def from_antennas(self) -> Tensor:
        raise ValueError(
            "channel: expected paths or points for antennas without a stack, got a matrix, which "
            "describes the last layer's atoms only; the baseline 'digital' takes a matrix"
        )
