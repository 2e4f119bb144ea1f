"""Where a design sends each user's stream, in any propagation model.

Powers are means over the band, at unit gain. Problems and designs have one drop.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsim.model._design import Design, by_subcarrier
from torchsim.model.channels._channel import Channel
from torchsim.problem._problem import Problem

AZIMUTHS = np.linspace(-math.pi, math.pi, 121)
ZENITHS = np.linspace(0, math.pi, 61)
_PROBE_ATOM_PAIRS = 2**19  # in one call; all probes of a large stack would not fit


def _probed(problem: Problem, probes: Channel, powers: Callable[[Channel], Tensor]) -> np.ndarray:
    """[K, probes], from `powers` [probes, K] of some probes at a time."""
    geometry = problem.geometry
    probes = probes.to(problem.device, torch.float64)
    size = max(1, _PROBE_ATOM_PAIRS // (geometry.layers * geometry.atoms_per_layer))
    parts = (
        probes._map(lambda part, first=first: part[:, first : first + size])  # type: ignore[misc]
        for first in range(0, probes.users, size)
    )
    return torch.cat([powers(part) for part in parts]).mT.cpu().numpy()


def drawn_problem(problem: Problem) -> Problem:
    """Wires are drawn as their dipoles: NEC would run many times, and keep a deck of each run."""
    dipoles = getattr(problem.stack.model, "_dipoles", None)
    return problem if dipoles is None else problem.replace(propagation=dipoles)


def _received(problem: Problem, design: Design, probes: Channel) -> np.ndarray:
    design = design.to(problem.device, torch.float64)
    morph = problem.stack.usable_morph(design.morph)

    def powers(part: Channel) -> Tensor:
        cascade = problem.stack.hardware.transfer([part], problem.stack.angles_of(design), morph)
        return (cascade @ by_subcarrier(design.precoder))[0].abs().square().mean(0)

    return _probed(problem, probes, powers)


def _unit_paths(azimuth: np.ndarray, zenith: np.ndarray) -> Channel:
    angles = [angle.reshape(-1, 1) for angle in np.broadcast_arrays(azimuth, zenith)]
    return Channel.from_paths(np.ones_like(angles[0]), *angles)


def beam_pattern(
    problem: Problem,
    design: Design,
    azimuth: np.ndarray = AZIMUTHS,
    zenith: np.ndarray = ZENITHS[:, None],
) -> np.ndarray:
    """[K, ...] in W: each stream's power over a unit path with these angles."""
    power = _received(problem, design, _unit_paths(azimuth, zenith))
    return power.reshape(-1, *np.broadcast_shapes(azimuth.shape, zenith.shape))


def field_power(problem: Problem, design: Design, points: np.ndarray) -> np.ndarray:
    """[K, ...] in W: each stream's power at `points` [..., 3]."""
    power = _received(problem, design, Channel.from_points(points.reshape(-1, 3)))
    return power.reshape(-1, *points.shape[:-1])


def user_directions(
    problem: Problem, channel: Channel | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Azimuth [K] in (−π, π] and zenith [K] in [0, π] of each user's strongest path, or point.

    A matrix has no paths, so the direction in front of the layer that fits it best stands in.
    `channel` gives other receivers than the users.
    """
    channel = (channel or problem.channel)._on_subcarriers(1).to(torch.float64)
    if channel.positions is not None:
        x, y, z = channel.positions[0].cpu().numpy().T
        return path_angles(np.arctan2(z, x), np.arctan2(np.hypot(x, z), y))
    values = channel.values[0]
    if channel.azimuth is None or channel.zenith is None:
        grid = np.meshgrid(np.linspace(-math.pi, 0, 91), np.linspace(0, math.pi, 91))
        fit = _probed(
            problem,
            _unit_paths(grid[0], grid[1]),
            lambda part: (part.response(problem.geometry)[0] @ values.mH).abs(),
        )
        return grid[0].ravel()[fit.argmax(1)], grid[1].ravel()[fit.argmax(1)]
    strongest = values.abs().argmax(1, keepdim=True)
    azimuth, zenith = (
        angle[0].gather(1, strongest)[:, 0].cpu().numpy()
        for angle in (channel.azimuth, channel.zenith)
    )
    sine = np.sin(zenith)
    return np.arctan2(np.sin(azimuth) * sine, np.cos(azimuth) * sine), np.arccos(np.cos(zenith))


def from_normal(azimuth: np.ndarray, zenith: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where a path leaves to: its turn from +x towards +z, and its angle from the normal, +y."""
    x = -np.cos(azimuth) * np.sin(zenith)
    y = -np.sin(azimuth) * np.sin(zenith)
    return np.arctan2(-np.cos(zenith), x), np.arccos(y.clip(-1, 1))


def path_angles(turn: np.ndarray, tilt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `from_normal`."""
    x = np.cos(turn) * np.sin(tilt)
    z = np.sin(turn) * np.sin(tilt)
    return np.arctan2(-np.cos(tilt), -x), np.arccos(-z)


@dataclass(frozen=True)
class Planes:
    """For each user, the plane through it that contains the y direction and `across`.

    `across` [2] is the direction in x and z along which the users spread most, so users on one
    line share one plane. `along` [K] and `offset` [K] are their places along and across it.
    """

    across: np.ndarray
    along: np.ndarray
    offset: np.ndarray

    @classmethod
    def through(cls, positions: np.ndarray) -> "Planes":
        lateral = positions[:, ::2]
        spread = lateral - lateral.mean(0)
        spread = next(
            (each for each in (spread, lateral) if np.abs(each).max() > 1e-9), np.eye(1, 2)
        )
        across = np.linalg.svd(spread, full_matrices=False)[2][0]
        across = across * np.sign(across[np.abs(across).argmax()])
        return cls(across, lateral @ across, (lateral @ [-across[1], across[0]]).round(9))

    def points(self, offset: float, along: np.ndarray, y: np.ndarray) -> np.ndarray:
        """[len(y), len(along), 3] in the plane at `offset`."""
        x = along * self.across[0] - offset * self.across[1]
        z = along * self.across[1] + offset * self.across[0]
        return np.stack(np.broadcast_arrays(x, y[:, None], z), -1)
