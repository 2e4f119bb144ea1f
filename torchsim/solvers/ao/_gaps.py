"""The gaps of a single drop, where torch's cost per call outweighs the arithmetic."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from torchsim.model.diffraction._coefficient import coefficient
from torchsim.model.diffraction._gaps import FFT_MIN_ATOMS, Coefficient, DenseGap, Gap, GapBuilder
from torchsim.model.shapes._limits import ShapeLimits


class DropGaps(GapBuilder):
    """It builds like gaps in one call, as if they were drops, and the rigid ones only once."""

    def __init__(self, limits: ShapeLimits) -> None:
        super().__init__(limits.geometry)
        self.limits, kinds, widths = limits, limits.kinds, limits.geometry.layer_gaps
        self._rigid: dict[int, Gap] = {}
        inner = range(1, len(kinds)) if self.geometry.atoms_per_layer < FFT_MIN_ATOMS else ()
        moving = [layer for layer in inner if kinds[layer - 1] == kinds[layer] != "rigid"]
        self._together = [layer for layer in moving if widths[layer] == widths[moving[0]]]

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
        if not (layers := self._together):
            return {}
        source, target = (torch.cat([heights[k - back] for k in layers]) for back in (1, 0))
        gaps = self.between(layers[0], source, target, entry)
        assert isinstance(gaps, DenseGap)
        return dict(zip(layers, map(DenseGap, gaps.matrix.split(1)), strict=True))
