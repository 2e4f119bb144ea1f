"""The paper's closed-form gradient: one sweep from the users and one from the antennas.

Cut the chain G = H Φ_L Ω_L ··· Φ_1 Ω_1 at layer l, as G = rows · Φ_l Ω_l · (the part before).
For df = Re Σ S·dG, the rows of S are sent into the antennas as K fields. Summed over users,

    df = Re Σ rows[n] · dΦ_l[n] · arriving[n]       for the responses, and
    df = Re Σ after[n] · dΩ_l[n, m] · before[m]     for the gap,

where `before` is the field that enters the gap, `arriving` = Ω_l·before, and `after` = rows·Φ_l.
An entry of Ω_l depends on the atom's height less the source's.
"""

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
    """A gap's passive divisor [B, 1, 1], with d log(divisor) = Re Σ by_output·dΩ·input."""

    divisor: Tensor
    by_output: Tensor
    input: Tensor


def exact_norm(layer: int, gap: Gap) -> Norm:
    """With the strongest input v, σ = ‖Ωv‖ and d log σ = Re (Ωv)ᴴ·dΩ·v / σ²."""
    strongest = strongest_input(gap)
    divisor = passive_divisor(gap, strongest)
    amplifies = divisor > 1  # else the divisor stays at 1
    return Norm(divisor, gap.forward(strongest).conj() * amplifies / divisor**2, strongest)


class ShapedStack:
    """A stack of one shape, with the cascaded channel and its gradient for any phases.

    Args:
        receivers: Such as the result of `flat_paths`.
        heights: For each layer, [B or 1, N or 1].
        norm: Finds each gap's divisor in passive mode.
    """

    def __init__(
        self,
        builder: GapBuilder,
        receivers: LayerReceivers,
        heights: Sequence[Tensor],
        passive: bool,
        norm: Callable[[int, Gap], Norm] = exact_norm,
    ) -> None:
        self._builder = builder
        self._heights = heights
        self.h, self._h_slope = receivers.from_layer(heights[-1])
        self.gaps = list(builder.each(range(len(heights)), heights))
        self._norms: list[Norm] = []
        if passive:
            for layer, gap in enumerate(self.gaps):
                self._norms.append(norm(layer, gap))
                self.gaps[layer] = gap.divided(self._norms[layer].divisor)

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
        by_height = torch.zeros_like(by_response.real)
        if not any(moving):
            return by_response, by_height
        by_height[:, -1] = (self._h_slope * leaving[-1]).real.sum(1)  # the last layer also moves H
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
        """Item l of `rows` and of `fields` is at the plane behind layer l."""
        changing = [k for k in range(len(self.gaps)) if moving[k] or (k > 0 and moving[k - 1])]
        slopes = self._builder.each(changing, self._heights, coefficient_slope)
        for layer, slope in zip(changing, slopes, strict=True):
            after = rows[layer + 1] * responses[:, layer, None]
            before = fields[layer]
            if self._norms:
                after, before = with_norm(self._norms[layer], after, before, fields[0] * rows[0])
            by_height[:, layer] += (after * slope.forward(before)).real.sum(1)
            if layer > 0:
                by_height[:, layer - 1] -= (slope.backward(after) * before).real.sum(1)


def with_norm(norm: Norm, after: Tensor, before: Tensor, s_g: Tensor) -> tuple[Tensor, Tensor]:
    """The waves on both sides of a passive gap Ω/divisor, given S·G by entry [B, ..., K, M].

        df = Re Σ (after / divisor)·dΩ·before − (Re Σ S·G) · d log(divisor).

    By `Norm`, the second term has the form of the first, so it joins it as a few more users.
    """
    by_log_scale = s_g.real.sum((-2, -1), keepdim=True)
    after = torch.cat([after / norm.divisor, -by_log_scale * norm.by_output], -2)
    before = torch.cat([before, norm.input.expand(*before.shape[:-2], -1, -1)], -2)
    return after, before
