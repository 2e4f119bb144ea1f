"""`ShapedStack` with all the gaps that change built in one batch.

A step then takes a few tensor operations instead of a few for each layer. That is what counts on a
GPU, and on a CPU while the layers are small.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsim.model.channels._receivers import LayerReceivers
from torchsim.model.diffraction._adjoint import Norm, ShapedStack, with_norm
from torchsim.model.diffraction._coefficient import coefficient_and_slope
from torchsim.model.diffraction._gaps import DenseGap, Gap, rigid_gap
from torchsim.model.diffraction._soft_norm import first_images, soft_norm
from torchsim.model.shapes._limits import ShapeLimits


class BatchedStack(ShapedStack):
    """A stack whose shape, within `limits`, is set again and again by `reshape`.

    The C changing gaps are [B, C, N, S]. S is the larger of M and N, and spare sources have no
    area. `like` gives the device and the precision.
    """

    def __init__(
        self, limits: ShapeLimits, receivers: LayerReceivers, passive: bool, like: Tensor
    ) -> None:
        geometry = limits.geometry
        self._receivers = receivers
        self._passive = passive
        self._atoms = geometry.atoms_per_layer
        self._antennas = geometry.antennas
        self._sources = max(self._atoms, self._antennas)  # S
        self._layers = geometry.layers
        self._changing = [layer for layer, changes in enumerate(limits.changing) if changes]
        self._changing_index = like.new_tensor(self._changing, dtype=torch.long)

        laterals = []
        areas = []
        for layer in self._changing:
            lateral = geometry.lateral_squared(layer, like.device, like.dtype)
            laterals.append(self._widened(lateral, 1.0))  # off the axis, so no distance is zero
            areas.append(self._widened(torch.full_like(lateral[:1], geometry.source_area(layer))))
        self._lateral = torch.stack(laterals)
        self._area = torch.stack(areas)
        widths = [geometry.layer_gaps[layer] for layer in self._changing]
        self._widths = like.new_tensor(widths)[:, None, None]
        self._fractions = like.new_tensor([width % 1 for width in widths])[:, None, None]

        self._gap_of_layer: dict[int, Gap] = {
            layer: rigid_gap(geometry, layer, passive, like.device, like.dtype)
            for layer in range(geometry.layers)
            if layer not in self._changing
        }
        self._images: Tensor | None = None  # of `soft_norm`

    def _widened(self, values: Tensor, fill: float = 0.0) -> Tensor:
        """With S sources along the last axis."""
        extra = self._sources - values.shape[-1]
        return pad(values, (0, extra), value=fill) if extra else values

    def _of_changing(self, by_layer: Tensor) -> Tensor:
        """[B, L, ...] to [B, C, ...]."""
        if len(self._changing) == self._layers:
            return by_layer
        return by_layer[:, self._changing_index]

    def _by_layer(self, of_changing: Tensor) -> Tensor:
        """[B, C, X] to [B, L, X], with zeros for the other gaps."""
        if len(self._changing) == self._layers:
            return of_changing
        zeros = of_changing.new_zeros(len(of_changing), self._layers, of_changing.shape[2])
        return zeros.index_copy_(1, self._changing_index, of_changing)

    def reshape(self, morph: Tensor) -> None:
        # The plane behind each layer: first the antennas, which are at zero.
        sources = pad(morph[:, :-1], (0, self._sources - self._atoms, 1, 0))
        offset = self._of_changing(morph)[..., None] - self._of_changing(sources)[:, :, None]
        matrices, self._slopes = coefficient_and_slope(
            self._lateral, self._widths, self._fractions, offset, self._area
        )
        if self._passive:
            self._norm = self._soft_norms(matrices)
            matrices = matrices / self._norm.divisor
        for layer, matrix in zip(self._changing, matrices.unbind(1), strict=True):
            real_sources = self._atoms if layer else self._antennas
            self._gap_of_layer[layer] = DenseGap(matrix[..., :real_sources])
        self.gaps = [self._gap_of_layer[layer] for layer in range(self._layers)]
        self.h, self._h_slope = self._receivers.from_layer(morph[:, -1])

    def _soft_norms(self, matrices: Tensor) -> Norm:
        """Of all changing gaps at once; each part is [B, C, ...]."""
        together = DenseGap(matrices.flatten(0, 1))
        if self._images is None:
            self._images = first_images(together)
        norm, self._images = soft_norm(together, self._images)
        return Norm._make(part.unflatten(0, matrices.shape[:2]) for part in norm)

    def _add_gap_slopes(
        self,
        by_height: Tensor,
        responses: Tensor,
        rows: Sequence[Tensor],
        fields: Sequence[Tensor],
        moving: Sequence[bool],
    ) -> None:
        after = self._of_changing(torch.stack(list(rows[1:]), 1) * responses.unsqueeze(2))
        before = torch.stack([self._widened(fields[layer]) for layer in self._changing], 1)
        if self._passive:
            after, before = with_norm(self._norm, after, before, (fields[0] * rows[0])[:, None])
        # An entry's offset is its atom's height less its source's.
        by_offset = ((after.mT @ before) * self._slopes).real  # [B, C, N, S]
        by_height += self._by_layer(by_offset.sum(3))
        by_height[:, :-1] -= self._by_layer(by_offset.sum(2))[:, 1:, : self._atoms]
