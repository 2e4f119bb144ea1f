"""CPU kernels for one gap: building its matrix Ω, and carrying fields and gradients across it.

A gap is [source m, part, atom n]. Its four parts are Ω[n, m] (RE, IM) and the slope dΩ[n, m]/dy by
the distance along the axis. Fields are planar, [column, (RE, IM), atom]. They cross `BLOCK` = 4
columns at a time, which are written out so that their four sums stay in registers.
"""

import math

from numpy import ndarray

from torchsim.kernels._constants import IM, LANES, RE, TWO_PI
from torchsim.kernels._simd import (
    add_product,
    cos_sin,
    inner,
    load,
    pair,
    put,
    splat,
    sqrt,
    store,
    total,
    zero,
)

_SLOPE_RE = 2
_SLOPE_IM = 3


@inner
def build_gap(
    gap: ndarray, lateral: ndarray, area: ndarray, width: float, source: ndarray, target: ndarray
) -> None:
    """`coefficient` and `coefficient_slope`, between the heights `source` and `target`.

    With y = width + target[n] − source[m], d² = lateral[m, n] + y² and cos θ = y/d,

        Ω     = A/d² · exp(j2πd) · y · (1/(2πd) − j)
        dΩ/dy = A/d² · exp(j2πd) · (2πy cos θ − (3 cos²θ − 1)(1/(2πd) − j)).

    The `area` A is given for each atom, and is zero in the padding.
    """
    fraction = width - math.floor(width)
    for m in range(len(lateral)):
        for n in range(0, len(area), LANES):
            offset = load(target, n) - source[m]
            axial = offset + width
            across = load(lateral, (m, n))
            distance = sqrt(across + axial * axial)
            both = 1.0 / (distance * (distance + width))  # one division for two reciprocals
            inverse = both * (distance + width)
            # d − width as (d² − width²)/(d + width), so float32 keeps the phase across wide gaps.
            excess = (across + offset * (axial + width)) * both * distance
            cosine, sine = cos_sin(excess + fraction)
            amplitude = load(area, n) * inverse * inverse
            wave_re = cosine * amplitude
            wave_im = sine * amplitude
            near = inverse * (1 / TWO_PI)
            store(gap, (m, RE, n), axial * (near * wave_re + wave_im))
            store(gap, (m, IM, n), axial * (near * wave_im - wave_re))

            cos_theta = axial * inverse
            factor_im = 3.0 * cos_theta * cos_theta - 1.0
            factor_re = TWO_PI * cos_theta * axial - factor_im * near
            store(gap, (m, _SLOPE_RE, n), factor_re * wave_re - factor_im * wave_im)
            store(gap, (m, _SLOPE_IM, n), factor_re * wave_im + factor_im * wave_re)


@inner
def forward(gap: ndarray, sources: int, field: ndarray, out: ndarray) -> None:
    """out[k, n] = Σ_m field[k, m] Ω[n, m], for one block of columns k."""
    for n in range(0, gap.shape[2], LANES):
        sum0 = sum1 = sum2 = sum3 = zero()
        for m in range(sources):
            re, im = pair(gap, m, n)
            sum0 = add_product(sum0, re, im, field[0, RE, m], field[0, IM, m])
            sum1 = add_product(sum1, re, im, field[1, RE, m], field[1, IM, m])
            sum2 = add_product(sum2, re, im, field[2, RE, m], field[2, IM, m])
            sum3 = add_product(sum3, re, im, field[3, RE, m], field[3, IM, m])
        put(out, 0, n, sum0)
        put(out, 1, n, sum1)
        put(out, 2, n, sum2)
        put(out, 3, n, sum3)


@inner
def backward(gap: ndarray, sources: int, rows: ndarray, out: ndarray) -> None:
    """out[k, m] = Σ_n rows[k, n] Ω[n, m], for one block of columns k."""
    for m in range(sources):
        sum0 = sum1 = sum2 = sum3 = zero()
        for n in range(0, gap.shape[2], LANES):
            re, im = pair(gap, m, n)
            sum0 = add_product(sum0, re, im, *pair(rows, 0, n))
            sum1 = add_product(sum1, re, im, *pair(rows, 1, n))
            sum2 = add_product(sum2, re, im, *pair(rows, 2, n))
            sum3 = add_product(sum3, re, im, *pair(rows, 3, n))
        out[0, RE, m] = total(sum0[RE])
        out[0, IM, m] = total(sum0[IM])
        out[1, RE, m] = total(sum1[RE])
        out[1, IM, m] = total(sum1[IM])
        out[2, RE, m] = total(sum2[RE])
        out[2, IM, m] = total(sum2[IM])
        out[3, RE, m] = total(sum3[RE])
        out[3, IM, m] = total(sum3[IM])


@inner
def add_height_gradient(
    gap: ndarray, sources: int, rows: ndarray, field: ndarray, by_source: ndarray, by_atom: ndarray
) -> None:
    """Add the derivatives of Re Σ rows[k, n] Ω[n, m] field[k, m] by both sides' heights.

    The pair (n, m) has the term Re(dΩ[n, m]/dy · Σ_k rows[k, n] field[k, m]). The distance y grows
    with the atom's height and falls with the source's, so the atom gains the term and the source
    loses it.
    """
    for m in range(sources):
        field0 = field[0, RE, m], field[0, IM, m]
        field1 = field[1, RE, m], field[1, IM, m]
        field2 = field[2, RE, m], field[2, IM, m]
        field3 = field[3, RE, m], field[3, IM, m]
        over_atoms = splat(0.0)
        for n in range(0, gap.shape[2], LANES):
            # Σ_k in two halves, which need not wait for each other.
            first = add_product(zero(), *pair(rows, 0, n), *field0)
            first = add_product(first, *pair(rows, 1, n), *field1)
            second = add_product(zero(), *pair(rows, 2, n), *field2)
            second = add_product(second, *pair(rows, 3, n), *field3)
            term = (first[RE] + second[RE]) * load(gap, (m, _SLOPE_RE, n))
            term -= (first[IM] + second[IM]) * load(gap, (m, _SLOPE_IM, n))
            store(by_atom, n, load(by_atom, n) + term)
            over_atoms += term
        by_source[m] -= total(over_atoms)
