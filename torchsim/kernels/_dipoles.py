"""The coupled dipoles on a CPU in single precision: one factorisation for value and gradient.

With Z = 1/α − G and the magnetic rows negated, the system is complex symmetric, so Z = UᵀU takes
half the work of an LU factorisation. It needs no pivoting: every passive system has a definite
anti-Hermitian part, and negating rows changes only the signs of the pivots.

Points come in groups of `LANES`, and unknowns are ordered by group: its electric moments, then
its magnetic ones. A matrix is stored as panels of `LANES` columns, [row, (real, imaginary), lane].
"""

import cmath
from typing import Any

import numpy as np
from numpy import ndarray

from torchsim.kernels._constants import DIPOLE_GAIN, LANES, TWO_PI
from torchsim.kernels._simd import (
    add_product,
    cos_sin,
    inner,
    kernel,
    load,
    maximum,
    minimum,
    pair,
    put,
    splat,
    sqrt,
    store,
    total,
    zero,
)

GROUP = 2 * LANES  # unknowns in a group of points
_TILE = 4  # rows that are eliminated together, which keeps their sums in registers
_LEAST_SQUARE = 1e-12  # a point is this near to itself only


@inner
def _times(a: Any, b: Any) -> Any:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inner
def _less_product(sums: Any, a: Any, re: Any, im: Any) -> Any:
    return sums[0] - a[0] * re + a[1] * im, sums[1] - a[0] * im - a[1] * re


@inner
def _separation(positions: ndarray, point: int, first: int) -> Any:
    """From `LANES` sources to `point`: the unit vector, 1/kr and the wave 1.5 e^{jkr}/kr."""
    x = positions[0, point] - load(positions, (0, first))
    y = positions[1, point] - load(positions, (1, first))
    z = positions[2, point] - load(positions, (2, first))
    square = x * x + y * y + z * z
    distance = sqrt(maximum(square, _LEAST_SQUARE))
    inverse = 1.0 / distance
    cosine, sine = cos_sin(distance)
    near = inverse * (1 / TWO_PI)
    size = near * minimum(square * (1 / _LEAST_SQUARE), DIPOLE_GAIN)
    return x * inverse, y * inverse, z * inverse, near, (size * cosine, size * sine)


@inner
def _couplings(positions: ndarray, point: int, first: int) -> Any:
    """G_ee, G_mm and G_em from `LANES` sources to `point`."""
    x, y, z, near, wave = _separation(positions, point, first)
    # wave · (1/(kr)² − j/kr), from which all three follow
    re, im = (wave[0] * near + wave[1]) * near, (wave[1] * near - wave[0]) * near
    side, axis = (wave[0] - re, wave[1] - im), (3.0 * re - wave[0], 3.0 * im - wave[1])
    x, z = x * x, z * z
    electric = side[0] + axis[0] * z, side[1] + axis[1] * z
    magnetic = side[0] + axis[0] * x, side[1] + axis[1] * x
    return electric, magnetic, (y * (wave[0] - wave[1] * near), y * (wave[1] + wave[0] * near))


@inner
def _negated(a: Any) -> Any:
    return 0.0 - a[0], 0.0 - a[1]


@inner
def _row(point: int, kind: int, coupled: bool) -> int:
    """Of a point's electric (0) or magnetic (1) moment, in its system."""
    return point + (point // LANES + kind) * LANES if coupled else point


@inner
def _build(positions: ndarray, diagonal: ndarray, group: int, panels: Any, coupled: bool) -> None:
    """The electric and the magnetic panel of Z for one group of sources, down to the diagonal."""
    first, (electric, magnetic) = group * LANES, panels
    for point in range(first + LANES):
        g_ee, g_mm, g_em = _couplings(positions, point, first)
        upper, lower = _row(point, 0, coupled), _row(point, 1, coupled)
        put(electric, upper, 0, _negated(g_ee))
        put(magnetic, lower, 0, g_mm)
        if coupled:
            put(electric, lower, 0, g_em)
            put(magnetic, upper, 0, _negated(g_em))
    for lane in range(LANES):
        row, own = _row(first + lane, 0, coupled), diagonal[0, first + lane]
        electric[row, 0, lane], electric[row, 1, lane] = own.real, own.imag
        row, own = _row(first + lane, 1, coupled), diagonal[1, first + lane]
        magnetic[row, 0, lane], magnetic[row, 1, lane] = -own.real, -own.imag


@inner
def _eliminate(source: ndarray, panel: ndarray, row: int, pivoting: bool) -> None:
    """Forward substitution for `_TILE` rows of `panel`; `source` holds those columns of U.

    The diagonal of U is stored as its reciprocal. If `panel` is `source`, it is found here.
    """
    lane = row % LANES
    a, b = pair(panel, row, 0), pair(panel, row + 1, 0)
    c, d = pair(panel, row + 2, 0), pair(panel, row + 3, 0)
    for above in range(row):
        known = pair(panel, above, 0)
        a = _less_product(a, known, source[above, 0, lane], source[above, 1, lane])
        b = _less_product(b, known, source[above, 0, lane + 1], source[above, 1, lane + 1])
        c = _less_product(c, known, source[above, 0, lane + 2], source[above, 1, lane + 2])
        d = _less_product(d, known, source[above, 0, lane + 3], source[above, 1, lane + 3])
    put(panel, row, 0, a)
    put(panel, row + 1, 0, b)
    put(panel, row + 2, 0, c)
    put(panel, row + 3, 0, d)
    for own in range(row, row + _TILE):
        lane = own % LANES
        re, im = source[own, 0, lane], source[own, 1, lane]
        if pivoting:
            root = 1 / cmath.sqrt(complex(re, im))
            re, im = np.float32(root.real), np.float32(root.imag)
        known = _times(pair(panel, own, 0), (re, im))
        put(panel, own, 0, known)
        source[own, 0, lane], source[own, 1, lane] = re, im
        for below in range(own + 1, row + _TILE):
            entry = source[own, 0, below % LANES], source[own, 1, below % LANES]
            put(panel, below, 0, _less_product(pair(panel, below, 0), known, *entry))


@kernel
def factorise(positions: ndarray, diagonal: ndarray, factors: ndarray) -> None:
    """Fill the `factors` of `workspace` for one set of points.

    `positions` is [3, padded P], and `diagonal` is 1/α as [(electric, magnetic), padded P].
    """
    coupled = len(factors) == 1
    width = 2 if coupled else 1  # the panels that a group adds to each system
    for group in range(positions.shape[1] // LANES):
        first, stop = width * group, width * (group + 1)
        _build(positions, diagonal, group, (factors[0, first], factors[-1, stop - 1]), coupled)
        for system in range(len(factors)):
            factor = factors[system]
            for row in range(0, LANES * stop, _TILE):
                source = row // LANES
                for index in range(max(source, first), stop):
                    _eliminate(factor[source], factor[index], row, index == source)


@inner
def _substitute(factor: ndarray, panel: ndarray) -> None:
    """Replace `panel` with Z⁻¹ · `panel`."""
    for row in range(0, len(panel), _TILE):
        _eliminate(factor[row // LANES], panel, row, row < 0)
    for row in range(len(panel) - _TILE, -1, -_TILE):
        source = factor[row // LANES]
        for own in range(row + _TILE - 1, row - 1, -1):
            lane = own % LANES
            known = _times(pair(panel, own, 0), (source[own, 0, lane], source[own, 1, lane]))
            put(panel, own, 0, known)
            for above in range(row, own):
                entry = source[above, 0, lane], source[above, 1, lane]
                put(panel, above, 0, _less_product(pair(panel, above, 0), known, *entry))
        lane = row % LANES
        a, b = pair(panel, row, 0), pair(panel, row + 1, 0)
        c, d = pair(panel, row + 2, 0), pair(panel, row + 3, 0)
        for above in range(row):
            rest = pair(panel, above, 0)
            rest = _less_product(rest, a, source[above, 0, lane], source[above, 1, lane])
            rest = _less_product(rest, b, source[above, 0, lane + 1], source[above, 1, lane + 1])
            rest = _less_product(rest, c, source[above, 0, lane + 2], source[above, 1, lane + 2])
            rest = _less_product(rest, d, source[above, 0, lane + 3], source[above, 1, lane + 3])
            put(panel, above, 0, rest)


def workspace(points: int, coupled: bool = True) -> tuple[ndarray, ndarray]:
    """The `factors` and the scratch `panels` for a whole number of groups of points.

    In a flat layer the two kinds of dipole are not `coupled`: two systems of half the size.
    """
    systems, rows = (1, 2 * points) if coupled else (2, points)
    memory = np.empty(systems * (rows // LANES + 1) * rows * GROUP + GROUP, np.float32)
    # With this start, each row of a panel is one cache line.
    start = -memory.ctypes.data % (4 * GROUP) // 4
    panels = memory[start : start - GROUP].reshape(-1, rows, 2, LANES)
    return panels[:-systems].reshape(systems, -1, rows, 2, LANES), panels[-systems:]


@kernel
def substitute(columns: ndarray, factors: ndarray, panels: ndarray) -> None:
    """Replace `columns` [C, (electric, magnetic), P] with Z⁻¹ times them."""
    (count, _, points), coupled = columns.shape, len(factors) == 1
    for first in range(0, count, LANES):
        panels[:] = 0
        for lane in range(min(LANES, count - first)):
            for kind in range(2):
                panel = panels[0 if coupled else kind]
                for point in range(points):
                    row, value = _row(point, kind, coupled), columns[first + lane, kind, point]
                    panel[row, 0, lane], panel[row, 1, lane] = value.real, value.imag
        for system in range(len(factors)):
            _substitute(factors[system], panels[system])
        for lane in range(min(LANES, count - first)):
            for kind in range(2):
                panel = panels[0 if coupled else kind]
                for point in range(points):
                    row = _row(point, kind, coupled)
                    value = complex(panel[row, 0, lane], panel[row, 1, lane])
                    columns[first + lane, kind, point] = value


@kernel
def solve(
    positions: ndarray, diagonal: ndarray, columns: ndarray, factors: ndarray, panels: ndarray
) -> None:
    """`factorise` and `substitute` for each drop; the first three have an axis of drops."""
    for drop in range(len(columns)):
        factorise(positions[drop], diagonal[drop], factors)
        substitute(columns[drop], factors, panels)


@kernel
def add_fields(
    positions: ndarray, sources: Any, targets: Any, moments: ndarray, out: ndarray, kept: ndarray
) -> None:
    """Add −Z times the `moments` of the points `sources` to `out`, at the points `targets`.

    Both are (first, stop), in whole groups. `moments` and `out` are [C, (electric, magnetic), P].
    `kept` [any, 3, 2, LANES] is scratch space: for couplings, which serve all C columns, and in its
    last item for the sums.
    """
    sums, most = kept[-1], len(kept) - 1
    for first in range(targets[0], targets[1], LANES):
        for begin in range(sources[0], sources[1], most):
            count = min(most, sources[1] - begin)
            for n in range(count):
                g_ee, g_mm, g_em = _couplings(positions, begin + n, first)
                put(kept[n], 0, 0, g_ee)
                put(kept[n], 1, 0, _negated(g_mm))
                put(kept[n], 2, 0, g_em)  # towards the source, so with the opposite sign
            for column in range(len(moments)):
                e_by_e = e_by_m = m_by_e = m_by_m = zero()
                for n in range(count):
                    e, m = moments[column, 0, begin + n], moments[column, 1, begin + n]
                    cross = pair(kept[n], 2, 0)
                    e_by_e = add_product(e_by_e, *pair(kept[n], 0, 0), e.real, e.imag)
                    m_by_m = add_product(m_by_m, *pair(kept[n], 1, 0), m.real, m.imag)
                    e_by_m = add_product(e_by_m, *cross, m.real, m.imag)
                    m_by_e = add_product(m_by_e, *cross, e.real, e.imag)
                put(sums, 0, 0, (e_by_e[0] - e_by_m[0], e_by_e[1] - e_by_m[1]))
                put(sums, 1, 0, (m_by_m[0] + m_by_e[0], m_by_m[1] + m_by_e[1]))
                for kind in range(2):
                    for lane in range(LANES):
                        value = complex(sums[kind, 0, lane], sums[kind, 1, lane])
                        out[column, kind, first + lane] += value


@inner
def _real_product(a: Any, b: Any) -> Any:
    return a[0] * b[0] - a[1] * b[1]


@kernel
def height_gradient(positions: ndarray, left: ndarray, right: ndarray, out: ndarray) -> None:
    """Add to `out` [B, padded P] the derivative of Re Σ_k left_kᵀ G right_k by each height.

    `left` and `right` are [B, K, (electric, magnetic), (real, imaginary), padded P].
    """
    for drop in range(len(out)):
        for first in range(0, out.shape[1], LANES):
            by_source = splat(0.0)
            for point in range(first + LANES):
                electric = magnetic = cross = back = zero()
                for k in range(left.shape[1]):
                    u, v = left[drop, k], right[drop, k]
                    e, m = (u[0, 0, point], u[0, 1, point]), (u[1, 0, point], u[1, 1, point])
                    electric = add_product(electric, *pair(v, 0, first), *e)
                    cross = add_product(cross, *pair(v, 1, first), *e)
                    magnetic = add_product(magnetic, *pair(v, 1, first), *m)
                    cross = add_product(cross, *pair(v, 0, first), *m)
                    e, m = (v[0, 0, point], v[0, 1, point]), (v[1, 0, point], v[1, 1, point])
                    electric = add_product(electric, *pair(u, 0, first), *e)
                    back = add_product(back, *pair(u, 1, first), *e)
                    magnetic = add_product(magnetic, *pair(u, 1, first), *m)
                    back = add_product(back, *pair(u, 0, first), *m)
                x, y, z, near, wave = _separation(positions[drop], point, first)
                # The derivatives of the couplings by k times the height, over the wave:
                square = near * near
                side = near * (3.0 * square - 2.0), 1.0 - 3.0 * square
                axis = near * (6.0 - 15.0 * square), 15.0 * square - 1.0
                x, z = x * x, z * z
                by_electric = y * (side[0] + z * axis[0]), y * (side[1] + z * axis[1])
                by_magnetic = y * (side[0] + x * axis[0]), y * (side[1] + x * axis[1])
                by_cross = near * (1.0 - 3.0 * y * y), square + y * y * side[1]
                sums = _times(by_cross, (cross[0] - back[0], cross[1] - back[1]))
                sums = add_product(sums, *by_electric, *electric)
                term = TWO_PI * _real_product(add_product(sums, *by_magnetic, *magnetic), wave)
                by_source -= term
                if point < first:  # a pair within the group comes once from each side
                    out[drop, point] += total(term)
            store(out, (drop, first), load(out, (drop, first)) + by_source)
