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

_BALANCING_STEPS = 30  # at most
_BALANCED = 1 + 1e-9  # balancing ends when a step raises the share by no more than this factor
_BISECTIONS = 12  # they find the share of the preferred SINRs to 2⁻¹²
_TARGET_MARGIN = 1 + 1e-5  # a little over the least SINRs, so that rounding cannot break QoS
_LEAST_PROGRESS = 1 + 1e-5  # a round has helped if it raises the share by more than this factor

# The share of its SINR that a user may lose in one round.
_LARGEST_LOSS = 0.9
_SMALLEST_LOSS = 0.01  # below it, the search gives up
_LOSS_GROWTH = 1.5  # after a round that helps; one that does not halves the loss

# These keep the matrix of `_equalising_powers` finite.
_SILENT_SINR = 1e-30  # counts as 0
_HIGHEST_SINR = 1e90
_UNREACHABLE = 1e100  # a target over its user's gain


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
    """The largest t and powers p, summing to 1, with p = t · scaled_targets · (coupling p + 1).

    Each SINR is then t times its target. As Σp = 1, the bracket is (coupling + 1) p. So p is the
    Perron vector of diag(scaled_targets) (coupling + 1), and 1/t is its eigenvalue.
    """
    values, vectors = np.linalg.eig(scaled_targets[:, None] * (coupling + 1))
    top = values.real.argmax()
    powers = np.abs(vectors[:, top])
    # One more step restores the relative accuracy of very small powers.
    powers = scaled_targets * ((coupling + 1) @ powers)
    return 1 / values[top].real, powers / powers.sum()


def _mmse_beams(g: np.ndarray, uplink: np.ndarray) -> np.ndarray:
    """[M, K] with unit columns, for the uplink powers [K]."""
    channel = torch.from_numpy(g)[None]
    powers = torch.from_numpy(uplink)[None]
    beams = regularised_inverse(channel, powers, noise=powers.new_ones(1))
    return unit_rows(beams.mT)[0].T.numpy()


def balance(cascade: np.ndarray, targets: np.ndarray, diagonal: bool) -> Balance:
    """Max-min SINR by uplink-downlink duality; users without a target get no power.

    The uplink's powers q and its MMSE beams are improved in turn. With these beams the downlink
    reaches the same SINRs, and its coupling is the transpose.

    Source: Schubert and Boche, "Solution of the multiuser downlink beamforming problem with
    individual SINR constraints" (2004).
    """
    users, antennas = cascade.shape
    precoder = np.zeros((antennas, users), complex)
    multipliers = np.zeros(users)
    served = targets > 0
    g = cascade[served]

    share = 0.0
    uplink = np.full(len(g), 1 / len(g))
    for _ in range(_BALANCING_STEPS):
        beams = np.eye(antennas, users)[:, served] if diagonal else _mmse_beams(g, uplink)
        gains = np.square(np.abs(g @ beams))  # [user, stream]
        with np.errstate(divide="ignore", over="ignore"):
            scaled_targets = targets[served] / gains.diagonal()
        if not scaled_targets.max() < _UNREACHABLE:  # or NaN
            return Balance(0.0, precoder, multipliers)
        coupling = gains.copy()
        np.fill_diagonal(coupling, 0)
        before = share
        share, uplink = _equalising_powers(coupling.T, scaled_targets)
        if share <= before * _BALANCED:
            break

    _, downlink = _equalising_powers(coupling, scaled_targets)
    precoder[:, served] = beams * np.sqrt(downlink)
    # Raising ln γ_k costs share in proportion to q_k times the user's interference and noise, and
    # d ln γ = (1 + 1/γ) dR for a rate R in nats.
    rest = coupling @ downlink + 1
    multipliers[served] = uplink * rest * (1 + 1 / (share * targets[served]))
    return Balance(share, precoder, multipliers / multipliers.max())


def _balanced(drop: Drop, point: Point, targets: np.ndarray) -> tuple[Point, Balance]:
    """`point` with the precoder of `balance`."""
    level = balance(point.cascade.numpy(), targets, drop.diagonal)
    return drop.with_precoder(point, torch.from_numpy(level.precoder)), level


def _nearest_rates(drop: Drop, point: Point, targets: np.ndarray, preferred: np.ndarray) -> Point:
    """`point`, which meets `targets`, with the largest share of the `preferred` SINRs that fits."""
    low = 0.0
    high = 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        trial, level = _balanced(drop, point, np.maximum(targets, middle * preferred))
        if level.share >= 1 and trial.reception.meets_qos:
            point = trial
            low = middle
        else:
            high = middle
    return point


def _raise_rates(
    drop: Drop, point: Point, weights: np.ndarray, loss: float, morphing: MorphingStep
) -> Point:
    """A phase step and a morphing step on the sum rate with these `weights`.

    In place of its minimum rate, each user must keep the share 1 − `loss` of its SINR.
    """
    floors = rate_of((1 - loss) * point.reception.signal / point.reception.rest)
    weighted = dataclasses.replace(drop, thresholds=floors, weights=torch.from_numpy(weights))
    point = weighted.with_precoder(point, point.precoder)  # judged by the new weights and floors
    point, _ = update_phases(weighted, point, LocalSettings(), morphing.stopped)
    return morphing(weighted, point) or point


def _shortfall(point: Point) -> float:
    return point.reception.shortfall


def repair(drop: Drop, start: Point, settings: Settings, stopped: Callable[[], bool]) -> Point:
    """A point that meets QoS, or else the one seen that misses it least.

    For a given stack the balanced precoder settles the question. While it falls short, rounds of
    `_raise_rates` follow, weighted by its multipliers. Once QoS holds, the users get back as much
    of their SINRs at the start as it allows.
    """
    targets = sinr_of(drop.thresholds).clamp(max=_HIGHEST_SINR).numpy() * _TARGET_MARGIN
    point, level = _balanced(drop, start, targets)
    best = min(start, point, key=_shortfall)
    morphing = MorphingStep(settings, start, drop, stopped)
    loss = _LARGEST_LOSS
    for _ in range(settings.repair_rounds):
        hopeless = level.share == 0 or loss < _SMALLEST_LOSS
        if best.reception.meets_qos or hopeless or stopped():
            break
        trial = _raise_rates(drop, point, level.multipliers, loss, morphing)
        trial, trial_level = _balanced(drop, trial, targets)
        if trial_level.share > level.share * _LEAST_PROGRESS:
            point = trial
            level = trial_level
            best = min(best, point, key=_shortfall)
            loss = min(_LOSS_GROWTH * loss, _LARGEST_LOSS)
        else:
            loss /= 2
    if best.reception.misses_qos:
        return best
    start_sinr = (start.reception.signal / start.reception.rest).numpy()
    preferred = np.where(start_sinr > _SILENT_SINR, start_sinr, 0)
    return _nearest_rates(drop, best, targets, preferred)
