"""The channel from the last layer to the users."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from torchsim._support import _checks as check
from torchsim._support._complex import phasor
from torchsim._support._files import PathLike
from torchsim._support._records import Place, converter, register_pytree
from torchsim._support._tensors import has_values
from torchsim.kernels._constants import TWO_PI
from torchsim.model._band import Band, nearest_subcarriers
from torchsim.model._geometry import Geometry
from torchsim.model.channels._matrix_channel import MatrixChannel
from torchsim.model.channels._plane_waves import PlaneWaves, angles_of
from torchsim.model.channels._points import Points
from torchsim.model.channels._receivers import FlatPaths, Receivers
from torchsim.model.channels._saving import save_channel

MAX_RADIANS = 2 * math.pi + 1e-3  # a larger angle is probably in degrees
_LONGEST_DELAY_S = 0.5  # a longer delay is probably in another unit
_ERROR_STREAM = 2**31  # keeps the draws of `perturbed` apart from those of `sample_channels`


# Not frozen: Lightning converts a batch by setting the fields of a copy.
@dataclass(eq=False, repr=False)
class Channel:
    """The channel from the last layer to the users, in linear amplitude with path loss included.

    Build one with `from_paths`, `from_directions`, `from_matrix`, `from_points` or
    `sample_channels`. `channel[i]` and `channel[i:j]` pick drops, and a `DataLoader` yields batches
    of drops as channels. A channel is a pytree of its tensors.

    Attributes:
        gain: [B, K, I] complex for paths, [B, K, 1] for points, `None` for a matrix.
        azimuth: [B, K, I] radians for paths, else `None`.
        zenith: [B, K, I] radians for paths, else `None`.
        matrix: [B, K, N] or [B, F, K, N] complex for a matrix, else `None`.
        positions: [B, K, 3] wavelengths for points, else `None`.
        delay: [B, K, I] seconds for paths that have delays, else `None`.
    """

    gain: Tensor | None = None
    azimuth: Tensor | None = None
    zenith: Tensor | None = None
    matrix: Tensor | None = None
    positions: Tensor | None = None
    delay: Tensor | None = None

    @classmethod
    def from_paths(
        cls,
        gain: check.ArrayLike,
        azimuth: check.ArrayLike,
        zenith: check.ArrayLike,
        delay: check.ArrayLike = None,
    ) -> "Channel":
        r"""Plane waves that leave the last layer: equations (14) and (15) of Magbool et al.

        $$h_n = \sum_i \alpha_i\, e^{j2\pi(x_n \cos\vartheta_i \sin\varphi_i
        + y_n \sin\vartheta_i \sin\varphi_i + z_n \cos\varphi_i)},$$

        with atom positions measured from atom 0. A path leaves in the direction opposite to its
        angles. Pad with zero gains where users have different numbers of paths.

        Args:
            gain: α, [B, K, I] or [K, I], complex.
            azimuth: ϑ, the same shape, radians.
            zenith: φ, the same shape, radians.
            delay: τ, the same shape, seconds. At the frequency $f$ of a `Band`, α is multiplied
                by $e^{+j2\pi(f - \text{carrier})\tau}$.
        """
        gains = check.batched("gain", gain, complex_valued=True, K=None, I=None)
        azimuth = _checked_angles("azimuth", azimuth, gains)
        zenith = _checked_angles("zenith", zenith, gains)
        if delay is not None:
            delay = _checked_delays(delay, gains)
        return cls(gains, azimuth, zenith, delay=delay).to(
            *check.common_type(gains, azimuth, zenith)
        )

    @classmethod
    def from_directions(cls, directions: check.ArrayLike) -> "Channel":
        r"""One far receiver of gain 1 in each direction, for beam patterns and for paths' ends.

        $$h_n = e^{-j2\pi\, v \cdot r_n},$$

        for the unit vector $v$ in which the wave leaves, and the atom's position $r_n$ from atom 0.
        Unlike the angles of `from_paths`, these are the true directions: y > 0 is in front.

        Args:
            directions: [B, D, 3] or [D, 3]: x, y, z, of any length but zero.

        Example:
            >>> Channel.from_directions([[0, 1, 0], [1, 1, 0]])
            Channel(drops=1, users=2, paths=1)
        """
        vectors = check.batched("directions", directions, D=None, xyz=3)
        if _cheap_to_read(vectors) and not vectors.any(-1).all():
            drop, index = (~vectors.any(-1)).nonzero()[0].tolist()
            raise ValueError(
                f"directions: expected vectors that are not zero, got zero for direction {index} "
                f"of drop {drop}"
            )
        azimuth, zenith = angles_of(-vectors.unsqueeze(2))
        gain = torch.complex(torch.ones_like(azimuth), torch.zeros_like(azimuth))
        return cls(gain, azimuth, zenith)

    @classmethod
    def from_matrix(cls, h: check.ArrayLike) -> "Channel":
        """A channel given as numbers. With it, the last layer stays flat.

        Args:
            h: [B, K, N] or [K, N], complex, used without conjugation. [B, F, K, N] gives each
                subcarrier of a `Band` its own matrix.
        """
        h = check.tensor("h", h, complex_valued=True)
        if h.ndim == 4:
            return cls(matrix=h.squeeze(1))
        return cls(matrix=check.batched("h", h, complex_valued=True, K=None, N=None))

    @classmethod
    def from_points(cls, positions: check.ArrayLike, gain: check.ArrayLike = 1) -> "Channel":
        r"""Spherical waves to points in front of the stack: near-field users, or output ports.

        The paper's model uses the coefficient between layers, equation (3) of Magbool et al. For an
        atom of area $A$ and a point at the distance $d$, of which $y$ is along the axis,

        $$h_n = \text{gain}\cdot\frac{A y}{d^2}\left(\frac{1}{2\pi d} - j\right) e^{j2\pi d}.$$

        With dipoles, each point is a matched antenna that faces the stack. In both models the
        waves follow the shape of the last layer.

        Args:
            positions: [B, K, 3] or [K, 3]: x, y, z in wavelengths from the centre of the flat last
                layer. y must be above the geometry's `morph_range`.
            gain: A number, [K] or [B, K]; an extra complex factor on each point's amplitude.

        Example:
            >>> Channel.from_points([[0, 10, 0], [2, 10, 0]])
            Channel(drops=1, users=2, points)
        """
        points = check.batched("positions", positions, K=None, xyz=3)
        gains = check.tensor("gain", gain, complex_valued=True)
        users = points.shape[1]
        if gains.ndim > 2 or gains.shape[-1:] not in ((), (1,), (users,)):
            what = f"a number, shape [K={users}] or [B, K={users}]"
            raise check.expected("gain", what, list(gains.shape))
        _check_in_front(points, 0.0, "y > 0, in front of the last layer")
        device, dtype = check.common_type(points)
        if gains.ndim > 0:  # a plain number has no precision of its own
            device, dtype = check.common_type(points, gains)
        gains = check.cast(torch.atleast_2d(gains), device, dtype)
        drops = check.common_drops(positions=len(points), gain=len(gains))
        points = points.to(device, dtype).expand(drops, -1, -1)
        return cls(gains.expand(drops, users).unsqueeze(-1), positions=points)

    @property
    def values(self) -> Tensor:
        """The complex part: `gain` or `matrix`."""
        values = self.gain if self.matrix is None else self.matrix
        if values is None:
            raise ValueError(
                "channel: expected one from Channel.from_paths, from_matrix or from_points"
            )
        return values

    @property
    def drops(self) -> int:
        """B, the number of drops."""
        return self.values.shape[0]

    @property
    def users(self) -> int:
        """K, the number of users."""
        return self.values.shape[-2]

    def __len__(self) -> int:
        return self.drops

    def __getitem__(self, drops: Any) -> "Channel":
        return self._map(lambda part: part[drops].reshape(-1, *part.shape[1:]))

    def __repr__(self) -> str:
        if self.positions is not None:
            form = "points"
        elif self.matrix is None:
            form = f"paths={self.values.shape[-1]}"
        else:
            form = f"atoms={self.matrix.shape[-1]}"
        if self._has_subcarriers:
            form += f", subcarriers={self.values.shape[1]}"
        return f"Channel(drops={self.drops}, users={self.users}, {form})"

    @property
    def _has_subcarriers(self) -> bool:
        """Whether it is a matrix [B, F, K, N]."""
        return self.values.ndim == 4

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Channel":
        parts = self.gain, self.azimuth, self.zenith, self.matrix, self.positions, self.delay
        return Channel(*[None if part is None else change(part) for part in parts])

    def _with_values(self, values: Tensor) -> "Channel":
        if self.matrix is None:
            return dataclasses.replace(self, gain=values)
        return Channel(matrix=values)

    def _at(self, band: Band, subcarrier: int) -> "Channel":
        """The narrowband channel of one subcarrier, with lengths in its own wavelengths."""
        if self._has_subcarriers:
            return Channel(matrix=self.values[:, subcarrier])
        if self.matrix is not None:
            return self
        if self.positions is not None:
            return Channel(self.gain, positions=self.positions * band._ratio(subcarrier))
        gain = self.values
        offset_hz = band._frequency_hz(subcarrier) - band.carrier_hz
        if self.delay is not None and offset_hz:
            gain = gain * phasor(TWO_PI * offset_hz * self.delay)
        return Channel(gain, self.azimuth, self.zenith)

    def _on_subcarriers(self, count: int) -> "Channel":
        """For `count` subcarriers over the same band; a matrix gives the nearest of its own."""
        if not self._has_subcarriers:
            return self
        return Channel.from_matrix(self.values[:, nearest_subcarriers(self.values.shape[1], count)])

    def _receivers(self, geometry: Geometry) -> Receivers:
        if self.positions is not None:
            return Points(geometry, self.values, self.positions)
        if self.azimuth is None or self.zenith is None:
            return MatrixChannel(self.values)
        return PlaneWaves(geometry, self.values, self.azimuth, self.zenith)

    def to(
        self,
        device: Place = None,
        dtype: torch.dtype | None = None,
        non_blocking: bool = False,
        copy: bool = False,
        *,
        memory_format: torch.memory_format | None = None,
    ) -> "Channel":
        """The same channel on another device or in another precision, as `Tensor.to`.

        Args:
            device: A device, a dtype, or a tensor that has both.
            dtype: Sets the precision of real and complex parts alike; single at least.
            non_blocking: Do not wait for the copy to the device.
            copy: Copy also the parts that need no change.
            memory_format: `torch.contiguous_format` makes each part contiguous.
        """
        return self._map(converter(device, dtype, non_blocking, copy, memory_format))

    def _like(self, device: torch.device, real: torch.dtype) -> "Channel":
        """`to` for each step of a user's loop. It also restores the axis that `vmap` takes away."""
        if self.values.ndim == 2:
            return self._map(lambda part: check.cast(part, device, real).unsqueeze(0))
        return self._map(lambda part: check.cast(part, device, real))

    def detach(self) -> "Channel":
        """A copy outside any autograd graph."""
        return self._map(lambda part: part.detach().clone())

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the channel to a file that `load_channel` reads, with its delays and subcarriers.

        Args:
            path: A name that ends in `.npz`.
            overwrite: Replace a file that exists.
        """
        save_channel(vars(self), path, overwrite)

    def scaled(self, factor: check.ArrayLike) -> "Channel":
        """The amplitudes times `factor`: a number, [K] or [B, K]. The channel keeps its device."""
        if isinstance(factor, np.number):
            factor = factor.item()
        if isinstance(factor, int | float | complex):
            return self._with_values(self.values * factor)
        if not isinstance(factor, Tensor):
            factor = check.tensor("factor", factor, complex_valued=np.iscomplexobj(factor))
            factor = check.cast(factor, *check.common_type(self.values))
        by_user = factor.to(self.values.device).unsqueeze(-1)
        if self._has_subcarriers and factor.ndim == 2:
            by_user = by_user.unsqueeze(1)
        return self._with_values(self.values * by_user)

    def perturbed(
        self,
        samples: int,
        gain_error_db: float | None = None,
        angle_error: float = 0.0,
        seed: int = 0,
    ) -> "Channel":
        r"""Copies of each drop with random estimation errors, for robust designs.

        Each path's gain is multiplied by $1 + \varepsilon$, with $\varepsilon$ complex Gaussian,
        and each angle gets a Gaussian error. In a matrix each entry gets its own gain error.

        Args:
            samples: S, the copies of each drop.
            gain_error_db: The mean of |ε|² in dB; `None` for exact gains.
            angle_error: The standard deviation of each angle in radians; for paths only.
            seed: The seed of the random errors.

        Returns:
            B·S drops, with the copies of one drop next to each other. To design for all of them,
            pass `shared=("morph", "phases", "precoder")` and `group_size=S` to `Problem`.

        Example:
            >>> from torchsim import sample_channels
            >>> sample_channels(2).perturbed(32, gain_error_db=-10, angle_error=0.035)
            Channel(drops=64, users=4, paths=6)
        """
        samples = check.integer("samples", samples)
        seed = check.integer("seed", seed, 0)
        angle_error = check.number("angle_error", angle_error, at_least=0)
        if angle_error and self.azimuth is None:
            raise check.expected("angle_error", "0 for a channel that has no angles", angle_error)
        deviation = 0.0  # of the real part of ε, and of its imaginary part
        if gain_error_db is not None:
            deviation = 10 ** (check.number("gain_error_db", gain_error_db) / 20) / math.sqrt(2)
        copies = self._map(lambda part: part.repeat_interleave(samples, 0))
        draws = np.random.default_rng([seed, _ERROR_STREAM]).normal(size=(*copies.values.shape, 4))
        errors = check.cast(torch.from_numpy(draws), *check.common_type(self.values))
        real, imaginary, of_azimuth, of_zenith = errors.unbind(-1)
        gain_error = deviation * torch.complex(real, imaginary)
        copies = copies._with_values(copies.values * (1 + gain_error))
        if copies.azimuth is None or copies.zenith is None:
            return copies
        azimuth = _within_a_turn(copies.azimuth + angle_error * of_azimuth)
        zenith = _within_a_turn(copies.zenith + angle_error * of_zenith)
        return dataclasses.replace(copies, azimuth=azimuth, zenith=zenith)

    def response(self, geometry: Geometry, heights: check.ArrayLike = None) -> Tensor:
        """The channel from the last layer's atoms to the users in the paper's model.

        Args:
            geometry: The stack.
            heights: The last layer's heights, [B, N] or [N], in wavelengths; flat by default.

        Returns:
            h [B, K, N], complex, at the carrier; [B, F, K, N] for such a matrix.
        """
        check_fits(geometry, self)
        if self._has_subcarriers:
            return self.values
        if heights is None:
            return self._receivers(geometry).at_layer(None)
        last = check.batched("heights", heights, N=geometry.atoms_per_layer)
        check.common_drops(channel=self.drops, heights=len(last))
        like = check.common_type(self.values, last)
        return self.to(*like)._receivers(geometry).at_layer(last.to(*like))


def _collated(channels: Sequence[Channel], **_: Any) -> Channel:
    """The drops of all as one channel."""
    joined = {}
    for field in dataclasses.fields(Channel):
        parts = [getattr(channel, field.name) for channel in channels]
        shapes = {None if part is None else part.shape[1:] for part in parts}
        if len(shapes) > 1:
            what = f"channels of one kind and size, but their {field.name} differs"
            raise check.expected("batch", what, list(channels))
        if parts[0] is not None:
            joined[field.name] = torch.cat(parts)
    return Channel(**joined)


# Torch's documented way to batch a type. `__getitems__` would not reach a list or a ConcatDataset.
default_collate_fn_map[Channel] = _collated
register_pytree(Channel)


def _for_each_path(name: str, value: check.ArrayLike, gains: Tensor) -> Tensor:
    part = check.batched(name, value, K=None, I=None)
    if part.shape != gains.shape:
        raise check.expected(name, f"the shape of gain, {list(gains.shape)}", list(part.shape))
    return part


def _checked_angles(name: str, value: check.ArrayLike, gains: Tensor) -> Tensor:
    angles = _for_each_path(name, value, gains)
    if _cheap_to_read(angles) and angles.abs().max() > MAX_RADIANS:
        raise ValueError(
            f"{name}: expected radians within ±2π, got {angles.abs().max().item():g}, "
            "which looks like degrees"
        )
    return angles


def _checked_delays(value: check.ArrayLike, gains: Tensor) -> Tensor:
    delays = _for_each_path("delay", value, gains)
    if _cheap_to_read(delays) and delays.abs().max() > _LONGEST_DELAY_S:
        raise ValueError(
            f"delay: expected seconds, under {_LONGEST_DELAY_S}, got "
            f"{delays.abs().max().item():g}, which looks like nanoseconds or microseconds"
        )
    return delays


def _cheap_to_read(values: Tensor) -> bool:
    """Elsewhere than on the CPU, reading would stall the device inside a user's training loop."""
    return values.device.type == "cpu" and has_values(values)


def _within_a_turn(angle: Tensor) -> Tensor:
    return angle.fmod(2 * math.pi)


def _check_in_front(positions: Tensor, least: float, what: str) -> None:
    if _cheap_to_read(positions) and (positions[..., 1] <= least).any():
        drop, user = (positions[..., 1] <= least).nonzero()[0].tolist()
        found = positions[drop, user, 1].item()
        raise ValueError(
            f"positions: expected {what}, got y={found:g} for point {user} of drop {drop}"
        )


def check_fits(geometry: Geometry, channel: Channel, name: str = "channel") -> None:
    check.instance("geometry", geometry, Geometry)
    check.instance(name, channel, Channel)
    if channel.matrix is not None and channel.matrix.shape[-1] != geometry.atoms_per_layer:
        raise ValueError(
            f"{name}: expected shape [B, K, N={geometry.atoms_per_layer}] for atoms="
            f"{geometry.atoms}, got {list(channel.matrix.shape)}"
        )
    if channel.positions is not None:
        what = f"y > morph_range={geometry.morph_range:g}, which the last layer cannot reach"
        _check_in_front(channel.positions, geometry.morph_range, what)


def flat_paths(geometry: Geometry, channel: Channel) -> FlatPaths:
    """The channel as plane waves. For points this is exact only while the last layer is flat."""
    check_fits(geometry, channel)
    return channel._receivers(geometry).flat_paths


def joined_receivers(first: Channel, second: Channel) -> tuple[Channel, ...]:
    """The receivers of both as one channel, so that they cross the stack together, if they can."""
    if _form(first) != _form(second):
        return first, second
    if first.azimuth is not None:
        paths = max(first.values.shape[-1], second.values.shape[-1])
        has_delays = first.delay is not None or second.delay is not None
        first = _padded_paths(first, paths, has_delays)
        second = _padded_paths(second, paths, has_delays)
    joined = {
        name: torch.cat([part, getattr(second, name)], -2)
        for name, part in vars(first).items()
        if part is not None
    }
    return (Channel(**joined),)


def _form(channel: Channel) -> str:
    if channel.azimuth is not None:
        return "paths"
    if channel.positions is not None:
        return "points"
    return "matrices by subcarrier" if channel._has_subcarriers else "matrix"


def _padded_paths(channel: Channel, paths: int, with_delays: bool) -> Channel:
    """With `paths` for each user. Those that are added have no gain, and added delays are zero."""
    if with_delays and channel.delay is None:
        channel = dataclasses.replace(channel, delay=torch.zeros_like(channel.values.real))
    return channel._map(lambda part: torch.nn.functional.pad(part, (0, paths - part.shape[-1])))
