"""CPU kernels for the modules: fields through a chain of gaps, in either direction.

A chain of J gaps has the planes 0 to J. Plane 0 only sends or receives, and the atoms of each other
plane shift the phase. Waves go alike both ways, so one `sweep` serves four purposes. It carries
fields outwards or inwards, and a sweep in the opposite direction gives their gradient.

Let u[p] be the field that left plane p in the first sweep. The second starts from the conjugate of
the gradient by the result, and v[p] is its field that arrives at plane p. Then for the loss f,

    df/dφ[p, n] = −Im Σ_columns u[p, n] v[p, n],        df = Re Σ_columns uᵀ · dΩ · (v after φ).

Fields are planar, [column, (RE, IM), atom]. A gap is stored, or built, one tile of `LANES` targets
at a time, so that the tile stays in the fastest cache while all columns cross it.
"""

from typing import Any, NamedTuple

from numpy import ndarray

from torchsim.kernels._constants import BLOCK, IM, LANES, RE, TWO_PI
from torchsim.kernels._gauss import add_term, combined, no_terms
from torchsim.kernels._interleaved import complex_pair, put_complex
from torchsim.kernels._reference import reference
from torchsim.kernels._simd import (
    add_product,
    cos_sin,
    inner,
    kernel,
    load,
    pair,
    put,
    splat,
    store,
    total,
    zero,
)
from torchsim.kernels._waves import add_height_gradient, build_gap

# The columns of `crossings`, which has a row for each gap in the order in which waves meet them.
SOURCES = 0
TARGETS = 1
SOURCE_MOVES = 2
TARGET_MOVES = 3
FIRST_ROW = 4  # of the gap's tiles: in `laterals` if a side moves, else in `matrices`
WIDTH = 5
AREA = 6

# The rows of `Sweep.lines`. Each has one number for each atom.
_ANGLES = 0
_SOURCE_HEIGHTS = 1
_TARGET_HEIGHTS = 2
_BY_SOURCE = 3
_BY_TARGET = 4
_BY_ANGLE = 5
_AREAS = 6
_LINES = 7
_GAP_PARTS = 4  # Ω and its slope, as `build_gap` writes them


class Sweep(NamedTuple):
    """One sweep of the B designs, which have S shapes. P is the padded length of a row."""

    crossings: ndarray  # [J, 7]
    matrices: ndarray  # [rows, 2, LANES]: Ω of the gaps that never change, by tile and source
    laterals: ndarray  # [rows, LANES]: squared lateral distances of the others, in the same order
    inward: bool
    is_second: bool
    angles: ndarray  # [B or 1, J, N]
    heights: ndarray  # [S, at most J + 1, N], of the last planes; read only where they move
    by_angle: ndarray  # like `angles`; the second sweep adds to it
    by_height: ndarray  # like `heights`, or empty if it is not wanted
    lines: ndarray  # [_LINES, P]
    tile: ndarray  # [P, _GAP_PARTS, LANES]
    block: ndarray  # [BLOCK, 2, LANES]


def scratch_size(length: int) -> int:
    """The numbers that `sweep` needs for `lines`, `tile` and `block`."""
    return length * (_LINES + _GAP_PARTS * LANES) + BLOCK * 2 * LANES


@inner
def _fill(line: ndarray, value: float) -> None:
    for n in range(0, len(line), LANES):
        store(line, n, value)


@inner
def _changes(crossing: ndarray) -> bool:
    return crossing[SOURCE_MOVES] != 0 or crossing[TARGET_MOVES] != 0


@inner
def _row_of(job: Sweep, plane: int) -> int:
    """In `heights` and `by_height`, which end with the last plane."""
    return job.heights.shape[1] - 1 - (len(job.crossings) - plane)


@inner
def _add_signed(job: Sweep, sums: ndarray, values: ndarray) -> None:
    """Heights are negated on the way inwards, since Ωᵀ is the matrix of the mirrored gap."""
    for n in range(job.angles.shape[2]):
        sums[n] += -values[n] if job.inward else values[n]


@inner
def _prepare_gap(job: Sweep, crossing: ndarray, shape: int, source: int, target: int) -> None:
    lines = job.lines
    for line in (_SOURCE_HEIGHTS, _TARGET_HEIGHTS, _BY_SOURCE, _BY_TARGET, _AREAS):
        _fill(lines[line], 0.0)
    for n in range(int(crossing[TARGETS])):
        lines[_AREAS, n] = crossing[AREA]
    if crossing[SOURCE_MOVES]:
        _add_signed(job, lines[_SOURCE_HEIGHTS], job.heights[shape, _row_of(job, source)])
    if crossing[TARGET_MOVES]:
        _add_signed(job, lines[_TARGET_HEIGHTS], job.heights[shape, _row_of(job, target)])


@inner
def _carry(tile: ndarray, leaving: ndarray, arriving: ndarray, n: int) -> None:
    """All columns across one tile, to the targets from `n` on."""
    for first in range(0, len(leaving), BLOCK):
        x = leaving[first:]
        sum0 = sum1 = sum2 = sum3 = no_terms()
        for m in range(len(tile)):
            re, im = pair(tile, m, 0)
            sum0 = add_term(sum0, re, im, x[0, RE, m], x[0, IM, m])
            sum1 = add_term(sum1, re, im, x[1, RE, m], x[1, IM, m])
            sum2 = add_term(sum2, re, im, x[2, RE, m], x[2, IM, m])
            sum3 = add_term(sum3, re, im, x[3, RE, m], x[3, IM, m])
        put(arriving, first, n, combined(sum0))
        put(arriving, first + 1, n, combined(sum1))
        put(arriving, first + 2, n, combined(sum2))
        put(arriving, first + 3, n, combined(sum3))


@inner
def _cross(
    job: Sweep,
    crossing: ndarray,
    leaving: ndarray,
    arriving: ndarray,
    opposite: ndarray,
    with_slopes: bool,
) -> None:
    """One gap. `opposite` is the field that the first sweep sent into it from the other side."""
    sources = int(crossing[SOURCES])
    row = int(crossing[FIRST_ROW])
    lines = job.lines
    for n in range(0, int(crossing[TARGETS]), LANES):
        if _changes(crossing):
            tile = job.tile[:sources]
            build_gap(
                tile,
                job.laterals[row : row + sources],
                lines[_AREAS, n : n + LANES],
                crossing[WIDTH],
                lines[_SOURCE_HEIGHTS],
                lines[_TARGET_HEIGHTS, n:],
            )
        else:
            tile = job.matrices[row : row + sources]
        _carry(tile, leaving, arriving, n)
        if with_slopes:
            for first in range(0, len(leaving), BLOCK):
                for column in range(BLOCK):
                    put(job.block, column, 0, pair(opposite, first + column, n))
                by_target = lines[_BY_TARGET, n:]
                add_height_gradient(
                    tile, sources, job.block, leaving[first:], lines[_BY_SOURCE], by_target
                )
        row += sources


@inner
def _shift_phases(job: Sweep, design: int, plane: int, field: ndarray, opposite: ndarray) -> None:
    """In place, for the columns of one design. The second sweep also takes the gradient."""
    lines = job.lines
    own = design % len(job.angles)
    angles = job.angles[own, plane - 1]
    turns = lines[_ANGLES]
    for n in range(len(angles)):
        turns[n] = angles[n] * (1 / TWO_PI)
    for n in range(0, len(angles), LANES):
        cosine, sine = cos_sin(load(turns, n))
        overlap = zero()
        for column in range(len(field)):
            re, im = pair(field, column, n)
            if job.is_second:
                overlap = add_product(overlap, re, im, *pair(opposite, column, n))
            put(field, column, n, add_product(zero(), re, im, cosine, sine))
        store(lines, (_BY_ANGLE, n), overlap[IM])
    if job.is_second:
        by_angle = job.by_angle[own, plane - 1]
        for n in range(len(by_angle)):
            by_angle[n] -= lines[_BY_ANGLE, n]


@inner
def _clear(field: ndarray) -> None:
    for column in range(len(field)):
        for n in range(0, field.shape[2], LANES):
            put(field, column, n, zero())


@inner
def _read(job: Sweep, given: ndarray, field: ndarray) -> None:
    """Complex [C, atoms] to planar, conjugated in the second sweep."""
    sign = -1.0 if job.is_second else 1.0
    for column in range(len(given)):
        for n in range(0, given.shape[1], LANES):
            re, im = complex_pair(given, column, n)
            put(field, column, n, (re, im * sign))


@inner
def _write(job: Sweep, field: ndarray, result: ndarray) -> Any:
    """The inverse of `_read`. It gives the sum of the real parts."""
    sign = -1.0 if job.is_second else 1.0
    checksum = splat(0.0)
    for column in range(len(result)):
        for n in range(0, result.shape[1], LANES):
            re, im = pair(field, column, n)
            put_complex(result, column, n, (re, im * sign))
            checksum += re
    return total(checksum)


@inner
def _sweep_shape(
    job: Sweep, shape: int, given: ndarray, result: ndarray, fields: ndarray, first_sweep: ndarray
) -> Any:
    """All designs that have this shape cross the gaps together, as more columns."""
    gaps = len(job.crossings)
    columns = given.shape[1]
    designs = len(result) // len(job.heights)
    lines = job.lines
    plane = gaps if job.inward else 0
    field = fields[plane % len(fields)]
    _clear(field[designs * columns :])  # the columns that only fill a block
    for index in range(designs):
        _read(job, given[(shape * designs + index) % len(given)], field[index * columns :])

    for step in range(gaps + 1):
        if plane > 0:
            for index in range(designs):
                first = index * columns
                own = field[first : first + columns]
                opposite = first_sweep[plane % len(first_sweep), first:]
                _shift_phases(job, shape * designs + index, plane, own, opposite)
        if step == gaps:
            break
        crossing = job.crossings[step]
        target = plane - 1 if job.inward else plane + 1
        with_slopes = _changes(crossing) and job.by_height.size > 0
        if _changes(crossing):
            _prepare_gap(job, crossing, shape, plane, target)
        arriving = fields[target % len(fields)]
        _cross(job, crossing, field, arriving, first_sweep[target % len(first_sweep)], with_slopes)
        if with_slopes and crossing[SOURCE_MOVES]:
            _add_signed(job, job.by_height[shape, _row_of(job, plane)], lines[_BY_SOURCE])
        if with_slopes and crossing[TARGET_MOVES]:
            _add_signed(job, job.by_height[shape, _row_of(job, target)], lines[_BY_TARGET])
        plane = target
        field = arriving

    checksum = 0.0
    for index in range(designs):
        checksum += _write(job, field[index * columns :], result[shape * designs + index])
    return checksum


@kernel
def sweep(
    crossings: ndarray,
    matrices: ndarray,
    laterals: ndarray,
    inward: bool,
    is_second: bool,
    angles: ndarray,
    heights: ndarray,
    by_angle: ndarray,
    by_height: ndarray,
    given: ndarray,
    result: ndarray,
    fields: ndarray,
    first_sweep: ndarray,
    scratch: ndarray,
) -> float:
    """Carry `given` [B or 1, C, sources] to `result` [B, C, targets], both complex.

    `fields` [S or 1, J + 1 or 2, columns, 2, P] gets the field that leaves each plane, as far as it
    has room. The second sweep needs all of those of the first, as `first_sweep`. The columns are
    B·C/S, padded to whole blocks. The returned sum is finite only if the result is.
    """
    length = fields.shape[4]
    tile_start = _LINES * length
    block_start = tile_start + length * _GAP_PARTS * LANES
    lines = scratch[:tile_start].reshape(_LINES, length)
    tile = scratch[tile_start:block_start].reshape(length, _GAP_PARTS, LANES)
    block = scratch[block_start:].reshape(BLOCK, 2, LANES)
    _fill(lines[_ANGLES], 0.0)
    job = reference(
        Sweep(
            crossings, matrices, laterals, inward, is_second, angles, heights, by_angle, by_height,
            lines, tile, block,
        )
    )  # fmt: skip
    checksum = 0.0
    for shape in range(len(heights)):
        own = fields[shape % len(fields)]
        opposite = first_sweep[shape % len(first_sweep)]
        checksum += _sweep_shape(job, shape, given, result, own, opposite)
    return checksum


@kernel
def steer(
    gain: ndarray,
    azimuth: ndarray,
    zenith: ndarray,
    across: ndarray,
    heights: ndarray,
    h: ndarray,
    slope: ndarray,
    sums: ndarray,
) -> None:
    """h [B, K, N] of plane waves and, unless `slope` is empty, its derivative by the heights.

    `gain`, `azimuth` and `zenith` are [B or 1, K, I]. `across` [2, P] holds the atoms' x and z, and
    `heights` is [B or 1, P]. `sums` [2, 2, P] is scratch.
    """
    atoms = h.shape[2]
    for b in range(len(h)):
        drop = b % len(gain)
        y = heights[b % len(heights)]
        for k in range(h.shape[1]):
            _clear(sums)
            for path in range(gain.shape[2]):
                cos_azimuth, sin_azimuth = cos_sin(splat(azimuth[drop, k, path] * (1 / TWO_PI)))
                along_z, sin_zenith = cos_sin(splat(zenith[drop, k, path] * (1 / TWO_PI)))
                along_x = cos_azimuth * sin_zenith
                along_y = sin_azimuth * sin_zenith
                alpha = gain[drop, k, path]
                for n in range(0, atoms, LANES):
                    turns = along_x * load(across, (0, n)) + along_z * load(across, (1, n))
                    cosine, sine = cos_sin(turns + along_y * load(y, n))
                    re, im = add_product(zero(), cosine, sine, alpha.real, alpha.imag)
                    sum_re, sum_im = pair(sums, 0, n)
                    put(sums, 0, n, (sum_re + re, sum_im + im))
                    if slope.size:  # j2π·along_y times the wave
                        rate = along_y * TWO_PI
                        sum_re, sum_im = pair(sums, 1, n)
                        put(sums, 1, n, (sum_re - im * rate, sum_im + re * rate))
            for n in range(atoms):
                h[b, k, n] = complex(sums[0, RE, n], sums[0, IM, n])
            if slope.size:
                for n in range(atoms):
                    slope[b, k, n] = complex(sums[1, RE, n], sums[1, IM, n])
