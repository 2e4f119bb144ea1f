"""CPU kernel for the per-atom search over discrete phases in the dipole model.

It works on `DipoleLinearization.scattering` of one drop, as float32 [row, (real, imaginary), padded
column]. Trying a move reads a few entries. Taking it updates the whole matrix, with rank two.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchsim.kernels._constants import LANES
from torchsim.kernels._rates import RateWork, utility
from torchsim.kernels._simd import add_product, entry, inner, kernel, pair, put, zero


class Search(NamedTuple):
    """What all drops share, and scratch space."""

    polarisabilities: ndarray  # [(electric, magnetic), levels] complex
    moves: ndarray  # the changes of level to try
    mixing: ndarray  # [2, 2] complex
    added: ndarray  # [2, 2, padded column] float32


def search_space(polarisabilities: ndarray, moves: ndarray, length: int) -> Search:
    added = np.zeros((2, 2, length), np.float32)
    return Search(polarisabilities, moves, np.zeros((2, 2), complex), added)


@inner
def _try_move(
    search: Search, g: ndarray, responses: ndarray, e: int, m: int, level: int, trial: int
) -> None:
    """Fill `mixing` and G for a change of the dipoles `e` and `m` from `level` to `trial`."""
    alpha, mixing = search.polarisabilities, search.mixing
    of_e, of_m = alpha[0, trial] - alpha[0, level], alpha[1, trial] - alpha[1, level]
    ee, em = 1 - of_e * entry(responses, e, e), of_e * entry(responses, e, m)
    me, mm = of_m * entry(responses, m, e), 1 - of_m * entry(responses, m, m)
    scale = 1 / (ee * mm - em * me)
    mixing[0, 0], mixing[0, 1] = scale * mm * of_e, scale * em * of_m
    mixing[1, 0], mixing[1, 1] = scale * me * of_e, scale * ee * of_m
    first = len(responses) - len(g)
    for antenna in range(g.shape[1]):
        feed = first + antenna
        at_e, at_m = entry(responses, e, feed), entry(responses, m, feed)
        electric = mixing[0, 0] * at_e + mixing[0, 1] * at_m
        magnetic = mixing[1, 0] * at_e + mixing[1, 1] * at_m
        for user in range(len(g)):
            row = first + user
            added = entry(responses, row, e) * electric + entry(responses, row, m) * magnetic
            g[user, antenna] = entry(responses, row, feed) + added


@inner
def _take_move(search: Search, responses: ndarray, e: int, m: int) -> None:
    mixing, added = search.mixing, search.added
    for kind in range(2):
        of_e, of_m = np.complex64(mixing[kind, 0]), np.complex64(mixing[kind, 1])
        for n in range(0, responses.shape[2], LANES):
            sums = add_product(zero(), *pair(responses, e, n), of_e.real, of_e.imag)
            put(added, kind, n, add_product(sums, *pair(responses, m, n), of_m.real, of_m.imag))
    for row in range(len(responses)):
        from_e = responses[row, 0, e], responses[row, 1, e]
        from_m = responses[row, 0, m], responses[row, 1, m]
        for n in range(0, responses.shape[2], LANES):
            sums = add_product(pair(responses, row, n), *pair(added, 0, n), *from_e)
            put(responses, row, n, add_product(sums, *pair(added, 1, n), *from_m))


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

    `levels` [atoms] and `responses` are changed in place.
    """
    count, g = search.polarisabilities.shape[1], work.cascade
    points = len(levels) + g.shape[1]
    _try_move(search, g, responses, points - 1, 2 * points - 1, levels[0], levels[0])
    value = utility(work, share, terms)
    for sweep in range(len(slack)):
        for atom in range(len(levels)):
            e, level = g.shape[1] + atom, levels[atom]
            best, chosen = value - slack[sweep, atom], level
            for move in search.moves:
                trial = (level + move) % count
                _try_move(search, g, responses, e, e + points, level, trial)
                found = utility(work, share, terms)
                if found > best:
                    best, chosen = found, trial
            if chosen != level:
                _try_move(search, g, responses, e, e + points, level, chosen)
                _take_move(search, responses, e, e + points)
                value, levels[atom] = best, chosen
