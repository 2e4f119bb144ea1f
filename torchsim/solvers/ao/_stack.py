"""`ShapedStack` for a single drop, where torch's cost per call outweighs the arithmetic."""

from functools import cached_property

import torch
from torch import Tensor

from torchsim.model.channels._receivers import FlatPaths
from torchsim.model.diffraction._adjoint import ShapedStack
from torchsim.model.diffraction._gaps import FFT_MIN_ATOMS, Coefficient, DenseGap, Gap
from torchsim.model.shapes._limits import ShapeLimits


class Layout:
    """What all the shapes of one drop have in common."""

    def __init__(self, limits: ShapeLimits) -> None:
        self.limits, geometry = limits, limits.geometry
        self.laterals: dict[bool, Tensor] = {}
        self.rigid: dict[tuple[int, Coefficient], Gap] = {}
        inner = range(1, geometry.layers) if geometry.atoms_per_layer < FFT_MIN_ATOMS else ()
        moving = [layer for layer in inner if limits.changing[layer]]
        # `coefficient` takes one gap width, so only equal gaps can share a call.
        widths = geometry.layer_gaps
        self.together = [layer for layer in moving if widths[layer] == widths[moving[0]]]

    @cached_property
    def lateral(self) -> Tensor:
        return self.limits.geometry.lateral_squared(1)

    @cached_property
    def distinct(self) -> tuple[Tensor, Tensor]:
        """The distinct items of `lateral`, and where each of its items is among them."""
        return self.lateral.unique(return_inverse=True)

    def build_together(self, morph: Tensor, entry: Coefficient) -> dict[int, Gap]:
        geometry, layers = self.limits.geometry, self.together
        target, source = morph[0, layers], morph[0, [layer - 1 for layer in layers]]
        gap, area = geometry.layer_gaps[layers[0]], geometry.atom_area
        if self.limits.architecture == "dsim":
            values, places = self.distinct
            table = entry(values, gap, (target - source)[:, :1], area)
            matrices = torch.index_select(table, 1, places.flatten()).view(-1, *places.shape)
        else:
            matrices = entry(self.lateral, gap, target[:, :, None] - source[:, None], area)
        return dict(zip(layers, map(DenseGap, matrices.split(1)), strict=True))


class DropStack(ShapedStack):
    """It builds the moving gaps in one call, and the rigid ones once for each `layout`."""

    def __init__(self, layout: Layout, paths: FlatPaths, morph: Tensor, passive: bool) -> None:
        self._layout, self._morph, limits = layout, morph, layout.limits
        self._built: dict[Coefficient, dict[int, Gap]] = {}
        heights = limits.heights(morph)
        super().__init__(limits.geometry, paths, heights, passive, laterals=layout.laterals)

    def _gap(self, layer: int, entry: Coefficient) -> Gap:
        layout = self._layout
        if layer in layout.together:
            if entry not in self._built:
                self._built[entry] = layout.build_together(self._morph, entry)
            return self._built[entry][layer]
        if layout.limits.changing[layer]:
            return super()._gap(layer, entry)
        if (layer, entry) not in layout.rigid:
            layout.rigid[layer, entry] = super()._gap(layer, entry)
        return layout.rigid[layer, entry]
