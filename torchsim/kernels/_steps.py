"""CPU kernels that mirror `TorchEngine`. They take one drop at a time, which stays in cache."""

import math
from typing import Any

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
from torchsim.kernels._fused import Fused, Parts, value_and_gradient
from torchsim.kernels._projection import project
from torchsim.kernels._rates import RateWork
from torchsim.kernels._reference import reference
from torchsim.kernels._simd import inner, kernel, load, maximum, splat, store, total
from torchsim.kernels._stack import Batch, Stack, Work, begin_row

GRADIENT, ADAM, LBFGS = range(3)
_GIVE_UP_BELOW = 1e-4  # of a full L-BFGS step


@inner
def _dot(a: ndarray, b: ndarray, first: int, last: int) -> float:
    sums = splat(0.0)
    for row in range(first, last):
        part = splat(0.0)
        for n in range(0, a.shape[1], LANES):
            part += load(a, (row, n)) * load(b, (row, n))
        sums += part
    return total(sums)


@inner
def _combine(
    out: ndarray, p: float, a: ndarray, q: float, b: ndarray, first: int, last: int
) -> None:
    """out = p·a + q·b in these rows."""
    for row in range(first, last):
        for n in range(0, a.shape[1], LANES):
            store(out, (row, n), load(a, (row, n)) * p + load(b, (row, n)) * q)


@inner
def _copy(out: ndarray, a: ndarray, first: int, last: int) -> None:
    for row in range(first, last):
        for n in range(0, a.shape[1], LANES):
            store(out, (row, n), load(a, (row, n)))


@inner
def _moving_rows(parts: Parts, shaping: bool) -> int:
    """The amplitudes, the phases and perhaps the heights. The attenuation takes no steps."""
    return 1 + len(parts.fused.moves) * (2 if shaping else 1)


@inner
def _project(fused: Fused, x: ndarray) -> None:
    first = 1 + len(fused.moves)
    _copy(fused.spare[1], x, first, len(x) - 1)
    project(fused.bounds, fused.spare[1, first:], x[first:])


@inner
def _keep(parts: Parts, b: int, value: float) -> None:
    parts.state.value[b] = value
    for k in range(len(parts.rates.sinr)):
        parts.state.readings[b, k] = parts.rates.sinr[k]


@inner
def _adam(parts: Parts, b: int, rates: ndarray, shaping: bool) -> None:
    state, gradient = parts.state, parts.fused.spare[0]
    x, velocity, spread = state.x[b], state.velocity[b], state.spread[b]
    for rate in rates:
        for row in range(_moving_rows(parts, shaping)):
            size = parts.stack.atoms if row else len(parts.rates.sinr)
            mean_square = _dot(gradient, gradient, row, row + 1) / size
            spread[row] += (1 - SQUARE_DECAY) * (mean_square - spread[row])
            _combine(velocity, MOMENTUM, velocity, 1 - MOMENTUM, gradient, row, row + 1)
            _combine(x, 1.0, x, rate[row] / math.sqrt(spread[row] + TINY), velocity, row, row + 1)
        if shaping:
            _project(parts.fused, x)
        _keep(parts, b, value_and_gradient(parts, b, x, shaping, gradient))


@inner
def _free_and_scale(
    fused: Fused, x: ndarray, gradient: ndarray, scales: ndarray, shaping: bool
) -> None:
    if shaping:
        first, last = 1 + len(fused.moves), len(x) - 1
        probe = PROBE / math.sqrt(_dot(gradient, gradient, first, last) + TINY)
        _combine(gradient, 1.0, x, probe, gradient, first, last)
        _project(fused, gradient)
        _combine(gradient, 1.0, gradient, -1.0, x, first, last)
        _combine(gradient, 1 / probe, gradient, 0.0, x, first, last)
    for row in range(len(x)):
        _combine(gradient, scales[row] + 0.0, gradient, 0.0, x, row, row + 1)


@inner
def _direction(
    parts: Parts, pairs: ndarray, curvatures: ndarray, out: ndarray, newest: int, rows: int
) -> float:
    """The two-loop recursion on the gradient in `out`. Returns the largest entry, at least 1."""
    shares, plane = parts.fused.shares, parts.work.plane
    for age in range(MEMORY):
        slot = (newest - age) % MEMORY
        if curvatures[slot] > 0:
            shares[slot] = curvatures[slot] * _dot(pairs[slot, 0], out, 0, rows)
            _combine(out, 1.0, out, -shares[slot], pairs[slot, 1], 0, rows)
    initial = curvatures[MEMORY]
    if initial <= 0:
        initial = 1 / math.sqrt(_dot(out, out, 0, rows) + TINY)
    _combine(out, initial, out, 0.0, out, 0, rows)
    for age in range(MEMORY - 1, -1, -1):
        slot = (newest - age) % MEMORY
        if curvatures[slot] > 0:
            back = curvatures[slot] * _dot(pairs[slot, 1], out, 0, rows)
            _combine(out, 1.0, out, shares[slot] - back, pairs[slot, 0], 0, rows)
    largest = splat(1.0)
    for row in range(rows):
        for n in range(0, out.shape[1], LANES):
            largest = maximum(largest, maximum(load(out, (row, n)), 0.0 - load(out, (row, n))))
    store(plane, (1, 0), largest)
    longest = 1.0
    for lane in range(LANES):
        longest = max(longest, plane[1, lane])
    return longest


@inner
def _lbfgs(parts: Parts, b: int, scales: ndarray, shaping: bool) -> None:
    """`scales` has one equal row per step."""
    state, fused = parts.state, parts.fused
    x, pairs, curvatures, scale = state.x[b], state.pairs[b], state.curvatures[b], scales[0]
    gradient, new, trial = fused.spare[0], fused.spare[2], fused.spare[3]
    rows, stride = _moving_rows(parts, shaping), 1.0
    _free_and_scale(fused, x, gradient, scale, shaping)
    _copy(trial, x, 0, len(x))
    for step in range(len(scales)):
        _copy(new, gradient, 0, rows)
        length = stride / _direction(parts, pairs, curvatures, new, step - 1, rows)
        for row in range(rows):
            _combine(trial, 1.0, x, length * scale[row], new, row, row + 1)
        if shaping:
            _project(fused, trial)
        value = value_and_gradient(parts, b, trial, shaping, new)
        _free_and_scale(fused, trial, new, scale, shaping)
        s, y = pairs[step % MEMORY, 0], pairs[step % MEMORY, 1]
        _combine(s, 1.0, trial, -1.0, x, 0, rows)
        for row in range(rows):
            _combine(s, 1 / (scale[row] + TINY), s, 0.0, x, row, row + 1)
        _combine(y, 1.0, gradient, -1.0, new, 0, rows)
        sy, yy, ss = _dot(s, y, 0, rows) + 0.0, _dot(y, y, 0, rows), _dot(s, s, 0, rows)
        curved = sy > TINY and sy * sy > CURVATURE_FLOOR * yy * ss
        better = value > state.value[b]
        curvatures[step % MEMORY] = 1 / sy if curved else 0.0
        curvatures[MEMORY] = sy / (yy + TINY) if curved else curvatures[MEMORY] * (1 + better)
        if better:
            _copy(x, trial, 0, rows)
            _copy(gradient, new, 0, rows)
            _keep(parts, b, value)
        stride = min(2 * stride, 1.0) if better else stride * BACKOFF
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
    """One method of `Engine` for every row of the batch. `sizes` has a row for each step."""
    physics = reference(stack), reference(work), reference(batch)
    parts = reference(Parts(*physics, reference(rates), reference(fused), reference(state)))
    for b in range(len(state.x)):
        x, gradient = state.x[b], fused.spare[0]
        begin_row(*physics, b, x[1 + len(stack.widths) :], shaping)
        _keep(parts, b, value_and_gradient(parts, b, x, shaping, gradient))
        if method == ADAM:
            _adam(parts, b, sizes, shaping)
        elif method == LBFGS:
            _lbfgs(parts, b, sizes, shaping)
        else:
            _copy(gradients[b], gradient, 0, len(gradient))
