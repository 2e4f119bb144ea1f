"""The coupled dipoles on a CPU in single precision: one factorisation for value and gradient.

With Z = 1/α − G and the magnetic rows negated, the system is complex symmetric, so Z = UᵀU takes
half the work of an LU factorisation. It needs no pivoting: every passive system has a definite
anti-Hermitian part, and negating rows changes only the signs of the pivots.

Points come in groups of `LANES`, and unknowns are ordered by group: its electric moments, then
its magnetic ones. A matrix is stored as panels of `LANES` columns, each planar: [row, (RE, IM),
lane]. The diagonal of U is stored as its reciprocal.

From a source to a point at the distance r, in the direction of the unit vector (x, y, z), and with
u = 1/kr and the wave w = 1.5 u exp(jkr), the couplings are

    G_ee = w·(1 − v + (3v − 1) z²),   G_mm = w·(1 − v + (3v − 1) x²),   G_em = w·y·(1 + ju),

where v = u² − ju is the near field. G_me equals G_em.
"""

import cmath
from typing import Any

import numpy as np
from numpy import ndarray

from torchsim.kernels._constants import DIPOLE_GAIN, ELECTRIC, IM, LANES, MAGNETIC, RE, TWO_PI
from torchsim.kernels._layout import aligned_empty
from torchsim.kernels._simd import (
    PLAIN_FALSE,
    add_product,
    cos_sin,
    entry,
    inner,
    kernel,
    load,
    maximum,
    minimum,
    pair,
    put,
    set_entry,
    splat,
    sqrt,
    store,
    total,
    zero,
)

_TILE = 4  # rows that are eliminated together; written out, their sums stay in registers
_LEAST_SQUARE = 1e-12  # a point is this near to itself only

# The rows of `positions`.
_X = 0
_Y = 1
_Z = 2

# The couplings that `add_fields` keeps for each source.
_EE = 0
_MM = 1
_EM = 2


@inner
def _times(a: Any, b: Any) -> Any:
    return a[RE] * b[RE] - a[IM] * b[IM], a[RE] * b[IM] + a[IM] * b[RE]


@inner
def _less_product(sums: Any, a: Any, factors: ndarray, row: int, lane: int) -> Any:
    """sums − a · factors[row, lane]."""
    re = factors[row, RE, lane]
    im = factors[row, IM, lane]
    return sums[RE] - a[RE] * re + a[IM] * im, sums[IM] - a[RE] * im - a[IM] * re


@inner
def _negated(a: Any) -> Any:
    return 0.0 - a[RE], 0.0 - a[IM]


@inner
def _separation(positions: ndarray, point: int, first: int) -> Any:
    """x, y, z, u and w, from the group of sources that begins at `first` to `point`."""
    x = positions[_X, point] - load(positions, (_X, first))
    y = positions[_Y, point] - load(positions, (_Y, first))
    z = positions[_Z, point] - load(positions, (_Z, first))
    square = x * x + y * y + z * z
    distance = sqrt(maximum(square, _LEAST_SQUARE))
    inverse = 1.0 / distance
    cosine, sine = cos_sin(distance)
    u = inverse * (1 / TWO_PI)
    gain = minimum(square * (1 / _LEAST_SQUARE), DIPOLE_GAIN)  # 0 from a point to itself
    size = u * gain
    return x * inverse, y * inverse, z * inverse, u, (size * cosine, size * sine)


@inner
def _couplings(positions: ndarray, point: int, first: int) -> Any:
    """G_ee, G_mm and G_em, from the group of sources that begins at `first` to `point`."""
    x, y, z, u, wave = _separation(positions, point, first)
    near = (wave[RE] * u + wave[IM]) * u, (wave[IM] * u - wave[RE]) * u  # w·v
    broadside = wave[RE] - near[RE], wave[IM] - near[IM]
    axial = 3.0 * near[RE] - wave[RE], 3.0 * near[IM] - wave[IM]
    xx = x * x
    zz = z * z
    g_ee = broadside[RE] + axial[RE] * zz, broadside[IM] + axial[IM] * zz
    g_mm = broadside[RE] + axial[RE] * xx, broadside[IM] + axial[IM] * xx
    g_em = y * (wave[RE] - wave[IM] * u), y * (wave[IM] + wave[RE] * u)
    return g_ee, g_mm, g_em


@inner
def _row(point: int, kind: int, coupled: bool) -> int:
    """Of a point's `ELECTRIC` or `MAGNETIC` moment, in its system."""
    if not coupled:
        return point
    group = point // LANES
    return point + (group + kind) * LANES


@inner
def _build(
    positions: ndarray,
    diagonal: ndarray,
    group: int,
    electric: ndarray,
    magnetic: ndarray,
    coupled: bool,
) -> None:
    """The `electric` and `magnetic` panel of Z for one group of sources, down to the diagonal."""
    first = group * LANES
    for point in range(first + LANES):
        g_ee, g_mm, g_em = _couplings(positions, point, first)
        electric_row = _row(point, ELECTRIC, coupled)
        magnetic_row = _row(point, MAGNETIC, coupled)
        put(electric, electric_row, 0, _negated(g_ee))
        put(magnetic, magnetic_row, 0, g_mm)
        if coupled:
            put(electric, magnetic_row, 0, g_em)
            put(magnetic, electric_row, 0, _negated(g_em))
    for lane in range(LANES):
        point = first + lane
        set_entry(electric, _row(point, ELECTRIC, coupled), lane, diagonal[ELECTRIC, point])
        set_entry(magnetic, _row(point, MAGNETIC, coupled), lane, -diagonal[MAGNETIC, point])


@inner
def _eliminate(source: ndarray, panel: ndarray, row: int, on_diagonal: bool) -> None:
    """Forward substitution with Uᵀ, for `_TILE` rows i of `panel` from `row` on:

        panel[i] ← (panel[i] − Σ_{j<i} U[j, i] · panel[j]) / U[i, i].

    `source` is the panel of U that holds the columns i. This is also Cholesky's rule for a panel
    of Z. `on_diagonal`, `panel` is `source`, and U[i, i] is found as the root of the bracket.
    """
    lane = row % LANES
    rest0 = pair(panel, row, 0)
    rest1 = pair(panel, row + 1, 0)
    rest2 = pair(panel, row + 2, 0)
    rest3 = pair(panel, row + 3, 0)
    for above in range(row):
        known = pair(panel, above, 0)
        rest0 = _less_product(rest0, known, source, above, lane)
        rest1 = _less_product(rest1, known, source, above, lane + 1)
        rest2 = _less_product(rest2, known, source, above, lane + 2)
        rest3 = _less_product(rest3, known, source, above, lane + 3)
    put(panel, row, 0, rest0)
    put(panel, row + 1, 0, rest1)
    put(panel, row + 2, 0, rest2)
    put(panel, row + 3, 0, rest3)

    for own in range(row, row + _TILE):  # the terms j within the tile
        lane = own % LANES
        reciprocal = entry(source, own, lane)
        if on_diagonal:
            reciprocal = np.complex64(1 / cmath.sqrt(reciprocal))
        known = _times(pair(panel, own, 0), (reciprocal.real, reciprocal.imag))
        put(panel, own, 0, known)
        set_entry(source, own, lane, reciprocal)  # on the diagonal, `put` wrote U[i, i] there
        for below in range(own + 1, row + _TILE):
            rest = _less_product(pair(panel, below, 0), known, source, own, below % LANES)
            put(panel, below, 0, rest)


@inner
def _eliminate_upwards(source: ndarray, panel: ndarray, row: int) -> None:
    """Back substitution with U, for `_TILE` rows i of `panel` from `row` on, the last first:

    panel[i] ← panel[i] / U[i, i], and then panel[j] −= U[j, i] · panel[i] for all j < i.
    """
    for own in range(row + _TILE - 1, row - 1, -1):
        lane = own % LANES
        known = _times(pair(panel, own, 0), (source[own, RE, lane], source[own, IM, lane]))
        put(panel, own, 0, known)
        for above in range(row, own):  # the rows j within the tile
            put(panel, above, 0, _less_product(pair(panel, above, 0), known, source, above, lane))

    lane = row % LANES
    known0 = pair(panel, row, 0)
    known1 = pair(panel, row + 1, 0)
    known2 = pair(panel, row + 2, 0)
    known3 = pair(panel, row + 3, 0)
    for above in range(row):
        rest = pair(panel, above, 0)
        rest = _less_product(rest, known0, source, above, lane)
        rest = _less_product(rest, known1, source, above, lane + 1)
        rest = _less_product(rest, known2, source, above, lane + 2)
        rest = _less_product(rest, known3, source, above, lane + 3)
        put(panel, above, 0, rest)


def workspace(points: int, coupled: bool = True) -> tuple[ndarray, ndarray]:
    """The `factors` [system, panel, ...] and one scratch panel for each system.

    `points` is a whole number of groups. In a flat layer y = 0, so the two kinds of dipole are not
    `coupled`: they are an electric and a magnetic system of half the size.
    """
    systems = 1 if coupled else 2
    rows = 2 * points // systems
    # Each row of a panel is one cache line.
    factors = aligned_empty(systems, rows // LANES, rows, 2, LANES)
    panels = aligned_empty(systems, rows, 2, LANES)
    return factors, panels


@kernel
def factorise(positions: ndarray, diagonal: ndarray, factors: ndarray) -> None:
    """Fill the `factors` of `workspace` for one set of points, building Z one group at a time.

    `positions` is [3, padded P], and `diagonal` is 1/α as [(ELECTRIC, MAGNETIC), padded P].
    """
    coupled = len(factors) == 1
    new_panels = 2 if coupled else 1  # that a group adds to each system
    for group in range(positions.shape[1] // LANES):
        first = new_panels * group
        stop = first + new_panels
        electric = factors[0, first]
        magnetic = factors[-1, stop - 1]  # the next panel, or the same one of the other system
        _build(positions, diagonal, group, electric, magnetic, coupled)
        for system in range(len(factors)):
            factor = factors[system]
            for row in range(0, LANES * stop, _TILE):
                source = row // LANES
                for panel in range(max(source, first), stop):
                    _eliminate(factor[source], factor[panel], row, panel == source)


@inner
def _solve_panel(factor: ndarray, panel: ndarray) -> None:
    """Replace `panel` with Z⁻¹ · `panel` = U⁻¹U⁻ᵀ · `panel`."""
    for row in range(0, len(panel), _TILE):
        _eliminate(factor[row // LANES], panel, row, PLAIN_FALSE)
    for row in range(len(panel) - _TILE, -1, -_TILE):
        _eliminate_upwards(factor[row // LANES], panel, row)


@kernel
def substitute(columns: ndarray, factors: ndarray, panels: ndarray) -> None:
    """Replace `columns` [C, (ELECTRIC, MAGNETIC), P] with Z⁻¹ times them, one in each lane."""
    count, kinds, points = columns.shape
    coupled = len(factors) == 1
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        panels[:] = 0
        for lane in range(lanes):
            for kind in range(kinds):
                panel = panels[0 if coupled else kind]
                for point in range(points):
                    row = _row(point, kind, coupled)
                    set_entry(panel, row, lane, columns[first + lane, kind, point])
        for system in range(len(factors)):
            _solve_panel(factors[system], panels[system])
        for lane in range(lanes):
            for kind in range(kinds):
                panel = panels[0 if coupled else kind]
                for point in range(points):
                    row = _row(point, kind, coupled)
                    columns[first + lane, kind, point] = entry(panel, row, lane)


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

    For the moments e and m that is G_ee·e + G_em·m in an electric row, and −G_mm·m − G_em·e in a
    magnetic one.

    Args:
        sources: (first, stop), in whole groups; so is `targets`.
        moments: [C, (ELECTRIC, MAGNETIC), P], as is `out`.
        kept: [any, 3, 2, LANES], scratch space: for the couplings of some sources, which serve all
            C columns, and in its last item for the sums.
    """
    first_source, stop_source = sources
    first_target, stop_target = targets
    sums = kept[-1]
    most_sources = len(kept) - 1
    for first in range(first_target, stop_target, LANES):
        for begin in range(first_source, stop_source, most_sources):
            count = min(most_sources, stop_source - begin)
            for n in range(count):
                # The targets are in the lanes, so these go the other way, and G_em is negated.
                g_ee, g_mm, negated_g_em = _couplings(positions, begin + n, first)
                put(kept[n], _EE, 0, g_ee)
                put(kept[n], _MM, 0, _negated(g_mm))
                put(kept[n], _EM, 0, negated_g_em)
            for column in range(len(moments)):
                e_from_e = e_from_m = m_from_e = m_from_m = zero()
                for n in range(count):
                    e = moments[column, ELECTRIC, begin + n]
                    m = moments[column, MAGNETIC, begin + n]
                    cross = pair(kept[n], _EM, 0)
                    e_from_e = add_product(e_from_e, *pair(kept[n], _EE, 0), e.real, e.imag)
                    m_from_m = add_product(m_from_m, *pair(kept[n], _MM, 0), m.real, m.imag)
                    e_from_m = add_product(e_from_m, *cross, m.real, m.imag)
                    m_from_e = add_product(m_from_e, *cross, e.real, e.imag)
                put(sums, ELECTRIC, 0, (e_from_e[RE] - e_from_m[RE], e_from_e[IM] - e_from_m[IM]))
                put(sums, MAGNETIC, 0, (m_from_m[RE] + m_from_e[RE], m_from_m[IM] + m_from_e[IM]))
                for kind in range(2):
                    for lane in range(LANES):
                        out[column, kind, first + lane] += entry(sums, kind, lane)


@inner
def _pair_slope(positions: ndarray, point: int, first: int, ee: Any, mm: Any, em: Any) -> Any:
    """The derivative of Re(ee·G_ee + mm·G_mm + em·G_em) by the height of `point`.

    With a = u(3u² − 2) + j(1 − 3u²) and b = u(6 − 15u²) + j(15u² − 1), the derivatives are

        G_ee' = kw·y·(a + b z²),   G_mm' = kw·y·(a + b x²),
        G_em' = kw·(u(1 − 3y²) + j(u² + y²(1 − 3u²))).
    """
    x, y, z, u, wave = _separation(positions, point, first)
    uu = u * u
    xx = x * x
    zz = z * z
    a = u * (3.0 * uu - 2.0), 1.0 - 3.0 * uu
    b = u * (6.0 - 15.0 * uu), 15.0 * uu - 1.0
    slope_ee = y * (a[RE] + zz * b[RE]), y * (a[IM] + zz * b[IM])
    slope_mm = y * (a[RE] + xx * b[RE]), y * (a[IM] + xx * b[IM])
    slope_em = u * (1.0 - 3.0 * y * y), uu + y * y * a[IM]
    sums = _times(slope_em, em)
    sums = add_product(sums, *slope_ee, *ee)
    sums = add_product(sums, *slope_mm, *mm)
    return TWO_PI * (sums[RE] * wave[RE] - sums[IM] * wave[IM])


@kernel
def height_gradient(positions: ndarray, left: ndarray, right: ndarray, out: ndarray) -> None:
    """Add to `out` [B, padded P] the derivative of Re Σ_k left_kᵀ G right_k by each height.

    `left` and `right` are [B, K, (ELECTRIC, MAGNETIC), (RE, IM), padded P]. A point and a source
    are taken once for both directions: G_ee and G_mm are the same in both, and G_em changes sign.
    """
    for drop in range(len(out)):
        for first in range(0, out.shape[1], LANES):
            by_source = splat(0.0)
            for point in range(first + LANES):
                # What multiplies each of the pair's couplings in the sum over k:
                ee = mm = em_there = em_back = zero()
                for k in range(left.shape[1]):
                    lefts = left[drop, k]
                    rights = right[drop, k]
                    e = lefts[ELECTRIC, RE, point], lefts[ELECTRIC, IM, point]
                    m = lefts[MAGNETIC, RE, point], lefts[MAGNETIC, IM, point]
                    ee = add_product(ee, *pair(rights, ELECTRIC, first), *e)
                    mm = add_product(mm, *pair(rights, MAGNETIC, first), *m)
                    em_there = add_product(em_there, *pair(rights, MAGNETIC, first), *e)
                    em_there = add_product(em_there, *pair(rights, ELECTRIC, first), *m)

                    e = rights[ELECTRIC, RE, point], rights[ELECTRIC, IM, point]
                    m = rights[MAGNETIC, RE, point], rights[MAGNETIC, IM, point]
                    ee = add_product(ee, *pair(lefts, ELECTRIC, first), *e)
                    mm = add_product(mm, *pair(lefts, MAGNETIC, first), *m)
                    em_back = add_product(em_back, *pair(lefts, MAGNETIC, first), *e)
                    em_back = add_product(em_back, *pair(lefts, ELECTRIC, first), *m)
                em = em_there[RE] - em_back[RE], em_there[IM] - em_back[IM]
                slope = _pair_slope(positions[drop], point, first, ee, mm, em)
                by_source -= slope
                if point < first:  # a pair within the group comes once from each side
                    out[drop, point] += total(slope)
            store(out, (drop, first), load(out, (drop, first)) + by_source)
