"""CPU kernels for `adam` and `lbfgs` of `_stepper`. One drop at a time stays in the cache.

Points and gradients are [R, P], as in `_fused`. The helpers work on the rows `first` to `stop`.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from torchsim.kernels._constants import (
    BACKOFF,
    CURVATURE_FLOOR,
    FORGET_BELOW,
    LANES,
    MEMORY,
    MOMENTUM,
    PROBE,
    SQUARE_DECAY,
    TINY,
)
from torchsim.kernels._fused import AMPLITUDES, Fused, Parts, first_heights, value_and_gradient
from torchsim.kernels._projection import project
from torchsim.kernels._rates import RateWork
from torchsim.kernels._reference import reference
from torchsim.kernels._simd import greatest, inner, kernel, load, maximum, splat, store, total
from torchsim.kernels._stack import Batch, Stack, Work, begin_row

# The methods of `run_steps`.
GRADIENT = 0
ADAM = 1
LBFGS = 2

_GIVE_UP_BELOW = 1e-4  # the stride of L-BFGS after eleven steps in a row that gain nothing

# The four arrays of `Fused.spare`.
_GRADIENT_AT_X = 0
_UNPROJECTED = 1
_DIRECTION = 2  # and then the gradient at the trial
_TRIAL = 3

# An L-BFGS pair in `State.pairs`.
_STEP = 0  # s
_CHANGE = 1  # y: the gradient before the step less that after it, as the value is maximised
# `State.curvatures` has ρ = 1/(s·y) for each pair, or 0 if it is unused, and then this:
_INITIAL_SCALE = MEMORY  # the first guess of the inverse Hessian is this number times I

_TOP: Any = np.intp(0)  # the first row; as with `PLAIN_TRUE`, a literal 0 would cost compile time


@inner
def _dot(a: ndarray, b: ndarray, first: int, stop: int) -> float:
    sums = splat(0.0)
    for row in range(first, stop):
        part = splat(0.0)
        for n in range(0, a.shape[1], LANES):
            part += load(a, (row, n)) * load(b, (row, n))
        sums += part
    return total(sums)


@inner
def _combine(
    out: ndarray, p: float, a: ndarray, q: float, b: ndarray, first: int, stop: int
) -> None:
    """out = p·a + q·b."""
    for row in range(first, stop):
        for n in range(0, a.shape[1], LANES):
            store(out, (row, n), load(a, (row, n)) * p + load(b, (row, n)) * q)


@inner
def _scale(a: ndarray, factor: float, first: int, stop: int) -> None:
    for row in range(first, stop):
        for n in range(0, a.shape[1], LANES):
            store(a, (row, n), load(a, (row, n)) * factor)


@inner
def _copy(out: ndarray, a: ndarray, first: int, stop: int) -> None:
    for row in range(first, stop):
        for n in range(0, a.shape[1], LANES):
            store(out, (row, n), load(a, (row, n)))


@inner
def _moving_rows(fused: Fused, shaping: bool) -> int:
    """The amplitudes, the phases and perhaps the heights. The attenuation takes no steps."""
    rows = first_heights(fused)
    if shaping:
        rows += len(fused.moves)
    return rows


@inner
def _project(fused: Fused, x: ndarray) -> None:
    """Replace the heights in `x` with the nearest valid ones."""
    first = first_heights(fused)
    unprojected = fused.spare[_UNPROJECTED]
    _copy(unprojected, x, first, first + len(fused.moves))
    project(fused.bounds, unprojected[first:], x[first:])


@inner
def _keep(parts: Parts, b: int, value: float) -> None:
    """Note the value and the SINRs of the last evaluation as those of row `b`."""
    parts.state.value[b] = value
    for k in range(len(parts.rates.sinr)):
        parts.state.readings[b, k] = parts.rates.sinr[k]


@inner
def _adam(parts: Parts, b: int, learning_rates: ndarray, shaping: bool) -> None:
    """A step for each row of `learning_rates` [steps, R], which include the bias correction.

    v ← β₁v + (1 − β₁)g,   q ← β₂q + (1 − β₂)·mean(g²),   x ← x + rate·v/√q.
    The variables in a row of x share one second moment q, the `spread`.
    """
    x = parts.state.x[b]
    velocity = parts.state.velocity[b]
    spread = parts.state.spread[b]
    gradient = parts.fused.spare[_GRADIENT_AT_X]
    for rate in learning_rates:
        for row in range(_moving_rows(parts.fused, shaping)):
            variables = len(parts.rates.share) if row == AMPLITUDES else parts.stack.atoms
            mean_square = _dot(gradient, gradient, row, row + 1) / variables
            spread[row] += (1 - SQUARE_DECAY) * (mean_square - spread[row])
            _combine(velocity, MOMENTUM, velocity, 1 - MOMENTUM, gradient, row, row + 1)
            length = rate[row] / math.sqrt(spread[row] + TINY)
            _combine(x, 1.0, x, length, velocity, row, row + 1)
        if shaping:
            _project(parts.fused, x)
        _keep(parts, b, value_and_gradient(parts, b, x, shaping, gradient))


@inner
def _free_and_scale(
    fused: Fused, x: ndarray, gradient: ndarray, scales: ndarray, shaping: bool
) -> None:
    """Turn `gradient` into the one that L-BFGS sees, which is by the variables x / scales.

    The heights' part g first becomes (project(x + εg) − x)/ε, with ε‖g‖ = `PROBE`. That takes from
    it what pushes against the limits that bind.
    """
    if shaping:
        first = first_heights(fused)
        stop = first + len(fused.moves)
        epsilon = PROBE / math.sqrt(_dot(gradient, gradient, first, stop) + TINY)
        _combine(gradient, 1.0, x, epsilon, gradient, first, stop)
        _project(fused, gradient)
        _combine(gradient, 1.0, gradient, -1.0, x, first, stop)
        _scale(gradient, 1 / epsilon, first, stop)
    for row in range(len(x)):
        _scale(gradient, np.float64(scales[row]), row, row + 1)


@inner
def _two_loops(
    pairs: ndarray, curvatures: ndarray, newest: int, alphas: ndarray, out: ndarray, rows: int
) -> None:
    """Multiply the gradient in `out` by the estimate of the inverse Hessian.

    Source: Nocedal and Wright, "Numerical Optimization", algorithm 7.4.
    """
    for age in range(MEMORY):
        slot = (newest - age) % MEMORY
        if curvatures[slot] > 0:
            alphas[slot] = curvatures[slot] * _dot(pairs[slot, _STEP], out, _TOP, rows)
            _combine(out, 1.0, out, -alphas[slot], pairs[slot, _CHANGE], _TOP, rows)
    initial = curvatures[_INITIAL_SCALE]
    if initial <= 0:  # nothing is known yet, so take a step of length 1
        initial = 1 / math.sqrt(_dot(out, out, _TOP, rows) + TINY)
    _scale(out, initial, _TOP, rows)
    for age in range(MEMORY - 1, -1, -1):
        slot = (newest - age) % MEMORY
        if curvatures[slot] > 0:
            beta = curvatures[slot] * _dot(pairs[slot, _CHANGE], out, _TOP, rows)
            _combine(out, 1.0, out, alphas[slot] - beta, pairs[slot, _STEP], _TOP, rows)


@inner
def _overshoot(direction: ndarray, rows: int) -> float:
    """max(1, max |direction|). Divided by it, no variable moves by more than its scale."""
    largest = splat(1.0)
    for row in range(rows):
        for n in range(0, direction.shape[1], LANES):
            lanes = load(direction, (row, n))
            largest = maximum(largest, maximum(lanes, 0.0 - lanes))
    return greatest(largest)


@inner
def _learn_curvature(
    pairs: ndarray, curvatures: ndarray, slot: int, better: bool, rows: int
) -> None:
    """From the new pair in `slot`: ρ = 1/(s·y), and the initial scale (s·y)/(y·y)."""
    s = pairs[slot, _STEP]
    y = pairs[slot, _CHANGE]
    sy = np.float64(_dot(s, y, _TOP, rows))
    yy = _dot(y, y, _TOP, rows)
    ss = _dot(s, s, _TOP, rows)
    is_concave = sy > TINY and sy * sy > CURVATURE_FLOOR * yy * ss
    if is_concave:
        curvatures[slot] = 1 / sy
        curvatures[_INITIAL_SCALE] = sy / (yy + TINY)
    else:
        curvatures[slot] = 0.0
        if better:  # the value rose and no top is in sight, so go further
            curvatures[_INITIAL_SCALE] *= 2


@inner
def _lbfgs(parts: Parts, b: int, scales: ndarray, steps: int, shaping: bool) -> None:
    """Up to `steps` steps of at most `scales` [R], with one evaluation each."""
    fused = parts.fused
    x = parts.state.x[b]
    pairs = parts.state.pairs[b]
    curvatures = parts.state.curvatures[b]
    gradient = fused.spare[_GRADIENT_AT_X]
    direction = trial_gradient = fused.spare[_DIRECTION]
    trial = fused.spare[_TRIAL]
    rows = _moving_rows(fused, shaping)

    _free_and_scale(fused, x, gradient, scales, shaping)
    _copy(trial, x, _TOP, len(x))
    stride = 1.0
    for step in range(steps):
        _copy(direction, gradient, _TOP, rows)
        _two_loops(pairs, curvatures, step - 1, fused.shares, direction, rows)
        length = stride / _overshoot(direction, rows)
        for row in range(rows):
            _combine(trial, 1.0, x, length * scales[row], direction, row, row + 1)
        if shaping:
            _project(fused, trial)

        value = value_and_gradient(parts, b, trial, shaping, trial_gradient)
        _free_and_scale(fused, trial, trial_gradient, scales, shaping)
        better = value > parts.state.value[b]

        # A rejected step teaches curvature too, and so stands in for a line search.
        slot = step % MEMORY
        s = pairs[slot, _STEP]
        _combine(s, 1.0, trial, -1.0, x, _TOP, rows)
        for row in range(rows):
            _scale(s, 1 / (scales[row] + TINY), row, row + 1)
        _combine(pairs[slot, _CHANGE], 1.0, gradient, -1.0, trial_gradient, _TOP, rows)
        _learn_curvature(pairs, curvatures, slot, better, rows)

        if better:
            _copy(x, trial, _TOP, rows)
            _copy(gradient, trial_gradient, _TOP, rows)
            _keep(parts, b, value)
            stride = min(2 * stride, 1.0)
        else:
            stride *= BACKOFF
        if stride < FORGET_BELOW:
            for slot in range(MEMORY):
                curvatures[slot] = 0
        if stride < _GIVE_UP_BELOW:
            return


@kernel
def run_steps(
    stack: Stack,
    work: Work,
    batch: Batch,
    rates: RateWork,
    fused: Fused,
    state: Any,
    method: int,
    shaping: bool,
    sizes: ndarray,
    gradients: ndarray,
) -> None:
    """One method of `Engine` for every row of the batch. They share a kernel to compile once.

    Args:
        sizes: [steps, R]: the learning rates for `ADAM`, or equal rows of scales for `LBFGS`.
        gradients: [B, R, P], which only `GRADIENT` fills.
    """
    parts = reference(
        Parts(
            reference(stack),
            reference(work),
            reference(batch),
            reference(rates),
            reference(fused),
            reference(state),
        )
    )
    gradient = fused.spare[_GRADIENT_AT_X]
    for b in range(len(state.x)):
        x = state.x[b]
        begin_row(parts.stack, parts.work, parts.batch, b, x[first_heights(parts.fused) :], shaping)
        _keep(parts, b, value_and_gradient(parts, b, x, shaping, gradient))
        if method == ADAM:
            _adam(parts, b, sizes, shaping)
        elif method == LBFGS:
            _lbfgs(parts, b, sizes[0], len(sizes), shaping)
        else:
            _copy(gradients[b], gradient, _TOP, len(gradient))
