"""The dipole model along a solver's steps, by the CPU kernels in single precision.

Dividing the `System` by α gives Z·X = b, with Z = diag(1/α) − 𝒢, the feeds b = d/α, and the moments
X for each antenna. The receivers' rows R read G = R·X from them. The adjoint moments Y = R·Z⁻¹ are
those that each user would excite by sending. They give both G and its change:

    G = Y·b,        dG = dR·X − Y·dZ·X.

The kernels negate the magnetic rows of Z, which makes it symmetric, so that X and Y share one
factorisation. The magnetic half of b is therefore negated before the solve, and that of Y after it.
Arrays of moments are [B, columns, (ELECTRIC, MAGNETIC), P].
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchsim.kernels import _dipoles as kernels
from torchsim.kernels._constants import IM, MAGNETIC, RE
from torchsim.kernels._layout import padded_length, planar
from torchsim.model._propagation import Propagation, Pullback, StateSearch
from torchsim.model.channels._channel import Channel
from torchsim.model.channels._plane_waves import PlaneWaves
from torchsim.model.dipoles._fields import Y_AXIS, FarField
from torchsim.model.dipoles._layered import TRANSPARENT, LayeredSystem
from torchsim.model.dipoles._linearization import DipoleLinearization
from torchsim.model.dipoles._polarisability import Lattice, by_dipole
from torchsim.model.dipoles._system import FEED, MATCHED, dipole_positions, point_count
from torchsim.model.shapes._limits import ShapeLimits

_LEAST_CHANGE = 2e-7  # of s from 1; it keeps 1/α finite, and the atom transparent to float32
_STEP_TOLERANCE = 1e-2  # of the residual; the error of G is about a tenth of its square
_SEARCHED_ENTRIES = 2**18  # of the matrices that are built together for a search: a few megabytes


class _Rows(NamedTuple):
    """The receivers' rows at one shape."""

    values: ndarray  # R [B, K, 2, P] or [B, K, 2P]
    by_height: Callable[[ndarray], ndarray]  # from V [B, K, 2, P] to the slope [B, P] of Re Σ R·V


class CompiledDipoles(DipoleLinearization):
    """It factorises Z at each point."""

    def __init__(
        self,
        propagation: Propagation,
        limits: ShapeLimits,
        channel: Channel,
        fixed: Tensor | None,
        lattice: Lattice,
    ) -> None:
        super().__init__(propagation, limits, channel, fixed, lattice)
        geometry = limits.geometry
        drops = channel.drops
        self._antennas = geometry.antennas
        self._points = point_count(geometry)
        self._atoms = slice(self._antennas, self._points)  # their place among the points
        self._padded_points = padded_length(self._points)
        self._shaping = fixed is None and any(limits.moving)

        if fixed is None:
            fixed = channel.values.real.new_zeros(drops, *limits.upper.shape)
        positions = dipole_positions(geometry, fixed.detach())
        self._flat_y = positions[0, self._atoms, Y_AXIS].numpy()
        self._positions = np.zeros((drops, 3, self._padded_points), np.float32)
        self._positions[..., : self._points] = positions.mT
        # The padding is a line of transparent points before the stack, so that no distance is zero.
        padding = np.arange(self._padded_points - self._points)
        self._positions[:, Y_AXIS, self._points :] = geometry.morph_range + 1 + padding

        self._inverse_alpha = np.full((drops, 2, self._padded_points), TRANSPARENT, np.complex64)
        self._inverse_alpha[..., : self._antennas] = 1 / MATCHED

        # The right sides: b for each antenna, and then room for each user's row.
        feeds = FEED / MATCHED * np.eye(self._antennas, self._points)
        columns = self._antennas + channel.users
        self._sides = np.zeros((drops, columns, 2, self._points), np.complex64)
        self._sides[:, : self._antennas] = np.stack([feeds, -feeds], 1)

        self._receivers = channel._receivers(geometry)
        self._far_field = None
        if not self._shaping:
            self._fixed_rows = self._receivers.from_dipoles(positions).detach().numpy()
        elif isinstance(self._receivers, PlaneWaves):
            self._far_field = FarField.of(channel.values, -self._receivers._cosines).with_slopes()

    def __call__(self, responses: Tensor, morph: Tensor) -> tuple[Tensor, Pullback]:
        drops = len(responses)
        atoms = self._atoms

        # The `Lattice` has 1/α = offset + jΓ + load, with load = 2jΓ/(s − 1).
        s_less_one = by_dipole(responses).flatten(2).numpy(force=True) - 1
        s_less_one[np.abs(s_less_one) < _LEAST_CHANGE] = 1j * _LEAST_CHANGE
        load = 2j * self.lattice.width / s_less_one
        self._inverse_alpha[..., atoms] = load + (self.lattice.offset + 1j * self.lattice.width)

        rows = self._moved_to(morph) if self._shaping else None
        columns = self._sides.copy()
        moments = columns[:, : self._antennas]  # b, and X after the solve
        adjoint = columns[:, self._antennas :]  # R, and Y after the solve
        adjoint[:] = (self._fixed_rows if rows is None else rows.values).reshape(adjoint.shape)
        correction = self._solve(columns)
        adjoint[:, :, MAGNETIC] *= -1
        g = FEED / MATCHED * adjoint[..., : self._antennas].sum(2) + correction

        def pullback(sensitivity: Tensor) -> tuple[Tensor, Tensor]:
            # With V = sensitivity·X, one column for each user, df = Re Σ_k (dR·V − Y·dZ·V).
            weights = sensitivity.resolve_conj().numpy()
            v = (weights @ moments.reshape(drops, self._antennas, -1)).reshape(adjoint.shape)

            # A response changes only its own entry of Z, by d(1/α) = −load/(s − 1)·ds.
            overlap = (v[..., atoms] * adjoint[..., atoms]).sum(1)
            if responses.shape[1] == 1:  # both dipoles have the same s
                overlap = overlap.sum(1, keepdims=True)
            by_s = torch.from_numpy(overlap * load / s_less_one).view(responses.shape)

            # A height changes R, and Z by −d𝒢.
            by_height = np.zeros((drops, self._padded_points), np.float32)
            if rows is not None:
                by_height[:, : self._points] = rows.by_height(v)
                left = self._planar(adjoint)
                kernels.height_gradient(self._positions, left, self._planar(v), by_height)
            return by_dipole(by_s), torch.from_numpy(by_height[:, atoms]).view(morph.shape)

        return torch.from_numpy(g), pullback

    @cached_property
    def _workspace(self) -> tuple[ndarray, ndarray]:
        return kernels.workspace(self._padded_points)

    def _solve(self, columns: ndarray) -> ndarray | float:
        """Replace `columns` [B, M + K, 2, P] with Z⁻¹ times them. Give what Y·b lacks of G."""
        kernels.solve(self._positions, self._inverse_alpha, columns, *self._workspace)
        return 0.0

    def _moved_to(self, morph: Tensor) -> _Rows:
        """Give the atoms these heights, and find the rows for them."""
        heights = morph.detach().numpy().reshape(len(morph), -1)
        self._positions[:, Y_AXIS, self._atoms] = self._flat_y + heights
        positions = torch.from_numpy(self._positions[..., : self._points]).mT

        if self._far_field is not None:  # its closed form saves a fifth of a step against autograd
            both = self._far_field.rows(positions).detach().unflatten(2, (2, 2, -1)).numpy()
            values, slopes = both.transpose(2, 0, 1, 3, 4)
            return _Rows(values, lambda v: (slopes * v).real.sum((1, 2)))

        with torch.enable_grad():
            rows = self._receivers.from_dipoles(positions.requires_grad_())

        def by_autograd(v: ndarray) -> ndarray:
            by_rows = torch.from_numpy(v.conj()).view(rows.shape)
            (by_position,) = torch.autograd.grad(rows, positions, by_rows)
            return by_position[..., Y_AXIS].numpy()

        return _Rows(rows.detach().numpy(), by_autograd)

    def _planar(self, values: ndarray) -> ndarray:
        """Complex [..., P] as [..., (RE, IM), padded P]."""
        parts = np.zeros((*values.shape[:-1], 2, self._padded_points), np.float32)
        parts[..., RE, : self._points] = values.real
        parts[..., IM, : self._points] = values.imag
        return parts

    def _search_states(self, search: StateSearch, rate_work: Any) -> None:
        """The kernel updates each drop's `scattering` matrix after every move that it takes."""
        from torchsim.kernels._dipole_search import run_sweeps, search_space

        of_level = torch.from_numpy(search.responses)
        alpha_of_level = self.lattice.polarisability(of_level[:, None])[:, 0].contiguous().numpy()
        together = max(1, _SEARCHED_ENTRIES // (2 * self._padded_points) ** 2)
        for first in range(0, len(search.levels), together):
            drops = slice(first, first + together)
            part = search.of_rows(drops)
            responses = of_level[:, part.levels].transpose(0, 1).to(torch.complex64)
            matrices = self.scattering(responses.unflatten(2, self.limits.upper.shape), drops)
            length = padded_length(matrices.shape[2])
            space = search_space(alpha_of_level, search.moves, length)
            for drop, matrix in enumerate(planar(matrices, length).numpy()):
                slack = part.slack * part.scale[drop]
                goal = part.share[drop], part.terms[drop], slack
                run_sweeps(space, rate_work, matrix, part.levels[drop], *goal)


class LayeredDipoles(CompiledDipoles):
    """For large stacks: X and Y by iteration, starting from those of the last step."""

    _last_columns: ndarray | None = None

    def _solve(self, columns: ndarray) -> ndarray:
        corrections = [self._solve_drop(drop, own) for drop, own in enumerate(columns)]
        self._last_columns = columns.copy()
        return np.stack(corrections)

    def _solve_drop(self, drop: int, columns: ndarray) -> ndarray:
        system = LayeredSystem(
            self.limits.geometry,
            self._positions[drop, :, : self._points],
            self._inverse_alpha[drop, :, : self._points],
        )
        last_moments = last_adjoint = None
        if self._last_columns is not None:
            last_moments, last_adjoint = np.split(self._last_columns[drop], [self._antennas])
        feeds, rows = np.split(columns, [self._antennas])
        moments = system.solve(feeds, _STEP_TOLERANCE, last_moments)
        adjoint = system.solve(rows, _STEP_TOLERANCE, last_adjoint, backwards=True)
        feeds[:] = moments.values
        rows[:] = adjoint.values
        # G = Y·b + (R − Y·Z)·X holds for any Y. So with this term, the error of G is the product
        # of those of X and Y.
        return np.einsum("kdp,mdp->km", adjoint.residual, feeds)
