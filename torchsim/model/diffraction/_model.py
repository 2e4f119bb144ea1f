"""The paper's propagation model: a chain of gaps, each crossed once and forwards only."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsim.model._geometry import Geometry
from torchsim.model._propagation import COMPLEX_BYTES, Linearization, Propagation, Pullback
from torchsim.model._rates import squared
from torchsim.model.channels._channel import Channel
from torchsim.model.diffraction._adjoint import Norm, ShapedStack, exact_norm
from torchsim.model.diffraction._batched_stack import BatchedStack
from torchsim.model.diffraction._coefficient import phasor
from torchsim.model.diffraction._gaps import FFT_MIN_ATOMS, Gap, build_gaps, layer_heights
from torchsim.model.diffraction._soft_norm import first_images, soft_norm
from torchsim.model.diffraction._sweeps import leaving_layers, seen_from_layers
from torchsim.model.shapes._limits import ShapeLimits

_WORKING_COPIES = 8  # temporaries while one gap matrix is built


@dataclass(frozen=True)
class Diffraction(Propagation):
    """G = H Φ_L Ω_L ··· Φ_1 Ω_1. If `passive`, each Ω is divided by max(1, its spectral norm)."""

    passive: bool = False

    @property
    def name(self) -> str:
        return "diffraction"

    def cascade(
        self, geometry: Geometry, channel: Channel, phases: Tensor, morph: Tensor
    ) -> Tensor:
        return self._through(geometry, channel, phases, layer_heights(morph))

    def _cascade_within(
        self, limits: ShapeLimits, channel: Channel, phases: Tensor, morph: Tensor
    ) -> Tensor:
        return self._through(limits.geometry, channel, phases, limits.heights(morph))

    def _through(
        self, geometry: Geometry, channel: Channel, phases: Tensor, heights: Sequence[Tensor]
    ) -> Tensor:
        h, _ = channel._receivers(geometry).from_layer(heights[-1])
        gaps = build_gaps(geometry, heights, self.passive)
        return seen_from_layers(gaps, phasor(phases), h)[0]

    def radiated_power(
        self, geometry: Geometry, phases: Tensor, morph: Tensor, precoder: Tensor
    ) -> Tensor:
        gaps = build_gaps(geometry, layer_heights(morph), self.passive)
        return squared(leaving_layers(gaps, phasor(phases), precoder.mT)[-1]).sum((1, 2))

    def bytes_per_drop(self, limits: ShapeLimits, channel: Channel) -> int:
        geometry, atoms = limits.geometry, limits.geometry.atoms_per_layer
        paths = 1 if channel.matrix is not None else channel.values.shape[2]
        dense = _dense_gaps(limits) if any(limits.moving) else 0
        at_once = sum(limits.changing) if atoms < FFT_MIN_ATOMS else 0  # in float32
        working = _WORKING_COPIES * max(1 + self.passive, at_once // 2)
        matrices = (dense + working) * atoms**2 if dense else 0
        per_atom = (
            channel.users * (5 * paths + 4 * geometry.layers + 16)
            + _WORKING_COPIES * geometry.antennas
            + 2 * geometry.layers**2
            + 400 * self.passive
        )
        return COMPLEX_BYTES * (matrices + per_atom * atoms + 8 * channel.users**2)

    def _linearize(
        self, limits: ShapeLimits, channel: Channel, fixed: Tensor | None
    ) -> Linearization:
        return ChainLinearization(self, limits, channel, fixed)


def _dense_gaps(limits: ShapeLimits) -> int:
    """How many gaps between layers are stored as N×N matrices."""
    kinds = limits.kinds
    if limits.geometry.atoms_per_layer < FFT_MIN_ATOMS:
        return len(kinds) - 1
    return sum("flexible" in kinds[layer : layer + 2] for layer in range(len(kinds) - 1))


class ChainLinearization(Linearization):
    """The paper's closed-form gradient. While a passive shape moves, its norms are `soft_norm`s."""

    def __init__(
        self, propagation: Diffraction, limits: ShapeLimits, channel: Channel, fixed: Tensor | None
    ) -> None:
        super().__init__(propagation, limits, channel, fixed)
        self._passive, self._receivers = propagation.passive, channel._receivers(limits.geometry)
        self._moving = [moves and fixed is None for moves in limits.moving]
        self._laterals: dict[bool, Tensor] = {}
        self._exact_norms: dict[int, Norm] = {}
        self._images: dict[int, Tensor] = {}
        self._fixed_stack = None if fixed is None else self._stack(layer_heights(fixed))
        self._batched = None
        # On a CPU, a gap between flat layers is quicker from its table of distinct entries.
        dense = "flexible" in limits.kinds or not channel.values.is_cpu
        if any(self._moving) and dense and limits.geometry.atoms_per_layer < FFT_MIN_ATOMS:
            self._batched = BatchedStack(
                limits, self._receivers, self._passive, channel.values.real
            )

    def _norm(self, layer: int, gap: Gap) -> Norm:
        if self.fixed is not None or not self.limits.changing[layer]:
            if layer not in self._exact_norms:
                self._exact_norms[layer] = exact_norm(layer, gap)
            return self._exact_norms[layer]
        images = self._images[layer] if layer in self._images else first_images(gap)
        norm, self._images[layer] = soft_norm(gap, images)
        return norm

    def _stack(self, heights: Sequence[Tensor]) -> ShapedStack:
        geometry = self.limits.geometry
        return ShapedStack(
            geometry, self._receivers, heights, self._passive, self._norm, self._laterals
        )

    def __call__(self, phases: Tensor, morph: Tensor) -> tuple[Tensor, Pullback]:
        if self._batched is not None:
            return self._batched(phases, morph)
        stack = self._fixed_stack or self._stack(self.limits.heights(morph))
        rows = stack.rows(phases)
        return rows[0], lambda sensitivity: stack.gradient(phases, rows, sensitivity, self._moving)

    def single_moves(self, phases: Tensor, trials: Tensor) -> Tensor:
        """Each move changes G by a matrix of rank one."""
        assert self._fixed_stack is not None
        g, *rows = self._fixed_stack.rows(phases)
        feeds = torch.eye(g.shape[2], dtype=g.dtype, device=g.device)[None]
        fields = leaving_layers(self._fixed_stack.gaps, phasor(phases), feeds)[1:]
        through_atom = torch.stack(rows, 1).mT[..., None] * torch.stack(fields, 1).mT[..., None, :]
        return g[:, None, None] + through_atom * (phasor(trials - phases) - 1)[..., None, None]
