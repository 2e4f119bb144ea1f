"""CPU kernel for `_utility`: the utility of a cascaded channel, in float64."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchsim.kernels._constants import SINR_FLOOR
from torchsim.kernels._simd import inner, kernel

_HUGE = 1e300


class RateWork(NamedTuple):
    """The settings and the scratch space of `utility` and `sensitivity`."""

    diagonal: bool
    exponent: float
    cascade: ndarray  # G [K, M] complex
    small: ndarray  # [2, K, K] complex
    share: ndarray  # this and the rest: [K]
    sinr: ndarray
    by_sinr: ndarray
    by_share: ndarray


def rate_work(users: int, antennas: int, diagonal: bool, exponent: float) -> RateWork:
    cascade, small = np.zeros((users, antennas), complex), np.zeros((2, users, users), complex)
    return RateWork(diagonal, float(exponent), cascade, small, *np.zeros((4, users)))


@inner
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inner
def _uplink_sinr(g: ndarray, share: ndarray, small: ndarray, sinr: ndarray) -> None:
    """Leaves (I + XXᴴ)⁻¹ in small[1], for X = diag(share)·G."""
    users, antennas = g.shape
    gram, inverse = small[0], small[1]
    for i in range(users):
        for j in range(i + 1):
            entry = 0j
            for m in range(antennas):
                entry += g[i, m] * g[j, m].conjugate()
            entry *= share[i] * share[j]
            inverse[i, j] = gram[i, j] = entry
            inverse[j, i] = gram[j, i] = entry.conjugate()
        inverse[i, i] += 1
    for p in range(users):  # Gauss-Jordan; a positive definite matrix needs no pivoting
        scale = 1 / inverse[p, p].real
        inverse[p, p] = 1
        for j in range(users):
            inverse[p, j] *= scale
        for i in range(users):
            if i != p:
                factor = inverse[i, p]
                inverse[i, p] = 0
                for j in range(users):
                    inverse[i, j] -= factor * inverse[p, j]
    for k in range(users):
        captured = 0.0
        for j in range(users):
            captured += (inverse[k, j] * gram[j, k]).real
        sinr[k] = max(captured / inverse[k, k].real, 0.0)


@inner
def _interference(g: ndarray, share: ndarray, k: int) -> float:
    rest = 1.0
    for i in range(len(g)):
        if i != k:
            rest += _power(g[k, i]) * share[i] ** 2
    return rest


@inner
def _soft_minimum(sinr: ndarray, terms: ndarray, exponent: float, by_sinr: ndarray) -> float:
    lowest, powers = _HUGE, 0.0
    for k in range(len(sinr)):  # by_sinr holds the scaled rates at first
        by_sinr[k] = terms[0, k] * (math.log1p(sinr[k]) + SINR_FLOOR)
        if terms[0, k] > 0:
            lowest = min(lowest, by_sinr[k])
    for k in range(len(sinr)):
        if terms[0, k] > 0:
            powers += (by_sinr[k] / lowest) ** exponent
    value = lowest * powers ** (1 / exponent)
    for k in range(len(sinr)):
        if terms[0, k] > 0:
            by_sinr[k] = terms[0, k] * (value / by_sinr[k]) ** (1 - exponent) / (1 + sinr[k])
    return value


@inner
def _find_sinr(work: RateWork, share: ndarray) -> None:
    g = work.cascade
    if work.diagonal:
        for k in range(len(g)):
            work.sinr[k] = _power(g[k, k]) * share[k] ** 2 / _interference(g, share, k)
    else:
        _uplink_sinr(g, share, work.small, work.sinr)


@inner
def utility(work: RateWork, share: ndarray, terms: ndarray) -> float:
    """`power_sum` less `penalty`. Leaves the SINRs, and the derivatives by them, in `work`."""
    g, sinr = work.cascade, work.sinr
    _find_sinr(work, share)
    value = 0.0
    if work.exponent == 1:
        for k in range(len(g)):
            value += terms[0, k] * math.log1p(sinr[k])
            work.by_sinr[k] = terms[0, k] / (1 + sinr[k])
    else:
        value = _soft_minimum(sinr, terms, work.exponent, work.by_sinr)
    for k in range(len(g)):
        target, stiffness = terms[1, k], terms[2, k]
        if stiffness > 0:
            root = math.sqrt(sinr[k] + SINR_FLOOR)
            missing = target - math.asinh(root)
            if missing > 0:
                value -= 0.5 * stiffness * missing**2
                work.by_sinr[k] += 0.5 * stiffness * missing / (root * math.sqrt(1 + sinr[k]))
    return value


@inner
def sensitivity(work: RateWork, share: ndarray, out: ndarray) -> None:
    """After `utility`: df = Re Σ out·dG + Σ work.by_share·d share; `out` is [K, 2, M]."""
    g = work.cascade
    users, antennas = g.shape
    inverse, mix = work.small[1], work.small[0]
    for k in range(users):
        work.by_share[k] = 0
    if work.diagonal:
        for k in range(users):
            own = 2 * work.by_sinr[k] / _interference(g, share, k)
            for i in range(users):
                slope = own if i == k else -own * work.sinr[k]
                entry = slope * share[i] ** 2 * g[k, i]
                out[k, 0, i], out[k, 1, i] = entry.real, -entry.imag
                work.by_share[i] += slope * share[i] * _power(g[k, i])
        return
    for k in range(users):
        work.by_sinr[k] *= 2 / inverse[k, k].real ** 2
    for i in range(users):
        for j in range(users):
            entry = 0j
            for k in range(users):
                entry += inverse[i, k] * work.by_sinr[k] * inverse[k, j]
            mix[i, j] = entry * share[j]
    for k in range(users):
        for m in range(antennas):
            entry = 0j
            for j in range(users):
                entry += mix[k, j] * g[j, m]
            out[k, 0, m], out[k, 1, m] = share[k] * entry.real, -share[k] * entry.imag
            work.by_share[k] += (entry.conjugate() * g[k, m]).real


@kernel
def _sinr_or_slopes(
    work: RateWork, g: ndarray, share: ndarray, by_sinr: ndarray, by_g: ndarray, out: ndarray
) -> None:
    """For G [B, K, M]. `out` gets the SINRs, or the slopes by the shares if `by_sinr` has rows."""
    for b in range(len(g)):
        for k in range(g.shape[1]):
            for m in range(g.shape[2]):
                work.cascade[k, m] = g[b, k, m]
        _find_sinr(work, share[b])
        if len(by_sinr):
            for k in range(g.shape[1]):
                work.by_sinr[k] = by_sinr[b, k]
            sensitivity(work, share[b], by_g[b])
        for k in range(g.shape[1]):
            out[b, k] = work.by_share[k] if len(by_sinr) else work.sinr[k]


def compiled_sinr(work: RateWork, g: Tensor, share: Tensor) -> tuple[Tensor, Any]:
    """`linearized_sinr` for G in single precision; torch is slow on such small matrices."""
    users, antennas = g.shape[-2:]
    rows = np.ascontiguousarray(g.numpy(force=True)).reshape(-1, users, antennas)
    shares = np.ascontiguousarray(share.numpy()).reshape(-1, users)
    by_g = np.zeros((len(rows), users, 2, antennas), np.float32)

    def run(by_sinr: ndarray) -> Tensor:
        out = np.empty_like(shares)
        _sinr_or_slopes(work, rows, shares, by_sinr, by_g, out)
        return torch.from_numpy(out.reshape(share.shape))

    def slopes(by_sinr: Tensor) -> tuple[Tensor, Tensor]:
        by_share = run(np.ascontiguousarray(by_sinr.numpy()).reshape(shares.shape))
        return torch.from_numpy((by_g[:, :, 0] + 1j * by_g[:, :, 1]).reshape(g.shape)), by_share

    return run(shares[:0]), slopes
