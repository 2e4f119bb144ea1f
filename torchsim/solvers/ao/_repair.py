"""The search for a start that meets QoS. The paper needs none, as its start always does."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from torchsim._support._complex import unit_rows
from torchsim.model._rates import rate_of, sinr_of
from torchsim.problem._precoders import regularised_inverse
from torchsim.solvers.ao._drop import Drop, Point
from torchsim.solvers.ao._morphing import MorphingStep
from torchsim.solvers.ao._settings import LocalSettings, Settings
from torchsim.solvers.ao._steps import update_phases

_BALANCING_STEPS = 30
_BISECTIONS = 12
_SILENT_SINR = 1e-30
_TARGET_MARGIN = 1 + 1e-5
_LARGEST_LOSS, _SMALLEST_LOSS = 0.9, 0.01


@dataclass(frozen=True)
class Balance:
    """The precoder that gives every user the same, largest `share` of its target SINR.

    `multipliers` [K] are the Lagrange multipliers of the users' rates.
    """

    share: float
    precoder: np.ndarray
    multipliers: np.ndarray


def _equalising_powers(
    coupling: np.ndarray, scaled_targets: np.ndarray
) -> tuple[float, np.ndarray]:
    """The largest t and powers p, summing to 1, with p = t · scaled_targets · (coupling p + 1)."""
    values, vectors = np.linalg.eig(scaled_targets[:, None] * (coupling + 1))
    top = values.real.argmax()
    powers = np.abs(vectors[:, top])
    # One more step restores the relative accuracy of very small powers.
    powers = scaled_targets * ((coupling + 1) @ powers)
    return 1 / values[top].real, powers / powers.sum()


def _mmse_beams(g: np.ndarray, uplink: np.ndarray) -> np.ndarray:
    """[M, K] with unit columns, for the uplink powers [K]."""
    channel, powers = torch.from_numpy(g)[None], torch.from_numpy(uplink)[None]
    return unit_rows(regularised_inverse(channel, powers, powers.new_ones(1)).mT)[0].T.numpy()


def balance(cascade: np.ndarray, targets: np.ndarray, diagonal: bool) -> Balance:
    """Max-min SINR by uplink-downlink duality; users without a target get no power."""
    served = targets > 0
    g, (users, antennas) = cascade[served], cascade.shape
    precoder, multipliers = np.zeros((antennas, users), complex), np.zeros(users)
    share, uplink = 0.0, np.full(len(g), 1 / len(g))
    for _ in range(_BALANCING_STEPS):
        beams = np.eye(antennas, users)[:, served] if diagonal else _mmse_beams(g, uplink)
        gains = np.square(np.abs(g @ beams))
        with np.errstate(divide="ignore", over="ignore"):
            scaled_targets = targets[served] / gains.diagonal()
        if not scaled_targets.max() < 1e100:
            return Balance(0.0, precoder, multipliers)  # a user that cannot be reached
        coupling = gains * ~np.eye(len(g), dtype=bool)
        before, (share, uplink) = share, _equalising_powers(coupling.T, scaled_targets)
        if share <= before * (1 + 1e-9):
            break
    powers = _equalising_powers(coupling, scaled_targets)[1]
    precoder[:, served] = beams * np.sqrt(powers)
    multipliers[served] = uplink * (coupling @ powers + 1) * (1 + 1 / (share * targets[served]))
    return Balance(share, precoder, multipliers / multipliers.max())


def _nearest_rates(drop: Drop, point: Point, targets: np.ndarray, preferred: np.ndarray) -> Point:
    """`point`, which meets `targets`, with the largest share of the `preferred` SINRs that fits."""
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        found = balance(
            point.cascade.numpy(), np.maximum(targets, middle * preferred), drop.diagonal
        )
        trial = drop.with_precoder(point, torch.from_numpy(found.precoder))
        if found.share >= 1 and trial.reception.shortfall == 0:
            point, low = trial, middle
        else:
            high = middle
    return point


def repair(drop: Drop, start: Point, settings: Settings, stopped: Callable[[], bool]) -> Point:
    """A point that meets QoS, or else the one seen that misses it least.

    For a given stack the balanced precoder settles the question. While it falls short, the phase
    and morphing steps raise the rates, weighted by its multipliers. In one round a user may lose
    at most the share `loss` of its SINR, which is halved whenever a round does not help.
    """
    targets = sinr_of(drop.thresholds).clamp(max=1e90).numpy() * _TARGET_MARGIN

    def balanced(point: Point) -> tuple[Point, Balance]:
        found = balance(point.cascade.numpy(), targets, drop.diagonal)
        return drop.with_precoder(point, torch.from_numpy(found.precoder)), found

    point, level = balanced(start)
    best = min(start, point, key=lambda seen: seen.reception.shortfall)
    morphing, loss = MorphingStep(settings, start, drop, stopped), _LARGEST_LOSS
    for _ in range(settings.repair_rounds):
        if best.reception.shortfall == 0 or level.share == 0 or loss < _SMALLEST_LOSS or stopped():
            break
        floors = rate_of((1 - loss) * point.reception.signal / point.reception.rest)
        weighted = dataclasses.replace(
            drop, thresholds=floors, weights=torch.from_numpy(level.multipliers)
        )
        trial = weighted.with_precoder(point, point.precoder)
        trial = update_phases(weighted, trial, LocalSettings(), stopped)[0]
        trial, trial_level = balanced(morphing(weighted, trial) or trial)
        if trial_level.share > level.share * _TARGET_MARGIN:
            point, level, loss = trial, trial_level, min(1.5 * loss, _LARGEST_LOSS)
            best = min(best, point, key=lambda seen: seen.reception.shortfall)
        else:
            loss /= 2
    if best.reception.shortfall > 0:
        return best
    preferred = (start.reception.signal / start.reception.rest).numpy()
    return _nearest_rates(drop, best, targets, preferred * (preferred > _SILENT_SINR))
