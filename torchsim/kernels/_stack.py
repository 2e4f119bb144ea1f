"""CPU kernel for the paper's model: one drop's G from its responses, and the gradient back.

Layers count from 0. Layer l has the responses Φ_l, and the gap before it has the matrix Ω_l and the
passive divisor c_l, which is 1 unless the stack is passive. `sweep_back` goes from the users to the
antennas, with a row for each user:

    R_L = h,   R_l = R_{l+1} Φ_l Ω_l / c_l,   G = R_0.

`sweep_forward` carries the sensitivity S, for which df = Re Σ S·dG, the other way:

    F_0 = S,   A_l = F_l Ω_lᵀ,   F_{l+1} = A_l Φ_l / c_l.

So df = Re Σ F_l·dR_l at every plane, and each derivative is a product of an R and an F or an A.
"""

from typing import NamedTuple

from numpy import ndarray

from torchsim.kernels._constants import BLOCK, IM, LANES, RE, TWO_PI
from torchsim.kernels._norm import soft_norm
from torchsim.kernels._simd import (
    PLAIN_TRUE,
    add_product,
    cos_sin,
    entry,
    inner,
    load,
    pair,
    put,
    splat,
    store,
    zero,
)
from torchsim.kernels._waves import add_height_gradient, backward, build_gap, forward

# `Work.fields` holds two fields, which take turns in `sweep_forward`.
SENSITIVITY = 0  # the one that holds S at the start
SPARE_FIELD = 1

# `Work.plane` lets the antennas be treated as one more layer.
_ANTENNA_HEIGHTS = 0  # zeros
_BY_ANTENNA_HEIGHTS = 1  # written and never read

# The second axis of `Work.vectors`: the arguments of `soft_norm` with these names.
_VECTORS = 0
_PULL = 1


class Stack(NamedTuple):
    """What stays fixed. P is the padded row length, and I counts a user's paths."""

    atoms: int  # N, in one layer
    antennas: int  # M
    first_lateral: ndarray  # [M, P]: squared distances across the axis, from antenna to atom
    lateral: ndarray  # [N, P]: the same from atom to atom
    area: ndarray  # [L, P]: of a gap's sources
    widths: ndarray  # [L]: of the gaps, while the layers are flat
    changes: ndarray  # [L], whether the gap before the layer changes with the shape
    paths: ndarray  # [drops, K, I, 2, P]: `flat_paths`, planar
    along_y: ndarray  # [drops, K, I]: a path's turns of phase for each wavelength of height


class Batch(NamedTuple):
    """What differs between the B rows of a batch, of which a drop may have several."""

    drop: ndarray  # [B]
    divisors: ndarray  # [B, L]: exact passive divisors, for gaps that do not change
    images: ndarray  # [B, L, BLOCK, 2, P]: Ω times the singular vectors of `soft_norm`


class Work(NamedTuple):
    """Scratch space, reused from row to row. C is K padded to whole blocks."""

    gaps: ndarray  # [L, P, 4, P]: as `build_gap` leaves them
    has_rigid_gaps: ndarray  # [1]: whether those that never change are built
    divisors: ndarray  # [L]: c
    responses: ndarray  # [L, 2, P]: the diagonals of Φ
    by_response: ndarray  # [L, 2, P]
    rows: ndarray  # [L + 2, C, 2, P]: R_0 to R_L, then the slope of h by the heights
    turned: ndarray  # [C, 2, P]: R_{l+1} Φ_l / c_l for one layer
    fields: ndarray  # [2, C, 2, P]: F and A for one layer
    feeds: ndarray  # [2, M padded to whole blocks, 2, P]: the antennas' own fields, in a search
    vectors: ndarray | None  # [L, 2, BLOCK, 2, P] for `soft_norm`, if passive gaps change
    small: ndarray  # [3, BLOCK, BLOCK] complex128, for the same
    plane: ndarray  # [2, P]: the antennas' heights, and the derivative by them


@inner
def sources_of(stack: Stack, layer: int) -> int:
    """How many points send into the gap before `layer`."""
    if layer == 0:
        return stack.antennas
    return stack.atoms


@inner
def _build_gaps(stack: Stack, work: Work, heights: ndarray, with_changing: bool) -> None:
    """The rigid gaps on the first call, and the others if they are asked for."""
    for layer in range(len(stack.widths)):
        wanted = with_changing if stack.changes[layer] else not work.has_rigid_gaps[0]
        if not wanted:
            continue
        if layer == 0:
            source = work.plane[_ANTENNA_HEIGHTS]
            lateral = stack.first_lateral
        else:
            source = heights[layer - 1]
            lateral = stack.lateral
        gap = work.gaps[layer]
        build_gap(gap, lateral, stack.area[layer], stack.widths[layer], source, heights[layer])
    work.has_rigid_gaps[0] = True


@inner
def begin_row(
    stack: Stack, work: Work, batch: Batch, b: int, heights: ndarray, shaping: bool
) -> None:
    """Put in place what stays fixed during the steps of row `b`: all gaps, unless `shaping`."""
    _build_gaps(stack, work, heights, not shaping)
    for layer in range(len(stack.widths)):
        work.divisors[layer] = batch.divisors[b, layer]


@inner
def _follow_norms(stack: Stack, work: Work, vectors: ndarray | None, images: ndarray) -> None:
    """c = max(1, ‖Ω‖) for each gap that changes."""
    if vectors is None:  # as this is an argument, Numba then compiles none of the rest
        return
    for layer in range(len(stack.widths)):
        if stack.changes[layer]:
            norm = soft_norm(
                work.gaps[layer],
                sources_of(stack, layer),
                vectors[layer, _VECTORS],
                images[layer],
                vectors[layer, _PULL],
                work.small,
            )
            work.divisors[layer] = max(norm, 1.0)


@inner
def reshape(stack: Stack, work: Work, batch: Batch, b: int, heights: ndarray) -> None:
    """Build the gaps that change, and advance their norms."""
    _build_gaps(stack, work, heights, PLAIN_TRUE)
    _follow_norms(stack, work, work.vectors, batch.images[b])


@inner
def steer(stack: Stack, work: Work, drop: int, heights: ndarray) -> None:
    """Fill the last two of `work.rows`, for the last layer's heights y.

    h[k, n] = Σ_i paths[k, i, n] · exp(j2π · along_y[k, i] · y[n]), and in dh/dy each term has the
    further factor j2π · along_y[k, i].
    """
    layers = len(stack.widths)
    paths = stack.paths[drop]
    y = heights[layers - 1]
    h = work.rows[layers]
    h_slope = work.rows[layers + 1]
    for k in range(len(paths)):
        for n in range(0, len(y), LANES):
            value = slope = zero()
            for path in range(paths.shape[1]):
                along_y = stack.along_y[drop, k, path]
                shift = cos_sin(load(y, n) * along_y)
                re, im = add_product(zero(), *pair(paths[k], path, n), *shift)
                value = value[RE] + re, value[IM] + im
                slope = slope[RE] - im * along_y, slope[IM] + re * along_y
            put(h, k, n, value)
            put(h_slope, k, n, (slope[RE] * TWO_PI, slope[IM] * TWO_PI))


@inner
def turn(work: Work, layer: int, field: ndarray, out: ndarray) -> None:
    """out = field · Φ / c of this layer."""
    scale = 1 / work.divisors[layer]
    for n in range(0, field.shape[2], LANES):
        re, im = pair(work.responses, layer, n)
        response = re * scale, im * scale
        for k in range(len(field)):
            put(out, k, n, add_product(zero(), *response, *pair(field, k, n)))


@inner
def sweep_back(stack: Stack, work: Work) -> None:
    """From h to G, through all of `work.rows`."""
    turned = work.turned
    for layer in range(len(stack.widths) - 1, -1, -1):
        turn(work, layer, work.rows[layer + 1], turned)
        out = work.rows[layer]
        sources = sources_of(stack, layer)
        # Between two flat layers Ω = Ωᵀ, and `forward` need not sum across the lanes.
        symmetric = layer > 0 and not stack.changes[layer]
        for k in range(0, len(turned), BLOCK):
            if symmetric:
                forward(work.gaps[layer], sources, turned[k:], out[k:])
            else:
                backward(work.gaps[layer], sources, turned[k:], out[k:])


@inner
def _add_norm_gradient(
    gap: ndarray,
    sources: int,
    vectors: ndarray | None,
    layer: int,
    by_log_divisor: float,
    by_source: ndarray,
    by_atom: ndarray,
) -> None:
    """The part of the height gradient that goes through the divisor. It uses up the pull."""
    if vectors is None:
        return
    pull = vectors[layer, _PULL]
    for k in range(BLOCK):
        for n in range(0, pull.shape[2], LANES):
            re, im = pair(pull, k, n)
            put(pull, k, n, (re * by_log_divisor, im * by_log_divisor))
    add_height_gradient(gap, sources, pull, vectors[layer, _VECTORS], by_source, by_atom)


@inner
def _add_gap_gradient(
    stack: Stack, work: Work, layer: int, field: ndarray, by_log_divisor: float, by_heights: ndarray
) -> None:
    """df = Re Σ (R_{l+1} Φ_l / c_l)[k, n] dΩ_l[n, m] F_l[k, m] + by_log_divisor · d log c_l."""
    gap = work.gaps[layer]
    sources = sources_of(stack, layer)
    by_source = by_heights[layer - 1] if layer > 0 else work.plane[_BY_ANTENNA_HEIGHTS]
    by_atom = by_heights[layer]
    turn(work, layer, work.rows[layer + 1], work.turned)
    for k in range(0, len(field), BLOCK):
        add_height_gradient(gap, sources, work.turned[k:], field[k:], by_source, by_atom)
    if work.divisors[layer] > 1:
        _add_norm_gradient(gap, sources, work.vectors, layer, by_log_divisor, by_source, by_atom)


@inner
def _set_response_gradient(work: Work, layer: int, arriving: ndarray) -> None:
    """by_response[l, n] = Σ_k R_{l+1}[k, n] A_l[k, n] / c_l."""
    rows = work.rows[layer + 1]
    scale = 1 / work.divisors[layer]
    for n in range(0, rows.shape[2], LANES):
        sums = zero()
        for k in range(len(rows)):
            sums = add_product(sums, *pair(rows, k, n), *pair(arriving, k, n))
        put(work.by_response, layer, n, (sums[RE] * scale, sums[IM] * scale))


@inner
def _add_channel_gradient(h_slope: ndarray, field: ndarray, by_height: ndarray) -> None:
    """The last layer's heights also move h: df/dy[n] = Re Σ_k dh[k, n]/dy · F_L[k, n]."""
    for n in range(0, len(by_height), LANES):
        sums = load(by_height, n), splat(0.0)
        for k in range(len(field)):
            sums = add_product(sums, *pair(h_slope, k, n), *pair(field, k, n))
        store(by_height, n, sums[RE])


@inner
def sweep_forward(stack: Stack, work: Work, by_heights: ndarray, shaping: bool) -> None:
    """From S in `work.fields`, fill `work.by_response`. If `shaping`, add to `by_heights`."""
    layers = len(stack.widths)
    field = work.fields[SENSITIVITY]
    arriving = work.fields[SPARE_FIELD]

    # G is proportional to 1/c_l, so df/d log c_l = −Re Σ S·G for every gap.
    g = work.rows[0]
    by_log_divisor = 0.0
    for k in range(len(g)):
        for m in range(stack.antennas):
            by_log_divisor -= field[k, RE, m] * g[k, RE, m] - field[k, IM, m] * g[k, IM, m]

    for layer in range(layers):
        for k in range(0, len(field), BLOCK):
            forward(work.gaps[layer], sources_of(stack, layer), field[k:], arriving[k:])
        if shaping and stack.changes[layer]:
            _add_gap_gradient(stack, work, layer, field, by_log_divisor, by_heights)
        _set_response_gradient(work, layer, arriving)
        turn(work, layer, arriving, arriving)
        field, arriving = arriving, field
    if shaping:
        _add_channel_gradient(work.rows[layers + 1], field, by_heights[layers - 1])


@inner
def clear_sensitivity(work: Work) -> None:
    """S has only K rows of M numbers. The padding around them must be zero."""
    for k in range(work.fields.shape[1]):
        for n in range(0, work.fields.shape[3], LANES):
            put(work.fields[SENSITIVITY], k, n, zero())


@inner
def read_cascade(work: Work, g: ndarray) -> None:
    """After `sweep_back`, copy G to the complex `g` [K, M]."""
    for k in range(g.shape[0]):
        for m in range(g.shape[1]):
            g[k, m] = entry(work.rows[0], k, m)
