"""The gaps of a single drop, where torch's cost per call outweighs the arithmetic."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from torchsim.model.diffraction._coefficient import coefficient
from torchsim.model.diffraction._gaps import FFT_MIN_ATOMS, Coefficient, DenseGap, Gap, GapBuilder
from torchsim.model.shapes._limits import ShapeLimits


def _like_gaps(limits: ShapeLimits) -> list[int]:
    """The layers whose gaps change, are dense matrices, and differ in their heights only."""
    if limits.geometry.atoms_per_layer >= FFT_MIN_ATOMS:
        return []
    kinds = limits.kinds
    widths = limits.geometry.layer_gaps
    inner = range(1, len(kinds))
    moving = [layer for layer in inner if kinds[layer - 1] == kinds[layer] != "rigid"]
    return [layer for layer in moving if widths[layer] == widths[moving[0]]]


class DropGaps(GapBuilder):
    """It builds like gaps in one call, as if they were drops, and the rigid ones only once."""

    def __init__(self, limits: ShapeLimits) -> None:
        super().__init__(limits.geometry)
        self.limits = limits
        self._rigid: dict[int, Gap] = {}
        self._together = _like_gaps(limits)

    def each(
        self, layers: Iterable[int], heights: Sequence[Tensor], entry: Coefficient = coefficient
    ) -> Iterator[Gap]:
        """Slopes are asked only of the gaps that change."""
        built = self._rigid | self._built_together(heights, entry)
        for layer in layers:
            gap = built.get(layer) or next(super().each([layer], heights, entry))
            if not self.limits.changing[layer]:
                self._rigid[layer] = gap
            yield gap

    def _built_together(self, heights: Sequence[Tensor], entry: Coefficient) -> dict[int, Gap]:
        layers = self._together
        if not layers:
            return {}
        source = torch.cat([heights[layer - 1] for layer in layers])
        target = torch.cat([heights[layer] for layer in layers])
        gaps = self.between(layers[0], source, target, entry)
        assert isinstance(gaps, DenseGap)
        return dict(zip(layers, map(DenseGap, gaps.matrix.split(1)), strict=True))
