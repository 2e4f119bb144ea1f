"""The system of a large stack, solved by iteration on a CPU without storing its matrix.

Split Z = diag(1/α) − 𝒢 by planes, which are the antennas and then each layer:

    Z = F − B.

F holds each plane's own block and the waves that go forwards. So F⁻¹ is one sweep from plane to
plane (block Gauss–Seidel), which needs the factors of the own blocks only. B holds the waves that
go back. Atoms reflect little, so F⁻¹ is nearly Z⁻¹. It preconditions the generalised conjugate
residual method (GCR), a form of GMRES.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchsim.kernels._constants import LANES, jit_enabled
from torchsim.kernels._layout import padded_length
from torchsim.model._geometry import Geometry
from torchsim.model.dipoles._fields import PAIRS_AT_ONCE, Y_AXIS, exciting_fields
from torchsim.model.dipoles._system import MATCHED, System

TRANSPARENT = 1e18  # 1/α of a point that is not there

_LEAST_ATOMS = 400  # under this, factorising the whole system is as quick
_MOST_ITERATIONS = 50  # GCR stores two arrays of moments for each
_KEPT_SOURCES = 128  # their couplings to one group of points fit the fastest cache
_BYTES_PER_PAIR = 500  # in `exciting_fields`

# Iterative refinement. Each round gains the digits that single precision can give.
_ROUND_TOLERANCE = 3e-5
_EXACT_TOLERANCE = 1e-12  # three rounds can reach this
_MOST_ROUNDS = 20  # after these, the caller factorises the whole system

_NEGATE_MAGNETIC = np.array([[1], [-1]])


def iterates(geometry: Geometry, like: Tensor) -> bool:
    """Whether this stack is solved by iteration, for tensors where `like` is."""
    large = geometry.layers * geometry.atoms_per_layer >= _LEAST_ATOMS
    return large and like.is_cpu and jit_enabled()


def iteration_bytes(geometry: Geometry, users: int) -> int:
    """The peak memory: the factors of bent layers, the most steps, and the exact fields."""
    unknowns = 2 * padded_length(geometry.atoms_per_layer)  # of one layer
    columns = max(geometry.antennas, users)
    numbers = geometry.layers * unknowns * (unknowns + 2 * _MOST_ITERATIONS * columns)
    return np.dtype(np.complex64).itemsize * numbers + _BYTES_PER_PAIR * PAIRS_AT_ONCE


def _inner(left: ndarray, right: ndarray) -> ndarray:
    """[C, 1, 1]: leftᴴ·right for each of the C columns."""
    return np.einsum("ckp,ckp->c", left.conj(), right)[:, None, None]


class Solution(NamedTuple):
    values: ndarray  # x
    residual: ndarray  # b − Z·x


class _Plane(NamedTuple):
    """The antennas or a layer: its range among the padded points, and its own block's factors."""

    first: int
    stop: int
    factors: ndarray
    panels: ndarray  # scratch space


class _Direction(NamedTuple):
    """A direction of GCR. The images of all directions are orthonormal."""

    step: ndarray
    image: ndarray  # Z·step


class LayeredSystem:
    """Z of one drop in single precision, with the magnetic rows negated as in the kernels.

    Args:
        positions: [3, P].
        inverse_alpha: [(ELECTRIC, MAGNETIC), P].
    """

    def __init__(self, geometry: Geometry, positions: ndarray, inverse_alpha: ndarray) -> None:
        from torchsim.kernels import _dipoles  # imports Numba

        self._kernels = _dipoles
        self._scratch = np.empty((_KEPT_SOURCES + 1, 3, 2, LANES), np.float32)

        # Each plane is padded to whole lanes, with transparent points away from the real ones.
        sizes = [geometry.antennas] + [geometry.atoms_per_layer] * geometry.layers
        *firsts, self._length = np.cumsum([0, *map(padded_length, sizes)]).tolist()
        ranges = list(zip(firsts, sizes, strict=True))
        self._real_points = np.concatenate([first + np.arange(size) for first, size in ranges])
        self._positions = self._padded(positions, positions.max() + 1, np.float32)
        inverse_alpha = self._padded(inverse_alpha, TRANSPARENT, np.complex64)
        self._planes = [self._factorised(first, size, inverse_alpha) for first, size in ranges]

    def _padded(self, values: ndarray, filling: float, dtype: type) -> ndarray:
        padded = np.full((*values.shape[:-1], self._length), filling, dtype)
        padded[..., self._real_points] = values
        return padded

    def _factorised(self, first: int, size: int, inverse_alpha: ndarray) -> _Plane:
        stop = first + padded_length(size)
        # In a flat plane, electric and magnetic dipoles do not couple: two systems of half size.
        is_bent = np.ptp(self._positions[Y_AXIS, first : first + size]) > 0
        factors, panels = self._kernels.workspace(stop - first, coupled=is_bent)
        positions = self._positions[:, first:stop].copy()
        self._kernels.factorise(positions, inverse_alpha[:, first:stop].copy(), factors)
        return _Plane(first, stop, factors, panels)

    def _add_fields(self, plane: _Plane, from_behind: bool, moments: ndarray, out: ndarray) -> None:
        """Add the fields at `plane` of all the planes behind it, or of all in front of it."""
        sources = (0, plane.first) if from_behind else (plane.stop, self._length)
        targets = plane.first, plane.stop
        self._kernels.add_fields(self._positions, sources, targets, moments, out, self._scratch)

    def _sweep(self, sides: ndarray, backwards: bool) -> ndarray:
        """F⁻¹·`sides`: the moments if waves went one way only."""
        moments = sides.copy()  # a plane holds its exciting field until it is solved
        for plane in reversed(self._planes) if backwards else self._planes:
            self._add_fields(plane, not backwards, moments, out=moments)
            own = moments[..., plane.first : plane.stop].copy()
            self._kernels.substitute(own, plane.factors, plane.panels)
            moments[..., plane.first : plane.stop] = own
        return moments

    def _reflected(self, moments: ndarray, backwards: bool) -> ndarray:
        """B·`moments`: the fields that `_sweep` leaves out."""
        fields = np.zeros_like(moments)
        for plane in self._planes:
            self._add_fields(plane, backwards, moments, out=fields)
        return fields

    def _next_direction(
        self, residual: ndarray, earlier: list[_Direction], backwards: bool
    ) -> _Direction:
        step = self._sweep(residual, backwards)
        image = residual - self._reflected(step, backwards)  # Z·F⁻¹r = r − B·F⁻¹r
        for other in earlier:  # Gram–Schmidt
            overlap = _inner(other.image, image)
            step = step - overlap * other.step
            image = image - overlap * other.image
        norm = np.sqrt(_inner(image, image).real)
        norm[norm == 0] = 1  # this column is solved
        return _Direction(step / norm, image / norm)

    def solve(
        self,
        sides: ndarray,
        tolerance: float,
        guess: ndarray | None = None,
        backwards: bool = False,
    ) -> Solution:
        """Z⁻¹·b for each of the columns b in `sides` [C, (ELECTRIC, MAGNETIC), P].

        Args:
            tolerance: It stops at ‖residual‖ <= tolerance·‖b‖, or after `_MOST_ITERATIONS`.
            guess: The solution of a similar system.
            backwards: The waves come in from the users, so the two directions change places.
        """
        # Columns of size 1 keep the products of a weak channel within single precision.
        scale = np.abs(sides).max((1, 2), keepdims=True)
        scale[scale == 0] = 1
        sides = self._padded(sides / scale, 0, np.complex64)

        # The start x = F⁻¹(b + B·guess) has the residual B·x − B·guess.
        guessed_fields = np.zeros_like(sides)
        if guess is not None:
            guess = self._padded(guess / scale, 0, np.complex64)
            guessed_fields = self._reflected(guess, backwards)
        x = self._sweep(sides + guessed_fields, backwards)
        residual = self._reflected(x, backwards) - guessed_fields

        allowed = tolerance**2 * _inner(sides, sides).real
        directions: list[_Direction] = []
        for _ in range(_MOST_ITERATIONS):
            if not (_inner(residual, residual).real > allowed).any():
                break
            direction = self._next_direction(residual, directions, backwards)
            directions.append(direction)
            length = _inner(direction.image, residual)  # it makes the new residual smallest
            x = x + length * direction.step
            residual = residual - length * direction.image
        points = self._real_points
        return Solution(scale * x[..., points], scale * residual[..., points])


def refined_moments(geometry: Geometry, system: System) -> Tensor | None:
    """`system.moments()` by iterative refinement, or `None` if it does not converge."""
    alpha = system.polarisability.to(torch.complex128)
    inverse_alpha = torch.where(alpha.abs() > 1 / TRANSPARENT, 1 / alpha, TRANSPARENT)
    feeds = system.feeds.to(torch.complex128) / MATCHED
    drops = max(len(system.positions), len(alpha))
    positions = system.positions.double().expand(drops, -1, -1)
    found = []
    for own_positions, own_inverse in zip(positions, inverse_alpha.expand(drops, -1), strict=True):
        moments = _refined(geometry, own_positions, own_inverse, feeds)
        if moments is None:
            return None
        found.append(moments)
    return torch.stack(found).to(system.feeds.dtype)


def _refined(
    geometry: Geometry, positions: Tensor, inverse_alpha: Tensor, feeds: Tensor
) -> Tensor | None:
    """Z⁻¹·`feeds` [2P, M] of one drop. Residuals in double precision make it exact in that."""
    layered = LayeredSystem(geometry, positions.T.numpy(), inverse_alpha.reshape(2, -1).numpy())
    moments = torch.zeros_like(feeds)
    residual = feeds
    for _ in range(_MOST_ROUNDS):
        sides = _NEGATE_MAGNETIC * residual.T.numpy().reshape(geometry.antennas, 2, -1)
        correction = layered.solve(sides, _ROUND_TOLERANCE).values
        moments += torch.from_numpy(correction.reshape(geometry.antennas, -1)).T
        residual = feeds - inverse_alpha[:, None] * moments + exciting_fields(positions, moments)
        if residual.norm() <= _EXACT_TOLERANCE * feeds.norm():
            return moments
    return None
