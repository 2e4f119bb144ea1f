"""A channel as the stack can feel it: its field wherever an atom may be."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsim._support._complex import squared
from torchsim.model._geometry import Geometry
from torchsim.model._propagation import Propagation
from torchsim.model._rates import rate_of, signal_and_rest
from torchsim.model.channels._channel import Channel
from torchsim.model.channels._plane_waves import unit_vectors
from torchsim.model.diffraction._model import Diffraction
from torchsim.problem._precoders import regularised_inverse, unit_power

_PLANE_SPACING = 0.5  # wavelengths; it samples waves of every direction
_MOST_PLANES = 16
_MOST_POINTS = 1024  # a random part of a larger stack's points is enough to compare two channels


class Aperture:
    """Planes of points, each like a layer, through the volume that radiates to the users.

    In the paper's model that is the last layer's range. In any other it is the whole stack. Two
    channels with the same field at these points give nearly the same G for every design.
    """

    def __init__(self, geometry: Geometry, model: Propagation) -> None:
        self.geometry = geometry
        self._whole_stack = not isinstance(model, Diffraction)
        front = geometry.morph_range
        back = -geometry.morph_range
        if self._whole_stack:
            back = -sum(geometry.layer_gaps)
        self.depth = front - back
        planes = min(math.ceil(self.depth / _PLANE_SPACING) + 1, _MOST_PLANES)
        self._planes = np.linspace(back, front, planes).tolist()
        random = np.random.default_rng(0)
        self._atoms = [
            random.permutation(geometry.atoms_per_layer)[: _MOST_POINTS // planes]
            for _ in self._planes
        ]

    def field(self, channel: Channel) -> Tensor:
        """[B, K, points]. A path of gain 1 along the axis has the norm 1."""
        if channel.matrix is not None:
            return channel.matrix / math.sqrt(self.geometry.atoms_per_layer)
        if self._whole_stack and channel.azimuth is not None and channel.zenith is not None:
            # Atoms radiate forwards, as Huygens sources: the pattern is (1 + cos θ)/2.
            forwards = -unit_vectors(channel.azimuth, channel.zenith)[..., 1]
            channel = channel._with_values(channel.values * (1 + forwards) / 2)
        receivers = channel._receivers(self.geometry)
        planes = []
        for height, atoms in zip(self._planes, self._atoms, strict=True):
            values, _ = receivers.from_layer(channel.values.real.new_full((1, 1), height))
            planes.append(values[..., atoms])
        field = torch.cat(planes, -1)
        return field / math.sqrt(field.shape[-1])

    def sum_rate(self, true: Tensor, estimate: Tensor, snr: float) -> Tensor:
        """[B]: the rate of a digital array in place of the stack, which precodes on `estimate`.

        Both are fields [B, K, points], and `snr` is the power over the noise. The array has the
        gain 4πA of one layer's area, and uses regularised zero-forcing. An error costs it about
        what it costs a designed stack, and it needs no solver.
        """
        area = self.geometry.atoms_per_layer * self.geometry.atom_spacing**2
        amplitude = math.sqrt(4 * math.pi * area * snr)
        # Ĥᴴ(ĤĤᴴ + K·I)⁻¹, by the inverse on the side of the K users.
        believed = amplitude * estimate.mH
        loading = torch.ones_like(believed.real[..., 0])
        users = torch.full_like(loading[:, 0], true.shape[1])
        precoder = unit_power(regularised_inverse(believed, loading, users).mH.contiguous())
        signal, rest = signal_and_rest(amplitude * true @ precoder)
        return rate_of(signal / rest).sum(1)


def relative_error(true: Tensor, estimate: Tensor) -> Tensor:
    """[B]: ‖Ĥ − H‖² / ‖H‖² for each drop's H [K, points]; 0 for a drop without any channel."""
    power = squared(true).sum((1, 2))
    error = squared(estimate - true).sum((1, 2))
    return error / torch.where(power > 0, power, torch.inf)


def nmse(geometry: Geometry, true: Channel, estimate: Channel) -> Tensor:
    """[B]: the relative error of the channel from the flat last layer to all users."""
    return relative_error(true.response(geometry), estimate.response(geometry))
