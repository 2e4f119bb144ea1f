"""The channel of plane waves from the last layer, by a CPU kernel where one applies."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchsim._support._complex import phasor
from torchsim._support._kept import kept
from torchsim._support._kernel_autograd import array, run
from torchsim._support._tensors import is_plain, real_product
from torchsim.kernels._constants import TWO_PI, jit_enabled
from torchsim.kernels._layout import padded, padded_length
from torchsim.kernels._loading import chain_kernels
from torchsim.model._geometry import Geometry, kept_atom_xz

_NO_SLOPE = np.zeros((0, 0, 0), np.complex64)


def unit_vectors(azimuth: Tensor, zenith: Tensor) -> Tensor:
    """[..., 3]: x, y and z."""
    sine = zenith.sin()
    return torch.stack([azimuth.cos() * sine, azimuth.sin() * sine, zenith.cos()], -1)


def flat_phases(geometry: Geometry, cosines: Tensor) -> Tensor:
    """[B, K, I, N]: the radians at each atom of the flat layer, for the paths' `unit_vectors`."""
    atom_xz = kept_atom_xz(geometry, cosines.device, cosines.dtype)
    return real_product(TWO_PI * cosines[..., ::2], atom_xz.T)


def _in_torch(
    geometry: Geometry, heights: Tensor | None, gain: Tensor, azimuth: Tensor, zenith: Tensor
) -> Tensor:
    cosines = unit_vectors(azimuth, zenith)
    phases = flat_phases(geometry, cosines)
    if heights is not None:
        phases = torch.addcmul(phases, TWO_PI * cosines[..., 1:2], heights[:, None, None])
    return (gain[..., None] * phasor(phases)).sum(2)


class _Steering:
    """A `KernelOperation`: h [B, K, N] of plane waves, with its gradient by the heights."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._atoms = geometry.atoms_per_layer
        self._length = padded_length(self._atoms)
        self._across = padded(geometry.atom_xz().T, self._length).numpy()
        self.has_kernel = jit_enabled()

    def in_torch(self, heights: Tensor | None, *paths: Tensor) -> Tensor:
        return _in_torch(self._geometry, heights, *paths)

    def forward(
        self, for_gradient: bool, heights: Tensor | None, *paths: Tensor
    ) -> tuple[Tensor, ndarray]:
        gain, azimuth, zenith = map(array, paths)
        y = np.zeros((1 if heights is None else heights.shape[0], self._length), np.float32)
        if heights is not None:
            y[:, : self._atoms] = heights.numpy(force=True)
        h = np.empty((max(len(gain), len(y)), gain.shape[1], self._atoms), np.complex64)
        slope = np.empty_like(h) if for_gradient else _NO_SLOPE
        sums = np.empty((2, 2, self._length), np.float32)
        chain_kernels().steer(gain, azimuth, zenith, self._across, y, h, slope, sums)
        return torch.from_numpy(h), slope

    def backward(
        self, saved: ndarray, wanted: tuple[bool, ...], by_result: Tensor, *inputs: Tensor
    ) -> tuple[Tensor | None, ...]:
        # Re(conj(by_result)·slope), summed over the users that share a shape.
        heights = inputs[0]
        terms = (array(by_result).conj() * saved).real
        by_height = terms.reshape(heights.shape[0], -1, heights.shape[1]).sum(1)
        return torch.from_numpy(by_height), None, None, None


@kept
def _steering(geometry: Geometry) -> _Steering:
    return _Steering(geometry)


def steered(
    geometry: Geometry, heights: Tensor | None, gain: Tensor, azimuth: Tensor, zenith: Tensor
) -> Tensor:
    """h [B, K, N] at the `heights` [B or 1, N or 1], or at the flat layer, for paths [B, K, I]."""
    inputs = heights, gain, azimuth, zenith
    is_single = gain.dtype == torch.complex64 and azimuth.dtype == zenith.dtype == torch.float32
    is_learned = gain.requires_grad or azimuth.requires_grad or zenith.requires_grad
    if is_single and not is_learned and is_plain(*inputs):
        steering = _steering(geometry)
        if steering.has_kernel and gain.shape == azimuth.shape == zenith.shape:
            return run(steering, *inputs)
    return _in_torch(geometry, *inputs)
