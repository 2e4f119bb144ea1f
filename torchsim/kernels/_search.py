"""CPU kernel for the per-atom search over discrete phases."""

import cmath
import math
from typing import Any

from numpy import ndarray

from torchsim.kernels._constants import BLOCK, LANES, TWO_PI
from torchsim.kernels._rates import sensitivity, utility
from torchsim.kernels._reference import reference
from torchsim.kernels._simd import add_product, inner, kernel, pair, put, zero
from torchsim.kernels._stack import (
    Stack,
    Work,
    begin_row,
    sources_of,
    steer,
    sweep_back,
    turn,
)
from torchsim.kernels._waves import forward


@inner
def _entry(array: ndarray, row: int, n: int) -> complex:
    return complex(array[row, 0, n], array[row, 1, n])


@inner
def _add_atom(g: ndarray, rows: ndarray, field: ndarray, n: int, change: complex) -> None:
    for k in range(g.shape[0]):
        left = change * _entry(rows, k, n)
        for m in range(g.shape[1]):
            g[k, m] += left * _entry(field, m, n)


@inner
def _linear_gains(g: ndarray, by_g: ndarray, rows: ndarray, field: ndarray, out: ndarray) -> None:
    """If atom n's response is multiplied by 1 + c, the value gains about Re(c · out[0, n])."""
    for n in range(0, rows.shape[2], LANES):
        sums = zero()
        for k in range(g.shape[0]):
            mixed = zero()
            for m in range(g.shape[1]):
                mixed = add_product(mixed, *pair(field, m, n), by_g[k, 0, m], by_g[k, 1, m])
            sums = add_product(sums, *mixed, *pair(rows, k, n))
        put(out, 0, n, sums)


@inner
def _sweep(
    stack: Stack, work: Work, x: ndarray, terms: ndarray, slack: ndarray, scale: float
) -> None:
    """Offer each atom in turn the neighbouring level that the gradient prefers. h is in place."""
    sweep_back(stack, work, x)
    g, by_g, step = work.cascade, work.fields[0], TWO_PI / stack.levels
    up = cmath.exp(1j * step) - 1
    field, arriving = work.feeds[0], work.feeds[1]
    for m in range(len(field)):
        for source in range(stack.antennas):
            field[m, 0, source], field[m, 1, source] = m == source, 0
    for layer in range(len(stack.widths)):
        for m in range(0, len(field), BLOCK):
            forward(work.gaps[layer], sources_of(stack, layer), field[m:], arriving[m:])
        rows, responses = work.rows[layer + 1], work.responses
        value = utility(g, work.share, stack.diagonal, terms, work)
        sensitivity(g, work.share, stack.diagonal, work, by_g)
        _linear_gains(g, by_g, rows, arriving, work.fields[1])
        for n in range(stack.atoms):
            linear = _entry(work.fields[1], 0, n)
            change = up if linear.imag < 0 else up.conjugate()
            allowed = -scale * slack[layer * stack.atoms + n]
            if (linear * change).real <= allowed:
                continue
            _add_atom(g, rows, arriving, n, change)
            trial = utility(g, work.share, stack.diagonal, terms, work)
            if trial - value > allowed:
                value = trial
                x[1 + layer, n] += math.copysign(step, -linear.imag)
                response = _entry(responses, layer, n) * (change + 1)
                responses[layer, 0, n], responses[layer, 1, n] = response.real, response.imag
            else:
                _add_atom(g, rows, arriving, n, -change)
        turn(arriving, responses, layer)
        field, arriving = arriving, field


@kernel
def run_sweeps(stack: Stack, work: Work, state: Any, slack: ndarray, scale: ndarray) -> None:
    """`Engine.search` for every row of the batch, except that the value is left stale."""
    fixed, scratch = reference(stack), reference(work)
    for b in range(len(state.x)):
        begin_row(fixed, scratch, reference(state), b, False)
        for sweep in range(len(slack)):
            steer(fixed, scratch, state.x[b], state.paths[b], state.along_y[b])
            _sweep(fixed, scratch, state.x[b], state.terms[b], slack[sweep], scale[b])
