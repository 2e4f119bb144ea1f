"""The propagation model that obeys Maxwell's equations: every atom a pair of coupled dipoles."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._tensors import is_constant
from torchsim.model._geometry import Geometry
from torchsim.model._propagation import COMPLEX_BYTES, Linearization, Propagation
from torchsim.model.channels._channel import Channel
from torchsim.model.dipoles._fields import radiated
from torchsim.model.dipoles._linearization import DipoleLinearization, KernelLinearization
from torchsim.model.dipoles._polarisability import Atom
from torchsim.model.dipoles._system import System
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
    the feed. The areas of `Geometry` play no part. Memory grows as $P^2$ and time as $P^3$.

    Args:
        loss: An atom's ohmic resistance over its radiation resistance; 0 or more.

    Example:
        >>> from torchsim import Geometry, cascaded_channel, sample_channels
        >>> channel, phases = sample_channels(3, broadside=True), torch.ones(2, 36)
        >>> cascaded_channel(Geometry(layers=2), channel, phases, propagation=Dipoles(0.05)).shape
        torch.Size([3, 4, 6])
    """

    loss: float = 0.02

    def __post_init__(self) -> None:
        vars(self).update(loss=check.number("loss", self.loss, at_least=0))

    @property
    def name(self) -> str:
        return "dipoles"

    def _atom(self, geometry: Geometry) -> Atom:
        return Atom.in_lattice(geometry.atom_spacing, self.loss)

    def _system(self, geometry: Geometry, phases: Tensor, morph: Tensor) -> System:
        if phases.is_cpu and is_constant(phases) and is_constant(morph) and not phases.any():
            # Transparent atoms have no moments, so the usual start costs next to nothing.
            phases, morph = phases[..., :0], morph[..., :0]
        return System.of(geometry, self._atom(geometry), phases, morph)

    def cascade(
        self, geometry: Geometry, channel: Channel, phases: Tensor, morph: Tensor
    ) -> Tensor:
        system = self._system(geometry, phases, morph)
        return channel._receivers(geometry).from_dipoles(system.positions) @ system.moments()

    def radiated_power(
        self, geometry: Geometry, phases: Tensor, morph: Tensor, precoder: Tensor
    ) -> Tensor:
        system = self._system(geometry, phases, morph)
        return radiated(system.green, system.moments() @ precoder).sum(-1)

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
        unknowns = 2 * (geometry.antennas + geometry.layers * geometry.atoms_per_layer)
        columns = channel.users * (2 * channel.values.shape[2] + 16) + 4 * geometry.antennas
        return COMPLEX_BYTES * unknowns * (_MATRIX_COPIES * unknowns + columns)

    def _linearize(
        self, limits: ShapeLimits, channel: Channel, fixed: Tensor | None
    ) -> Linearization:
        fits_kernel = channel.values.is_cpu and channel.values.dtype == torch.complex64
        kind = KernelLinearization if fits_kernel else DipoleLinearization
        return kind(self, limits, channel, fixed, self._atom(limits.geometry))
