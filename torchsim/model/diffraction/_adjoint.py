"""The paper's closed-form gradient: one sweep from the users and one from the antennas."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.model.channels._receivers import LayerReceivers
from torchsim.model.diffraction._coefficient import coefficient_slope
from torchsim.model.diffraction._gaps import (
    Gap,
    GapBuilder,
    passive_divisor,
    strongest_input,
)
from torchsim.model.diffraction._sweeps import atom_products, seen_from_layers, through_layers


class Norm(NamedTuple):
    """A gap's passive divisor [B, 1, 1]; d log(divisor) = Re Σ by_output·dΩ·input."""

    divisor: Tensor
    by_output: Tensor | None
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
    """

    def __init__(
        self,
        builder: GapBuilder,
        receivers: LayerReceivers,
        heights: Sequence[Tensor],
        passive: bool,
        norm: Callable[[int, Gap], Norm] = exact_norm,
    ) -> None:
        self._builder, self._heights = builder, heights
        self.h, self._h_slope = receivers.from_layer(heights[-1])
        self.gaps = list(builder.each(range(len(heights)), heights))
        self._norms = [norm(layer, gap) for layer, gap in enumerate(self.gaps) if passive]
        for layer, found in enumerate(self._norms):
            self.gaps[layer] = self.gaps[layer].divided(found.divisor)

    def rows(self, responses: Tensor) -> list[Tensor]:
        """`seen_from_layers` for the responses [B, L, N]; item 0 is the cascaded channel G."""
        return seen_from_layers(self.gaps, responses, self.h)

    def gradient(
        self, responses: Tensor, rows: Sequence[Tensor], sensitivity: Tensor, moving: Sequence[bool]
    ) -> tuple[Tensor, Tensor]:
        """The derivatives of f by the responses and by each atom's height, both [B, L, N].

        `sensitivity` [B, K, M] defines f through df = Re Σ sensitivity · dG. The derivative by
        the heights is left at zero in layers that are not `moving`.
        """
        arriving, leaving = through_layers(self.gaps, responses, sensitivity)
        by_response = atom_products(rows[1:], arriving)
        if not any(moving):
            return by_response, torch.zeros_like(by_response.real)
        by_height = torch.zeros_like(by_response.real)
        by_height[:, -1] = (self._h_slope * leaving[-1]).real.sum(1)
        self._add_gap_slopes(by_height, responses, rows, leaving, moving)
        if not all(moving):
            by_height *= by_height.new_tensor(moving)[:, None]
        return by_response, by_height

    def _add_gap_slopes(
        self,
        by_height: Tensor,
        responses: Tensor,
        rows: Sequence[Tensor],
        fields: Sequence[Tensor],
        moving: Sequence[bool],
    ) -> None:
        layers = [k for k in range(len(self.gaps)) if any(moving[max(k - 1, 0) : k + 1])]
        slopes = self._builder.each(layers, self._heights, coefficient_slope)
        for layer, slope in zip(layers, slopes, strict=True):
            after, before = rows[layer + 1] * responses[:, layer, None], fields[layer]
            if self._norms:
                after, before = with_norm(self._norms[layer], after, before, fields[0] * rows[0])
            by_height[:, layer] += (after * slope.forward(before)).real.sum(1)
            if layer:
                by_height[:, layer - 1] -= (slope.backward(after) * before).real.sum(1)


def with_norm(norm: Norm, after: Tensor, before: Tensor, scaled: Tensor) -> tuple[Tensor, Tensor]:
    """The waves on both sides of a gap, with the derivative of its divisor as a few more users.

    `scaled` is sensitivity · G, [B, ..., K, M].
    """
    assert norm.by_output is not None and norm.input is not None
    by_log_scale = scaled.real.sum((-2, -1), keepdim=True)
    after = torch.cat([after / norm.divisor, -by_log_scale * norm.by_output], -2)
    return after, torch.cat([before, norm.input.expand(*before.shape[:-2], -1, -1)], -2)
