"""CPU kernel for `_utility`: the utility of a cascaded channel G, in float64.

The noise and the power budget are 1, and `share` s holds the users' amplitudes. Under full
precoding the SINRs γ are those of the dual uplink with MMSE receivers:

    X = diag(s)·G,   E = (I + XXᴴ)⁻¹,   γ_k = 1/E_kk − 1.

Under diagonal precoding, user k receives the power p_ki = |G_ki|² s_i² from antenna i:

    γ_k = p_kk / (1 + Σ_{i≠k} p_ki).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchsim.kernels._constants import IM, RE, SCALE, SINR_FLOOR, STIFFNESS, TARGET
from torchsim.kernels._reference import reference
from torchsim.kernels._simd import inner, kernel

_HUGE = 1e300


class RateWork(NamedTuple):
    """The settings and the scratch space of `utility` and `sensitivity`."""

    diagonal: bool  # the precoding
    exponent: float  # of `power_sum`
    cascade: ndarray  # G [K, M] complex
    gram: ndarray  # XXᴴ [K, K] complex
    error: ndarray  # E [K, K] complex
    mix: ndarray  # [K, K] complex; see `_uplink_slopes`
    share: ndarray  # this and the rest: [K]
    sinr: ndarray
    by_sinr: ndarray
    by_share: ndarray


def rate_work(users: int, antennas: int, diagonal: bool, exponent: float) -> RateWork:
    return RateWork(
        diagonal=diagonal,
        exponent=float(exponent),
        cascade=np.zeros((users, antennas), complex),
        gram=np.zeros((users, users), complex),
        error=np.zeros((users, users), complex),
        mix=np.zeros((users, users), complex),
        share=np.zeros(users),
        sinr=np.zeros(users),
        by_sinr=np.zeros(users),
        by_share=np.zeros(users),
    )


@inner
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inner
def _invert(matrix: ndarray) -> None:
    """In place, by Gauss-Jordan. The matrix is positive definite, so it needs no pivoting."""
    size = len(matrix)
    for pivot in range(size):
        scale = 1 / matrix[pivot, pivot].real
        matrix[pivot, pivot] = 1
        for j in range(size):
            matrix[pivot, j] *= scale
        for i in range(size):
            if i != pivot:
                factor = matrix[i, pivot]
                matrix[i, pivot] = 0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[pivot, j]


@inner
def _uplink_sinr(work: RateWork, share: ndarray) -> None:
    g = work.cascade
    gram = work.gram
    error = work.error
    users, antennas = g.shape
    for i in range(users):
        for j in range(i + 1):
            entry = 0j
            for m in range(antennas):
                entry += g[i, m] * g[j, m].conjugate()
            entry *= share[i] * share[j]
            error[i, j] = gram[i, j] = entry
            error[j, i] = gram[j, i] = entry.conjugate()
        error[i, i] += 1
    _invert(error)
    for k in range(users):
        captured = 0.0  # (E·XXᴴ)_kk is 1 − E_kk, without the cancellation at low SNR
        for j in range(users):
            captured += (error[k, j] * gram[j, k]).real
        work.sinr[k] = max(captured / error[k, k].real, 0.0)


@inner
def _noise_and_interference(g: ndarray, share: ndarray, k: int) -> float:
    power = 1.0
    for i in range(len(g)):
        if i != k:
            power += _power(g[k, i]) * share[i] ** 2
    return power


@inner
def _find_sinr(work: RateWork, share: ndarray) -> None:
    g = work.cascade
    if work.diagonal:
        for k in range(len(g)):
            work.sinr[k] = _power(g[k, k]) * share[k] ** 2 / _noise_and_interference(g, share, k)
    else:
        _uplink_sinr(work, share)


@inner
def _soft_minimum(sinr: ndarray, terms: ndarray, exponent: float, by_sinr: ndarray) -> float:
    """f = (Σ r_k^p)^(1/p) over the users with a scale, for r_k = scale_k · ln(1 + γ_k) and p < 0.

    Its slope is df/dr_k = (f/r_k)^(1 − p).
    """
    rates = by_sinr  # each r_k is kept where its slope will go
    lowest = _HUGE
    for k in range(len(sinr)):
        rates[k] = terms[SCALE, k] * (math.log1p(sinr[k]) + SINR_FLOOR)
        if terms[SCALE, k] > 0:
            lowest = min(lowest, rates[k])
    powers = 0.0
    for k in range(len(sinr)):
        if terms[SCALE, k] > 0:
            powers += (rates[k] / lowest) ** exponent  # at most 1, so it cannot overflow
    value = lowest * powers ** (1 / exponent)
    for k in range(len(sinr)):
        if terms[SCALE, k] > 0:
            by_sinr[k] = terms[SCALE, k] * (value / rates[k]) ** (1 - exponent) / (1 + sinr[k])
    return value


@inner
def utility(work: RateWork, share: ndarray, terms: ndarray) -> float:
    """`power_sum` less `penalty`. Leaves the SINRs, and the derivatives by them, in `work`."""
    _find_sinr(work, share)
    sinr = work.sinr
    by_sinr = work.by_sinr
    if work.exponent == 1:  # the weighted sum rate
        value = 0.0
        for k in range(len(sinr)):
            value += terms[SCALE, k] * math.log1p(sinr[k])
            by_sinr[k] = terms[SCALE, k] / (1 + sinr[k])
    else:
        value = _soft_minimum(sinr, terms, work.exponent, by_sinr)

    # The penalty is stiffness/2 · max(0, target − asinh √γ)², and (asinh √γ)' = 1/(2√γ √(1 + γ)).
    for k in range(len(sinr)):
        stiffness = terms[STIFFNESS, k]
        if stiffness > 0:
            root = math.sqrt(sinr[k] + SINR_FLOOR)
            missing = terms[TARGET, k] - math.asinh(root)
            if missing > 0:
                value -= 0.5 * stiffness * missing**2
                by_sinr[k] += 0.5 * stiffness * missing / (root * math.sqrt(1 + sinr[k]))
    return value


@inner
def _diagonal_slopes(work: RateWork, share: ndarray, by_g: ndarray) -> None:
    """With user k's noise and interference q_k: dγ_k = (dp_kk − γ_k Σ_{i≠k} dp_ki) / q_k.

    In it, dp_ki = 2 s_i² Re(conj(G_ki) dG_ki) + 2 s_i |G_ki|² ds_i.
    """
    g = work.cascade
    for k in range(len(g)):
        own = 2 * work.by_sinr[k] / _noise_and_interference(g, share, k)
        for i in range(len(g)):
            slope = own if i == k else -own * work.sinr[k]  # 2 df/dp_ki
            entry = slope * share[i] ** 2 * g[k, i]
            by_g[k, RE, i] = entry.real
            by_g[k, IM, i] = -entry.imag
            work.by_share[i] += slope * share[i] * _power(g[k, i])


@inner
def _uplink_slopes(work: RateWork, share: ndarray, by_g: ndarray) -> None:
    """From dγ_k = −dE_kk / E_kk² and dE = −E·d(XXᴴ)·E follows df = Re Σ conj(E D E X)·dX.

    D is diagonal, with D_k = 2 (df/dγ_k) / E_kk², and dX = diag(s)·dG + diag(ds)·G.
    """
    g = work.cascade
    error = work.error
    users, antennas = g.shape
    emphasis = work.by_sinr  # D takes its place
    for k in range(users):
        emphasis[k] *= 2 / error[k, k].real ** 2
    mix = work.mix  # E D E diag(s)
    for i in range(users):
        for j in range(users):
            entry = 0j
            for k in range(users):
                entry += error[i, k] * emphasis[k] * error[k, j]
            mix[i, j] = entry * share[j]
    for k in range(users):
        for m in range(antennas):
            entry = 0j  # of E D E X
            for j in range(users):
                entry += mix[k, j] * g[j, m]
            by_g[k, RE, m] = share[k] * entry.real
            by_g[k, IM, m] = -share[k] * entry.imag
            work.by_share[k] += (entry.conjugate() * g[k, m]).real


@inner
def sensitivity(work: RateWork, share: ndarray, by_g: ndarray) -> None:
    """Once after `utility`: df = Re Σ by_g·dG + Σ work.by_share·ds. `by_g` is planar [K, 2, M]."""
    for k in range(len(share)):
        work.by_share[k] = 0
    if work.diagonal:
        _diagonal_slopes(work, share, by_g)
    else:
        _uplink_slopes(work, share, by_g)


@kernel
def _sinr_or_slopes(
    work: RateWork, g: ndarray, share: ndarray, by_sinr: ndarray, by_g: ndarray, out: ndarray
) -> None:
    """For G [B, K, M], `out` gets the SINRs. If `by_sinr` has rows, it gets `by_share` instead.

    The two jobs share a kernel, so that the code for the SINRs is compiled once.
    """
    work_ref = reference(work)
    rows, users, antennas = g.shape
    for b in range(rows):
        for k in range(users):
            for m in range(antennas):
                work.cascade[k, m] = g[b, k, m]
        _find_sinr(work_ref, share[b])
        wanted = work.sinr
        if len(by_sinr) > 0:
            for k in range(users):
                work.by_sinr[k] = by_sinr[b, k]
            sensitivity(work_ref, share[b], by_g[b])
            wanted = work.by_share
        for k in range(users):
            out[b, k] = wanted[k]


def compiled_sinr(
    work: RateWork, g: Tensor, share: Tensor
) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, Tensor]]]:
    """`linearized_sinr` for G in single precision; torch is slow on such small matrices."""
    users, antennas = g.shape[-2:]
    rows = np.ascontiguousarray(g.numpy(force=True)).reshape(-1, users, antennas)
    shares = np.ascontiguousarray(share.numpy()).reshape(-1, users)
    planar_by_g = np.zeros((len(rows), users, 2, antennas), np.float32)

    def run(by_sinr: ndarray) -> Tensor:
        out = np.empty_like(shares)
        _sinr_or_slopes(work, rows, shares, by_sinr, planar_by_g, out)
        return torch.from_numpy(out.reshape(share.shape))

    def slopes(by_sinr: Tensor) -> tuple[Tensor, Tensor]:
        by_share = run(np.ascontiguousarray(by_sinr.numpy()).reshape(shares.shape))
        by_g = planar_by_g[:, :, RE] + 1j * planar_by_g[:, :, IM]
        return torch.from_numpy(by_g.reshape(g.shape)), by_share

    sinr = run(by_sinr=np.empty((0, users), shares.dtype))
    return sinr, slopes
