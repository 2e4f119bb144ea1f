"""CPU kernel for the value of given cascaded channels, where torch's small operations are slow."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchsim.kernels._constants import TINY
from torchsim.kernels._rates import sensitivity, utility
from torchsim.kernels._simd import kernel
from torchsim.problem._problem import Problem


class RateWork(NamedTuple):
    """The settings and the scratch space of `utility` and `sensitivity`."""

    diagonal: bool
    exponent: float
    cascade: ndarray  # [K, M] complex
    small: ndarray  # [2, K, K] complex
    share: ndarray  # this and the rest: [K]
    sinr: ndarray
    by_sinr: ndarray
    by_share: ndarray


def rate_work(problem: Problem) -> RateWork:
    users, exponent = problem.users, problem._objective._exponent
    assert exponent is not None
    cascade = np.zeros((users, problem.geometry.antennas), complex)
    small, vectors = np.zeros((2, users, users), complex), np.zeros((4, users))
    return RateWork(problem.precoding == "diagonal", float(exponent), cascade, small, *vectors)


@kernel
def rate_gradients(
    work: RateWork,
    g: ndarray,
    x: ndarray,
    terms: ndarray,
    value: ndarray,
    sinr: ndarray,
    by_g: ndarray,
    gradient: ndarray,
) -> None:
    """For G [B, K, M] and the points `x`, fill the last four; of `gradient` the amplitudes only.

    `by_g` is [B, K, (real, imaginary), M].
    """
    drops, users, antennas = g.shape
    for b in range(drops):
        squares, amplitude = TINY, math.exp(-0.5 * x[b, 0, users])
        for k in range(users):
            squares += float(x[b, 0, k]) ** 2
            for m in range(antennas):
                work.cascade[k, m] = g[b, k, m]
        scale = amplitude / math.sqrt(squares)
        for k in range(users):
            work.share[k] = scale * x[b, 0, k]
        value[b] = utility(work.cascade, work.share, work.diagonal, terms[b], work)
        sensitivity(work.cascade, work.share, work.diagonal, work, by_g[b])
        radial = 0.0
        for k in range(users):
            radial += x[b, 0, k] * work.by_share[k] / squares
        for k in range(users):
            sinr[b, k] = work.sinr[k]
            gradient[b, 0, k] = scale * (work.by_share[k] - radial * x[b, 0, k])
