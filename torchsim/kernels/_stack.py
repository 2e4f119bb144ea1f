"""CPU kernel for the paper's model: one drop's G from its responses, and the gradient back."""

from typing import Any, NamedTuple

from numpy import ndarray

from torchsim.kernels._constants import BLOCK, LANES, TWO_PI
from torchsim.kernels._norm import soft_norm
from torchsim.kernels._simd import add_product, cos_sin, inner, load, pair, put, splat, store, zero
from torchsim.kernels._waves import add_height_gradient, backward, build_gap, forward


class Stack(NamedTuple):
    """What stays fixed. P is the padded row length."""

    atoms: int
    antennas: int
    first_lateral: ndarray  # [M, P]
    lateral: ndarray  # [N, P]
    area: ndarray  # [L, P]
    widths: ndarray  # [L]
    changes: ndarray  # [L], whether the gap before the layer changes with the shape
    paths: ndarray  # [drops, K, I, 2, P]: `flat_paths`, real and imaginary parts
    along_y: ndarray  # [drops, K, I]


class Batch(NamedTuple):
    """What differs between the B rows of a batch, of which a drop may have several."""

    drop: ndarray  # [B]
    divisors: ndarray  # [B, L]: exact passive divisors, for gaps that do not change
    images: ndarray  # [B, L, BLOCK, 2, P]: Ω times the singular vectors of `soft_norm`


class Work(NamedTuple):
    """Scratch space, reused from row to row. C is K padded to whole blocks."""

    gaps: ndarray  # [L, P, 4, P]
    has_rigid_gaps: ndarray  # [1]: whether those that never change are built
    divisors: ndarray  # [L]
    responses: ndarray  # [L, 2, P]
    by_response: ndarray  # [L, 2, P]
    rows: ndarray  # [L + 2, C, 2, P]: `seen_from_layers`, then the slope of h by the heights
    turned: ndarray  # [C, 2, P]: one of those times its layer's responses
    fields: ndarray  # [2, C, 2, P]
    feeds: ndarray  # [2, M padded to whole blocks, 2, P]
    vectors: ndarray | None  # [L, 2, BLOCK, 2, P] for `soft_norm`, if passive gaps change
    small: ndarray  # [3, BLOCK, BLOCK] complex128, for the same
    plane: ndarray  # [2, P]: the antennas' heights, and scratch


@inner
def sources_of(stack: Stack, layer: int) -> int:
    return stack.atoms if layer else stack.antennas


@inner
def _build_gaps(stack: Stack, work: Work, heights: ndarray, changing: bool) -> None:
    for layer in range(len(stack.widths)):
        if changing if stack.changes[layer] else not work.has_rigid_gaps[0]:
            source = heights[layer - 1] if layer else work.plane[0]
            lateral = stack.lateral if layer else stack.first_lateral
            gap, area = work.gaps[layer], stack.area[layer]
            build_gap(gap, lateral, area, stack.widths[layer], source, heights[layer])
    work.has_rigid_gaps[0] = True


@inner
def begin_row(
    stack: Stack, work: Work, batch: Batch, b: int, heights: ndarray, shaping: bool
) -> None:
    """Put in place what stays fixed during the steps of row `b`."""
    _build_gaps(stack, work, heights, not shaping)
    for layer in range(len(stack.widths)):
        work.divisors[layer] = batch.divisors[b, layer]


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
def reshape(stack: Stack, work: Work, batch: Batch, b: int, heights: ndarray) -> None:
    """Build the gaps that change, and advance their norms."""
    _build_gaps(stack, work, heights, len(heights) > 0)
    _follow_norms(stack, work, work.vectors, batch.images[b])


@inner
def steer(stack: Stack, work: Work, drop: int, heights: ndarray) -> None:
    """h and its slope into the last two of `work.rows`."""
    layers, paths = len(stack.widths), stack.paths[drop]
    last, h, h_slope = heights[layers - 1], work.rows[layers], work.rows[layers + 1]
    for k in range(len(paths)):
        for n in range(0, len(last), LANES):
            value = slope = zero()
            for path in range(paths.shape[1]):
                rate = stack.along_y[drop, k, path]
                re, im = pair(paths[k], path, n)
                re, im = add_product(zero(), re, im, *cos_sin(load(last, n) * rate))
                value = value[0] + re, value[1] + im
                slope = slope[0] - im * rate, slope[1] + re * rate
            put(h, k, n, value)
            put(h_slope, k, n, (slope[0] * TWO_PI, slope[1] * TWO_PI))


@inner
def turn(work: Work, layer: int, field: ndarray, out: ndarray) -> None:
    """Each column times the layer's responses, over the divisor of the gap before it."""
    scale = 1 / work.divisors[layer]
    for n in range(0, field.shape[2], LANES):
        re, im = pair(work.responses, layer, n)
        re, im = re * scale, im * scale
        for k in range(len(field)):
            put(out, k, n, add_product(zero(), re, im, *pair(field, k, n)))


@inner
def sweep_back(stack: Stack, work: Work) -> None:
    """From h to G, which is then the first of `work.rows`."""
    for layer in range(len(stack.widths) - 1, -1, -1):
        rows, out, sources = work.turned, work.rows[layer], sources_of(stack, layer)
        turn(work, layer, work.rows[layer + 1], rows)
        for k in range(0, len(rows), BLOCK):
            if layer and not stack.changes[layer]:  # a flat gap is symmetric
                forward(work.gaps[layer], sources, rows[k:], out[k:])
            else:
                backward(work.gaps[layer], sources, rows[k:], out[k:])


@inner
def _add_norm_gradient(
    stack: Stack, work: Work, vectors: ndarray | None, layer: int, factor: float, by_height: Any
) -> None:
    """The part of the height gradient that goes through the gap's passive divisor."""
    if vectors is None:
        return
    inputs, outputs = vectors[layer, 0], vectors[layer, 1]
    for k in range(BLOCK):
        for n in range(0, outputs.shape[2], LANES):
            re, im = pair(outputs, k, n)
            put(outputs, k, n, (re * factor, im * factor))
    add_height_gradient(work.gaps[layer], sources_of(stack, layer), outputs, inputs, *by_height)


@inner
def sweep_forward(stack: Stack, work: Work, by_heights: ndarray, shaping: bool) -> None:
    """From the sensitivity in `work.fields[0]`, fill `work.by_response` and add to `by_heights`."""
    layers, width = len(stack.widths), by_heights.shape[1]
    field, arriving, g, by_log_scale = work.fields[0], work.fields[1], work.rows[0], 0.0
    for k in range(len(g)):
        for m in range(stack.antennas):
            by_log_scale += field[k, 0, m] * g[k, 0, m] - field[k, 1, m] * g[k, 1, m]
    for layer in range(layers):
        gap, rows, sources = work.gaps[layer], work.rows[layer + 1], sources_of(stack, layer)
        sides = by_heights[layer - 1] if layer else work.plane[1], by_heights[layer]
        for k in range(0, len(rows), BLOCK):
            forward(gap, sources, field[k:], arriving[k:])
        if shaping and stack.changes[layer]:
            turn(work, layer, rows, work.turned)
            for k in range(0, len(rows), BLOCK):
                add_height_gradient(gap, sources, work.turned[k:], field[k:], *sides)
            if work.divisors[layer] > 1:
                _add_norm_gradient(stack, work, work.vectors, layer, -by_log_scale, sides)
        scale = 1 / work.divisors[layer]
        for n in range(0, width, LANES):
            sums = zero()
            for k in range(len(rows)):
                sums = add_product(sums, *pair(rows, k, n), *pair(arriving, k, n))
            put(work.by_response, layer, n, (sums[0] * scale, sums[1] * scale))
        turn(work, layer, arriving, arriving)
        field, arriving = arriving, field
    if shaping:
        h_slope = work.rows[layers + 1]
        for n in range(0, width, LANES):
            sums = load(by_heights, (layers - 1, n)), splat(0.0)
            for k in range(len(field)):
                sums = add_product(sums, *pair(h_slope, k, n), *pair(field, k, n))
            store(by_heights, (layers - 1, n), sums[0])


@inner
def clear_sensitivity(work: Work) -> None:
    for k in range(work.fields.shape[1]):
        for n in range(0, work.fields.shape[3], LANES):
            put(work.fields[0], k, n, zero())


@inner
def read_cascade(work: Work, g: ndarray) -> None:
    for k in range(g.shape[0]):
        for m in range(g.shape[1]):
            g[k, m] = complex(work.rows[0, k, 0, m], work.rows[0, k, 1, m])
