"""The directions on which a channel is estimated, as one complex gain for each."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._complex import phasor, squared
from torchsim.kernels._constants import TWO_PI
from torchsim.model._geometry import Geometry
from torchsim.model.channels._channel import Channel
from torchsim.model.channels._plane_waves import unit_vectors
from torchsim.pilots._aperture import Aperture

_STEP_IN_BEAMWIDTHS = 0.3  # a finer grid gives the same rates
_WIDEST_STEP = 0.2  # radians
_MOST_DIRECTIONS = 8192
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_SHARE_BEHIND = 0.01  # of the prior's power; with more, the grid also has directions behind
_VALUES_AT_ONCE = 2**22


class Grid(NamedTuple):
    """D plane waves, whose sums are the channels that an estimator can give.

    For paths, `directions` [D, 3] are unit vectors of departure. For a matrix they are (x, 0, z)
    over a whole period of the layer's spatial frequencies, so that they span every matrix.
    """

    geometry: Geometry
    directions: Tensor
    is_matrix: bool

    @classmethod
    def of(cls, aperture: Aperture, prior: Channel | None) -> "Grid":
        geometry = aperture.geometry
        if prior is not None and prior.matrix is not None:
            return cls(geometry, _spatial_frequencies(geometry), True)
        # Depth tells directions apart only near the layer's plane, so it counts half.
        size = max(max(geometry.atoms) * geometry.atom_spacing, aperture.depth / 2)
        step = min(_STEP_IN_BEAMWIDTHS / size, _WIDEST_STEP)
        behind = prior is not None and share_behind(prior) > _SHARE_BEHIND
        return cls(geometry, _spiral(step, lowest_y=-1.0 if behind else 0.0), False)

    def to(self, device: torch.device, dtype: torch.dtype) -> "Grid":
        return self._replace(directions=check.cast(self.directions, device, dtype))

    def receivers(self) -> Channel:
        """One drop with a receiver of gain 1 for each direction."""
        if not self.is_matrix:
            return Channel.from_directions(self.directions)
        places = self.geometry.atom_xz(self.directions.device, self.directions.dtype)
        return Channel(matrix=phasor(-TWO_PI * self.directions[None, :, ::2] @ places.T))

    def nearest(self, vectors: Tensor) -> Tensor:
        """[...]: the index of the direction that is nearest to each unit vector [..., 3]."""
        parts = vectors.flatten(0, -2).split(self.rows_at_once)
        found = [(part @ self.directions.T).argmax(1) for part in parts]
        return torch.cat(found).view(vectors.shape[:-1])

    def smoothed(self, values: Tensor, width: float) -> Tensor:
        """`values` [D], each spread over its neighbours as a Gaussian. The sum stays the same."""
        result = torch.zeros_like(values)
        for sources in values.nonzero()[:, 0].split(self.rows_at_once):
            distance = torch.cdist(self.directions[sources], self.directions)
            result += values[sources] @ (-0.5 * (distance / width).square()).softmax(1)
        return result

    @property
    def step(self) -> float:
        """The distance between neighbours."""
        distances = (self.directions - self.directions[len(self.directions) // 2]).norm(dim=1)
        return distances.sort().values[:2].max().item() or _WIDEST_STEP

    @property
    def rows_at_once(self) -> int:
        """How many rows of D values to work on together."""
        return max(_VALUES_AT_ONCE // len(self.directions), 1)


def departures(channel: Channel) -> Tensor | None:
    """[B, K, I, 3]: the true directions of the paths, or `None` for a matrix or points."""
    if channel.azimuth is None or channel.zenith is None:
        return None
    return -unit_vectors(channel.azimuth, channel.zenith)


def share_behind(channel: Channel) -> float:
    directions = departures(channel)
    if directions is None:
        return 0.0
    power = squared(channel.values)
    return (power[directions[..., 1] < 0].sum() / power.sum()).item()


def _spiral(step: float, lowest_y: float) -> Tensor:
    """Fibonacci's spiral, which covers the sphere evenly from the axis down to `lowest_y`."""
    solid_angle = TWO_PI * (1 - lowest_y)
    count = min(round(solid_angle / step**2), _MOST_DIRECTIONS)
    index = torch.arange(count, dtype=torch.float64, device="cpu") + 0.5
    y = 1 - (1 - lowest_y) * index / count
    radius = (1 - y.square()).sqrt()
    turn = _GOLDEN_ANGLE * index
    return torch.stack([radius * turn.cos(), y, radius * turn.sin()], 1)


def _spatial_frequencies(geometry: Geometry) -> Tensor:
    room = math.sqrt(_MOST_DIRECTIONS / geometry.atoms_per_layer)
    oversampling = max(min(1 / _STEP_IN_BEAMWIDTHS, room), 1)
    axes = []
    for atoms in geometry.atoms:
        count = 1 if atoms == 1 else int(atoms * oversampling)
        index = torch.arange(count, dtype=torch.float64, device="cpu")
        axes.append(((index + 0.5) / count - 0.5) / geometry.atom_spacing)
    x, z = torch.cartesian_prod(*axes).unbind(1)
    return torch.stack([x, torch.zeros_like(x), z], 1)
