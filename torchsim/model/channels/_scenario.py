"""The paper's random scenario."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchsim._support import _checks as check
from torchsim._support._free_memory import free_bytes
from torchsim.model._band import DEFAULT_FREQUENCY_HZ, SPEED_OF_LIGHT
from torchsim.model.channels._channel import Channel

_BYTES_PER_PATH = 200  # at the peak of drawing
_DELAY_STREAM = 2**31 + 1

Interval = tuple[float, float]


def checked_interval(name: str, value: Any, above: float | None = None) -> Interval:
    bounds = check.tensor(name, value).flatten().tolist()
    if len(bounds) > 2 or bounds[0] > bounds[-1]:
        raise check.expected(name, "a number or (low, high)", value)
    return check.number(name, bounds[0], above=above), bounds[-1]


@dataclass(frozen=True)
class PathLoss:
    """Free space over the first metre, and a power of the distance from there."""

    exponent: float
    wavelength_m: float

    @classmethod
    def checked(cls, exponent: float, frequency_hz: float) -> "PathLoss":
        return cls(
            check.number("path_loss_exponent", exponent, at_least=0),
            SPEED_OF_LIGHT / check.number("frequency_hz", frequency_hz, above=0),
        )

    def amplitude(self, distance_m: np.ndarray) -> np.ndarray:
        return self.wavelength_m / (4 * math.pi) * distance_m ** (-self.exponent / 2)


def require_room_for_drops(drops: int, users: int, bytes_per_user: int, fixed: int = 0) -> None:
    needed = drops * users * bytes_per_user + fixed
    free = free_bytes()
    if needed > free:
        raise MemoryError(
            f"drops: {drops} of {users} users need about {needed / 1e9:.3g} GB and "
            f"{free / 1e9:.3g} GB is free; draw them in parts with first_drop"
        )


def uniform_draws(seed: int, first_drop: int, drops: int, count: int, *stream: int) -> np.ndarray:
    """[drops, count] in [0, 1), from a stream of its own for each drop."""
    seed = check.integer("seed", seed, 0)
    first_drop = check.integer("first_drop", first_drop, 0)
    indices = range(first_drop, first_drop + drops)
    return np.stack(
        [np.random.default_rng([seed, index, *stream]).random(count) for index in indices]
    )


def sample_channels(
    drops: int,
    users: int = 4,
    seed: int = 0,
    *,
    first_drop: int = 0,
    scatterers: int = 5,
    user_distance_m: Interval = (95.0, 105.0),
    user_azimuth: Interval = (-math.pi / 4, math.pi / 4),
    user_zenith: Interval = (-math.pi / 4, math.pi / 4),
    scatterer_distance_m: Interval = (55.0, 105.0),
    scatterer_azimuth: Interval = (-math.pi / 2, -math.pi / 4),
    scatterer_zenith: Interval = (-math.pi / 2, -math.pi / 4),
    scatter_loss_db: float = 15.0,
    path_loss_exponent: float = 3.5,
    frequency_hz: float = DEFAULT_FREQUENCY_HZ,
    broadside: bool = False,
    delay_spread_s: float = 50e-9,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Channel:
    r"""Draw drops of the paper's scenario: a line of sight, and scatterers that the users share.

    A path over the distance $d$ has the power $(\lambda / 4\pi)^2 d^{-\alpha}$, less
    `scatter_loss_db` for a scatterer, and a uniform phase. Distances and angles are uniform over
    ranges (low, high), whose defaults are those of Magbool et al. Drop `i` depends only on `seed`
    and `i`.

    Args:
        drops: B, the number of drops.
        users: K, the number of users.
        seed: The seed of the random draws.
        first_drop: The index `i` of the first drop, to draw a long series in parts.
        scatterers: How many paths each user has in addition to its line of sight.
        user_distance_m: The range of the users' distances, in metres.
        user_azimuth: The range of the users' azimuths, in radians.
        user_zenith: The range of the users' zenith angles, in radians.
        scatterer_distance_m: The range of the scatterers' distances, in metres.
        scatterer_azimuth: The range of the scatterers' azimuths, in radians.
        scatterer_zenith: The range of the scatterers' zenith angles, in radians.
        scatter_loss_db: The extra loss of a scattered path.
        path_loss_exponent: $\alpha$ in the equation.
        frequency_hz: The carrier, which sets $\lambda$ in the path loss.
        broadside: Measure both angles from the surface's normal, which places the users in front,
            at y > 0. The paper's angles place them near the z axis.
        delay_spread_s: The mean of a scattered path's delay after the line of sight, which is
            exponential. The paper has no delays; only a `Band` uses them.
        dtype: The precision; `torch.float64` by default. The draws are the same in each.
        device: Where the channel goes; the CPU by default.

    Returns:
        A path list [B, K, 1 + scatterers] with the line of sight first.

    Example:
        >>> sample_channels(10, users=2, seed=1)
        Channel(drops=10, users=2, paths=6)
    """
    drops = check.integer("drops", drops)
    users = check.integer("users", users)
    scatterers = check.integer("scatterers", scatterers, 0)
    direct_bounds = [
        checked_interval("user_distance_m", user_distance_m, above=0),
        checked_interval("user_azimuth", user_azimuth),
        checked_interval("user_zenith", user_zenith),
    ]
    scatter_bounds = [
        checked_interval("scatterer_distance_m", scatterer_distance_m, above=0),
        checked_interval("scatterer_azimuth", scatterer_azimuth),
        checked_interval("scatterer_zenith", scatterer_zenith),
    ]
    loss = 10 ** (-check.number("scatter_loss_db", scatter_loss_db) / 20)
    path_loss = PathLoss.checked(path_loss_exponent, frequency_hz)
    broadside = check.flag("broadside", broadside)
    delay_spread_s = check.number("delay_spread_s", delay_spread_s, at_least=0)
    require_room_for_drops(drops, users, _BYTES_PER_PATH * (1 + scatterers))

    # Scatterers first, then user by user: one more user leaves the others as they were.
    draws = uniform_draws(seed, first_drop, drops, 3 * scatterers + users * (4 + scatterers))
    shared = draws[:, : 3 * scatterers].reshape(drops, 1, scatterers, 3)
    own = draws[:, 3 * scatterers :].reshape(drops, users, 4 + scatterers)
    unit = np.concatenate([own[:, :, None, :3], shared.repeat(users, 1)], axis=2)
    bounds = np.array([direct_bounds] + [scatter_bounds] * scatterers)
    distance, azimuth, zenith = np.moveaxis(bounds[..., 0] + unit * np.diff(bounds)[..., 0], -1, 0)
    amplitude = path_loss.amplitude(distance)
    amplitude[..., 1:] *= loss
    gain = amplitude * np.exp(2j * math.pi * own[..., 3:])
    if broadside:
        # A path's angles describe the reverse of its direction of departure: see docs/model.md.
        azimuth = azimuth - math.pi / 2
        zenith = math.pi / 2 - zenith
    late = uniform_draws(seed, first_drop, drops, users * scatterers, _DELAY_STREAM)
    late = -delay_spread_s * np.log1p(-late.reshape(drops, users, scatterers))
    delay = np.insert(late, 0, 0.0, axis=2)
    return Channel.from_paths(gain, azimuth, zenith, delay).to(device, dtype)
