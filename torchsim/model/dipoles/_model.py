"""The propagation model that obeys Maxwell's equations: every atom a pair of coupled dipoles."""

from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._tensors import is_constant
from torchsim.model._geometry import Geometry, per_geometry
from torchsim.model._propagation import COMPLEX_BYTES, Linearization, Propagation, suits_kernels
from torchsim.model.channels._channel import Channel
from torchsim.model.dipoles._fields import Y_AXIS, radiated
from torchsim.model.dipoles._layered import iterates, iteration_bytes, refined_moments
from torchsim.model.dipoles._linearization import DipoleLinearization
from torchsim.model.dipoles._polarisability import Lattice, by_dipole
from torchsim.model.dipoles._system import System, point_count
from torchsim.model.shapes._limits import ShapeLimits

_MATRIX_COPIES = 6  # at the peak of building and solving the system


@dataclass(frozen=True)
class Dipoles(Propagation):
    r"""Coupled dipoles: mutual coupling, all reflections, and energy conserved for every shape.

    Each antenna and atom is an electric dipole along z and a magnetic dipole along x at one point.
    With $\mathcal{G}$ the free-space coupling between all $P = M + LN$ points, the $2P$ moments
    $c$ that the feeds $d$ excite solve

    $$(I - \operatorname{diag}(\alpha)\,\mathcal{G})\,c = d.$$

    An antenna is matched, $\alpha = j/2$. An atom with phase $\varphi$ has

    $$\frac{1}{\alpha} = \Delta - j(1 + \text{loss}) + \Gamma\cot\frac{\varphi}{2},$$

    where $\Gamma = 3/(4\pi s^2)$ for the atom spacing $s$, and $\Delta$ is the real part of the
    coupling summed over an endless lattice. An endless flat layer without loss then transmits
    exactly $e^{j\varphi}$, and an atom with $\varphi = 0$ is transparent.

    This is one way to build an atom: no substrate, no higher multipoles, and one polarisation of
    the feed. The areas of `Geometry` play no part. On a CPU, a stack of 400 atoms or more is
    solved by iteration from layer to layer. Otherwise memory grows as $P^2$ and time as $P^3$.

    Args:
        loss: An atom's ohmic resistance over its radiation resistance; 0 or more. It applies to the
            ideal atom only, since the response of any other holds its loss.

    Example:
        >>> import torch
        >>> from torchsim import Geometry, cascaded_channel, sample_channels
        >>> channel, phases = sample_channels(3, broadside=True), torch.ones(2, 36)
        >>> cascaded_channel(Geometry(layers=2), channel, phases, propagation=Dipoles(0.05)).shape
        torch.Size([3, 4, 6])
    """

    conserves_energy: ClassVar[bool] = True
    resonant: ClassVar[bool] = True
    step_cost: ClassVar[float] = 8.0

    loss: float = 0.02

    def __post_init__(self) -> None:
        vars(self).update(loss=check.number("loss", self.loss, at_least=0))

    @property
    def name(self) -> str:
        return "dipoles"

    def _lattice(self, geometry: Geometry) -> Lattice:
        return _lattice_of(geometry, self.loss)

    def _solved(
        self, geometry: Geometry, responses: Tensor, morph: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The positions [B or 1, P, 3] and the moments [B or 1, 2P, M]."""
        readable = responses.is_cpu and is_constant(responses) and is_constant(morph)
        transparent = readable and (by_dipole(responses) == 1).all()
        if transparent:
            # Transparent atoms have no moments, so the usual start costs next to nothing.
            responses = responses[..., :0]
            morph = morph[..., :0]
        system = System.of(geometry, self._lattice(geometry), responses, morph)
        moments = None
        if readable and not transparent and iterates(geometry, responses):
            moments = refined_moments(geometry, system)
        if moments is None:
            moments = system.moments()
        return system.positions, moments

    def transfer(
        self, geometry: Geometry, channel: Channel, responses: Tensor, morph: Tensor
    ) -> Tensor:
        positions, moments = self._solved(geometry, responses, morph)
        return channel._receivers(geometry).from_dipoles(positions) @ moments

    def radiated(
        self, geometry: Geometry, responses: Tensor, morph: Tensor, precoder: Tensor
    ) -> Tensor:
        positions, moments = self._solved(geometry, responses, morph)
        return radiated(positions, moments @ precoder).sum(-1)

    def check(self, geometry: Geometry, channel: Channel | None) -> None:
        if channel is not None and channel.matrix is not None:
            raise ValueError(
                "channel: expected paths or points with propagation='dipoles', got a matrix; every "
                "layer and antenna radiates to the users, and a matrix describes the last layer "
                "only; use Channel.from_paths, or propagation='diffraction'"
            )
        if geometry.atom_spacing >= 1:
            raise ValueError(
                "atom_spacing: expected less than 1 wavelength with propagation='dipoles', got "
                f"{geometry.atom_spacing:g}; such a lattice has grating lobes, so no load makes a "
                "layer a pure phase shift"
            )
        places = geometry.antenna_positions or ()
        if len(set(places)) < len(places):
            what = "different points with propagation='dipoles', which couples the antennas"
            raise check.expected("antenna_positions", what, places)

    def bytes_per_drop(self, limits: ShapeLimits, channel: Channel) -> int:
        geometry = limits.geometry
        unknowns = 2 * point_count(geometry)
        columns = channel.users * (2 * channel.values.shape[2] + 16) + 4 * geometry.antennas
        solving = self._dense_bytes(geometry)
        if iterates(geometry, channel.values):
            solving = iteration_bytes(geometry, channel.users)
        return solving + COMPLEX_BYTES * unknowns * columns

    def _dense_bytes(self, geometry: Geometry) -> int:
        return COMPLEX_BYTES * _MATRIX_COPIES * (2 * point_count(geometry)) ** 2

    def linearize(
        self, limits: ShapeLimits, channel: Channel, fixed: Tensor | None, compiled: bool
    ) -> Linearization:
        lattice = self._lattice(limits.geometry)
        if not suits_kernels(channel, compiled):
            return DipoleLinearization(self, limits, channel, fixed, lattice)
        from torchsim.model.dipoles._compiled import CompiledDipoles, LayeredDipoles  # and Numba

        if iterates(limits.geometry, channel.values):
            return LayeredDipoles(self, limits, channel, fixed, lattice)
        return CompiledDipoles(self, limits, channel, fixed, lattice)

    def _step_scale(self, geometry: Geometry, phases: Tensor) -> Tensor:
        """Steps are even in the phase of what an atom scatters, not in that of its layer."""
        return self._lattice(geometry).phase_per_own_phase(phases)

    def _for_real_atoms(self) -> Propagation:
        return self._with(loss=0.0)

    def _without_stack(self, geometry: Geometry, channel: Channel, at_last_layer: bool) -> Tensor:
        no_atoms = channel.values.new_zeros(1, 1, geometry.layers, 0)
        system = System.of(geometry, self._lattice(geometry), no_atoms, no_atoms[:, 0].real)
        positions = system.positions.clone()
        if at_last_layer:
            positions[..., Y_AXIS] = 0
        return channel._receivers(geometry).from_dipoles(positions) @ system.moments()

    def _notes(self, channel: Channel, real_atoms: bool) -> list[str]:
        notes = []
        if real_atoms and self.loss not in (0, Dipoles.loss):
            notes.append(f"loss={self.loss:g} is not used: the atom's response holds its loss.")
        if behind := _users_behind(channel):
            notes.append(
                f"For {behind} of {channel.drops * channel.users} users the strongest path leaves "
                "backwards, where dipoles send little. sample_channels(broadside=True) "
                "(--broadside) draws users in front."
            )
        return notes


@per_geometry
def _lattice_of(geometry: Geometry, loss: float) -> Lattice:
    return Lattice.of(geometry.atom_spacing, loss)


def _users_behind(channel: Channel) -> int:
    if channel.azimuth is None or channel.zenith is None:
        return 0
    strongest = channel.values.abs().argmax(2, keepdim=True)
    leaves_backwards = channel.azimuth.sin() * channel.zenith.sin() > 0
    return int(leaves_backwards.gather(2, strongest).sum())


def with_dipole_loss(model: Any, loss: float) -> Any:
    """A copy of the same class with this loss. Any other model is returned as it is."""
    if not isinstance(model, Dipoles):
        return model
    return model._with(loss=check.number("dipole_loss", loss, at_least=0))
