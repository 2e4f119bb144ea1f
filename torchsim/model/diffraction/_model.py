"""The paper's propagation model: a chain of gaps, each crossed once and forwards only."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchsim._support._complex import squared
from torchsim.model._geometry import Geometry
from torchsim.model._propagation import (
    COMPLEX_BYTES,
    Linearization,
    Propagation,
    suits_kernels,
)
from torchsim.model.channels._channel import Channel
from torchsim.model.diffraction._gaps import (
    FFT_MIN_ATOMS,
    build_gaps,
    gaps_between,
    layer_heights,
    moving_heights,
    simplest_shape,
)
from torchsim.model.diffraction._linearization import ChainLinearization, FromAntennas
from torchsim.model.diffraction._sweeps import (
    at_users,
    seen_from_layers,
    starts_at_antennas,
    through_layers,
    unit_feeds,
)
from torchsim.model.shapes._limits import LayerKind, ShapeLimits

_MANY_RECEIVERS = 16  # for each antenna; `FromAntennas` is then several times as fast
_WORKING_COPIES = 8  # temporaries while one gap matrix is built


@dataclass(frozen=True)
class Diffraction(Propagation):
    """G = H Φ_L Ω_L ··· Φ_1 Ω_1. If `passive`, each Ω is divided by max(1, its spectral norm)."""

    _is_chain: ClassVar[bool] = True

    passive: bool = False

    def __init_subclass__(cls) -> None:
        cls._is_chain &= "transfer" not in vars(cls)

    @property
    def name(self) -> str:
        return "diffraction"

    def transfer(
        self, geometry: Geometry, channel: Channel, responses: Tensor, morph: Tensor
    ) -> Tensor:
        kinds, simplest = simplest_shape(morph)
        return self._through(geometry, channel, responses[:, 0], simplest, kinds)

    def _transfer_within(
        self, limits: ShapeLimits, channel: Channel, responses: Tensor, morph: Tensor
    ) -> Tensor:
        return self._through(limits.geometry, channel, responses[:, 0], morph, limits.kinds)

    def _through(
        self,
        geometry: Geometry,
        channel: Channel,
        transmission: Tensor,
        morph: Tensor,
        kinds: Sequence[LayerKind],
    ) -> Tensor:
        planes = moving_heights(("rigid", *kinds), morph)  # the antennas come first
        gaps = gaps_between(geometry, 0, planes, self.passive, morph)
        h = channel._receivers(geometry).at_layer(planes[-1])
        designs = max(len(transmission), len(morph))
        if not starts_at_antennas(geometry, designs, h, transmission):
            return seen_from_layers(gaps, transmission, h)[0]
        _, leaving = through_layers(gaps, transmission, unit_feeds(geometry, h.device, h.dtype))
        return at_users(h, leaving[-1])

    def radiated(
        self, geometry: Geometry, responses: Tensor, morph: Tensor, precoder: Tensor
    ) -> Tensor:
        gaps = build_gaps(geometry, layer_heights(morph), self.passive)
        _, leaving = through_layers(gaps, responses[:, 0], precoder.mT)
        return squared(leaving[-1]).sum((1, 2))

    def bytes_per_drop(self, limits: ShapeLimits, channel: Channel) -> int:
        """Counted in complex numbers. The factors are round allowances for temporaries."""
        geometry = limits.geometry
        atoms = geometry.atoms_per_layer
        paths = 1 if channel.matrix is not None else channel.values.shape[2]
        matrices = 0
        if any(limits.moving) and _dense_gaps(limits):
            # A `BatchedStack` builds its gaps at once, but in float32, at half the size.
            batched = sum(limits.changing) if atoms < FFT_MIN_ATOMS else 0
            being_built = max(1 + self.passive, batched // 2)
            matrices = _dense_gaps(limits) + _WORKING_COPIES * being_built
        per_atom = (
            channel.users * (5 * paths + 4 * geometry.layers + 16)  # steering, and both sweeps
            + _WORKING_COPIES * geometry.antennas  # the first gap
            + 2 * geometry.layers**2  # the projection's runs of layers
            + 400 * self.passive  # the vectors of Lanczos's method
        )
        return COMPLEX_BYTES * (matrices * atoms**2 + per_atom * atoms + 8 * channel.users**2)

    def linearize(
        self, limits: ShapeLimits, channel: Channel, fixed: Tensor | None, compiled: bool
    ) -> Linearization:
        usual = self._from_receivers(limits, channel, fixed, compiled)
        many_receivers = channel.users >= _MANY_RECEIVERS * limits.geometry.antennas
        has_cheap_gaps = not (any(limits.moving) or self.passive)
        if many_receivers and has_cheap_gaps and channel.values.is_cpu:
            return FromAntennas(usual)
        return usual

    def _from_receivers(
        self, limits: ShapeLimits, channel: Channel, fixed: Tensor | None, compiled: bool
    ) -> Linearization:
        if suits_kernels(channel, compiled) and kernel_is_faster(limits, channel):
            from torchsim.model.diffraction._compiled import CompiledChain  # imports Numba

            return CompiledChain(self, limits, channel, fixed, self.passive)
        return ChainLinearization(self, limits, channel, fixed, self.passive)

    def _memory_advice(self, limits: ShapeLimits) -> str:
        if "flexible" not in limits.kinds:
            return super()._memory_advice(limits)
        return "use fewer atoms or layers, or 'rsim' or 'dsim', whose flat gaps need no matrix"

    def _made_passive(self) -> Propagation:
        return Diffraction(passive=True)

    def _without_stack(self, geometry: Geometry, channel: Channel, at_last_layer: bool) -> Tensor:
        receivers = channel._receivers(geometry)
        if at_last_layer:
            return receivers.at_layer(None)
        return receivers.from_antennas()


def kernel_covers(limits: ShapeLimits, channel: Channel) -> bool:
    """The kernel knows the channel as plane waves, which points are only for a flat last layer."""
    return channel.positions is None or not limits.moving[-1]


def kernel_is_faster(limits: ShapeLimits, channel: Channel) -> bool:
    """Between large flat layers, torch's FFT wins."""
    large = limits.geometry.atoms_per_layer >= FFT_MIN_ATOMS
    return kernel_covers(limits, channel) and (not large or "flexible" in limits.kinds)


def _dense_gaps(limits: ShapeLimits) -> int:
    """How many gaps between layers are stored as N×N matrices."""
    kinds = limits.kinds
    if limits.geometry.atoms_per_layer < FFT_MIN_ATOMS:
        return len(kinds) - 1
    return sum("flexible" in kinds[layer : layer + 2] for layer in range(len(kinds) - 1))
