"""CPU kernel for `_soft_norm`: a gap's spectral norm from carried singular vectors."""

import math
from typing import Any

from numpy import ndarray

from torchsim.kernels._constants import BLOCK, LANES, NORM_SQUARINGS, TINY
from torchsim.kernels._simd import add_product, inner, pair, put, total, zero
from torchsim.kernels._waves import backward, forward

_DEPENDENT = 1e-8  # squared share of a vector's length under which it adds no direction


@inner
def _dot(rows: ndarray, i: int, j: int) -> complex:
    """Σ_n rows[i, n] · conj(rows[j, n])."""
    sums = zero()
    for n in range(0, rows.shape[2], LANES):
        re, im = pair(rows, j, n)
        sums = add_product(sums, *pair(rows, i, n), re, 0.0 - im)
    return complex(total(sums[0]), total(sums[1]))


@inner
def _orthonormalise(rows: ndarray) -> None:
    for i in range(BLOCK):
        before = _dot(rows, i, i).real
        for j in range(i):
            share = -_dot(rows, i, j)
            for n in range(0, rows.shape[2], LANES):
                put(
                    rows,
                    i,
                    n,
                    add_product(pair(rows, i, n), *pair(rows, j, n), share.real, share.imag),
                )
        after = _dot(rows, i, i).real
        scale = 1 / math.sqrt(after) if after > _DEPENDENT * before else 0.0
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
def soft_norm(
    gap: ndarray, sources: int, vectors: ndarray, images: ndarray, pull: ndarray, small: Any
) -> float:
    """Advance `vectors` from their last `images`, and return the norm.

    Afterwards d log(norm) = Re Σ pull[k, n] dΩ[n, m] vectors[k, m].
    """
    _conjugate(images)
    backward(gap, sources, images, vectors)
    _conjugate(vectors)
    _orthonormalise(vectors)
    forward(gap, sources, vectors, images)
    gram, power, scratch = small[0], small[1], small[2]
    trace = TINY
    for i in range(BLOCK):
        for j in range(i + 1):
            gram[i, j] = _dot(images, i, j)
            gram[j, i] = gram[i, j].conjugate()
        trace += gram[i, i].real
    for i in range(BLOCK):
        for j in range(BLOCK):
            power[i, j] = gram[i, j] = gram[i, j] * (1 / trace)
    for _ in range(NORM_SQUARINGS):
        for i in range(BLOCK):
            for j in range(i + 1):
                entry = 0j
                for k in range(BLOCK):
                    entry += power[i, k] * power[k, j]
                scratch[i, j], scratch[j, i] = entry, entry.conjugate()
        power, scratch = scratch, power
    moment = 1e-300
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
            put(pull, i, n, (sums[0], 0.0 - sums[1]))
    return math.sqrt(trace * moment ** (1 / (2**NORM_SQUARINGS + 1)))
