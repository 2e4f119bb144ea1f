"""The origin: the shape and phases from which the drops of a geometry begin.

It is found on fixed pilot drops, so it depends only on the hardware and on a coarse `Regime`.
"""

import functools
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._complex import squared
from torchsim._support._runtime import one_torch_thread, plain_tensors
from torchsim._support._tensors import has_values
from torchsim.model._design import Design
from torchsim.model._rates import root_watts
from torchsim.model.channels._channel import Channel
from torchsim.model.channels._scenario import sample_channels
from torchsim.model.diffraction._gaps import FFT_MIN_ATOMS
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.problem._precoders import unit_power
from torchsim.problem._problem import Problem
from torchsim.solvers._protocol import Run
from torchsim.solvers.fast._solver import FastSolver

_PILOT_SEED = 3_000_000
_MOST_PILOTS = 4
_MOST_USERS = 8  # as in the shipped network's training
# The pilots' power in each of the three levels of SNR, and the edges between the levels.
_POWERS_DBM = (14.0, 25.0, 36.0)
POWER_EDGES_DBM = (17.5, 32.5)
_DBM_FOR_UNIT_SNR = 26.0  # at which the paper's scenario has a mean |h|² of 1 over the noise
_SLIGHT_RATE = 0.2  # bit/s/Hz; a minimum rate under this needs no stream of its own
_ITERATIONS = 10  # about the solver's first race
_MOST_ENTRIES = 800_000  # of gap matrices, over all pilots and iterations; this bounds the time


class Origin(NamedTuple):
    """`phases` in radians and a valid `morph` in wavelengths, both [L, N] in float64."""

    phases: Tensor
    morph: Tensor


class Regime(NamedTuple):
    """What the pilots are like. A shape has few strong modes at low SNR and many at high SNR."""

    users: int
    power_dbm: float


def regimes(problem: Problem) -> dict[Regime, Tensor]:
    """The regimes that occur, each with a mask [B] of its drops. It is decided drop by drop."""
    snr = squared(problem.scaled_channel.response(problem.geometry)).mean((1, 2))
    power_dbm = _DBM_FOR_UNIT_SNR + 10 * snr.log10()
    level = torch.bucketize(power_dbm, snr.new_tensor(POWER_EDGES_DBM))
    if problem.min_rate is not None:
        # Serving every user takes as many strong modes as a higher SNR does.
        serves_all = problem.thresholds.amin(1) > _SLIGHT_RATE
        level = torch.where(serves_all, level + 1, level).clamp(max=len(_POWERS_DBM) - 1)
    found = [len(_POWERS_DBM) // 2]  # the meta device has no values, and gets the middle level
    if has_values(level):
        found = level.unique().tolist()
    users = min(problem.users, _MOST_USERS)
    return {Regime(users, _POWERS_DBM[index]): level == index for index in found}


def usual_regime(problem: Problem) -> Regime:
    """The regime of most drops."""
    found = regimes(problem)
    return max(found, key=lambda regime: int(found[regime].sum()))


@functools.lru_cache(maxsize=1024)
def pilot_origin(limits: ShapeLimits, passive: bool, regime: Regime) -> Origin:
    """The best pilot's stack after a short run, on the CPU; a flat one if that would take long."""
    atoms = limits.geometry.atoms_per_layer
    entries = (limits.geometry.layers - 1) * atoms**2
    affordable = _MOST_ENTRIES // max(entries, 1)  # iterations of one pilot
    count = 1
    if any(limits.moving):  # shapes differ much in how well they serve other drops
        count = min(max(affordable // _ITERATIONS, 1), _MOST_PILOTS)
    # The device context slows every operation, so it is entered only where it is needed.
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with plain_tensors(), one_torch_thread(), on_cpu:
        zeros = torch.zeros(count, *limits.upper.shape, dtype=torch.float64)
        if not affordable or atoms >= FFT_MIN_ATOMS:
            return Origin(zeros[0], zeros[0])
        equal = torch.eye(limits.geometry.antennas, regime.users, dtype=torch.complex128)
        flat = Design(zeros, zeros, root_watts(regime.power_dbm) * unit_power(equal[None]))
        pilots = _pilots(limits, passive, regime, count)
        found = FastSolver().solve(pilots, flat, Run(min(affordable, _ITERATIONS)))
        best = found.history[:, -1].argmax()
        return Origin(found.design.phases[best], found.design.morph[best])


def _pilots(limits: ShapeLimits, passive: bool, regime: Regime, count: int) -> Problem:
    channel = sample_channels(count, regime.users, _PILOT_SEED)
    if limits.pinned:  # a matrix is what keeps the last layer flat
        channel = Channel.from_matrix(channel.response(limits.geometry))
    return Problem(
        limits.geometry, channel, limits.architecture, power_dbm=regime.power_dbm, passive=passive
    )
