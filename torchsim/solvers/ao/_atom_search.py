"""Coordinate ascent on a layer's surrogate, one atom at a time."""

import numpy as np

from torchsim.kernels._constants import TWO_PI
from torchsim.kernels._jit import compiled
from torchsim.solvers.ao._surrogate import Surrogate

_MAX_LISTED_LEVELS = 16
_HALVINGS = 6
_LEAST_SHARE = 1e-3  # of the gain so far, for another sweep to be worth it
_ROUNDING = 1e-13


def phase_alphabet(bits: int) -> np.ndarray:
    """The q of (65): the response of each level."""
    return np.exp(1j * TWO_PI * np.arange(2**bits) / 2**bits)


def search_atoms(surrogate: Surrogate, bits: int | None, sweeps: int) -> np.ndarray:
    """Responses [N] at which the surrogate is no lower and its QoS constraints hold."""
    responses = surrogate.start.copy()
    _ascend(
        responses,
        surrogate.received.copy(),
        surrogate.margins(responses),
        *(np.moveaxis(a, -1, 0).copy() for a in (surrogate.maps, surrogate.growth, surrogate.own)),
        surrogate.weights,
        surrogate.weights / surrogate.rest,
        surrogate.targets,
        np.zeros(0, complex) if bits is None else phase_alphabet(bits),
        sweeps,
    )
    return responses


@compiled
def _ascend(
    responses: np.ndarray,
    received: np.ndarray,
    margins: np.ndarray,
    maps: np.ndarray,
    growth: np.ndarray,
    own: np.ndarray,
    weights: np.ndarray,
    costs: np.ndarray,
    targets: np.ndarray,
    levels: np.ndarray,
    sweeps: int,
) -> None:
    """In place. On the unit circle even the interference is affine in one atom's response."""
    users = len(weights)
    arguments, margin_slope = np.ones(users), np.zeros(users, np.complex128)
    listed = 0 < len(levels) <= _MAX_LISTED_LEVELS
    total = 0.0
    for _ in range(sweeps):
        before = total
        for atom in range(len(responses)):
            now, cost_slope, log_slope = responses[atom], 0j, 0j
            for k in range(users):
                leak_slope = 0j
                for i in range(users):
                    if i != k:
                        entry = maps[atom, k, i]
                        leak_slope += 2 * entry * (received[k, i] - entry * now).conjugate()
                cost_slope += costs[k] * leak_slope
                log_slope += growth[atom, k] * (weights[k] / arguments[k])
                margin_slope[k] = own[atom, k] - targets[k] * leak_slope
            slope = log_slope - cost_slope
            size = np.sqrt(slope.real**2 + slope.imag**2)
            if size == 0:
                continue
            best, best_gain = now, _ROUNDING * size
            aim = slope.conjugate() * (1 / size)  # the maximum of the tangent
            for attempt in range(len(levels) if listed else _HALVINGS):
                if listed:
                    trial = levels[attempt]
                else:
                    if attempt:
                        aim = aim + now if aim != -now else 1j * now
                        aim *= 1 / np.sqrt(aim.real**2 + aim.imag**2)
                    trial = aim
                    if len(levels):
                        trial = levels[round(np.angle(aim) / TWO_PI * len(levels)) % len(levels)]
                change = trial - now
                if (slope * change).real <= best_gain:
                    continue  # the tangent bounds the gain
                gain = -(cost_slope * change).real
                for k in range(users):
                    relative = (growth[atom, k] * change).real / arguments[k]
                    if relative <= -1 or (margin_slope[k] * change).real < -max(margins[k], 0):
                        gain = -np.inf
                        break
                    gain += weights[k] * np.log1p(relative)
                if gain > best_gain:
                    best, best_gain = trial, gain
            if best != now:
                change, responses[atom] = best - now, best
                total += best_gain
                for k in range(users):
                    arguments[k] += (growth[atom, k] * change).real
                    margins[k] += (margin_slope[k] * change).real
                    for i in range(users):
                        received[k, i] += maps[atom, k, i] * change
        if total - before <= _LEAST_SHARE * total:
            break
