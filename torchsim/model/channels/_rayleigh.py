"""Spatially correlated Rayleigh and Rician fading."""

import math

import numpy as np
import torch

from torchsim._support import _checks as check
from torchsim.model._band import DEFAULT_FREQUENCY_HZ
from torchsim.model._geometry import Geometry
from torchsim.model.channels._channel import Channel
from torchsim.model.channels._scenario import (
    Interval,
    PathLoss,
    checked_interval,
    require_room_for_drops,
    uniform_draws,
)

_BYTES_PER_VALUE = 100  # at the peak of drawing
_BYTES_PER_ATOM_PAIR = 48  # while the correlation matrix is decomposed
_SIGHT_STREAM = 2**31 + 2


def sample_rayleigh(
    geometry: Geometry,
    drops: int,
    users: int = 4,
    seed: int = 0,
    *,
    paths: int | None = None,
    first_drop: int = 0,
    user_distance_m: Interval = (95.0, 105.0),
    path_loss_exponent: float = 3.5,
    frequency_hz: float = DEFAULT_FREQUENCY_HZ,
    k_db: float | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Channel:
    r"""Draw spatially correlated Rayleigh channels, for isotropic scattering in front of the stack.

    $$h_k \sim \mathcal{CN}(0, \beta_k R), \quad R_{nm} = \mathrm{sinc}(2 r_{nm}), \quad
    \beta_k = (\lambda / 4\pi)^2 d_k^{-\alpha},$$

    where $r_{nm}$ is the distance between two atoms in wavelengths. $R$ is the model of Björnson
    and Sanguinetti, "Rayleigh Fading Modeling and Channel Hardening for Reconfigurable Intelligent
    Surfaces". Users are independent, and drop `i` depends only on `seed` and `i`.

    Args:
        geometry: The stack, whose flat last layer sets $R$.
        drops: B, the number of drops.
        users: K, the number of users.
        seed: The seed of the random draws.
        paths: `None` gives a matrix [B, K, N], which keeps the last layer flat. A number gives
            that many plane waves per user, uniform over the half-space in front, with Gaussian
            gains. They have the same $R$ on average, and they work with a morphing last layer and
            with dipoles. Use several times N to come close to the matrix's distribution.
        first_drop: The index `i` of the first drop, to draw a long series in parts.
        user_distance_m: The range (low, high) of the uniform distances $d_k$, in metres.
        path_loss_exponent: $\alpha$ in the equation.
        frequency_hz: The carrier, which sets $\lambda$ in $\beta_k$.
        k_db: The Rician factor κ in dB. A line of sight then has the share κ/(1 + κ) of the power,
            a uniform phase, and a direction that is uniform over the half-space in front. With
            `paths` it is one more path, the first. The scattered part keeps its draws.
        dtype: The precision; `torch.float64` by default. The draws are the same in each.
        device: Where the channel goes; the CPU by default.

    Returns:
        The channel.

    Example:
        >>> sample_rayleigh(Geometry(), 10, users=2)
        Channel(drops=10, users=2, atoms=36)
    """
    check.instance("geometry", geometry, Geometry)
    drops = check.integer("drops", drops)
    users = check.integer("users", users)
    near, far = checked_interval("user_distance_m", user_distance_m, above=0)
    path_loss = PathLoss.checked(path_loss_exponent, frequency_hz)
    if k_db is not None:
        k_db = check.number("k_db", k_db)
    terms = geometry.atoms_per_layer if paths is None else check.integer("paths", paths)
    parts = 2 if paths is None else 4
    root_bytes = _BYTES_PER_ATOM_PAIR * terms**2 if paths is None else 0
    require_room_for_drops(drops, users, _BYTES_PER_VALUE * parts * terms, root_bytes)

    draws = uniform_draws(seed, first_drop, drops, users * (1 + parts * terms))
    draws = draws.reshape(drops, users, -1)
    amplitude = path_loss.amplitude(near + (far - near) * draws[..., :1])
    power, turns, *direction = np.split(draws[..., 1:], parts, axis=2)
    fading = amplitude * np.sqrt(-np.log1p(-power)) * np.exp(2j * math.pi * turns)
    if paths is None:
        channel = Channel.from_matrix(fading @ _correlation_root(geometry))
    else:
        channel = _in_front(fading / math.sqrt(terms), *direction)
    if k_db is not None:
        draws = uniform_draws(seed, first_drop, drops, 3 * users, _SIGHT_STREAM)
        turns, *direction = np.split(draws.reshape(drops, users, 3), 3, axis=2)
        sight = _in_front(amplitude * np.exp(2j * math.pi * turns), *direction)
        channel = _rician(geometry, sight, channel, k_db)
    return channel.to(device, dtype)


def _in_front(gain: np.ndarray, around: np.ndarray, down: np.ndarray) -> Channel:
    """Paths that are uniform over the half-space in front, from two uniform draws each."""
    # Negative azimuths are in front: see "The sign of the steering vector" in docs/model.md.
    return Channel.from_paths(gain, -math.pi * around, np.arccos(1 - 2 * down))


def _rician(geometry: Geometry, sight: Channel, scattered: Channel, k_db: float) -> Channel:
    """√(κ/(1 + κ))·sight + √(1/(1 + κ))·scattered."""
    balance = math.tanh(k_db * math.log(10) / 20)  # (κ − 1)/(κ + 1), which cannot overflow
    sight = sight.scaled(math.sqrt((1 + balance) / 2))
    scattered = scattered.scaled(math.sqrt((1 - balance) / 2))
    if scattered.matrix is not None:
        return Channel.from_matrix(sight.response(geometry) + scattered.matrix)
    names = "gain", "azimuth", "zenith"
    return Channel.from_paths(
        *(torch.cat([getattr(sight, name), getattr(scattered, name)], 2) for name in names)
    )


def _correlation_root(geometry: Geometry) -> np.ndarray:
    """The symmetric root, which exists also where close atoms make R singular."""
    x, z = geometry.atom_xz(torch.device("cpu")).numpy().T
    values, vectors = np.linalg.eigh(np.sinc(2 * np.hypot(x[:, None] - x, z[:, None] - z)))
    return vectors * np.sqrt(values.clip(min=0)) @ vectors.T
