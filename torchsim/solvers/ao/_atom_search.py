"""Coordinate ascent on a layer's surrogate, one atom at a time.

Let one atom's response x change by δ, and stay on the unit circle. A leak is r + a·x, where r comes
from the other atoms, and |r + a·x|² = |r|² + |a|² + 2 Re(conj(r)·a·x). So even the interference is
affine in δ, and the `Surrogate` gains, in nats,

    Σ_k weights[k] · ln(1 + Re(growth[k]·δ) / arguments[k]) − Re(cost_slope·δ),

while each QoS margin changes by Re(margin_slopes[k]·δ). The gain is concave, so its tangent
Re(slope·δ) is an upper bound.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from torchsim.kernels._constants import TWO_PI
from torchsim.kernels._jit import compiled, compiled_with_callers
from torchsim.solvers.ao._surrogate import Surrogate

_MAX_LISTED_LEVELS = 16  # up to this many, every level is tried
_HALVINGS = 6  # else this many phases are: the tangent's best, then each half as far from the old
_LEAST_SHARE = 1e-3  # of the gain so far, for another sweep to be worth it
_ROUNDING = 1e-13  # of the slope; a smaller gain may be a rounding error

# Without reference counts a call costs nothing. Nothing here allocates.
_kernel = partial(compiled, _nrt=False)
_inner = partial(compiled_with_callers, _nrt=False)


class _Layer(NamedTuple):
    """A `Surrogate` with the atoms' axis first, and its parts at the current responses."""

    maps: np.ndarray  # [N, K, K]
    growth: np.ndarray  # [N, K]
    own: np.ndarray  # [N, K]
    weights: np.ndarray  # [K]
    costs: np.ndarray  # [K]: what the surrogate loses for each unit of a user's interference
    targets: np.ndarray  # [K]
    levels: np.ndarray  # the allowed responses; empty for continuous phases
    responses: np.ndarray  # [N]; this and the rest change in place
    received: np.ndarray  # [K, K]
    arguments: np.ndarray  # [K]: of the logarithms
    margins: np.ndarray  # [K]
    margin_slopes: np.ndarray  # [K]: by the response of the atom whose turn it is


def phase_alphabet(bits: int) -> np.ndarray:
    """The q of (65): the response of each level."""
    return np.exp(1j * TWO_PI * np.arange(2**bits) / 2**bits)


def search_atoms(surrogate: Surrogate, bits: int | None, sweeps: int) -> np.ndarray:
    """Responses [N] at which the surrogate is no lower and its QoS constraints hold."""
    users = len(surrogate.weights)
    layer = _Layer(
        maps=np.moveaxis(surrogate.maps, -1, 0).copy(),
        growth=surrogate.growth.T.copy(),
        own=surrogate.own.T.copy(),
        weights=surrogate.weights,
        costs=surrogate.weights / surrogate.rest,
        targets=surrogate.targets,
        levels=np.zeros(0, complex) if bits is None else phase_alphabet(bits),
        responses=surrogate.start.copy(),
        received=surrogate.received.copy(),
        arguments=np.ones(users),
        margins=surrogate.margins(surrogate.start),
        margin_slopes=np.zeros(users, complex),
    )
    _ascend(layer, sweeps)
    return layer.responses


@_inner
def _modulus(value: complex) -> float:
    return np.sqrt(value.real**2 + value.imag**2)


@_inner
def _slopes(layer: _Layer, atom: int) -> tuple[complex, complex]:
    """The atom's `slope` and `cost_slope`. Fills `margin_slopes`."""
    users = len(layer.weights)
    cost_slope = log_slope = 0j
    for k in range(users):
        leak_slope = 0j
        for i in range(users):
            if i != k:
                through_atom = layer.maps[atom, k, i]
                from_others = layer.received[k, i] - through_atom * layer.responses[atom]
                leak_slope += 2 * through_atom * from_others.conjugate()
        cost_slope += layer.costs[k] * leak_slope
        log_slope += layer.growth[atom, k] * (layer.weights[k] / layer.arguments[k])
        layer.margin_slopes[k] = layer.own[atom, k] - layer.targets[k] * leak_slope
    return log_slope - cost_slope, cost_slope


@_inner
def _gain(layer: _Layer, atom: int, change: complex, cost_slope: complex) -> float:
    """−inf if the change leaves a logarithm's domain or breaks QoS."""
    gain = -(cost_slope * change).real
    for k in range(len(layer.weights)):
        relative = (layer.growth[atom, k] * change).real / layer.arguments[k]
        breaks_qos = (layer.margin_slopes[k] * change).real < -max(layer.margins[k], 0)
        if relative <= -1 or breaks_qos:
            return -np.inf
        gain += layer.weights[k] * np.log1p(relative)
    return gain


@_inner
def _halfway(a: complex, b: complex) -> complex:
    """The point between two on the unit circle."""
    middle = 1j * b if a == -b else a + b
    return middle * (1 / _modulus(middle))


@_inner
def _nearest_allowed(levels: np.ndarray, response: complex) -> complex:
    if len(levels) == 0:
        return response
    return levels[round(np.angle(response) / TWO_PI * len(levels)) % len(levels)]


@_inner
def _best_response(layer: _Layer, atom: int) -> tuple[complex, float]:
    """The best of the responses tried, and its gain; the old response if none gains."""
    old = layer.responses[atom]
    slope, cost_slope = _slopes(layer, atom)
    size = _modulus(slope)
    if size == 0:
        return old, 0.0
    best = old
    best_gain = _ROUNDING * size
    aim = slope.conjugate() * (1 / size)  # the maximum of the tangent
    listed = 0 < len(layer.levels) <= _MAX_LISTED_LEVELS
    for attempt in range(len(layer.levels) if listed else _HALVINGS):
        if listed:
            trial = layer.levels[attempt]
        else:
            trial = _nearest_allowed(layer.levels, aim)
            aim = _halfway(aim, old)
        if (slope * (trial - old)).real <= best_gain:
            continue  # the tangent bounds the gain
        gain = _gain(layer, atom, trial - old, cost_slope)
        if gain > best_gain:
            best = trial
            best_gain = gain
    return best, best_gain


@_inner
def _set_response(layer: _Layer, atom: int, response: complex) -> None:
    change = response - layer.responses[atom]
    layer.responses[atom] = response
    for k in range(len(layer.weights)):
        layer.arguments[k] += (layer.growth[atom, k] * change).real
        layer.margins[k] += (layer.margin_slopes[k] * change).real
        for i in range(len(layer.weights)):
            layer.received[k, i] += layer.maps[atom, k, i] * change


@_kernel
def _ascend(layer: _Layer, sweeps: int) -> None:
    gained = 0.0
    for _ in range(sweeps):
        before = gained
        for atom in range(len(layer.responses)):
            best, gain = _best_response(layer, atom)
            if best != layer.responses[atom]:
                _set_response(layer, atom, best)
                gained += gain
        if gained - before <= _LEAST_SHARE * gained:
            break
