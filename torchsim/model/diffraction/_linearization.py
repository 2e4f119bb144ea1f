"""The paper's model along a solver's steps, in torch."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsim.model._propagation import Linearization, Propagation, Pullback
from torchsim.model.channels._channel import Channel
from torchsim.model.diffraction._adjoint import Norm, ShapedStack, exact_norm
from torchsim.model.diffraction._batched_stack import BatchedStack
from torchsim.model.diffraction._gaps import FFT_MIN_ATOMS, Gap, GapBuilder, layer_heights
from torchsim.model.diffraction._soft_norm import first_images, soft_norm
from torchsim.model.diffraction._sweeps import through_layers
from torchsim.model.shapes._limits import ShapeLimits


def for_all_responses(by_transmission: Tensor, responses: Tensor) -> Tensor:
    """[B, L, N] in the shape of `responses`: this model has no use for a reflection."""
    if responses.shape[1] == 1:
        return by_transmission.unsqueeze(1)
    return torch.stack([by_transmission, torch.zeros_like(by_transmission)], 1)


class ChainLinearization(Linearization):
    """The paper's closed-form gradient. While a passive shape moves, its norms are `soft_norm`s."""

    def __init__(
        self,
        propagation: Propagation,
        limits: ShapeLimits,
        channel: Channel,
        fixed: Tensor | None,
        passive: bool,
    ) -> None:
        super().__init__(propagation, limits, channel, fixed)
        self._passive = passive
        self._receivers = channel._receivers(limits.geometry)
        self._moving = [moves and fixed is None for moves in limits.moving]
        self._builder = GapBuilder(limits.geometry)
        self._exact_norms: dict[int, Norm] = {}
        self._images: dict[int, Tensor] = {}

    @cached_property
    def _fixed_stack(self) -> ShapedStack:
        assert self.fixed is not None
        return self._built(layer_heights(self.fixed))

    @cached_property
    def _batched(self) -> BatchedStack | None:
        limits = self.limits
        like = self.channel.values.real
        # On a CPU, a gap between flat layers is quicker from its table of distinct entries.
        dense = "flexible" in limits.kinds or not like.is_cpu
        if any(self._moving) and dense and limits.geometry.atoms_per_layer < FFT_MIN_ATOMS:
            return BatchedStack(limits, self._receivers, self._passive, like)
        return None

    def _norm(self, layer: int, gap: Gap) -> Norm:
        if self.fixed is not None or not self.limits.changing[layer]:
            if layer not in self._exact_norms:
                self._exact_norms[layer] = exact_norm(layer, gap)
            return self._exact_norms[layer]
        if layer not in self._images:
            self._images[layer] = first_images(gap)
        norm, self._images[layer] = soft_norm(gap, self._images[layer])
        return norm

    def _built(self, heights: Sequence[Tensor]) -> ShapedStack:
        return ShapedStack(self._builder, self._receivers, heights, self._passive, self._norm)

    def _stack(self, morph: Tensor) -> ShapedStack:
        if self.fixed is not None:
            return self._fixed_stack
        if self._batched is None:
            return self._built(self.limits.heights(morph))
        self._batched.reshape(morph)
        return self._batched

    def __call__(self, responses: Tensor, morph: Tensor) -> tuple[Tensor, Pullback]:
        stack = self._stack(morph)
        transmission = responses[:, 0]
        rows = stack.rows(transmission)

        def pullback(sensitivity: Tensor) -> tuple[Tensor, Tensor]:
            by_response, by_height = stack.gradient(transmission, rows, sensitivity, self._moving)
            return for_all_responses(by_response, responses), by_height

        return rows[0], pullback

    def single_moves(self, responses: Tensor, trials: Tensor) -> Tensor:
        """G is linear in each atom's transmission t, so a move changes it by a matrix of rank one:

        ΔG[k, m] = (the channel from the atom to user k) · Δt · (the field at it from antenna m).
        """
        stack = self._fixed_stack
        transmission = responses[:, 0]
        g, *rows = stack.rows(transmission)
        feeds = torch.eye(g.shape[2], dtype=g.dtype, device=g.device).expand(len(g), -1, -1)
        arriving, _ = through_layers(stack.gaps, transmission, feeds)
        to_users = torch.stack(rows, 1).mT.unsqueeze(-1)  # [B, L, N, K, 1]
        from_antennas = torch.stack(arriving, 1).mT.unsqueeze(-2)  # [B, L, N, 1, M]
        change = (trials[:, :, 0] - transmission)[..., None, None]
        return g[:, None, None] + to_users * from_antennas * change


class FromAntennas(Linearization):
    """For far more receivers than antennas, as when they are the atoms of another stack.

    The `usual` closed forms carry one row for each receiver. `transfer` carries one field for each
    antenna instead, so autograd through it is quicker.
    """

    def __init__(self, usual: Linearization) -> None:
        super().__init__(usual.propagation, usual.limits, usual.channel, usual.fixed)
        self._usual = usual
        self._search_states = usual._search_states

    def single_moves(self, responses: Tensor, trials: Tensor) -> Tensor:
        return self._usual.single_moves(responses, trials)
