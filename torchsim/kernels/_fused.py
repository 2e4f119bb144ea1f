"""The fused kernel's value and gradient: ideal atoms, one frequency, a power sum of the rates.

A point `x` is laid out as `Variables` says: a row of amplitudes, L rows of phases, L rows of
heights, and a row that begins with the attenuation.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchsim.kernels._constants import LANES, TINY, TWO_PI
from torchsim.kernels._rates import sensitivity, utility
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
    clear_sensitivity,
    read_cascade,
    reshape,
    steer,
    sweep_back,
    sweep_forward,
)


class Fused(NamedTuple):
    """What the fused steps need beyond the physics and the rates."""

    levels: int  # of the phases; 0 if they are continuous
    whole_layers: bool
    moves: ndarray  # [L], whether the layer moves
    bounds: ndarray  # `ColumnProjection.kernel_bounds`
    row_atoms: ndarray  # [rows, 4]: where in x the high and low side of each lateral row are
    row_bounds: ndarray
    spare: ndarray  # [4, R, P]
    shares: ndarray  # [MEMORY]: of the two-loop recursion


class Parts(NamedTuple):
    """All arguments of the fused steps, which pass them on by reference."""

    stack: Any
    work: Any
    batch: Any
    rates: Any
    fused: Any
    state: Any  # a `State` of arrays


@inner
def _set_shares(x: ndarray, share: ndarray) -> float:
    """Scale the amplitudes so that their squares sum to the power in use. Returns the divisor."""
    squares = TINY
    for k in range(len(share)):
        squares += np.float64(x[0, k]) ** 2
    norm = math.sqrt(squares * math.exp(np.float64(x[len(x) - 1, 0])))
    for k in range(len(share)):
        share[k] = x[0, k] / norm
    return norm


@inner
def _penalise(
    fused: Fused, x: ndarray, weights: ndarray, shaping: bool, gradient: ndarray
) -> float:
    """The penalties that draw phases to their levels and shapes inside the lateral rows."""
    layers, cost = len(fused.moves), 0.0
    if weights[0] > 0:
        apart = splat(0.0)
        for row in range(1, 1 + layers):
            for n in range(0, x.shape[1], LANES):
                # Half the angle: 1 - cos = 2 sin² is then exact near a level.
                cosine, sine = cos_sin(load(x, (row, n)) * (fused.levels / (2 * TWO_PI)))
                apart += sine * sine
                slope = cosine * sine * (2 * weights[0] / fused.levels)
                store(gradient, (row, n), load(gradient, (row, n)) - slope)
        cost += 2 * weights[0] / fused.levels**2 * total(apart)
    if shaping and weights[1] > 0:
        weight, squares = np.float32(weights[1]), np.float32(0)
        atoms, bounds = fused.row_atoms, fused.row_bounds
        for row in range(len(bounds)):
            high, low = (atoms[row, 0], atoms[row, 1]), (atoms[row, 2], atoms[row, 3])
            broken = max(bounds[row] - x[high] + x[low], np.float32(0))
            squares += broken * broken
            gradient[high] += weight * broken
            gradient[low] -= weight * broken
        cost += 0.5 * weights[1] * squares
    return cost


@inner
def value_and_gradient(parts: Parts, b: int, x: ndarray, shaping: bool, gradient: ndarray) -> float:
    """For row `b` at the point `x`. Unless `shaping`, the gaps in `work` are reused."""
    stack, work, rates, fused = parts.stack, parts.work, parts.rates, parts.fused
    layers, width, share = len(stack.widths), x.shape[1], rates.share
    if shaping:
        reshape(stack, work, parts.batch, b, x[1 + layers :])
    steer(stack, work, parts.batch.drop[b], x[1 + layers :])
    for layer in range(layers):
        for n in range(0, width, LANES):
            put(work.responses, layer, n, cos_sin(load(x, (1 + layer, n)) * (1 / TWO_PI)))
    sweep_back(stack, work)
    read_cascade(work, rates.cascade)
    norm = _set_shares(x, share)
    value = utility(rates, share, parts.state.terms[b])
    clear_sensitivity(work)
    sensitivity(rates, share, work.fields[0])
    for row in range(len(gradient)):
        for n in range(0, width, LANES):
            store(gradient, (row, n), 0.0)
    sweep_forward(stack, work, gradient[1 + layers :], shaping)
    for layer in range(layers):
        for n in range(0, width, LANES):
            turned = add_product(
                zero(), *pair(work.responses, layer, n), *pair(work.by_response, layer, n)
            )
            store(gradient, (1 + layer, n), 0.0 - turned[1])
    radial = 0.0
    for k in range(len(share)):
        radial += share[k] * rates.by_share[k]
    radial *= math.exp(np.float64(x[len(x) - 1, 0]))
    for k in range(len(share)):
        gradient[0, k] = (rates.by_share[k] - radial * share[k]) / norm
    value -= _penalise(fused, x, parts.state.penalty_weights[b], shaping, gradient)
    for layer in range(layers):
        row = gradient[1 + layers + layer]
        if fused.whole_layers or not (shaping and fused.moves[layer]):
            mean = 0.0
            if shaping and fused.moves[layer]:
                for n in range(stack.atoms):
                    mean += row[n] / stack.atoms
            for n in range(stack.atoms):
                row[n] = mean
    return value
