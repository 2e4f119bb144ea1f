"""CPU kernels for one rigid layer after a rigid plane: y = (x · Ωᵀ) · exp(jφ), for C fields x.

`_chain.sweep` can do the same, but copies the fields to its own layout and back. For a single gap
that takes as long as the product. These kernels work on torch's complex arrays directly.
`tiles` is a gap's part of `Sweep.matrices`. Tensors come as their addresses, since making NumPy
arrays of them would take longer than the arithmetic of a small layer.
"""

from typing import Any

from numpy import ndarray

from torchsim.kernels._constants import BLOCK, IM, LANES, RE, TWO_PI
from torchsim.kernels._gauss import add_term, combined, no_terms
from torchsim.kernels._interleaved import (
    complex_pair,
    complexes_at,
    put_complex,
    reals_at,
    room_for_lanes,
)
from torchsim.kernels._simd import (
    add_product,
    cos_sin,
    inner,
    kernel,
    load,
    pair,
    splat,
    store,
    total,
    zero,
)


@inner
def _phasors(angles: ndarray, n: int) -> tuple[Any, Any]:
    """exp(jφ) of the atoms from `n` on."""
    lanes = reals_at(room_for_lanes(), 1, LANES)[0]
    for lane in range(LANES):
        lanes[lane] = angles[min(n + lane, len(angles) - 1)]
    return cos_sin(load(lanes, 0) * (1 / TWO_PI))


@inner
def _products(tile: ndarray, field: ndarray, first: int) -> Any:
    """Σ_m field[c, m]·tile[m] for a block of columns c. Past the end, the last one is repeated."""
    last = len(field) - 1
    x0 = field[first]
    x1 = field[min(first + 1, last)]
    x2 = field[min(first + 2, last)]
    x3 = field[min(first + 3, last)]
    sum0 = sum1 = sum2 = sum3 = no_terms()
    for m in range(len(x0)):
        re, im = pair(tile, m, 0)
        sum0 = add_term(sum0, re, im, x0[m].real, x0[m].imag)
        sum1 = add_term(sum1, re, im, x1[m].real, x1[m].imag)
        sum2 = add_term(sum2, re, im, x2[m].real, x2[m].imag)
        sum3 = add_term(sum3, re, im, x3[m].real, x3[m].imag)
    return combined(sum0), combined(sum1), combined(sum2), combined(sum3)


@kernel
def forward(tiles: ndarray, sources: int, field_at: int, angles_at: int, y: ndarray) -> float:
    """y [C, N] from a field [C, sources] and angles [N]. The returned sum is finite if y is."""
    columns, atoms = y.shape
    field = complexes_at(field_at, columns, sources)
    angles = reals_at(angles_at, 1, atoms)[0]
    checksum = splat(0.0)
    for n in range(0, len(angles), LANES):
        cosine, sine = _phasors(angles, n)
        tile = tiles[n // LANES * sources :]
        for first in range(0, columns, BLOCK):
            arriving = _products(tile, field, first)
            for index in range(min(BLOCK, columns - first)):
                leaving = add_product(zero(), *arriving[index], cosine, sine)
                put_complex(y, first + index, n, leaving)
                checksum += leaving[RE]
    return total(checksum)


@kernel
def backward(
    inward_tiles: ndarray,
    angles_at: int,
    by_y_at: int,
    y: ndarray,
    turned: ndarray,
    by_angle: ndarray,
    by_field: ndarray,
) -> None:
    """The gradients in autograd's convention. With v = conj(by_y) and turned = v · exp(jφ),

        by_angle = −Im Σ_columns v·y,        by_field = conj(turned · Ω).

    `by_field` has no rows if it is not wanted.
    """
    angles = reals_at(angles_at, 1, len(by_angle))[0]
    by_y = complexes_at(by_y_at, len(y), len(by_angle))
    lanes = reals_at(room_for_lanes(), 1, LANES)[0]
    for n in range(0, len(angles), LANES):
        cosine, sine = _phasors(angles, n)
        overlap = zero()
        for column in range(len(y)):
            re, minus_im = complex_pair(by_y, column, n)
            im = 0.0 - minus_im
            overlap = add_product(overlap, re, im, *complex_pair(y, column, n))
            put_complex(turned, column, n, add_product(zero(), re, im, cosine, sine))
        store(lanes, 0, overlap[IM])
        for lane in range(min(LANES, len(angles) - n)):
            by_angle[n + lane] = -lanes[lane]

    columns, sources = by_field.shape
    for m in range(0, sources, LANES):
        tile = inward_tiles[m // LANES * len(angles) :]
        for first in range(0, columns, BLOCK):
            arriving = _products(tile, turned, first)
            for index in range(min(BLOCK, columns - first)):
                re, im = arriving[index]
                put_complex(by_field, first + index, m, (re, 0.0 - im))
