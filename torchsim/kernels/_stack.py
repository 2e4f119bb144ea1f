"""The fused CPU kernel: the value and gradient of one drop, as `TorchEngine` defines them."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchsim.kernels._constants import BLOCK, LANES, TINY, TWO_PI
from torchsim.kernels._norm import soft_norm
from torchsim.kernels._rates import sensitivity, utility
from torchsim.kernels._simd import (
    add_product,
    cos_sin,
    inner,
    load,
    maximum,
    minimum,
    pair,
    put,
    splat,
    store,
    total,
    zero,
)
from torchsim.kernels._waves import add_height_gradient, backward, build_gap, forward


class Stack(NamedTuple):
    """What all drops share. P is the padded row length."""

    atoms: int
    antennas: int
    levels: int  # of the phases; 0 if they are continuous
    diagonal: bool
    whole_layers: bool
    first_lateral: ndarray  # [M, P]
    lateral: ndarray  # [N, P]
    area: ndarray  # [L, P]
    widths: ndarray  # [L]
    moves: ndarray  # [L], whether the layer moves
    changes: ndarray  # [L], whether the gap before it changes
    bounds: ndarray  # [5, L, P]: `isotonic_bounds`, then the plain lower and upper bounds
    row_atoms: ndarray  # [rows, 4]: where in x the high and low side of each lateral row are
    row_bounds: ndarray


class Work(NamedTuple):
    """Scratch space, reused from drop to drop. C is K padded to whole blocks."""

    gaps: ndarray  # [L, P, 4, P]
    divisors: ndarray  # [L]
    responses: ndarray  # [L, 2, P]; the passive divisors are folded in
    rows: ndarray  # [L + 1, C, 2, P]: the users' channels from just before each layer's atoms
    fields: ndarray  # [2, C, 2, P]
    feeds: ndarray  # [2, M padded to whole blocks, 2, P]
    h_slope: ndarray  # [C, 2, P]
    vectors: ndarray | None  # [L, 2, BLOCK, 2, P] for `soft_norm`, if passive gaps change
    plane: ndarray  # [2, P]: the antennas' heights, and scratch
    spare: ndarray  # [4, R, P]
    shares: ndarray  # [MEMORY]: of the two-loop recursion
    cascade: ndarray  # [K, M] complex128
    small: ndarray  # [3, C, C] complex128
    share: ndarray  # this and the rest are [K] float64
    sinr: ndarray
    by_sinr: ndarray
    by_share: ndarray
    exponent: float  # of `value_and_slope`


@inner
def sources_of(stack: Stack, layer: int) -> int:
    return stack.atoms if layer else stack.antennas


@inner
def shape_gaps(stack: Stack, work: Work, x: ndarray, rigid: bool, changing: bool) -> None:
    """Build the gaps that are `rigid`, those `changing` with the shape, or both."""
    layers = len(stack.widths)
    for layer in range(layers):
        if changing if stack.changes[layer] else rigid:
            source = x[layers + layer] if layer else work.plane[0]
            lateral = stack.lateral if layer else stack.first_lateral
            gap, target = work.gaps[layer], x[1 + layers + layer]
            build_gap(gap, lateral, stack.area[layer], stack.widths[layer], source, target)


@inner
def begin_row(stack: Stack, work: Work, state: Any, b: int, shaping: bool) -> None:
    """Put in place what stays fixed during the steps of row `b`."""
    shape_gaps(stack, work, state.x[b], b == 0, not shaping)
    for layer in range(len(stack.widths)):
        work.divisors[layer] = state.divisors[b, layer]


@inner
def _follow_norms(stack: Stack, work: Work, vectors: ndarray | None, images: ndarray) -> None:
    if vectors is None:  # Numba then compiles none of the rest
        return
    for layer in range(len(stack.widths)):
        if stack.changes[layer]:
            gap, inputs, outputs = work.gaps[layer], vectors[layer, 0], vectors[layer, 1]
            sources = sources_of(stack, layer)
            norm = soft_norm(gap, sources, inputs, images[layer], outputs, work.small)
            work.divisors[layer] = max(norm, 1.0)


@inner
def _add_norm_gradient(
    stack: Stack,
    work: Work,
    vectors: ndarray | None,
    layer: int,
    by_source: ndarray,
    by_atom: ndarray,
) -> None:
    """The part of the height gradient that goes through the gap's passive divisor."""
    if vectors is None:
        return
    by_log_scale = 0.0
    for k in range(len(work.share)):
        by_log_scale += work.share[k] * work.by_share[k]
    inputs, outputs = vectors[layer, 0], vectors[layer, 1]
    for k in range(BLOCK):
        for n in range(0, len(by_atom), LANES):
            re, im = pair(outputs, k, n)
            put(outputs, k, n, (re * -by_log_scale, im * -by_log_scale))
    sources = sources_of(stack, layer)
    add_height_gradient(work.gaps[layer], sources, outputs, inputs, by_source, by_atom)


@inner
def steer(stack: Stack, work: Work, x: ndarray, paths: ndarray, along_y: ndarray) -> None:
    """h into the last of `work.rows`, and its slope."""
    heights, h = x[len(x) - 1], work.rows[len(work.rows) - 1]
    for k in range(len(paths)):
        for n in range(0, len(heights), LANES):
            value = slope = zero()
            for path in range(paths.shape[1]):
                rate = along_y[k, path]
                re, im = pair(paths[k], path, n)
                re, im = add_product(zero(), re, im, *cos_sin(load(heights, n) * rate))
                value = value[0] + re, value[1] + im
                slope = slope[0] - im * rate, slope[1] + re * rate
            put(h, k, n, value)
            put(work.h_slope, k, n, (slope[0] * TWO_PI, slope[1] * TWO_PI))


@inner
def turn(field: ndarray, responses: ndarray, layer: int) -> None:
    """Multiply each column by the layer's responses."""
    for n in range(0, field.shape[2], LANES):
        re, im = pair(responses, layer, n)
        for k in range(len(field)):
            put(field, k, n, add_product(zero(), re, im, *pair(field, k, n)))


@inner
def sweep_back(stack: Stack, work: Work, x: ndarray) -> None:
    """From h to `work.cascade`, and the users' shares of the amplitude."""
    for layer in range(len(stack.widths) - 1, -1, -1):
        scale = 1 / work.divisors[layer]
        for n in range(0, x.shape[1], LANES):
            cosine, sine = cos_sin(load(x, (1 + layer, n)) * (1 / TWO_PI))
            put(work.responses, layer, n, (cosine * scale, sine * scale))
        rows, out, sources = work.rows[layer + 1], work.rows[layer], sources_of(stack, layer)
        turn(rows, work.responses, layer)
        for k in range(0, len(rows), BLOCK):
            if layer and not stack.changes[layer]:  # a flat gap is symmetric
                forward(work.gaps[layer], sources, rows[k:], out[k:])
            else:
                backward(work.gaps[layer], sources, rows[k:], out[k:])
    norm = share_norm(x, len(work.share))
    for k in range(len(work.share)):
        work.share[k] = x[0, k] / norm
        for m in range(stack.antennas):
            work.cascade[k, m] = complex(work.rows[0, k, 0, m], work.rows[0, k, 1, m])


@inner
def share_norm(x: ndarray, users: int) -> float:
    """What the amplitudes are divided by, so that their squares add up to the power in use."""
    squares = TINY
    for k in range(users):
        squares += np.float64(x[0, k]) ** 2
    return math.sqrt(squares * math.exp(np.float64(x[0, users])))


@inner
def _sweep_forward(stack: Stack, work: Work, gradient: ndarray, shaping: bool) -> None:
    layers, width = len(stack.widths), gradient.shape[1]
    field, arriving = work.fields[0], work.fields[1]
    for layer in range(layers):
        gap, rows, sources = work.gaps[layer], work.rows[layer + 1], sources_of(stack, layer)
        by_source = gradient[layers + layer] if layer else work.plane[1]
        by_atom = gradient[1 + layers + layer]
        for k in range(0, len(rows), BLOCK):
            forward(gap, sources, field[k:], arriving[k:])
            if shaping and stack.changes[layer]:
                add_height_gradient(gap, sources, rows[k:], field[k:], by_source, by_atom)
        if shaping and stack.changes[layer] and work.divisors[layer] > 1:
            _add_norm_gradient(stack, work, work.vectors, layer, by_source, by_atom)
        for n in range(0, width, LANES):
            sums = zero()
            for k in range(len(rows)):
                sums = add_product(sums, *pair(rows, k, n), *pair(arriving, k, n))
            store(gradient, (1 + layer, n), 0.0 - sums[1])
        turn(arriving, work.responses, layer)
        field, arriving = arriving, field
    if shaping:
        for n in range(0, width, LANES):
            sums = load(gradient, (2 * layers, n)), splat(0.0)
            for k in range(len(field)):
                sums = add_product(sums, *pair(work.h_slope, k, n), *pair(field, k, n))
            store(gradient, (2 * layers, n), sums[0])


@inner
def _penalise(stack: Stack, x: ndarray, pulls: ndarray, shaping: bool, gradient: ndarray) -> float:
    """The penalties that draw phases to their levels and shapes inside the lateral rows."""
    layers, cost = len(stack.widths), 0.0
    if pulls[0] > 0:
        apart = splat(0.0)
        for row in range(1, 1 + layers):
            for n in range(0, x.shape[1], LANES):
                # Half the angle: 1 - cos = 2 sin² is then exact near a level.
                cosine, sine = cos_sin(load(x, (row, n)) * (stack.levels / (2 * TWO_PI)))
                apart += sine * sine
                slope = cosine * sine * (2 * pulls[0] / stack.levels)
                store(gradient, (row, n), load(gradient, (row, n)) - slope)
        cost += 2 * pulls[0] / stack.levels**2 * total(apart)
    if shaping and pulls[1] > 0:
        weight, squares = np.float32(pulls[1]), np.float32(0)
        atoms, bounds = stack.row_atoms, stack.row_bounds
        for row in range(len(bounds)):
            high, low = (atoms[row, 0], atoms[row, 1]), (atoms[row, 2], atoms[row, 3])
            broken = max(bounds[row] - x[high] + x[low], np.float32(0))
            squares += broken * broken
            gradient[high] += weight * broken
            gradient[low] -= weight * broken
        cost += 0.5 * pulls[1] * squares
    return cost


@inner
def value_and_gradient(
    stack: Stack, work: Work, state: Any, b: int, x: ndarray, shaping: bool, gradient: ndarray
) -> float:
    """For drop `b` of `state` at the point `x`. Unless `shaping`, the gaps in `work` are reused."""
    layers, width = len(stack.widths), x.shape[1]
    if shaping:
        shape_gaps(stack, work, x, False, True)
        _follow_norms(stack, work, work.vectors, state.images[b])
    steer(stack, work, x, state.paths[b], state.along_y[b])
    sweep_back(stack, work, x)
    value = utility(work.cascade, work.share, stack.diagonal, state.terms[b], work)
    for k in range(work.fields.shape[1]):
        for n in range(0, width, LANES):
            put(work.fields[0], k, n, zero())
    sensitivity(work.cascade, work.share, stack.diagonal, work, work.fields[0])
    for row in range(len(gradient)):
        for n in range(0, width, LANES):
            store(gradient, (row, n), 0.0)
    _sweep_forward(stack, work, gradient, shaping)
    radial, norm = 0.0, share_norm(x, len(work.share))
    for k in range(len(work.share)):
        radial += work.share[k] * work.by_share[k]
    radial *= math.exp(np.float64(x[0, len(work.share)]))
    for k in range(len(work.share)):
        gradient[0, k] = (work.by_share[k] - radial * work.share[k]) / norm
    value -= _penalise(stack, x, state.pulls[b], shaping, gradient)
    for layer in range(layers):
        row = gradient[1 + layers + layer]
        if stack.whole_layers or not (shaping and stack.moves[layer]):
            mean = 0.0
            if shaping and stack.moves[layer]:
                for n in range(stack.atoms):
                    mean += row[n] / stack.atoms
            for n in range(stack.atoms):
                row[n] = mean
    return value


@inner
def project(stack: Stack, heights: ndarray, out: ndarray) -> None:
    """`ColumnProjection`, from `heights` [L, P] to `out`."""
    layers, bounds = len(stack.widths), stack.bounds
    for n in range(0, heights.shape[1], LANES):
        rest = splat(0.0)
        for layer in range(layers):
            rest += load(heights, (layer, n)) - load(bounds, (0, layer, n))
            store(out, (layer, n), -math.inf)
        for first in range(layers):
            block, least = rest, load(bounds, (2, first, n))
            for last in range(layers - 1, first - 1, -1):
                mean = maximum(block * (1 / (last - first + 1)), load(bounds, (1, last, n)))
                least = minimum(least, mean)
                store(out, (last, n), maximum(load(out, (last, n)), least))
                block -= load(heights, (last, n)) - load(bounds, (0, last, n))
            rest -= load(heights, (first, n)) - load(bounds, (0, first, n))
        for layer in range(layers):
            height = load(out, (layer, n)) + load(bounds, (0, layer, n))
            height = maximum(height, load(bounds, (3, layer, n)))
            store(out, (layer, n), minimum(height, load(bounds, (4, layer, n))))
