"""CPU kernel for `_soft_norm`: a gap's spectral norm from carried singular vectors.

The `BLOCK` orthonormal vectors v_i have the images u_i = Ω v_i, whose Gram matrix is
C[i, j] = Σ_n u_i[n] conj(u_j[n]). Its eigenvalues tend to the largest squared singular values.
With q = 2^NORM_SQUARINGS,

    norm = (tr C^(q+1))^(1/(2q+2))
    d log(norm) = Re Σ_i conj(Σ_j C^q[i, j] u_j)·du_i / tr C^(q+1).
"""

import math

from numpy import ndarray

from torchsim.kernels._constants import BLOCK, IM, LANES, NORM_SQUARINGS, RE, TINY
from torchsim.kernels._simd import add_product, inner, pair, put, total, zero
from torchsim.kernels._waves import backward, forward

_DEPENDENT = 1e-8  # squared share of a vector's length under which it adds no direction
_LEAST_MOMENT = 1e-300  # for a gap of zeros; any other has at least BLOCK^−q = 1e-77


@inner
def _dot(rows: ndarray, i: int, j: int) -> complex:
    """Σ_n rows[i, n] · conj(rows[j, n])."""
    sums = zero()
    for n in range(0, rows.shape[2], LANES):
        re, im = pair(rows, j, n)
        sums = add_product(sums, *pair(rows, i, n), re, 0.0 - im)
    return complex(total(sums[RE]), total(sums[IM]))


@inner
def _orthonormalise(rows: ndarray) -> None:
    """By modified Gram-Schmidt. A row that depends on the earlier ones becomes zero."""
    for i in range(BLOCK):
        before = _dot(rows, i, i).real
        for j in range(i):
            share = -_dot(rows, i, j)
            for n in range(0, rows.shape[2], LANES):
                rest = add_product(pair(rows, i, n), *pair(rows, j, n), share.real, share.imag)
                put(rows, i, n, rest)
        after = _dot(rows, i, i).real
        scale = 0.0
        if after > _DEPENDENT * before:
            scale = 1 / math.sqrt(after)
        for n in range(0, rows.shape[2], LANES):
            re, im = pair(rows, i, n)
            put(rows, i, n, (re * scale, im * scale))


@inner
def _conjugate(rows: ndarray) -> None:
    for i in range(BLOCK):
        for n in range(0, rows.shape[2], LANES):
            re, im = pair(rows, i, n)
            put(rows, i, n, (re, 0.0 - im))


@inner
def _unit_gram(images: ndarray, gram: ndarray) -> float:
    """Fill `gram` with C / tr C, whose powers cannot overflow. Returns tr C."""
    trace = TINY
    for i in range(BLOCK):
        for j in range(i + 1):
            gram[i, j] = _dot(images, i, j)
            gram[j, i] = gram[i, j].conjugate()
        trace += gram[i, i].real
    for i in range(BLOCK):
        for j in range(BLOCK):
            gram[i, j] *= 1 / trace
    return trace


@inner
def _square(hermitian: ndarray, out: ndarray) -> None:
    for i in range(BLOCK):
        for j in range(i + 1):
            entry = 0j
            for k in range(BLOCK):
                entry += hermitian[i, k] * hermitian[k, j]
            out[i, j] = entry
            out[j, i] = entry.conjugate()


@inner
def soft_norm(
    gap: ndarray, sources: int, vectors: ndarray, images: ndarray, pull: ndarray, scratch: ndarray
) -> float:
    """Advance `vectors` from their last `images`, and return the norm.

    Afterwards d log(norm) = Re Σ pull[k, n] dΩ[n, m] vectors[k, m]. `scratch` is three complex
    matrices [BLOCK, BLOCK].
    """
    # One subspace iteration: v ← Ωᴴu, made orthonormal, and u ← Ωv.
    _conjugate(images)
    backward(gap, sources, images, vectors)
    _conjugate(vectors)
    _orthonormalise(vectors)
    forward(gap, sources, vectors, images)

    gram = scratch[0]
    trace = _unit_gram(images, gram)
    power = gram
    for squaring in range(NORM_SQUARINGS):
        squared = scratch[1 + squaring % 2]  # the other two matrices take turns
        _square(power, squared)
        power = squared
    moment = _LEAST_MOMENT  # tr gram^(q+1)
    for i in range(BLOCK):
        for j in range(BLOCK):
            moment += (power[i, j] * gram[j, i]).real

    scale = 1 / (moment * trace)
    for i in range(BLOCK):
        for n in range(0, images.shape[2], LANES):
            sums = zero()
            for j in range(BLOCK):
                weight = power[i, j] * scale
                sums = add_product(sums, *pair(images, j, n), weight.real, weight.imag)
            put(pull, i, n, (sums[RE], 0.0 - sums[IM]))
    return math.sqrt(trace * moment ** (1 / (2**NORM_SQUARINGS + 1)))
