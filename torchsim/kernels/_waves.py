"""CPU kernels for the gaps: building them, and carrying fields and gradients across.

Complex arrays are float32 with an axis of two for the real and imaginary parts, and atoms last,
padded to whole lanes. A gap is [source, (Ω re, Ω im, slope re, slope im), atom]. Fields are
[column, 2, atom] and go `BLOCK` columns at a time, which keeps the sums in registers.
"""

import math

from numpy import ndarray

from torchsim.kernels._constants import LANES, TWO_PI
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


@inner
def build_gap(
    gap: ndarray, lateral: ndarray, area: ndarray, width: float, source: ndarray, target: ndarray
) -> None:
    """`coefficient` and `coefficient_slope`; `area` is per atom, and zero in the padding."""
    fraction = width - math.floor(width)
    for m in range(len(lateral)):
        for n in range(0, len(area), LANES):
            offset = load(target, n) - source[m]
            axial = offset + width
            across = load(lateral, (m, n))
            distance = sqrt(across + axial * axial)
            both = 1.0 / (distance * (distance + width))  # one division for two reciprocals
            inverse = both * (distance + width)
            cosine, sine = cos_sin((across + offset * (axial + width)) * both * distance + fraction)
            amplitude = load(area, n) * inverse * inverse
            cosine, sine = cosine * amplitude, sine * amplitude
            near = inverse * (1 / TWO_PI)
            store(gap, (m, 0, n), axial * (near * cosine + sine))
            store(gap, (m, 1, n), axial * (near * sine - cosine))
            tilt = axial * inverse
            imaginary = 3.0 * tilt * tilt - 1.0
            real = TWO_PI * tilt * axial - imaginary * near
            store(gap, (m, 2, n), real * cosine - imaginary * sine)
            store(gap, (m, 3, n), real * sine + imaginary * cosine)


@inner
def forward(gap: ndarray, sources: int, field: ndarray, out: ndarray) -> None:
    """out[k, n] = Σ_m field[k, m] Ω[n, m], for one block of columns."""
    for n in range(0, gap.shape[2], LANES):
        a = b = c = d = zero()
        for m in range(sources):
            re, im = pair(gap, m, n)
            a = add_product(a, re, im, field[0, 0, m], field[0, 1, m])
            b = add_product(b, re, im, field[1, 0, m], field[1, 1, m])
            c = add_product(c, re, im, field[2, 0, m], field[2, 1, m])
            d = add_product(d, re, im, field[3, 0, m], field[3, 1, m])
        put(out, 0, n, a)
        put(out, 1, n, b)
        put(out, 2, n, c)
        put(out, 3, n, d)


@inner
def backward(gap: ndarray, sources: int, rows: ndarray, out: ndarray) -> None:
    """out[k, m] = Σ_n rows[k, n] Ω[n, m], for one block of columns."""
    for m in range(sources):
        a = b = c = d = zero()
        for n in range(0, gap.shape[2], LANES):
            re, im = pair(gap, m, n)
            a = add_product(a, re, im, *pair(rows, 0, n))
            b = add_product(b, re, im, *pair(rows, 1, n))
            c = add_product(c, re, im, *pair(rows, 2, n))
            d = add_product(d, re, im, *pair(rows, 3, n))
        out[0, 0, m], out[0, 1, m] = total(a[0]), total(a[1])
        out[1, 0, m], out[1, 1, m] = total(b[0]), total(b[1])
        out[2, 0, m], out[2, 1, m] = total(c[0]), total(c[1])
        out[3, 0, m], out[3, 1, m] = total(d[0]), total(d[1])


@inner
def add_height_gradient(
    gap: ndarray, sources: int, rows: ndarray, field: ndarray, by_source: ndarray, by_atom: ndarray
) -> None:
    """Add the derivatives of Re Σ_k rows[k, n] Ω[n, m] field[k, m] by both sides' heights."""
    for m in range(sources):
        a, b = (field[0, 0, m], field[0, 1, m]), (field[1, 0, m], field[1, 1, m])
        c, d = (field[2, 0, m], field[2, 1, m]), (field[3, 0, m], field[3, 1, m])
        along = splat(0.0)
        for n in range(0, gap.shape[2], LANES):
            first = add_product(add_product(zero(), *pair(rows, 0, n), *a), *pair(rows, 1, n), *b)
            second = add_product(add_product(zero(), *pair(rows, 2, n), *c), *pair(rows, 3, n), *d)
            term = (first[0] + second[0]) * load(gap, (m, 2, n))
            term -= (first[1] + second[1]) * load(gap, (m, 3, n))
            store(by_atom, n, load(by_atom, n) + term)
            along += term
        by_source[m] -= total(along)
