"""Ray tracers' paths, turned into the stack's frame and sign convention.

DeepMIMO and Sionna write a delay as exp(−j2πd), and an element at p sends along u with the phase
exp(+j2π u·p). The gaps of the stack have exp(+j2πd), so their channels are conjugated here.
Otherwise an atom that moves towards a user would lengthen both the gap and the way to the user.
"""

import math
import warnings

import numpy as np
import torch

from torchsim._support import _checks as check
from torchsim.io._csv_text import Column
from torchsim.io._path_lists import MAX_DELAY_S, conjugated, refuse_decibels, without_padding
from torchsim.model._geometry import Geometry
from torchsim.model.channels._channel import MAX_RADIANS, Channel
from torchsim.model.channels._plane_waves import unit_vectors

_GRAZING = 1e-6  # rounding must not put a ray along the surface behind it
_MAX_POWER_DBW = 1000.0
_FAINT_DBW = -40.0
_USERS_NAMED = 5


def channel_from_rays(
    gain: check.ArrayLike,
    azimuth: check.ArrayLike,
    zenith: check.ArrayLike,
    orientation: check.ArrayLike = (0.0, 0.0, 0.0),
    *,
    geometry: Geometry | None = None,
    keep_behind: bool = False,
    delay: check.ArrayLike = None,
) -> Channel:
    """A channel from rays traced from one isotropic antenna at the place of the last layer.

    Args:
        gain: [B, K, I] or [K, I] complex baseband amplitudes, with the carrier's phase
            exp(−j2πfτ) included, as from Sionna's `Paths.cir`. Pad with NaN or 0.
        azimuth: Departure angles from the scene's x axis, in radians, shaped like `gain`.
        zenith: Departure angles from the scene's z axis, in radians, shaped like `gain`.
        orientation: Radians about z, y and x, like a Sionna transmitter's. Unrotated, the surface
            faces the scene's +x, its rows rise along +z and its columns run along −y.
        geometry: If given, the centre of the layer is at the antenna, as with an array in Sionna.
            Otherwise atom 0 is there.
        keep_behind: Keep the rays that leave backwards, which the stack itself would block.
            Otherwise a user who has no other rays causes a warning.
        delay: Each ray's delay in seconds, shaped like `gain`, for a `Band`.

    Returns:
        A path list in the stack's frame and sign convention.

    Example:
        >>> channel_from_rays([[1e-6j]], [[0.2]], [[1.5]])
        Channel(drops=1, users=1, paths=1)
    """
    parts = _arrays(gain=gain, azimuth=azimuth, zenith=zenith, delay=delay)
    refuse_decibels(Column("gain", parts["gain"]))
    return _from_rays(parts, orientation, _origin(geometry, "centre"), keep_behind)


def _origin(geometry: Geometry | None, origin: str) -> tuple[float, float]:
    """Where on the layer the traced antenna is: x and z from atom 0, in wavelengths."""
    check.choice("origin", origin, ("centre", "corner"))
    if geometry is None:
        if origin == "corner":
            raise ValueError("origin: 'corner' needs the size of the layer; give geometry too")
        return 0.0, 0.0
    check.instance("geometry", geometry, Geometry)
    width, height = ((count - 1) * geometry.atom_spacing for count in geometry.atoms)
    return (width, 0.0) if origin == "corner" else (width / 2, height / 2)


def _from_rays(
    parts: dict[str, np.ndarray],
    orientation: check.ArrayLike,
    origin: tuple[float, float],
    keep_behind: bool,
) -> Channel:
    parts = without_padding(**parts)
    if "delay" in parts:
        Column("delay", parts["delay"]).refuse(parts["delay"].real > MAX_DELAY_S, "seconds")
    rays = Channel.from_paths(**parts).to(torch.float64)
    assert rays.azimuth is not None and rays.zenith is not None
    in_scene = unit_vectors(rays.azimuth, rays.zenith).movedim(-1, 0)
    angles = _three_angles("orientation", orientation)
    if max(map(abs, angles)) > MAX_RADIANS:
        raise ValueError(f"orientation: expected radians, got {angles}, which looks like degrees")
    forward, left, up = torch.tensordot(_rotation(*angles).T, in_scene, 1)
    gains = rays.values
    if not check.flag("keep_behind", keep_behind):
        gains = gains * (forward >= -_GRAZING)
        _report_blocked(rays.values.any(2), gains.any(2))
    # The phases are moved from the traced antenna to atom 0. The layer's x axis points to −left.
    origin_x, origin_z = origin
    gains = gains * torch.exp(-2j * math.pi * (-left * origin_x + up * origin_z))
    azimuth = forward.atan2(-left)
    zenith = forward.hypot(left).atan2(up)
    return conjugated(Channel.from_paths(gains, azimuth, zenith, rays.delay))


def _report_blocked(had_rays: torch.Tensor, has_rays: torch.Tensor) -> None:
    blocked = (had_rays & ~has_rays).nonzero().tolist()
    if blocked and not has_rays.any():
        raise ValueError("every ray leaves behind the surface; turn it towards the users")
    if blocked:
        named = ", ".join(f"user {user} in drop {drop}" for drop, user in blocked[:_USERS_NAMED])
        warnings.warn(
            f"{len(blocked)} user(s) get a channel of zero, as all their rays leave behind the "
            f"surface: {named}{', ...' * (len(blocked) > _USERS_NAMED)}. Turn the surface, choose "
            "other users, or pass keep_behind=True",
            stacklevel=4,
        )


def channel_from_deepmimo(
    power: check.ArrayLike,
    phase: check.ArrayLike,
    aod_az: check.ArrayLike,
    aod_el: check.ArrayLike,
    rotation: check.ArrayLike = (0.0, 0.0, 0.0),
    *,
    geometry: Geometry | None = None,
    keep_behind: bool = False,
    origin: str = "centre",
    delay: check.ArrayLike = None,
) -> Channel:
    """A channel from DeepMIMO's per-path arrays, each [K, I] or [B, K, I] and padded with NaN.

    Index a dataset's arrays with a [B, K] table of receivers to form drops.

    Args:
        power: Each path's received power in dBW, for 0 dBW sent.
        phase: Each path's phase, in degrees.
        aod_az: The azimuth of departure, in degrees.
        aod_el: The zenith angle of departure, in degrees.
        rotation: Degrees about x, y and z, like DeepMIMO's `bs_antenna.rotation`. Unrotated, the
            surface faces the scene's +x.
        geometry: The stack. Without it, atom 0 is at the traced antenna.
        keep_behind: As in `channel_from_rays`.
        origin: Which point of the layer is at the traced antenna: its `"centre"`, or the
            `"corner"` where DeepMIMO's own panels begin, which is the last atom of row 0.
        delay: Each path's delay in seconds, for a `Band`.

    Returns:
        A path list in the stack's frame and sign convention.
    """
    parts = _arrays(power=power, phase=phase, aod_az=aod_az, aod_el=aod_el, delay=delay)
    absent = np.isnan(parts["power"]) | (parts["power"] == -np.inf)
    for name, part in parts.items():
        if part.shape != absent.shape:
            raise check.expected(
                name, f"the shape of power, {list(absent.shape)}", list(part.shape)
            )
        parts[name] = check.tensor(name, np.where(absent, 0, part)).double().numpy()
        check.batched(name, parts[name], K=None, I=None)
    _check_deepmimo_units(parts, ~absent)
    gain = ~absent * 10 ** (parts["power"] / 20) * np.exp(1j * np.deg2rad(parts["phase"]))
    azimuth, zenith = (np.deg2rad(parts[name] % 360) for name in ("aod_az", "aod_el"))
    orientation = [math.radians(angle % 360) for angle in _three_angles("rotation", rotation)[::-1]]
    rays = _arrays(gain=gain, azimuth=azimuth, zenith=zenith, delay=parts.get("delay"))
    return _from_rays(rays, orientation, _origin(geometry, origin), keep_behind)


def _check_deepmimo_units(parts: dict[str, np.ndarray], present: np.ndarray) -> None:
    """A path delivers less than the 0 dBW that are sent, and leaves well below the zenith."""
    power = parts["power"][present]
    given = power[power != 0]
    if given.size and (given.min() > 0 or given.max() > _MAX_POWER_DBW):
        what = "dBW (for linear powers in watts, as in DeepMIMO 3, pass 10 * log10(power))"
        raise check.expected("power", what, float(given.max()))
    if 0 < given.size < power.size and given.max() < _FAINT_DBW:
        raise check.expected("power", "NaN as padding, since 0 dBW is a path without loss", 0)
    zenith, azimuth = (abs(parts[name]).max() for name in ("aod_el", "aod_az"))
    if 0 < zenith <= math.pi and azimuth <= MAX_RADIANS:
        warnings.warn("aod_az and aod_el are read as degrees, but look like radians", stacklevel=3)


def _arrays(**given: check.ArrayLike) -> dict[str, np.ndarray]:
    if given["delay"] is None:
        del given["delay"]
    return {name: check.numeric_array(name, value) for name, value in given.items()}


def _three_angles(name: str, value: check.ArrayLike) -> list[float]:
    angles = check.tensor(name, value).flatten().tolist()
    if len(angles) != 3:
        raise check.expected(name, "three angles", angles)
    return angles


def _rotation(about_z: float, about_y: float, about_x: float) -> torch.Tensor:
    """Rz·Ry·Rx, whose columns are the surface's forward, left and up in the scene."""
    matrix = torch.eye(3, dtype=torch.float64)
    for angle, (a, b) in ((about_z, (0, 1)), (about_y, (2, 0)), (about_x, (1, 2))):
        turn = torch.eye(3, dtype=torch.float64)
        turn[a, a] = turn[b, b] = math.cos(angle)
        turn[b, a] = math.sin(angle)
        turn[a, b] = -math.sin(angle)
        matrix = matrix @ turn
    return matrix
