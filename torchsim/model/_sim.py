"""The stack as an `nn.Module`."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torchsim._support import _checks as check
from torchsim._support._tensors import at_least_single
from torchsim.model._band import Band
from torchsim.model._design import Design, combine_designs
from torchsim.model._geometry import Geometry
from torchsim.model._hardware import Hardware
from torchsim.model._layers import FlexibleLayer, SIMLayer, parameter
from torchsim.model._propagation import Propagation
from torchsim.model.atoms._atom import Atom
from torchsim.model.atoms._controls import Controls
from torchsim.model.atoms._phases import checked_bits, quantize
from torchsim.model.channels._channel import Channel, check_fits
from torchsim.model.diffraction._chain import chain_cascade, is_chain
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.model.shapes._projection import projector

_SHAPE_TOLERANCE = 1e-6


def _heights_of(layers: list[SIMLayer]) -> Tensor:
    return at_least_single(torch.stack([layer._atom_heights() for layer in layers]))


class SIM(nn.Module):
    """A stack with one set of phases and one shape, shared by all the drops it is called on.

    Its parameters start at zero. Calling it on a `Channel` gives `cascaded_channel`. Its attribute
    `layers` holds a `SIMLayer` or a `FlexibleLayer` for each layer. In the paper's model they also
    chain by themselves, as in `nn.Sequential(*sim.layers)`.

    Args:
        geometry: The stack.
        architecture: `"rsim"`, `"dsim"`, `"hsim"` or `"sfim"`, as in `Problem`.
        bits: Quantise the phases in `forward`, with a straight-through gradient.
        passive: Divide each gap's matrix by max(1, its spectral norm).
        propagation: `"diffraction"` (the paper's model), `"dipoles"`, or a `Propagation`.
        atom: An `Atom`, or an `AtomTable` with a straight-through gradient; ideal by default.
        band: The subcarriers; by default one.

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
        atom: Atom | None = None,
        band: Band | None = None,
    ) -> None:
        super().__init__()
        kinds = ShapeLimits(geometry, architecture).kinds
        self.geometry = geometry
        self.architecture = architecture
        self.propagation = propagation
        self.bits = checked_bits(bits)
        self.passive = check.flag("passive", passive)
        self.atom = atom
        self.band = band
        hardware = Hardware.of(self)
        hardware.require_gradient("SIM")
        hardware.check(None)
        options: dict[str, Any] = {"bits": bits, "passive": passive, "atom": atom, "band": band}
        self.layers = nn.ModuleList(
            SIMLayer(geometry, index, **options)
            if kind == "rigid"
            else FlexibleLayer(geometry, index, per_atom=kind == "flexible", **options)
            for index, kind in enumerate(kinds)
        )
        for layer in self._stack():
            layer._other_model = None if hardware.model._is_chain else hardware.given_model.name
        for before, after in pairwise(self._stack()):
            after._follow(before)

    def _stack(self) -> list[SIMLayer]:
        return [layer for layer in self.layers if isinstance(layer, SIMLayer)]

    @property
    def phases(self) -> Tensor:
        """[L, N] radians, on the levels of `bits` or the states of a table."""
        controls = Hardware.of(self).controls
        angles = self._angles(controls)
        return controls.setting(angles)[0].detach() + (angles - angles.detach())

    def _angles(self, controls: Controls) -> Tensor:
        return controls.rounded(torch.stack([layer.phases for layer in self._stack()]))

    @property
    def morph(self) -> Tensor:
        """[L, N], the heights in wavelengths."""
        return _heights_of(self._stack())

    def forward(self, channel: Channel) -> Tensor:
        """`cascaded_channel`, on the module's device and in its precision."""
        check_fits(self.geometry, channel)
        limits = ShapeLimits.of(self.geometry, self.architecture, channel.matrix is not None)
        layers = self._stack()
        angles = torch.stack([parameter(layer, "phases") for layer in layers])
        angles = at_least_single(angles).unsqueeze(0)
        channel = channel._like(angles.device, angles.dtype)
        if is_chain(self.propagation, self.atom, self.band) and not channel._has_subcarriers:
            if self.bits is not None:
                angles = quantize(angles, self.bits)
            morph = _heights_of(layers).unsqueeze(0) if any(limits.moving) else None
            passive = check.flag("passive", self.passive)
            return chain_cascade(self.geometry, channel, angles, morph, limits.kinds, passive)
        hardware = Hardware.of(self)
        hardware.check(channel)
        angles = hardware.controls.rounded(angles)
        morph = _heights_of(layers).unsqueeze(0)
        return hardware.transfer([channel], angles, morph, limits).squeeze(1)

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
        angles = Hardware.of(self).controls.angles_of(design.phases, design.states)
        for layer, phases, morph in zip(self._stack(), angles[0], heights, strict=True):
            layer.phases.copy_(phases)
            if isinstance(layer, FlexibleLayer):
                layer.morph.copy_(morph[0])

    def design(self, precoder: check.ArrayLike) -> Design:
        """A copy of the phases and the shape as a `Design`, for `evaluate` or as a start.

        Args:
            precoder: [B, M, K] or [M, K], complex, in √W; [B, F, M, K] over a band.
        """
        controls = Hardware.of(self).controls
        phases, states = controls.setting(self._angles(controls))
        found = Design(phases, self.morph, precoder, states)
        if found.precoder.shape[-2] != self.geometry.antennas:
            what = f"shape [B, M={self.geometry.antennas}, K]"
            raise check.expected("precoder", what, list(found.precoder.shape))
        return combine_designs(lambda part: part.detach().clone(), found)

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
