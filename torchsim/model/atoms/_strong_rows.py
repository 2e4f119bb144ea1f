"""The rows of a table that are worth searching first.

G is linear in each atom's t, so a design for gain alone uses only corners of the convex hull of all
t. Weak rows between strong ones mislead both the gradient and a search among neighbouring states.
"""

import copy

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchsim.model._band import Band
from torchsim.model.atoms._table import AtomTable

_WIDEST_CHORD = 2 * np.pi / 3  # radians; a row in a wider gap is the only one for its phases
_ROUNDING = 1e-12


def strong_rows(table: AtomTable, band: Band | None) -> Tensor:
    """The numbers of the rows whose t at the carrier lies under no chord between two others."""
    transmission = table._at(band)[0, 0]
    _, rows = np.unique(transmission, return_index=True)
    rows = rows[np.lexsort((-np.abs(transmission[rows]), np.angle(transmission[rows])))]
    while len(rows) > 3:
        depth = _depth_under_neighbours(transmission[rows])
        # Of two neighbours only the deeper goes, since that changes the other's chord.
        is_weak = (depth > _ROUNDING) & (depth > np.roll(depth, 1)) & (depth >= np.roll(depth, -1))
        if not is_weak.any():
            break
        rows = rows[~is_weak]
    return torch.from_numpy(np.sort(rows))


def only_rows(table: AtomTable, rows: Tensor) -> AtomTable:
    """Unlike a new table, it does not repeat the warnings that the user has had."""
    fewer = copy.copy(table)
    s11 = None if table.s11 is None else table.s11[rows]
    vars(fewer).update(s21=table.s21[rows], s11=s11, controls=None)
    return fewer


def _depth_under_neighbours(t: ndarray) -> ndarray:
    """For t by rising phase: how far each lies inside the chord from the one before to the next."""
    before = np.roll(t, 1)
    after = np.roll(t, -1)
    chord = after - before
    span = (np.angle(after) - np.angle(before)) % (2 * np.pi)
    depth = (chord.conj() * (t - before)).imag / np.abs(chord)
    return np.where(span <= _WIDEST_CHORD, depth, 0)
