"""CPU kernel for the iterations of `wmmse`, in double precision. Each drop stops on its own."""

import math

import numpy as np
from numpy import ndarray

from torchsim.kernels._jit import compiled


@compiled
def _solve_in_place(system: ndarray) -> bool:
    """[A | B] becomes [· | A⁻¹B]. A is Hermitian and positive definite, so it needs no pivoting.

    False if rounding has taken that away.
    """
    size, width = system.shape
    for row in range(size):
        pivot = system[row, row].real
        if not pivot > 0:
            return False
        inverse = 1 / pivot
        for column in range(row + 1, width):
            system[row, column] *= inverse
        for below in range(row + 1, size):
            for column in range(row + 1, width):
                system[below, column] -= system[below, row] * system[row, column]
    for row in range(size - 1, 0, -1):
        for above in range(row):
            for column in range(size, width):
                system[above, column] -= system[above, row] * system[row, column]
    return True


@compiled
def _set_system(g: ndarray, weights: ndarray, w: ndarray, system: ndarray) -> None:
    """[GᴴΛG + tr Λ·I | the right sides], as in the equation of `wmmse`."""
    users, antennas = g.shape
    system[:] = 0
    trace = 0.0
    for k in range(users):
        own = 0j
        rest = 1.0
        for stream in range(users):
            received = 0j
            for m in range(antennas):
                received += g[k, m] * w[m, stream]
            if stream == k:
                own = received
            else:
                rest += received.real**2 + received.imag**2
        signal = own.real**2 + own.imag**2
        loading = weights[k] * signal / (rest * (signal + rest))
        trace += loading
        for m in range(antennas):
            conjugate = g[k, m].conjugate()
            system[m, antennas + k] = conjugate * own * (weights[k] / rest)
            for other in range(antennas):
                system[m, other] += loading * conjugate * g[k, other]
    for m in range(antennas):
        system[m, m] += trace if trace > 0 else 1.0


@compiled
def iterate(g: ndarray, weights: ndarray, w: ndarray, iterations: int, tolerance: float) -> bool:
    """Improve `w` [B, M, K] in place, for `g` [B, K, M] with unit noise and power.

    False if a system was too badly conditioned.
    """
    drops, users, antennas = g.shape
    system = np.empty((antennas, antennas + users), np.complex128)
    found = system[:, antennas:]
    for b in range(drops):
        for _ in range(iterations):
            _set_system(g[b], weights[b], w[b], system)
            if not _solve_in_place(system):
                return False
            power = 0.0
            for value in found.flat:
                power += value.real**2 + value.imag**2
            scale = 1 / math.sqrt(power) if power > 0 else 1.0
            squared_change = 0.0
            for m in range(antennas):
                for k in range(users):
                    change = scale * found[m, k] - w[b, m, k]
                    squared_change += change.real**2 + change.imag**2
                    w[b, m, k] = scale * found[m, k]
            if squared_change <= tolerance**2:
                break
    return True
