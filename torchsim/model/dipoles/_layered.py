"""The system of a large stack, solved by iteration on a CPU without storing its matrix.

Atoms reflect little, so one sweep from layer to layer (block Gauss–Seidel) is nearly the inverse
of Z = 1/α − G, and it needs the factors of each layer's own block only. It preconditions the
generalised conjugate residual method, a form of GMRES.
"""

from itertools import pairwise

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchsim.kernels._constants import LANES, jit_enabled
from torchsim.kernels._layout import padded_length
from torchsim.model._geometry import Geometry
from torchsim.model.dipoles._fields import PAIRS_AT_ONCE, exciting_fields
from torchsim.model.dipoles._system import MATCHED, System

_LEAST_ATOMS = 400  # under this, factorising the whole system is as quick
_MOST_ITERATIONS = 50
_KEPT_SOURCES = 128  # their couplings to one group of points fit the fastest cache
_ROUND_TOLERANCE, _EXACT_TOLERANCE, _MOST_ROUNDS = 3e-5, 1e-12, 20
_BYTES_PER_PAIR = 500  # in `exciting_fields`
TRANSPARENT = 1e18  # 1/α of a point that is not there


def iterates(geometry: Geometry, like: Tensor) -> bool:
    """Whether this stack is solved by iteration, for tensors where `like` is."""
    large = geometry.layers * geometry.atoms_per_layer >= _LEAST_ATOMS
    return large and like.is_cpu and jit_enabled()


def iteration_bytes(geometry: Geometry, users: int) -> int:
    """The peak memory: the factors of bent layers, the most steps, and the exact fields."""
    unknowns, columns = 2 * padded_length(geometry.atoms_per_layer), max(geometry.antennas, users)
    numbers = geometry.layers * unknowns * (unknowns + 2 * _MOST_ITERATIONS * columns)
    return 8 * numbers + _BYTES_PER_PAIR * PAIRS_AT_ONCE


def _inner(left: ndarray, right: ndarray) -> ndarray:
    """[C, 1, 1]: leftᴴ·right for each of the C columns."""
    return np.einsum("ckp,ckp->c", left.conj(), right)[:, None, None]


class LayeredSystem:
    """Z of one drop in single precision, with the magnetic rows negated as in the kernels.

    `positions` is [3, P], `diagonal` is 1/α as [(electric, magnetic), P], and columns are
    [C, (electric, magnetic), P]. The blocks are the antennas and then each layer.
    """

    def __init__(self, geometry: Geometry, positions: ndarray, diagonal: ndarray) -> None:
        from torchsim.kernels import _dipoles  # imports Numba

        self._kernels = _dipoles
        sizes = [geometry.antennas] + [geometry.atoms_per_layer] * geometry.layers
        edges = np.cumsum([0, *map(padded_length, sizes)]).tolist()
        self._blocks, self._length = list(pairwise(edges)), edges[-1]
        places = [first + np.arange(size) for first, size in zip(edges, sizes, strict=False)]
        self._points = np.concatenate(places)  # where they are among the padding
        self._scratch = np.empty((_KEPT_SOURCES + 1, 3, 2, LANES), np.float32)

        self._positions = self._padded(positions, positions.max() + 1, np.float32)
        diagonal = self._padded(diagonal, TRANSPARENT, np.complex64)
        self._factors = []
        for (first, stop), real in zip(self._blocks, places, strict=True):
            bent = np.ptp(self._positions[1, real]) > 0
            factors, panels = self._kernels.workspace(stop - first, coupled=bent)
            own = (part[..., first:stop].copy() for part in (self._positions, diagonal))
            self._kernels.factorise(*own, factors)
            self._factors.append((factors, panels))

    def _padded(self, values: ndarray, filling: float, dtype: type) -> ndarray:
        padded = np.full((*values.shape[:-1], self._length), filling, dtype)
        padded[..., self._points] = values
        return padded

    def _sweep(self, sides: ndarray, backwards: bool) -> ndarray:
        """The moments if waves went one way only."""
        moments, blocks = sides.copy(), list(zip(self._blocks, self._factors, strict=True))
        for (first, stop), factors in blocks[::-1] if backwards else blocks:
            earlier = (stop, self._length) if backwards else (0, first)
            self._kernels.add_fields(
                self._positions, earlier, (first, stop), moments, moments, self._scratch
            )
            own = moments[..., first:stop].copy()
            self._kernels.substitute(own, *factors)
            moments[..., first:stop] = own
        return moments

    def _reflected(self, moments: ndarray, backwards: bool) -> ndarray:
        """The fields that `_sweep` leaves out."""
        fields = np.zeros_like(moments)
        for first, stop in self._blocks:
            later = (0, first) if backwards else (stop, self._length)
            self._kernels.add_fields(
                self._positions, later, (first, stop), moments, fields, self._scratch
            )
        return fields

    def solve(
        self,
        sides: ndarray,
        tolerance: float,
        guess: ndarray | None = None,
        backwards: bool = False,
    ) -> tuple[ndarray, ndarray]:
        """Z⁻¹·`sides`, and the residual, which is meant to be within `tolerance` of each side.

        `backwards` is for waves that come in from the users.
        """
        # Columns of size 1 keep the products of a weak channel within single precision.
        scale = np.abs(sides).max((1, 2), keepdims=True)
        scale[scale == 0] = 1
        sides = self._padded(sides / scale, 0, np.complex64)
        before = np.zeros_like(sides)
        if guess is not None:
            before = self._reflected(self._padded(guess / scale, 0, np.complex64), backwards)
        moments = self._sweep(sides + before, backwards)
        rest = self._reflected(moments, backwards) - before

        allowed = tolerance**2 * _inner(sides, sides).real
        earlier: list[tuple[ndarray, ndarray]] = []
        while (_inner(rest, rest).real > allowed).any() and len(earlier) < _MOST_ITERATIONS:
            step = self._sweep(rest, backwards)
            effect = rest - self._reflected(step, backwards)  # Z·step
            for old_step, old_effect in earlier:
                overlap = _inner(old_effect, effect)
                step, effect = step - overlap * old_step, effect - overlap * old_effect
            size = np.sqrt(_inner(effect, effect).real)
            size[size == 0] = 1
            step, effect = step / size, effect / size
            earlier.append((step, effect))
            length = _inner(effect, rest)
            moments, rest = moments + length * step, rest - length * effect
        return scale * moments[..., self._points], scale * rest[..., self._points]


def refined_moments(geometry: Geometry, system: System) -> Tensor | None:
    """`system.moments()` by iterative refinement, or `None` if it does not converge.

    The residuals are computed in double precision, so the moments are exact in it.
    """
    positions, alpha = system.positions.double(), system.polarisability.to(torch.complex128)
    drops, antennas = max(len(positions), len(alpha)), geometry.antennas
    loads = torch.where(alpha.abs() > 1 / TRANSPARENT, 1 / alpha, TRANSPARENT)
    feeds, negation = system.feeds.to(torch.complex128) / MATCHED, np.array([[1], [-1]])
    found = []
    for points, load in zip(positions.expand(drops, -1, -1), loads.expand(drops, -1), strict=True):
        layered = LayeredSystem(geometry, points.T.numpy(), load.reshape(2, -1).numpy())
        moments, rest = torch.zeros_like(feeds), feeds
        for _ in range(_MOST_ROUNDS):
            sides = negation * rest.T.numpy().reshape(antennas, 2, -1)
            correction = layered.solve(sides, _ROUND_TOLERANCE)[0]
            moments += torch.from_numpy(correction.reshape(antennas, -1)).T
            rest = feeds - load[:, None] * moments + exciting_fields(points, moments)
            if rest.norm() <= _EXACT_TOLERANCE * feeds.norm():
                break
        else:
            return None
        found.append(moments)
    return torch.stack(found).to(system.feeds.dtype)
