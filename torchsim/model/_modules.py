"""The stack as `nn.Module`s. They hold real parameters only, so `.to` and `.double` are safe."""

import torch
from torch import Tensor, nn

from torchsim._support import _checks as check
from torchsim.model._cascade import resolve_propagation, usable_morph
from torchsim.model._design import Design
from torchsim.model._geometry import Geometry
from torchsim.model._propagation import Propagation
from torchsim.model.atoms._phases import checked_bits, quantize
from torchsim.model.channels._channel import Channel, check_fits
from torchsim.model.diffraction._coefficient import phasor
from torchsim.model.diffraction._gaps import build_gap, made_passive
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.model.shapes._projection import projector

_SHAPE_TOLERANCE = 1e-6


class SIMLayer(nn.Module):
    r"""A rigid layer and the gap before it. Its parameter `phases` [N] starts at zero.

    It maps a field $u$ to $\Phi_l \Omega_l u$, one factor of equation (2) of Magbool et al.

    Args:
        geometry: The stack that the layer is part of.
        index: The layer's place in the stack; layer 0 faces the antennas.
        bits: Quantise the phases in `forward`, with a straight-through gradient.
        passive: Divide the gap's matrix by max(1, its spectral norm).

    Example:
        >>> SIMLayer(Geometry(), index=1)(torch.ones(5, 36)).shape
        torch.Size([5, 36])
    """

    def __init__(
        self, geometry: Geometry, index: int = 0, *, bits: int | None = None, passive: bool = False
    ) -> None:
        super().__init__()
        check.instance("geometry", geometry, Geometry)
        self.geometry = geometry
        self.index = check.integer("index", index, 0, geometry.layers - 1)
        self.bits, self.passive = checked_bits(bits), check.flag("passive", passive)
        self.phases = nn.Parameter(torch.zeros(geometry.atoms_per_layer))

    @property
    def heights(self) -> Tensor:
        """The displacement along y: [N], or [1] for a flat layer."""
        return self.phases.new_zeros(1)

    def forward(self, field: check.ArrayLike, source_heights: check.ArrayLike = None) -> Tensor:
        """Propagate a field across the gap and through the atoms.

        Args:
            field: Complex; [..., M] at the antennas for layer 0, else [..., N] at the layer before.
            source_heights: The `heights` of the layer before, in wavelengths; flat by default.

        Returns:
            [..., N], complex.
        """
        sources = self.geometry.atoms_per_layer if self.index else self.geometry.antennas
        like = check.common_type(self.phases)
        field = check.cast(check.tensor("field", field, complex_valued=True), *like)
        if field.shape[-1:] != (sources,):
            raise check.expected("field", f"shape [..., {sources}]", list(field.shape))
        source = check.tensor("source_heights", 0.0 if source_heights is None else source_heights)
        if source.shape not in ((), (1,), (sources,)):
            raise check.expected("source_heights", f"shape [{sources}] or [1]", list(source.shape))
        source = check.cast(source, *like).reshape(1, -1)
        gap = build_gap(self.geometry, self.index, source, self.heights[None])
        arriving = (made_passive(gap) if self.passive else gap).forward(
            field.reshape(1, -1, sources)
        )
        return arriving.reshape(*field.shape[:-1], -1) * phasor(quantize(self.phases, self.bits))

    def extra_repr(self) -> str:
        return f"index={self.index}, atoms={self.geometry.atoms}, bits={self.bits}"


class FlexibleLayer(SIMLayer):
    """A `SIMLayer` that also has the parameter `morph`, its heights in wavelengths.

    Args:
        geometry: The stack that the layer is part of.
        index: The layer's place in the stack; layer 0 faces the antennas.
        per_atom: Each atom has a height, so `morph` is [N]. Otherwise the layer moves as a whole,
            and `morph` is [1].
        bits: Quantise the phases in `forward`, with a straight-through gradient.
        passive: Divide the gap's matrix by max(1, its spectral norm).
    """

    def __init__(
        self,
        geometry: Geometry,
        index: int = 0,
        *,
        per_atom: bool = True,
        bits: int | None = None,
        passive: bool = False,
    ) -> None:
        super().__init__(geometry, index, bits=bits, passive=passive)
        size = geometry.atoms_per_layer if check.flag("per_atom", per_atom) else 1
        self.morph = nn.Parameter(torch.zeros(size))

    @property
    def heights(self) -> Tensor:
        return self.morph

    @torch.no_grad()
    def project_(self) -> None:
        """Move to the nearest shape that is valid between flat layers; see `SIM.project_`."""
        architecture = "sfim" if len(self.morph) > 1 else "dsim"
        others = tuple(layer for layer in range(self.geometry.layers) if layer != self.index)
        limits = ShapeLimits(self.geometry, architecture, pinned=others)
        stack = self.morph.new_zeros(1, *limits.upper.shape)
        stack[0, self.index] = self.morph
        self.morph.copy_(projector(limits, stack)(stack)[0, self.index, : len(self.morph)])


class SIM(nn.Module):
    """A stack with one set of phases and one shape, shared by all the drops it is called on.

    Its parameters start at zero. Calling it on a `Channel` gives `cascaded_channel`. Its attribute
    `layers` holds a `SIMLayer` or a `FlexibleLayer` for each layer.

    Args:
        geometry: The stack.
        architecture: `"rsim"`, `"dsim"`, `"hsim"` or `"sfim"`, as in `Problem`.
        bits: Quantise the phases in `forward`, with a straight-through gradient.
        passive: Divide each gap's matrix by max(1, its spectral norm).
        propagation: `"diffraction"` (the paper's model), `"dipoles"`, or a `Propagation`.

    Example:
        >>> from torchsim import sample_channels
        >>> SIM(Geometry(), "hsim")(sample_channels(3)).shape
        torch.Size([3, 4, 6])
    """

    def __init__(
        self,
        geometry: Geometry,
        architecture: str = "sfim",
        *,
        bits: int | None = None,
        passive: bool = False,
        propagation: str | Propagation = "diffraction",
    ) -> None:
        super().__init__()
        kinds = ShapeLimits(geometry, architecture).kinds
        resolve_propagation(propagation, passive).check(geometry, None)
        self.propagation = propagation
        self.geometry, self.architecture = geometry, architecture
        self.bits, self.passive = checked_bits(bits), check.flag("passive", passive)
        self.layers = nn.ModuleList(
            SIMLayer(geometry, index, bits=bits, passive=passive)
            if kind == "rigid"
            else FlexibleLayer(
                geometry, index, per_atom=kind == "flexible", bits=bits, passive=passive
            )
            for index, kind in enumerate(kinds)
        )

    def _stack(self) -> list[SIMLayer]:
        return [layer for layer in self.layers if isinstance(layer, SIMLayer)]

    @property
    def phases(self) -> Tensor:
        """[L, N] radians, quantised if `bits` is set."""
        return quantize(torch.stack([layer.phases for layer in self._stack()]), self.bits)

    @property
    def morph(self) -> Tensor:
        """[L, N], the heights in wavelengths."""
        return torch.stack([layer.heights.expand_as(layer.phases) for layer in self._stack()])

    def forward(self, channel: Channel) -> Tensor:
        """The cascaded channel [B, K, M], on the module's device and in its precision."""
        check_fits(self.geometry, channel)
        model = resolve_propagation(self.propagation, self.passive)
        model.check(self.geometry, channel)
        phases, morph = self.phases[None], usable_morph(channel, self.morph[None])
        limits = ShapeLimits.of(self.geometry, self.architecture, channel.matrix is not None)
        return model._cascade_within(limits, channel.to(phases.device, phases.dtype), phases, morph)

    @torch.no_grad()
    def load_design(self, design: Design) -> None:
        """Set the phases and the shape from a design of one drop, such as `result.design[0]`.

        The precoder is not part of the module. A shape that the architecture cannot take is an
        error, and then nothing changes.
        """
        check.instance("design", design, Design)
        shape = [1, self.geometry.layers, self.geometry.atoms_per_layer]
        if list(design.phases.shape) != shape:
            what = f"one drop of shape {shape}, such as design[0]"
            raise check.expected("design", what, list(design.phases.shape))
        heights = ShapeLimits(self.geometry, self.architecture).heights(design.morph)
        lost = design.morph - torch.stack([h.expand(1, shape[2]) for h in heights], 1)
        if lost.abs().max() > _SHAPE_TOLERANCE:
            raise ValueError(
                f"design: expected a shape that {self.architecture!r} can take, got heights up to "
                f"{lost.abs().max():.3g} wavelengths from one; use SIM(geometry, 'sfim')"
            )
        for layer, phases, morph in zip(self._stack(), design.phases[0], heights, strict=True):
            layer.phases.copy_(phases)
            if isinstance(layer, FlexibleLayer):
                layer.morph.copy_(morph[0])

    def design(self, precoder: check.ArrayLike) -> Design:
        """A copy of the phases and the shape as a `Design`, for `evaluate` or as a start.

        Args:
            precoder: [B, M, K] or [M, K], complex, in √W.
        """
        antennas = self.geometry.antennas
        precoder = check.batched("precoder", precoder, complex_valued=True, M=antennas, K=None)
        return Design(*(part.detach().clone() for part in (self.phases, self.morph, precoder)))

    @torch.no_grad()
    def project_(self, *, pinned_last: bool = False) -> None:
        """Move to the nearest valid shape; call it after each optimiser step.

        With a matrix channel pass `pinned_last=True`, because the last layer then stays flat.
        """
        morph = self.morph[None]
        limits = ShapeLimits.of(self.geometry, self.architecture, pinned_last)
        for layer, heights in zip(self._stack(), projector(limits, morph)(morph)[0], strict=True):
            if isinstance(layer, FlexibleLayer):
                layer.morph.copy_(heights[: len(layer.morph)])
