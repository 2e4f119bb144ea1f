"""What the problems of `optimize` and of `fit` have in common: a stack and its receivers."""

import dataclasses
from functools import cached_property
from typing import Any, Self

import torch

from torchsim.model._band import Band
from torchsim.model._geometry import Geometry
from torchsim.model._hardware import PROPAGATIONS, Hardware
from torchsim.model._propagation import Propagation
from torchsim.model.atoms._atom import Atom
from torchsim.model.atoms._controls import Controls
from torchsim.model.atoms._phases import MAX_BITS
from torchsim.model.channels._channel import Channel, check_fits
from torchsim.model.shapes._limits import ARCHITECTURES, ShapeLimits
from torchsim.problem._options import Option, checked, options_of

ARCHITECTURE = Option(
    "choice", "rigid, shifting, outer layers morph, or all morph", "sfim", ARCHITECTURES
)
BITS = Option("count", "bits of each phase; continuous without it", most=MAX_BITS)
PASSIVE = Option("flag", "limit each gap's gain to 1", False)
PROPAGATION = Option(
    "object",
    "the paper's model, or coupled dipoles, which conserve energy",
    "diffraction",
    tuple(PROPAGATIONS),
)
ATOM = Option("object", "a table of an atom's states; ideal atoms without it")
BAND = Option("object", "the carrier, the bandwidth and the subcarriers")


class Setup:
    """The base of a dataclass that has these fields."""

    geometry: Geometry
    channel: Channel
    architecture: str
    bits: int | None
    passive: bool
    propagation: str | Propagation
    atom: Atom | None
    band: Band | None

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _check_options(self, probes: int = 0) -> None:
        check_fits(self.geometry, self.channel)
        sizes = self.channel.drops, self.channel.users, probes
        for name, option in options_of(self).items():
            vars(self)[name] = checked(name, option, getattr(self, name), *sizes)
        self._hardware.check(self.channel)

    @property
    def device(self) -> torch.device:
        return self.channel.values.device

    @property
    def _channels(self) -> tuple[Channel, ...]:
        return (self.channel,)

    @cached_property
    def limits(self) -> ShapeLimits:
        """The valid shapes; with a matrix channel the last layer stays flat."""
        pinned = any(channel.matrix is not None for channel in self._channels)
        return ShapeLimits.of(self.geometry, self.architecture, pinned)

    @cached_property
    def _hardware(self) -> Hardware:
        return Hardware.of(self)

    @property
    def _model(self) -> Propagation:
        return self._hardware.given_model

    @property
    def _controls(self) -> Controls:
        return self._hardware.controls

    @property
    def _subcarriers(self) -> int:
        return self._hardware.band.subcarriers

    @property
    def _stack_label(self) -> str:
        model = "passive" if self.passive else self._model.name
        if not self._model._has_stack:
            return model
        return self.architecture.upper() + (f" ({model})" if model != "diffraction" else "")

    @property
    def _atom_label(self) -> str:
        phases = "continuous phases" if self.bits is None else f"{self.bits}-bit phases"
        if self.atom is None:
            return phases
        return self.atom.name if self.bits is None else f"{self.atom.name} with {phases}"

    @property
    def _energy_advice(self) -> str:
        """What to do about a power gain above 1."""
        if self._model.conserves_energy:
            return "The atom is active."
        advice = "propagation='dipoles' (--propagation dipoles) conserves energy"
        if self.limits.pinned:
            advice = "Dipoles conserve energy, but need paths or points instead of a matrix"
        elif self.geometry.atom_spacing >= 1:
            advice = "Dipoles conserve energy, but need atoms less than a wavelength apart"
        return (
            f"{advice}; passive=True (--passive) only limits the gain."
            if self._model._is_chain
            else f"{advice}."
        )

    def _shared_notes(self) -> list[str]:
        notes = self._model._notes(self.channel, real_atoms=self.atom is not None)
        if self.limits.pinned and self.architecture != "rsim":
            notes.append("The channel is a matrix, so the last layer stays flat.")
        return notes
