"""An atom reflects alike on both sides. These make such an atom of a cell that does not."""

import numpy as np
from numpy import ndarray

ACTIVE_ABOVE = 1 + 1e-6  # of |t ± r|
_TIE = 1e-3  # radians; where S22 = −S11, rounding must not choose the root


def symmetrical_gain(t: ndarray, r: ndarray) -> ndarray:
    """The most that a symmetrical cell amplifies a wave: t ± r are the eigenvalues of its S."""
    return np.maximum(np.abs(t + r), np.abs(t - r))


def mean_reflection(s11: ndarray, s22: ndarray) -> ndarray:
    """r = √(S11·S22), the root that lies between the two.

    It keeps the round trip between two layers. And t ± r are the eigenvalues of S with its columns
    swapped, so a passive cell stays passive and a lossless one lossless.
    """
    apart = np.angle(s22 * s11.conj() * np.exp(-1j * _TIE)) + _TIE
    return np.sqrt(np.abs(s11 * s22)) * np.exp(1j * (np.angle(s11) + apart / 2))


def passive_reflection(t: ndarray, r: ndarray) -> ndarray:
    """Where |t ± r| exceeds 1, r with the least turn of its phase that ends this.

    For the angle δ from t to r, |t ± r|² = |t|² + |r|² ± 2|t||r| cos δ. So a cell that absorbs
    A = 1 − |t|² − |r|² needs |cos δ| ≤ A / 2|t||r|. Rounding or noise can make A
    negative. Then the turn is to cos δ = 0, and |r| shrinks until A is 0.
    """
    product = np.abs(t * r)
    must_turn = (symmetrical_gain(t, r) > ACTIVE_ABOVE) & (product > 0)
    absorbed = 1 - np.abs(t) ** 2 - np.abs(r) ** 2
    largest_cosine = (absorbed / np.where(must_turn, 2 * product, 1)).clip(0, 1)
    angle = np.angle(r * t.conj())
    turned = np.arccos(np.cos(angle).clip(-largest_cosine, largest_cosine))
    side = np.where(np.sin(angle) < -_TIE, -1, 1)
    magnitude = np.sqrt((np.abs(r) ** 2 + absorbed.clip(max=0)).clip(min=0))
    return np.where(must_turn, magnitude * np.exp(1j * (np.angle(t) + side * turned)), r)
