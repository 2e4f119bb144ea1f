"""`ShapedStack` with all the gaps that change built in one batch.

A step then takes a few tensor operations instead of a few for each layer. That is what counts on a
GPU, and on a CPU while the layers are small.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsim.model._propagation import Pullback
from torchsim.model.channels._receivers import LayerReceivers
from torchsim.model.diffraction._coefficient import coefficient_and_slope, phasor
from torchsim.model.diffraction._gaps import DenseGap, Gap, build_gap, made_passive
from torchsim.model.diffraction._soft_norm import first_images, soft_norm
from torchsim.model.diffraction._sweeps import leaving_layers
from torchsim.model.shapes._limits import ShapeLimits


class BatchedStack:
    """G and its closed-form gradient, for shapes within `limits` that change from call to call.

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
        self._moving = like.new_tensor(limits.moving)[:, None]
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
        flat = like.new_zeros(1, 1)
        self._gaps: dict[int, Gap] = {}
        for layer in set(range(geometry.layers)) - set(self._layers):
            gap = build_gap(geometry, layer, flat, flat)
            self._gaps[layer] = made_passive(gap) if passive else gap
        self._images: Tensor | None = None

    def _widened(self, values: Tensor, fill: float = 0.0) -> Tensor:
        extra = self._width - values.shape[-1]
        return pad(values, (0, extra), value=fill) if extra else values

    def _of_changing(self, by_layer: Tensor) -> Tensor:
        return by_layer[:, self._index] if len(self._layers) < by_layer.shape[1] else by_layer

    def _by_layer(self, of_changing: Tensor) -> Tensor:
        layers = len(self._moving)
        if len(self._layers) == layers:
            return of_changing
        zeros = of_changing.new_zeros(len(of_changing), layers, of_changing.shape[2])
        return zeros.index_copy_(1, self._index, of_changing)

    def __call__(self, phases: Tensor, morph: Tensor) -> tuple[Tensor, Pullback]:
        """As `Linearization.__call__`."""
        sources = pad(morph[:, :-1], (0, self._width - self._atoms, 1, 0))
        offset = self._of_changing(morph)[..., None] - self._of_changing(sources)[:, :, None]
        matrices, slopes = coefficient_and_slope(
            self._lateral, self._widths, self._fractions, offset, self._area
        )
        norm = None
        if self._passive:
            together = DenseGap(matrices.flatten(0, 1))
            images = first_images(together) if self._images is None else self._images
            norm, self._images = soft_norm(together, images)
            matrices = matrices / norm.divisor.unflatten(0, matrices.shape[:2])
        for layer, matrix in zip(self._layers, matrices.unbind(1), strict=True):
            self._gaps[layer] = DenseGap(matrix[..., : self._atoms if layer else self._antennas])
        gaps = [self._gaps[layer] for layer in range(len(self._gaps))]
        responses = phasor(phases)
        g, h_slope = self._receivers.from_layer(morph[:, -1])
        turned: list[Tensor] = []  # the users' channels from just before each layer's atoms
        for layer in reversed(range(len(gaps))):
            turned.insert(0, g * responses[:, layer, None])
            g = gaps[layer].backward(turned[0])

        def pullback(sensitivity: Tensor) -> tuple[Tensor, Tensor]:
            fields = leaving_layers(gaps, responses, sensitivity)
            after, leaving = torch.stack(turned, 1), torch.stack(fields[1:], 1)
            by_phase = -((after * leaving).sum(2) * responses.conj()).imag
            before = torch.cat(
                [self._widened(sensitivity)[:, None], self._widened(leaving[:, :-1])], 1
            )
            after, before = self._of_changing(after), self._of_changing(before)
            if norm is not None:
                # The divisor's derivative has the form of a few more users' terms.
                divisor, outputs, inputs = _by_drop(norm, len(g))
                by_log_scale = (sensitivity * g).real.sum((1, 2))[:, None, None, None]
                after = torch.cat([after / divisor, -by_log_scale * outputs], 2)
                before = torch.cat([before, inputs], 2)
            by_offset = ((after.mT @ before) * slopes).real
            by_height = self._by_layer(by_offset.sum(3))
            by_height[:, :-1] -= self._by_layer(by_offset.sum(2))[:, 1:, : self._atoms]
            by_height[:, -1] += (h_slope * fields[-1]).real.sum(1)
            return by_phase, by_height * self._moving

        return g, pullback


def _by_drop(parts: Sequence[Tensor | None], drops: int) -> list[Tensor]:
    return [part.unflatten(0, (drops, -1)) for part in parts if part is not None]
