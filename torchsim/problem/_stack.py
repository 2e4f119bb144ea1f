"""One stack with its receivers. A `Problem` has one, as a fit has; `maximize` takes several."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.kernels._constants import jit_enabled
from torchsim.model._band import Band
from torchsim.model._design import Design
from torchsim.model._geometry import Geometry
from torchsim.model._hardware import PROPAGATIONS, Hardware, with_flat_last_layer
from torchsim.model._propagation import Propagation
from torchsim.model.atoms._atom import Atom
from torchsim.model.atoms._controls import Controls
from torchsim.model.atoms._phases import MAX_BITS
from torchsim.model.channels._channel import Channel, check_fits
from torchsim.model.shapes._limits import ARCHITECTURES, ShapeLimits
from torchsim.problem._options import Bounds, Option, Sizes, check_options, options_of

MOST_POWER_GAIN = 1 + 1e-6  # that of a lossless stack, with room for rounding
_WIDE_BAND = 64  # subcarriers

ARCHITECTURE = Option(
    "choice", "rigid, shifting, outer layers morph, or all morph", "sfim", ARCHITECTURES
)
BITS = Option(
    "count",
    "bits of each phase; continuous without it",
    bounds=Bounds(most=MAX_BITS),
    needs_layers=True,
)
PASSIVE = Option("flag", "limit each gap's gain to 1", False, needs_layers=True)
PROPAGATION = Option(
    "object",
    "the paper's model, or coupled dipoles, which conserve energy",
    "diffraction",
    tuple(PROPAGATIONS),
)
ATOM = Option(
    "object",
    "a table of an atom's states; ideal atoms without it",
    in_paper=False,
    needs_layers=True,
)
BAND = Option("object", "the carrier, the bandwidth and the subcarriers", in_paper=False)


@dataclass(frozen=True, eq=False)
class Stack:
    """A stack with its atoms, its model and its receivers. `stack[i:j]` picks drops.

    `maximize` takes one or several. `problem.stack` is that of a `Problem`.

    Args:
        geometry: The layers and the antennas.
        channel: From the last layer to K receivers; B drops.
        architecture: `"rsim"` (rigid), `"dsim"` (layers shift), `"hsim"` (the first and last
            layers morph) or `"sfim"` (all do).
        bits: Phases are multiples of 2π/2^bits; `None` for continuous phases.
        passive: Divide each gap's matrix by max(1, its spectral norm).
        propagation: `"diffraction"` (the paper's model), `"dipoles"`, or a `Propagation`.
        atom: An `AtomTable` or your own `Atom`; by default the ideal one, t = exp(jφ).
        band: The subcarriers; by default one.
        pinned_last: Keep the last layer flat. A matrix channel always does.

    Example:
        >>> from torchsim import sample_channels
        >>> Stack(Geometry(), sample_channels(2), "hsim", propagation="dipoles").label
        'HSIM (dipoles)'
    """

    geometry: Geometry
    channel: Channel
    architecture: str = ARCHITECTURE.field()
    bits: int | None = BITS.field()
    passive: bool = PASSIVE.field()
    propagation: str | Propagation = PROPAGATION.field()
    atom: Atom | None = ATOM.field()
    band: Band | None = BAND.field()
    pinned_last: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        check_fits(self.geometry, self.channel)
        check.flag("pinned_last", self.pinned_last)
        check_options(self, Sizes(self.channel.drops, self.channel.users))
        self.hardware.check(self.channel)

    def replace(self, **changes: Any) -> "Stack":
        """A copy with some arguments changed."""
        return dataclasses.replace(self, **changes)

    def __getitem__(self, drops: Any) -> "Stack":
        return self.replace(channel=self.channel[drops])

    @property
    def drops(self) -> int:
        """B, the number of drops."""
        return self.channel.drops

    @property
    def device(self) -> torch.device:
        """Where the channel is."""
        return self.channel.values.device

    @cached_property
    def limits(self) -> ShapeLimits:
        """The valid shapes."""
        pinned_last = self.pinned_last or self.channel.matrix is not None
        return ShapeLimits.of(self.geometry, self.architecture, pinned_last)

    @cached_property
    def hardware(self) -> Hardware:
        """The physics without the receivers: from the atoms' angles and the heights to G."""
        return Hardware.of(self)

    @property
    def model(self) -> Propagation:
        """The model that `propagation` and `passive` name."""
        return self.hardware.given_model

    @property
    def controls(self) -> Controls:
        """The settings that an atom has, and its responses to them."""
        return self.hardware.controls

    @property
    def subcarriers(self) -> int:
        """F, the number of subcarriers."""
        return self.hardware.band.subcarriers

    @property
    def can_use_kernels(self) -> bool:
        # They run on a CPU, unless Numba is turned off.
        return self.device.type == "cpu" and jit_enabled()

    @property
    def has_papers_model(self) -> bool:
        # The chain of gaps of Magbool et al., with or without `passive`.
        return self.model._is_chain

    @property
    def has_papers_atoms(self) -> bool:
        # Ideal atoms, at one frequency.
        return self.hardware.is_ideal

    @property
    def has_wide_band(self) -> bool:
        # With so many subcarriers, the solver designs the stack on a few of them.
        return self.subcarriers >= _WIDE_BAND

    @property
    def is_discrete(self) -> bool:
        """Whether an atom has separate states, from `bits` or from a table."""
        return self.controls.count is not None

    def angles_of(self, design: Design) -> Tensor:
        """[B, L, N]: the one angle for each atom that a solver moves. Ideal atoms: the phases."""
        return self.controls.angles_of(design.phases, design.states)

    def usable_morph(self, morph: Tensor) -> Tensor:
        """`morph` [B, L, N], with a flat last layer if that is pinned."""
        return with_flat_last_layer(morph) if self.limits.pinned else morph

    def mean_power_gain(self, angles: Tensor, morph: Tensor) -> Tensor:
        # [B]: the power that leaves the stack, as a mean over the antennas, each fed with 1 W.
        antennas = self.geometry.antennas
        each_alone = torch.eye(antennas, dtype=torch.complex128, device=angles.device)
        precoder = each_alone.expand(len(angles), self.subcarriers, -1, -1)
        return self.hardware.radiated(angles, morph, precoder) / antennas

    @property
    def label(self) -> str:
        """The architecture and the model, for a title."""
        model = "passive" if self.passive else self.model.name
        if not self.model._has_stack:
            return model
        if model == "diffraction":
            return self.architecture.upper()
        return f"{self.architecture.upper()} ({model})"

    @property
    def atom_label(self) -> str:
        """The atoms and their phases, for a title."""
        phases = "continuous phases" if self.bits is None else f"{self.bits}-bit phases"
        if self.atom is None:
            return phases
        if self.bits is None:
            return self.atom.name
        return f"{self.atom.name} with {phases}"

    @property
    def energy_advice(self) -> str:
        """What to do about a power gain above 1."""
        if self.model.conserves_energy:
            return "The atom is active."
        advice = "propagation='dipoles' (--propagation dipoles) conserves energy"
        if self.limits.pinned:
            advice = "Dipoles conserve energy, but need paths or points instead of a matrix"
        elif self.geometry.atom_spacing >= 1:
            advice = "Dipoles conserve energy, but need atoms less than a wavelength apart"
        if self.has_papers_model:
            return f"{advice}; passive=True (--passive) only limits the gain."
        return f"{advice}."

    def amplification_note(self, count: int, drops: int) -> str:
        """For `count` of `drops` whose power gain is above `MOST_POWER_GAIN`."""
        return (
            f"Power gain is above 1 in {count} of {drops} drops: the model sends out more power "
            f"than was fed in, so hardware would not reach these rates. {self.energy_advice}"
        )

    @property
    def notes(self) -> list[str]:
        """What a reader of any result for this stack should know."""
        notes = self.model._notes(self.channel, real_atoms=self.atom is not None)
        if self.limits.pinned and self.architecture != "rsim":
            notes.append("The channel is a matrix, so the last layer stays flat.")
        return notes


def stack_of(owner: Any, pinned_last: bool = False) -> Stack:
    """The stack of a problem or a fit, which has the stack's arguments as fields of its own."""
    options = {name: getattr(owner, name) for name in options_of(Stack)}
    return Stack(owner.geometry, owner.channel, **options, pinned_last=pinned_last)
