"""The paper's random scenario."""

import math
from typing import Any

import numpy as np

from torchsim import _checks as check
from torchsim._free_memory import free_bytes
from torchsim.model._channel import Channel

SPEED_OF_LIGHT = 299_792_458.0
DEFAULT_FREQUENCY_HZ = 28e9

_BYTES_PER_PATH = 200  # at the peak of drawing

Interval = tuple[float, float]


def _interval(name: str, value: Any, above: float | None = None) -> Interval:
    bounds = check.tensor(name, value).flatten().tolist()
    if len(bounds) > 2 or bounds[0] > bounds[-1]:
        raise check.expected(name, "a number or (low, high)", value)
    return check.number(name, bounds[0], above=above), bounds[-1]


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
) -> Channel:
    """Draw drops of the paper's scenario: a line of sight, and scatterers that the users share.

    A path's power is (λ/4π)² · d^(−path_loss_exponent), less `scatter_loss_db` for a scatterer,
    and its phase is uniform. Distances and angles are uniform over their (low, high).
    Drop `i` depends on `seed` and `i` alone; `first_drop` is the first `i` returned.

    The paper's angles place users near the z axis. With `broadside=True` both angles are measured
    from the surface's normal instead, which places the users in front, at y > 0.

    Example:
        >>> sample_channels(10, users=2, seed=1)
        Channel(drops=10, users=2, paths=6)
    """
    drops, users = check.integer("drops", drops), check.integer("users", users)
    seed, first_drop = check.integer("seed", seed, 0), check.integer("first_drop", first_drop, 0)
    scatterers = check.integer("scatterers", scatterers, 0)
    direct_bounds = [
        _interval("user_distance_m", user_distance_m, above=0),
        _interval("user_azimuth", user_azimuth),
        _interval("user_zenith", user_zenith),
    ]
    scatter_bounds = [
        _interval("scatterer_distance_m", scatterer_distance_m, above=0),
        _interval("scatterer_azimuth", scatterer_azimuth),
        _interval("scatterer_zenith", scatterer_zenith),
    ]
    loss = 10 ** (-check.number("scatter_loss_db", scatter_loss_db) / 20)
    exponent = check.number("path_loss_exponent", path_loss_exponent, at_least=0)
    wavelength = SPEED_OF_LIGHT / check.number("frequency_hz", frequency_hz, above=0)
    broadside = check.flag("broadside", broadside)

    needed, free = _BYTES_PER_PATH * drops * users * (1 + scatterers), free_bytes()
    if needed > free:
        raise MemoryError(
            f"drops: {drops} of {users} users need about {needed / 1e9:.3g} GB and "
            f"{free / 1e9:.3g} GB is free; draw them in parts with first_drop"
        )

    # Scatterers first, then user by user: one more user leaves the others as they were.
    count = 3 * scatterers + users * (4 + scatterers)
    indices = range(first_drop, first_drop + drops)
    draws = np.stack([np.random.default_rng([seed, index]).random(count) for index in indices])
    shared = draws[:, : 3 * scatterers].reshape(drops, 1, scatterers, 3)
    own = draws[:, 3 * scatterers :].reshape(drops, users, 4 + scatterers)
    unit = np.concatenate([own[:, :, None, :3], shared.repeat(users, 1)], axis=2)
    bounds = np.array([direct_bounds] + [scatter_bounds] * scatterers)
    distance, azimuth, zenith = np.moveaxis(bounds[..., 0] + unit * np.diff(bounds)[..., 0], -1, 0)
    amplitude = wavelength / (4 * math.pi) * distance ** (-exponent / 2)
    amplitude[..., 1:] *= loss
    gain = amplitude * np.exp(2j * math.pi * own[..., 3:])
    if broadside:
        # A path's angles describe the reverse of its direction of departure: see docs/model.md.
        azimuth, zenith = azimuth - math.pi / 2, math.pi / 2 - zenith
    return Channel.from_paths(gain, azimuth, zenith)
