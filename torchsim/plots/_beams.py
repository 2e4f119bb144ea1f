"""Where a design sends each user's stream."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsim.model._cascade import usable_morph
from torchsim.model._channel import Channel
from torchsim.model._design import Design
from torchsim.model._diffraction import phasor
from torchsim.model._gaps import build_gaps, layer_heights
from torchsim.model._sweeps import leaving_layers
from torchsim.problem._problem import Problem

AZIMUTHS = np.linspace(-math.pi, math.pi, 181)
ZENITHS = np.linspace(0, math.pi, 91)


def _towards_grid(problem: Problem, heights: Tensor, fields: Tensor) -> np.ndarray:
    """[K, zeniths, azimuths]: the power that a unit path in each direction takes from [K, N]."""
    azimuth, rows = AZIMUTHS[:, None], []
    for zenith in ZENITHS:  # row by row, since all directions of a large layer would not fit
        probes = Channel.from_paths(np.ones_like(azimuth), azimuth, np.full_like(azimuth, zenith))
        steering = probes.to(fields.device).response(problem.geometry, heights)[0]
        rows.append((fields @ steering.mT).abs().square())
    return torch.stack(rows, 1).cpu().numpy()


def beam_pattern(problem: Problem, design: Design) -> np.ndarray:
    """[K, zeniths, azimuths] in W, for a problem and a design of one drop."""
    design = design.to(problem.device, torch.float64)
    channel = problem.channel.to(torch.float64)
    gaps = build_gaps(
        problem.geometry, layer_heights(usable_morph(channel, design.morph)), problem.passive
    )
    leaving = leaving_layers(gaps, phasor(design.phases), design.precoder.mT)[-1][0]
    return _towards_grid(problem, design.morph[:, -1] * (channel.matrix is None), leaving)


def user_directions(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Azimuth [K] in (−π, π] and zenith [K] in [0, π] of each user's strongest path.

    A matrix has no paths, so the direction in front of the layer that fits it best stands in.
    """
    channel = problem.channel.to(torch.float64)
    values = channel.values[0]
    if channel.azimuth is None or channel.zenith is None:
        flat = values.real.new_zeros(values.shape[1])
        fit = _towards_grid(problem, flat, values.conj()) * (AZIMUTHS <= 0)
        rows, columns = np.unravel_index(fit.reshape(len(fit), -1).argmax(1), fit.shape[1:])
        return AZIMUTHS[columns], ZENITHS[rows]
    strongest = values.abs().argmax(1, keepdim=True)
    azimuth, zenith = (
        angle[0].gather(1, strongest)[:, 0].cpu().numpy()
        for angle in (channel.azimuth, channel.zenith)
    )
    sine = np.sin(zenith)
    return np.arctan2(np.sin(azimuth) * sine, np.cos(azimuth) * sine), np.arccos(np.cos(zenith))
