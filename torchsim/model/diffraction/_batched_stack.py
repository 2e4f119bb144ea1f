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
from torchsim.model.diffraction._gaps import DenseGap, Gap, GapBuilder, made_passive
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
        geometry, self._receivers, self._passive = limits.geometry, receivers, passive
        self._atoms, self._antennas = geometry.atoms_per_layer, geometry.antennas
        self._width = max(self._atoms, self._antennas)
        self._layers = [layer for layer, changes in enumerate(limits.changing) if changes]
        self._index = like.new_tensor(self._layers, dtype=torch.long)
        laterals = [geometry.lateral_squared(k, like.device, like.dtype) for k in self._layers]
        self._lateral = torch.stack([self._widened(each, 1.0) for each in laterals])
        self._area = torch.stack(
            [
                self._widened(torch.full_like(each[:1], geometry.source_area(layer)))
                for layer, each in zip(self._layers, laterals, strict=True)
            ]
        )
        widths = [geometry.layer_gaps[layer] for layer in self._layers]
        self._widths = like.new_tensor(widths)[:, None, None]
        self._fractions = like.new_tensor([width % 1 for width in widths])[:, None, None]
        builder, flat = GapBuilder(geometry), like.new_zeros(1, 1)
        self._gaps: dict[int, Gap] = {}
        for layer in set(range(geometry.layers)) - set(self._layers):
            gap = builder.between(layer, flat, flat)
            self._gaps[layer] = made_passive(gap) if passive else gap
        self._images: Tensor | None = None

    def _widened(self, values: Tensor, fill: float = 0.0) -> Tensor:
        extra = self._width - values.shape[-1]
        return pad(values, (0, extra), value=fill) if extra else values

    def _of_changing(self, by_layer: Tensor) -> Tensor:
        return by_layer[:, self._index] if len(self._layers) < by_layer.shape[1] else by_layer

    def _by_layer(self, of_changing: Tensor) -> Tensor:
        layers = len(self._gaps)
        if len(self._layers) == layers:
            return of_changing
        zeros = of_changing.new_zeros(len(of_changing), layers, of_changing.shape[2])
        return zeros.index_copy_(1, self._index, of_changing)

    def reshape(self, morph: Tensor) -> None:
        sources = pad(morph[:, :-1], (0, self._width - self._atoms, 1, 0))
        offset = self._of_changing(morph)[..., None] - self._of_changing(sources)[:, :, None]
        matrices, self._slopes = coefficient_and_slope(
            self._lateral, self._widths, self._fractions, offset, self._area
        )
        if self._passive:
            together = DenseGap(matrices.flatten(0, 1))
            images = first_images(together) if self._images is None else self._images
            norm, self._images = soft_norm(together, images)
            self._norm = Norm._make(p.unflatten(0, (len(morph), -1)) for p in norm if p is not None)
            matrices = matrices / self._norm.divisor
        for layer, matrix in zip(self._layers, matrices.unbind(1), strict=True):
            self._gaps[layer] = DenseGap(matrix[..., : self._atoms if layer else self._antennas])
        self.gaps = [self._gaps[layer] for layer in range(len(self._gaps))]
        self.h, self._h_slope = self._receivers.from_layer(morph[:, -1])

    def _add_gap_slopes(
        self,
        by_height: Tensor,
        responses: Tensor,
        rows: Sequence[Tensor],
        fields: Sequence[Tensor],
        moving: Sequence[bool],
    ) -> None:
        after = self._of_changing(torch.stack(list(rows[1:]), 1) * responses.unsqueeze(2))
        before = torch.stack([self._widened(fields[layer]) for layer in self._layers], 1)
        if self._passive:
            after, before = with_norm(self._norm, after, before, (fields[0] * rows[0])[:, None])
        by_offset = ((after.mT @ before) * self._slopes).real
        by_height += self._by_layer(by_offset.sum(3))
        by_height[:, :-1] -= self._by_layer(by_offset.sum(2))[:, 1:, : self._atoms]
