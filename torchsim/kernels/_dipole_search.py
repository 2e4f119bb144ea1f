"""CPU kernel for the per-atom search over discrete phases in the dipole model.

It works on R, the `DipoleLinearization.scattering` of one drop, as a planar array. Its rows are the
P electric dipoles, the P magnetic ones and the users; its columns are the same dipoles and the
feeds. The antennas come first among the P points, and G is the last block of R.

If the polarisabilities of an atom's two dipoles p = (e, m) change by the diagonal matrix δ,

    R += R[:, p] · T · R[p, :],   with the 2×2 matrix T = (I − δ R[p, p])⁻¹ δ.

Trying a move needs this for G only. Taking it updates all of R.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchsim.kernels._constants import ELECTRIC, IM, LANES, MAGNETIC, RE
from torchsim.kernels._rates import RateWork, utility
from torchsim.kernels._reference import reference
from torchsim.kernels._simd import add_product, entry, inner, kernel, pair, put, zero


class Search(NamedTuple):
    """What all drops share, and scratch space."""

    polarisabilities: ndarray  # [(ELECTRIC, MAGNETIC), levels] complex
    moves: ndarray  # the changes of level to try
    mixing: ndarray  # T [2, 2] complex
    added: ndarray  # T · R[p, :], planar [2, 2, padded column]


def search_space(polarisabilities: ndarray, moves: ndarray, length: int) -> Search:
    mixing = np.zeros((2, 2), complex)
    added = np.zeros((2, 2, length), np.float32)
    return Search(polarisabilities, moves, mixing, added)


@inner
def _try_move(
    search: Search, g: ndarray, scattering: ndarray, e: int, m: int, level: int, trial: int
) -> None:
    """Fill T and `g` for a change of the dipoles `e` and `m` from `level` to `trial`."""
    alpha = search.polarisabilities
    delta_e = alpha[ELECTRIC, trial] - alpha[ELECTRIC, level]
    delta_m = alpha[MAGNETIC, trial] - alpha[MAGNETIC, level]
    # I − δ R[p, p] = [[ee, −em], [−me, mm]], whose inverse is [[mm, em], [me, ee]] · scale.
    ee = 1 - delta_e * entry(scattering, e, e)
    em = delta_e * entry(scattering, e, m)
    me = delta_m * entry(scattering, m, e)
    mm = 1 - delta_m * entry(scattering, m, m)
    scale = 1 / (ee * mm - em * me)
    mixing = search.mixing
    mixing[ELECTRIC, ELECTRIC] = scale * mm * delta_e
    mixing[ELECTRIC, MAGNETIC] = scale * em * delta_m
    mixing[MAGNETIC, ELECTRIC] = scale * me * delta_e
    mixing[MAGNETIC, MAGNETIC] = scale * ee * delta_m

    users, antennas = g.shape
    dipoles = len(scattering) - users
    for antenna in range(antennas):
        feed = dipoles + antenna
        at_e = entry(scattering, e, feed)
        at_m = entry(scattering, m, feed)
        electric = mixing[ELECTRIC, ELECTRIC] * at_e + mixing[ELECTRIC, MAGNETIC] * at_m
        magnetic = mixing[MAGNETIC, ELECTRIC] * at_e + mixing[MAGNETIC, MAGNETIC] * at_m
        for user in range(users):
            row = dipoles + user
            added = entry(scattering, row, e) * electric + entry(scattering, row, m) * magnetic
            g[user, antenna] = entry(scattering, row, feed) + added


@inner
def _take_move(search: Search, scattering: ndarray, e: int, m: int) -> None:
    """Update R with the T of the last `_try_move`."""
    added = search.added
    for kind in range(2):
        of_e = np.complex64(search.mixing[kind, ELECTRIC])
        of_m = np.complex64(search.mixing[kind, MAGNETIC])
        for n in range(0, scattering.shape[2], LANES):
            sums = add_product(zero(), *pair(scattering, e, n), of_e.real, of_e.imag)
            sums = add_product(sums, *pair(scattering, m, n), of_m.real, of_m.imag)
            put(added, kind, n, sums)
    for row in range(len(scattering)):
        from_e = scattering[row, RE, e], scattering[row, IM, e]
        from_m = scattering[row, RE, m], scattering[row, IM, m]
        for n in range(0, scattering.shape[2], LANES):
            sums = add_product(pair(scattering, row, n), *pair(added, ELECTRIC, n), *from_e)
            sums = add_product(sums, *pair(added, MAGNETIC, n), *from_m)
            put(scattering, row, n, sums)


@kernel
def run_sweeps(
    search: Search,
    work: RateWork,
    responses: ndarray,
    levels: ndarray,
    share: ndarray,
    terms: ndarray,
    slack: ndarray,
) -> None:
    """Give each atom its best move, if that loses less than `slack` [sweeps, atoms].

    `levels` [atoms] and `responses`, which is R, are changed in place.
    """
    rates = reference(work)
    g = work.cascade
    antennas = g.shape[1]
    points = antennas + len(levels)
    level_count = search.polarisabilities.shape[1]

    # A move that changes nothing, here of the last atom, reads G from R.
    _try_move(search, g, responses, points - 1, 2 * points - 1, levels[-1], levels[-1])
    value = utility(rates, share, terms)
    for sweep in range(len(slack)):
        for atom in range(len(levels)):
            e = antennas + atom
            m = points + e
            level = levels[atom]
            best_value = value - slack[sweep, atom]
            best_level = level
            for move in search.moves:
                trial = (level + move) % level_count
                _try_move(search, g, responses, e, m, level, trial)
                trial_value = utility(rates, share, terms)
                if trial_value > best_value:
                    best_value = trial_value
                    best_level = trial
            if best_level != level:
                _try_move(search, g, responses, e, m, level, best_level)
                _take_move(search, responses, e, m)
                value = best_value
                levels[atom] = best_level
