"""The paper's closed-form gradient: one sweep from the users and one from the antennas."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.model._geometry import Geometry
from torchsim.model.channels._receivers import LayerReceivers
from torchsim.model.diffraction._coefficient import coefficient, coefficient_slope, phasor
from torchsim.model.diffraction._gaps import (
    Coefficient,
    Gap,
    build_gap,
    passive_divisor,
    source_heights,
    strongest_input,
)
from torchsim.model.diffraction._sweeps import leaving_layers, seen_from_layers


def atom_products(rows: Sequence[Tensor], fields: Sequence[Tensor]) -> Tensor:
    """[B, L, N] of Σ_k row·field; minus its imaginary part is the derivative by the phase."""
    pairs = zip(rows[1:], fields[1:], strict=True)
    return torch.stack([(row * field).sum(1) for row, field in pairs], 1)


class Norm(NamedTuple):
    """A gap's passive divisor [B, 1, 1]; d log(divisor) = Re Σ pull[c, n] dΩ[n, m] input[c, m]."""

    divisor: Tensor
    pull: Tensor | None
    input: Tensor | None


def exact_norm(layer: int, gap: Gap) -> Norm:
    strongest = strongest_input(gap)
    divisor = passive_divisor(gap, strongest)
    return Norm(divisor, gap.forward(strongest).conj() * (divisor > 1) / divisor**2, strongest)


class ShapedStack:
    """A stack of one shape, with the cascaded channel and its gradient for any phases.

    Args:
        receivers: such as the result of `flat_paths`.
        heights: per layer, [B or 1, N or 1].
        norm: finds each gap's divisor in passive mode.
        laterals: see `build_gap`.
    """

    def __init__(
        self,
        geometry: Geometry,
        receivers: LayerReceivers,
        heights: Sequence[Tensor],
        passive: bool,
        norm: Callable[[int, Gap], Norm] = exact_norm,
        laterals: dict[bool, Tensor] | None = None,
    ) -> None:
        self.geometry, self.heights = geometry, heights
        self._laterals = {} if laterals is None else laterals
        self.h, self._h_slope = receivers.from_layer(heights[-1])
        self.gaps = [self._gap(layer, coefficient) for layer in range(geometry.layers)]
        self._norms = [norm(layer, gap) for layer, gap in enumerate(self.gaps) if passive]
        for layer, found in enumerate(self._norms):
            self.gaps[layer] = self.gaps[layer].divided(found.divisor)

    def _gap(self, layer: int, entry: Coefficient) -> Gap:
        source, target = source_heights(self.heights, layer), self.heights[layer]
        return build_gap(self.geometry, layer, source, target, entry, self._laterals)

    def rows(self, phases: Tensor) -> list[Tensor]:
        """`seen_from_layers` for these phases; item 0 is the cascaded channel G."""
        return seen_from_layers(self.gaps, phasor(phases), self.h)

    def gradient(
        self, phases: Tensor, rows: Sequence[Tensor], sensitivity: Tensor, moving: Sequence[bool]
    ) -> tuple[Tensor, Tensor]:
        """The derivatives of f by the phases and by each atom's height, both [B, L, N].

        `sensitivity` [B, K, M] defines f through df = Re Σ sensitivity · dG. The derivative by
        the heights is left at zero in layers that are not `moving`.
        """
        responses = phasor(phases)
        fields = leaving_layers(self.gaps, responses, sensitivity)
        by_phase = -atom_products(rows, fields).imag
        by_height = torch.zeros_like(by_phase)
        if not any(moving):
            return by_phase, by_height
        by_height[:, -1] = (self._h_slope * fields[-1]).real.sum(1)
        by_log_scale = (sensitivity * rows[0]).real.sum((1, 2), keepdim=True)
        for layer in range(len(self.gaps)):
            if not any(moving[max(layer - 1, 0) : layer + 1]):
                continue
            slope = self._gap(layer, coefficient_slope)
            after, before = rows[layer + 1] * responses[:, layer, None], fields[layer]
            if self._norms:
                # The divisor's derivative has the form of a few more users' terms.
                divisor, pull, strongest = self._norms[layer]
                assert pull is not None and strongest is not None
                after = torch.cat([after / divisor, -by_log_scale * pull], 1)
                before = torch.cat([before, strongest.expand(len(before), -1, -1)], 1)
            by_height[:, layer] += (after * slope.forward(before)).real.sum(1)
            if layer:
                by_height[:, layer - 1] -= (slope.backward(after) * before).real.sum(1)
        for layer, moves in enumerate(moving):
            if not moves:
                by_height[:, layer] = 0
        return by_phase, by_height
