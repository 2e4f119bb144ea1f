"""The fused kernel's value and gradient: ideal atoms, one frequency, a power sum of the rates.

A point `x` [R, P] is laid out as `Variables` says: a row of amplitudes, L rows of phases, L rows of
heights, and a last row that begins with the attenuation.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchsim.kernels._constants import IM, LANES, LATERAL_WEIGHT, LEVEL_WEIGHT, TINY, TWO_PI
from torchsim.kernels._rates import RateWork, sensitivity, utility
from torchsim.kernels._simd import (
    add_product,
    cos_sin,
    inner,
    load,
    pair,
    put,
    splat,
    store,
    total,
    zero,
)
from torchsim.kernels._stack import (
    SENSITIVITY,
    Batch,
    Stack,
    Work,
    clear_sensitivity,
    read_cascade,
    reshape,
    steer,
    sweep_back,
    sweep_forward,
)

# Places in a point.
AMPLITUDES = 0  # a row
_FIRST_PHASES = 1  # the row of the first layer
_ATTENUATION = (-1, 0)  # a single number

# The columns of `Fused.row_atoms`.
_HIGH_ROW = 0
_HIGH_ATOM = 1
_LOW_ROW = 2
_LOW_ATOM = 3


class Fused(NamedTuple):
    """What the fused steps need beyond the physics and the rates."""

    levels: int  # of the phases; 0 if they are continuous
    whole_layers: bool  # whether a layer's atoms move as one
    moves: ndarray  # [L], whether the layer moves
    bounds: ndarray  # `ColumnProjection.kernel_bounds`
    row_atoms: ndarray  # [rows, 4]: where in x the high and low side of each lateral row are
    row_bounds: ndarray  # [rows]: a lateral row asks for x[high] − x[low] ≥ its bound
    spare: ndarray  # [4, R, P]: scratch space for `_steps`
    shares: ndarray  # [MEMORY]: the α of the two-loop recursion


class Parts(NamedTuple):
    """All arguments of the fused steps, which pass them on by reference."""

    stack: Stack
    work: Work
    batch: Batch
    rates: RateWork
    fused: Fused
    state: Any  # a `State` of arrays


@inner
def first_heights(fused: Fused) -> int:
    """The row of a point that holds the first layer's heights."""
    return _FIRST_PHASES + len(fused.moves)


@inner
def _find_cascade(parts: Parts, b: int, x: ndarray, shaping: bool) -> None:
    """Fill `rates.cascade` with G, for the responses t = exp(jφ)."""
    stack = parts.stack
    work = parts.work
    heights = x[first_heights(parts.fused) :]
    if shaping:
        reshape(stack, work, parts.batch, b, heights)
    steer(stack, work, parts.batch.drop[b], heights)
    for layer in range(len(stack.widths)):
        for n in range(0, x.shape[1], LANES):
            turns = load(x, (_FIRST_PHASES + layer, n)) * (1 / TWO_PI)
            put(work.responses, layer, n, cos_sin(turns))
    sweep_back(stack, work)
    read_cascade(work, parts.rates.cascade)


@inner
def _set_shares(x: ndarray, share: ndarray) -> float:
    """s = a / norm for the amplitudes a, so that ‖s‖² = exp(−attenuation). Returns the norm."""
    squares = TINY
    for k in range(len(share)):
        squares += np.float64(x[AMPLITUDES, k]) ** 2
    norm = math.sqrt(squares * math.exp(np.float64(x[_ATTENUATION])))
    for k in range(len(share)):
        share[k] = x[AMPLITUDES, k] / norm
    return norm


@inner
def _set_amplitude_gradient(rates: RateWork, x: ndarray, norm: float, gradient: ndarray) -> None:
    """df/da = (df/ds − s (s·df/ds) / ‖s‖²) / norm: the length of a does not matter."""
    share = rates.share
    radial = 0.0
    for k in range(len(share)):
        radial += share[k] * rates.by_share[k]
    radial *= math.exp(np.float64(x[_ATTENUATION]))
    for k in range(len(share)):
        gradient[AMPLITUDES, k] = (rates.by_share[k] - radial * share[k]) / norm


@inner
def _set_phase_gradient(work: Work, gradient: ndarray) -> None:
    """dt = jt·dφ, so df/dφ = −Im(t · by_response)."""
    for layer in range(len(work.responses)):
        for n in range(0, gradient.shape[1], LANES):
            response = pair(work.responses, layer, n)
            product = add_product(zero(), *response, *pair(work.by_response, layer, n))
            store(gradient, (_FIRST_PHASES + layer, n), 0.0 - product[IM])


@inner
def _level_penalty(fused: Fused, x: ndarray, weight: float, gradient: ndarray) -> float:
    """weight · Σ (1 − cos Qφ) / Q², which is zero on the Q levels. Its slope leaves `gradient`."""
    squares = splat(0.0)
    for row in range(_FIRST_PHASES, first_heights(fused)):
        for n in range(0, x.shape[1], LANES):
            # Of half the angle: 1 − cos Qφ = 2 sin²(Qφ/2) is then exact near a level.
            cosine, sine = cos_sin(load(x, (row, n)) * (fused.levels / (2 * TWO_PI)))
            squares += sine * sine
            slope = cosine * sine * (2 * weight / fused.levels)
            store(gradient, (row, n), load(gradient, (row, n)) - slope)
    return 2 * weight / fused.levels**2 * total(squares)


@inner
def _lateral_penalty(fused: Fused, x: ndarray, weight: float, gradient: ndarray) -> float:
    """weight/2 · Σ max(0, bound − x[high] + x[low])². Its slope leaves `gradient`."""
    atoms = fused.row_atoms
    squares = np.float32(0)
    for row in range(len(atoms)):
        high = atoms[row, _HIGH_ROW], atoms[row, _HIGH_ATOM]
        low = atoms[row, _LOW_ROW], atoms[row, _LOW_ATOM]
        broken = max(fused.row_bounds[row] - x[high] + x[low], np.float32(0))
        squares += broken * broken
        gradient[high] += np.float32(weight) * broken
        gradient[low] -= np.float32(weight) * broken
    return 0.5 * weight * squares  # type: ignore[return-value]


@inner
def _tie_heights(fused: Fused, atoms: int, shaping: bool, by_heights: ndarray) -> None:
    """Give a layer that stays no gradient, and one that moves as a whole its atoms' mean."""
    for layer in range(len(fused.moves)):
        moves = shaping and fused.moves[layer]
        if moves and not fused.whole_layers:
            continue
        common = 0.0
        if moves:
            for n in range(atoms):
                common += by_heights[layer, n] / atoms
        for n in range(atoms):
            by_heights[layer, n] = common


@inner
def value_and_gradient(parts: Parts, b: int, x: ndarray, shaping: bool, gradient: ndarray) -> float:
    """For row `b` at the point `x`. Unless `shaping`, the gaps in `work` are reused."""
    work = parts.work
    rates = parts.rates
    fused = parts.fused

    _find_cascade(parts, b, x, shaping)
    norm = _set_shares(x, rates.share)
    value = utility(rates, rates.share, parts.state.terms[b])

    for row in range(len(gradient)):
        for n in range(0, gradient.shape[1], LANES):
            store(gradient, (row, n), 0.0)
    by_heights = gradient[first_heights(fused) :]
    clear_sensitivity(work)
    sensitivity(rates, rates.share, work.fields[SENSITIVITY])
    sweep_forward(parts.stack, work, by_heights, shaping)
    _set_phase_gradient(work, gradient)
    _set_amplitude_gradient(rates, x, norm, gradient)

    level_weight = parts.state.penalty_weights[b, LEVEL_WEIGHT]
    lateral_weight = parts.state.penalty_weights[b, LATERAL_WEIGHT]
    penalty = 0.0
    if level_weight > 0:
        penalty += _level_penalty(fused, x, level_weight, gradient)
    if shaping and lateral_weight > 0:
        penalty += _lateral_penalty(fused, x, lateral_weight, gradient)
    _tie_heights(fused, parts.stack.atoms, shaping, by_heights)
    return value - penalty
