"""Which controls of an atom exist, and its responses over a band.

A solver moves one angle for each atom. Here that angle is the control itself, and `bits=b` allows
2^b of its values.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._complex import phasor
from torchsim.kernels._constants import TWO_PI
from torchsim.model._band import Band
from torchsim.model.atoms._atom import Atom
from torchsim.model.atoms._phases import phase_levels, phase_step, quantize

PHASE_TOLERANCE = 1e-5  # wide enough for a design that was stored in float32
_FEW_MOVES = 128  # in a whole stack

AnglePullback = Callable[[Tensor], Tensor]


class Controls:
    """The ideal atom, t = exp(j·angle) at every frequency.

    Responses are complex [F, B, C, L, N] for angles [B, L, N]. C is 1 for the transmission alone,
    and 2 with the reflection.
    """

    is_ideal = True

    def __init__(self, bits: int | None, band: Band) -> None:
        self.bits, self.band = bits, band
        self.count = None if bits is None else 2**bits  # of the states

    def responses(self, angles: Tensor) -> Tensor:
        return phasor(angles)[None, :, None].expand(self.band.subcarriers, -1, -1, -1, -1)

    def linearized(self, angles: Tensor) -> tuple[Tensor, AnglePullback]:
        """The responses, and a map from S like them to the slope of Re Σ S·responses."""
        found = self.responses(angles)

        def pullback(slopes: Tensor) -> Tensor:
            over_band = slopes.sum(0) if len(slopes) > 1 else slopes[0]
            return -(over_band * found[0]).imag[:, 0]

        return found, pullback

    def angles_of(self, phases: Tensor, states: Tensor | None = None) -> Tensor:
        """The angles of a design."""
        return phases

    def setting(self, angles: Tensor) -> tuple[Tensor, Tensor | None]:
        """The phases and states of the nearest design that can be built."""
        return self.rounded(angles), None if self.count is None else self.states(angles)

    def can_set(self, phases: Tensor) -> Tensor:
        """[B]: whether the hardware has these phases."""
        nearest = self.setting(self.angles_of(phases))[0]
        return (phasor(phases) - phasor(nearest)).abs().amax((1, 2)) <= PHASE_TOLERANCE

    def rounded(self, angles: Tensor) -> Tensor:
        """The angles of the nearest states, with a straight-through gradient."""
        return quantize(angles, self.bits)

    def states(self, angles: Tensor) -> Tensor:
        return self.levels(angles)

    def levels(self, angles: Tensor) -> Tensor:
        """The nearest states, numbered by rising angle."""
        assert self.bits is not None
        return phase_levels(angles, self.bits)

    def level_angles(self, levels: Tensor, like: Tensor) -> Tensor:
        assert self.bits is not None
        return levels.to(like.dtype) * phase_step(self.bits)

    def moves(self, atoms: int) -> np.ndarray:
        """The changes of level that a search tries: all if they are few, else near and far ones."""
        assert self.count is not None
        if atoms * self.count <= _FEW_MOVES:
            return np.arange(1, self.count)
        far = self.count // 8
        moves = np.unique(np.mod([1, -1, self.count // 2, far, -far], self.count))
        return moves[moves > 0]

    @property
    def spacing(self) -> float:
        """The usual distance in radians between neighbouring states."""
        return 0.0 if self.count is None else TWO_PI / self.count

    def _between_states(self, angles: Tensor) -> tuple[Tensor, Tensor | float]:
        """How far each angle is from one state to the next, in turns, and their distance."""
        return angles / self.spacing, self.spacing

    def level_penalty(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        """A cost [B] that is zero on the states and has the same curvature at all; its slope."""
        turns, distance = self._between_states(angles)
        radius, turned = distance / TWO_PI, TWO_PI * turns
        return 2 * (radius * (0.5 * turned).sin()).square().sum((1, 2)), radius * turned.sin()


class DifferentiatedControls(Controls):
    """Controls whose `responses` autograd differentiates."""

    is_ideal = False

    def linearized(self, angles: Tensor) -> tuple[Tensor, AnglePullback]:
        angles = angles.remainder(TWO_PI).requires_grad_()  # as in the finished design
        with torch.enable_grad():
            found = self.responses(angles)
        if not found.requires_grad:
            raise ValueError(
                "atom: expected a response that is a differentiable torch function of the phases, "
                "got one without a gradient; use an AtomTable for separate states"
            )
        return found.detach(), lambda slopes: torch.autograd.grad(found, angles, slopes.conj())[0]


class AtomControls(DifferentiatedControls):
    """A user's `Atom`."""

    def __init__(self, atom: Atom, bits: int | None, band: Band) -> None:
        super().__init__(bits, band)
        self._atom = atom

    def _checked(self, found: object, angles: Tensor) -> Tensor:
        if not isinstance(found, Tensor) or found.shape != angles.shape:
            what = f"{self._atom.name} to give a tensor shaped like phases, {list(angles.shape)}"
            got = list(found.shape) if isinstance(found, Tensor) else found
            raise check.expected("atom", what, got)
        return found.to(angles.dtype.to_complex())

    def responses(self, angles: Tensor) -> Tensor:
        by_subcarrier = []
        for ratio in self.band.ratios:
            parts = [self._atom.response(angles, ratio)]
            if (reflection := self._atom.reflection(angles, ratio)) is not None:
                parts.append(reflection)
            by_subcarrier.append(torch.stack([self._checked(part, angles) for part in parts], 1))
        return torch.stack(by_subcarrier)
