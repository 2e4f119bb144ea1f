"""The dipole model along a solver's steps: its gradient, and the effect of changing one atom."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels._layout import padded_length, planar
from torchsim.model._propagation import Linearization, Propagation, Pullback, StateSearch
from torchsim.model.channels._channel import Channel
from torchsim.model.channels._plane_waves import PlaneWaves
from torchsim.model.dipoles._fields import FarField, green_matrix
from torchsim.model.dipoles._layered import TRANSPARENT, LayeredSystem
from torchsim.model.dipoles._polarisability import Lattice, by_dipole
from torchsim.model.dipoles._solve import solve
from torchsim.model.dipoles._system import FEED, MATCHED, System, dipole_positions
from torchsim.model.shapes._limits import ShapeLimits

_LEAST_CHANGE = 2e-7  # of s from 1; it keeps 1/α finite, and the atom transparent to float32
_STEP_TOLERANCE = 1e-2  # of the residual; the error of G is about a tenth of its square
_SEARCHED_ENTRIES = 2**18  # of the matrices that are built together for a search


class DipoleLinearization(Linearization):
    """For any device and precision. Autograd solves the adjoint system with the same factors."""

    def __init__(
        self,
        propagation: Propagation,
        limits: ShapeLimits,
        channel: Channel,
        fixed: Tensor | None,
        lattice: Lattice,
    ) -> None:
        super().__init__(propagation, limits, channel, fixed)
        self.lattice, self._receivers = lattice, channel._receivers(limits.geometry)

    def scattering(self, responses: Tensor, rows: slice = slice(None)) -> Tensor:
        """[B, 2P + K, 2P + M]: the whole stack's response, [[W, E], [Y, G]].

        Columns are a unit moment added to each dipole, and then the feeds. Rows are the field that
        excites each dipole, and then the users. If the polarisability of the dipoles `p` changes
        by δ, this matrix R grows by R[:, p] · δ(I − δ R[p, p])⁻¹ · R[p, :].
        """
        assert self.fixed is not None
        system = System.of(self.limits.geometry, self.lattice, responses, self.fixed[rows])
        receivers = self.channel[rows]._receivers(self.limits.geometry)
        positions = system.positions
        seen = torch.cat([green_matrix(positions), receivers.from_dipoles(positions)], 1)
        added = solve(system.matrix().mT, seen.mT).mT
        return torch.cat([added, added @ system.feeds], 2)

    def single_moves(self, responses: Tensor, trials: Tensor) -> Tensor:
        """Each move changes G by a matrix of rank two."""
        antennas, whole = self.limits.geometry.antennas, self.scattering(responses)
        unknowns = whole.shape[2] - antennas
        dipoles, users = whole[:, :unknowns].unflatten(1, (2, -1)), whole[:, unknowns:]
        own = dipoles[..., :unknowns].unflatten(3, (2, -1)).diagonal(0, 2, 4).movedim(3, 1)
        exciting = dipoles[..., unknowns:].movedim(2, 1)
        seen = users[..., :unknowns].unflatten(2, (2, -1)).movedim(3, 1)
        own, exciting, seen = (part[:, antennas:] for part in (own, exciting, seen))
        change = self.lattice.polarisability(trials) - self.lattice.polarisability(responses)
        change = change.flatten(3).mT.unsqueeze(-1)
        identity = torch.eye(2, dtype=own.dtype, device=own.device)
        added = torch.linalg.solve_ex(identity - change * own, change * exciting).result
        return (users[:, None, :, unknowns:] + seen @ added).unflatten(2, responses.shape[2:])


class CompiledDipoles(DipoleLinearization):
    """On a CPU in single precision, through `_dipole_kernel`.

    With Z = 1/α − G, the moments X = Z⁻¹·d/α and the receivers' rows R, the adjoint moments are
    Y = R·Z⁻¹, and the cascaded channel changes by dR·X − Y·dZ·X.
    """

    def __init__(
        self,
        propagation: Propagation,
        limits: ShapeLimits,
        channel: Channel,
        fixed: Tensor | None,
        lattice: Lattice,
    ) -> None:
        from torchsim.kernels import _dipoles as _dipole_kernel  # imports Numba

        super().__init__(propagation, limits, channel, fixed, lattice)
        geometry, drops, self._kernel = limits.geometry, channel.drops, _dipole_kernel
        antennas, points = geometry.antennas, geometry.antennas + limits.upper.size
        padded, self._atoms = padded_length(points), slice(antennas, points)
        self._shaping = fixed is None and any(limits.moving)

        shape = (
            channel.values.real.new_zeros(drops, *limits.upper.shape) if fixed is None else fixed
        )
        positions = dipole_positions(geometry, shape.detach())
        self._flat = positions[0, self._atoms, 1].numpy()
        self._rows = self._far_field = None
        if not self._shaping:
            self._rows = self._receivers.from_dipoles(positions).detach().numpy()
        elif isinstance(self._receivers, PlaneWaves):
            self._far_field = FarField.of(channel.values, -self._receivers._cosines).with_slopes()
        self._positions = np.zeros((drops, 3, padded), np.float32)
        self._positions[..., :points] = positions.mT
        self._positions[:, 1, points:] = geometry.morph_range + 1 + np.arange(padded - points)

        self._diagonal = np.full((drops, 2, padded), TRANSPARENT, np.complex64)
        self._diagonal[..., :antennas] = 1 / MATCHED
        feeds = FEED / MATCHED * np.eye(antennas, points)
        self._sides = np.zeros((drops, antennas + channel.users, 2, points), np.complex64)
        self._sides[:, :antennas] = np.stack([feeds, -feeds], 1)

    def __call__(self, responses: Tensor, morph: Tensor) -> tuple[Tensor, Pullback]:
        atoms, antennas, drops = self._atoms, self._atoms.start, len(responses)
        change = by_dipole(responses).flatten(2).numpy(force=True) - 1
        change[np.abs(change) < _LEAST_CHANGE] = 1j * _LEAST_CHANGE
        load = 2j * self.lattice.width / change
        self._diagonal[..., atoms] = load + (self.lattice.offset + 1j * self.lattice.width)
        rows = self._rows
        if rows is None:
            self._positions[:, 1, atoms] = self._flat + morph.detach().numpy().reshape(drops, -1)
            rows, through_rows = self._moving_rows()

        solved = self._sides.copy()
        moments, adjoint = solved[:, :antennas], solved[:, antennas:]
        adjoint[:] = rows.reshape(adjoint.shape)
        remainder = self._solve(solved)
        adjoint[:, :, 1] *= -1  # the kernel negates the magnetic rows
        g = FEED / MATCHED * adjoint[..., :antennas].sum(2) + remainder

        def pullback(sensitivity: Tensor) -> tuple[Tensor, Tensor]:
            weights = sensitivity.resolve_conj().numpy()
            mixed = (weights @ moments.reshape(drops, antennas, -1)).reshape(adjoint.shape)
            by_load = (mixed[..., atoms] * adjoint[..., atoms]).sum(1)
            if responses.shape[1] == 1:
                by_load = by_load.sum(1, keepdims=True)
            by_response = torch.from_numpy(by_load * load / change).view(responses.shape)
            by_height = np.zeros_like(self._positions[:, 1])
            if self._shaping:
                by_height[:, : atoms.stop] = through_rows(mixed)
                left, right = self._planar(adjoint), self._planar(mixed)
                self._kernel.height_gradient(self._positions, left, right, by_height)
            return by_dipole(by_response), torch.from_numpy(by_height[:, atoms]).view(morph.shape)

        return torch.from_numpy(g), pullback

    @cached_property
    def _workspace(self) -> tuple[np.ndarray, np.ndarray]:
        return self._kernel.workspace(self._positions.shape[2])

    def _solve(self, columns: np.ndarray) -> np.ndarray | float:
        """Replace `columns` [B, M + K, 2, P] with Z⁻¹ times them; give what Y·d/α lacks of G."""
        self._kernel.solve(self._positions, self._diagonal, columns, *self._workspace)
        return 0.0

    def _search_states(self, search: StateSearch, rate_work: Any) -> None:
        from torchsim.kernels._dipole_search import run_sweeps, search_space  # imports Numba

        table = torch.from_numpy(search.responses)
        alpha = self.lattice.polarisability(table[:, None])[:, 0].contiguous().numpy()
        unknowns = 2 * self._positions.shape[2]
        together = max(1, _SEARCHED_ENTRIES // unknowns**2)
        for first in range(0, len(search.levels), together):
            rows = slice(first, first + together)
            part = search.of_rows(rows)
            responses = table[:, part.levels].transpose(0, 1).unflatten(2, self.limits.upper.shape)
            wholes = self.scattering(responses.to(torch.complex64), rows)
            length = padded_length(wholes.shape[2])
            space = search_space(alpha, search.moves, length)
            for row, whole in enumerate(planar(wholes, length).numpy()):
                terms = part.share[row], part.terms[row], part.slack * part.scale[row]
                run_sweeps(space, rate_work, whole, part.levels[row], *terms)

    def _moving_rows(self) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """R, and the map from X [B, K, 2, P] to the slope [B, P] of Re Σ R·X by the heights."""
        positions = torch.from_numpy(self._positions[..., : self._atoms.stop]).mT
        if self._far_field is not None:  # this saves a fifth of a step against autograd
            both = self._far_field.rows(positions).detach().unflatten(2, (4, -1)).numpy()
            return both[:, :, :2], lambda mixed: (both[:, :, 2:] * mixed).real.sum((1, 2))
        with torch.enable_grad():
            rows = self._receivers.from_dipoles(positions.requires_grad_())

        def by_autograd(mixed: np.ndarray) -> np.ndarray:
            by_rows = torch.from_numpy(mixed.conj()).view(rows.shape)
            return torch.autograd.grad(rows, positions, by_rows)[0][..., 1].numpy()

        return rows.detach().numpy(), by_autograd

    def _planar(self, values: np.ndarray) -> np.ndarray:
        """Complex [..., P] as [..., (real, imaginary), padded P]."""
        parts = np.zeros((*values.shape[:-1], 2, self._positions.shape[2]), np.float32)
        parts[..., 0, : self._atoms.stop] = values.real
        parts[..., 1, : self._atoms.stop] = values.imag
        return parts


class LayeredDipoles(CompiledDipoles):
    """For large stacks: X and Y by iteration, from those of the last step."""

    _last: np.ndarray | None = None

    def _solve(self, columns: np.ndarray) -> np.ndarray:
        antennas, points, remainders = self._atoms.start, self._atoms.stop, []
        for drop, own in enumerate(columns):
            stack = self._positions[drop, :, :points], self._diagonal[drop, :, :points]
            system = LayeredSystem(self.limits.geometry, *stack)
            moments, adjoint = own[:antennas], own[antennas:]
            last = (None, None) if self._last is None else np.split(self._last[drop], [antennas])
            moments[:], _ = system.solve(moments, _STEP_TOLERANCE, last[0])
            adjoint[:], rest = system.solve(adjoint, _STEP_TOLERANCE, last[1], backwards=True)
            # With this term, the error of G is the product of those of X and Y.
            remainders.append(np.einsum("kdp,mdp->km", rest, moments))
        self._last = columns.copy()
        return np.stack(remainders)
