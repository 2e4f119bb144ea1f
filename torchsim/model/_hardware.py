"""The whole physics in one object: controls, through the atoms and the model, to G over a band."""

import re
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.model._adapter import PhaseModel, PlainPhases, takes_phases
from torchsim.model._band import Band
from torchsim.model._geometry import Geometry
from torchsim.model._propagation import Linearization, Propagation, overrides
from torchsim.model.atoms._atom import Atom
from torchsim.model.atoms._controls import AtomControls, Controls
from torchsim.model.atoms._phases import checked_bits
from torchsim.model.atoms._table import AtomTable
from torchsim.model.atoms._table_controls import TableControls
from torchsim.model.channels._channel import Channel, check_fits
from torchsim.model.diffraction._model import Diffraction
from torchsim.model.dipoles._model import Dipoles
from torchsim.model.shapes._limits import ShapeLimits, kept_limits

PROPAGATIONS: dict[str, type[Propagation]] = {"diffraction": Diffraction, "dipoles": Dipoles}


def resolve_propagation(propagation: str | Propagation, passive: bool = False) -> Propagation:
    """The model that a user's `propagation` and `passive` arguments stand for."""
    if not isinstance(propagation, Propagation):
        propagation = PROPAGATIONS[check.choice("propagation", propagation, PROPAGATIONS)]()
    return propagation._made_passive() if check.flag("passive", passive) else propagation


def resolve_controls(atom: Atom | None, bits: int | None, band: Band | None) -> Controls:
    """The controls that a user's `atom`, `bits` and `band` arguments stand for."""
    bits = checked_bits(bits)
    if band is not None:
        check.instance("band", band, Band)
    if atom is None:
        return Controls(bits, band or Band())
    if not isinstance(atom, Atom):
        kinds = "an Atom or an AtomTable, such as torchsim.load_atom(FILE)"
        raise TypeError(f"atom: expected {kinds}, got {type(atom).__name__}")
    if not isinstance(atom, AtomTable):
        return AtomControls(atom, bits, band or Band())
    if bits is not None:
        raise check.expected("bits", "None with an AtomTable, whose rows are the states", bits)
    return TableControls(atom, band)


def with_flat_last_layer(morph: Tensor) -> Tensor:
    """`morph` [B, L, N] as a matrix channel needs it."""
    return torch.cat([morph[:, :-1], torch.zeros_like(morph[:, -1:])], 1)


class Hardware:
    """A stack with its atoms, its model and its band, from a user's arguments.

    Attributes:
        given_model: The model as the user named it, for names and notes.
        model: The one that takes the responses of `controls`.
        is_ideal: Whether the atoms are ideal and there is one frequency, as in the paper.
    """

    def __init__(
        self,
        geometry: Geometry,
        *,
        bits: int | None = None,
        passive: bool = False,
        propagation: str | Propagation = "diffraction",
        atom: Atom | None = None,
        band: Band | None = None,
    ) -> None:
        check.instance("geometry", geometry, Geometry)
        self.geometry = geometry
        self.given_model = resolve_propagation(propagation, passive)
        self.controls = resolve_controls(atom, bits, band)
        self.model = self.given_model
        self.band = self.controls.band
        self._geometries = [geometry._scaled(ratio) for ratio in self.band.ratios]
        self.is_ideal = self.controls.is_ideal and self.band.subcarriers == 1
        if takes_phases(self.model):
            if atom is not None:
                raise ValueError(
                    f"atom: expected None with {self.model.name}, which takes phases, got "
                    f"{atom.name}; give the model a method transfer, which takes the responses"
                )
            self.model = PhaseModel(self.model)
            self.controls = resolve_controls(PlainPhases(), bits, band)
        elif atom is not None:
            self.model = self.model._for_real_atoms()

    @classmethod
    def of(cls, owner: Any) -> "Hardware":
        """From the attributes of a problem or a module, which have the arguments' names."""
        names = "bits", "passive", "propagation", "atom", "band"
        return cls(owner.geometry, **{name: getattr(owner, name) for name in names})

    @property
    def is_papers(self) -> bool:
        """Whether this is exactly the system of Magbool et al."""
        return self.is_ideal and self.model._is_chain

    def check(self, channel: Channel | None, name: str = "channel") -> None:
        if channel is not None:
            check_fits(self.geometry, channel, name)
            if channel.values.ndim == 4 and channel.values.shape[1] != self.band.subcarriers:
                raise ValueError(
                    f"band: expected Band(subcarriers={channel.values.shape[1]}) for the "
                    f"subcarrier axis of {name}, got {self.band.subcarriers} subcarrier(s)"
                )
        for index in sorted({0, self.band.subcarriers - 1}):
            narrow = None if channel is None else channel._at(self.band, index)
            try:
                self.model.check(self._geometries[index], narrow)
            except ValueError as error:  # a model knows all receivers as `channel`
                error.args = (re.sub("^channel:", f"{name}:", str(error)),)
                raise

    def require_gradient(self, user: str) -> None:
        if not self.given_model.differentiable:
            raise ValueError(
                f"propagation: expected a model with a gradient for {user}, got "
                f"{self.given_model.name!r}, which only scores designs; design with "
                "propagation='dipoles', and pass the design to evaluate"
            )

    def limits_at(self, limits: ShapeLimits, subcarrier: int) -> ShapeLimits:
        geometry = self._geometries[subcarrier]
        return kept_limits(geometry, limits.architecture, limits.pinned)

    def bytes_per_drop(self, limits: ShapeLimits, channel: Channel, dense: bool = False) -> int:
        """For one subcarrier. `dense` is for a caller that needs single moves or has no kernels."""
        usual = self.model.bytes_per_drop(limits, channel._at(self.band, 0))
        searches = self.controls.count is not None
        if dense or searches or overrides(self.model, "transfer", "linearize"):
            return max(usual, self.model._dense_bytes(limits.geometry))
        return usual

    def transfer(
        self,
        channels: Sequence[Channel],
        angles: Tensor,
        morph: Tensor,
        limits: ShapeLimits | None = None,
    ) -> Tensor:
        """G [B, F, receivers, M], for the receivers of `channels` one after another.

        If `limits` are given, the shape must be of their kind.
        """
        if any(channel.matrix is not None for channel in channels):
            morph = with_flat_last_layer(morph)
        found = []
        if overrides(self.model, "transfer", "_transfer_within"):
            limits = None
        for index, responses in enumerate(self.controls.responses(angles)):
            ratio, rows = self.band._ratio(index), []
            model, shape = self.model._at_frequency(ratio), morph * ratio
            for channel in channels:
                stack = channel._at(self.band, index), responses, shape
                if limits is None:
                    rows.append(model.transfer(self._geometries[index], *stack))
                else:
                    rows.append(model._transfer_within(self.limits_at(limits, index), *stack))
            found.append(torch.cat(rows, 1))
        return torch.stack(found, 1)

    def radiated(self, angles: Tensor, morph: Tensor, precoder: Tensor) -> Tensor:
        """[B]: the mean over the band of the power that leaves, for a precoder [B, F, M, K]."""
        parts = self._geometries, self.controls.responses(angles), self.band.ratios
        powers = [
            self.model._at_frequency(ratio).radiated(
                geometry, responses, morph * ratio, precoder[:, index]
            )
            for index, (geometry, responses, ratio) in enumerate(zip(*parts, strict=True))
        ]
        return torch.stack(powers).mean(0)

    def linearize(
        self, limits: ShapeLimits, channel: Channel, fixed: Tensor | None, compiled: bool
    ) -> Linearization:
        """For one subcarrier. An inherited gradient would not be that of a subclass's physics."""
        if overrides(self.model, "transfer", "linearize"):
            return Linearization(self.model, limits, channel, fixed)
        return self.model.linearize(limits, channel, fixed, compiled)
