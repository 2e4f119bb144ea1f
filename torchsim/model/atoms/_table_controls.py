"""The states of an `AtomTable` as points on the circle of a solver's angle.

A state lies at its delay at the carrier. States with the same delay lie a hair apart, the strongest
first. On the way between states, the response follows a curve through the strongest ones, the
knots. A curve through all would zigzag wherever rows differ in loss more than in phase.
"""

import numpy as np
import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._complex import phasor
from torchsim.kernels._constants import TWO_PI
from torchsim.model._band import Band
from torchsim.model.atoms._controls import PHASE_TOLERANCE, DifferentiatedControls
from torchsim.model.atoms._table import AtomTable

_HAIR = 4e-5  # radians; float32 tells such angles apart
_SAME_PHASE_DIGITS = 9


def _knots(angles: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """From the strongest state down, those that are half a mean spacing from the ones taken."""
    taken = np.zeros(len(angles), bool)
    for state in np.argsort(-sizes, kind="stable"):
        taken[state] = not (np.abs(angles[taken] - angles[state]) < np.pi / len(angles)).any()
    return taken.nonzero()[0]


class TableControls(DifferentiatedControls):
    """Levels number the states by rising angle; `states` are rows of the table."""

    def __init__(self, table: AtomTable, band: Band | None) -> None:
        super().__init__(None, band or Band())
        self.count, values = len(table), table._at(band)
        carrier = values[0, 0]
        delays = np.angle(carrier).round(_SAME_PHASE_DIGITS) % TWO_PI
        # The circle is cut open in the middle of its widest gap.
        around = np.sort(delays)
        gaps = np.diff(around, append=around[0] + TWO_PI)
        self._cut = float(around[gaps.argmax()] + gaps.max() / 2 - TWO_PI)
        opened = (delays - self._cut) % TWO_PI + self._cut
        rows = np.lexsort((-np.abs(carrier), opened))
        self._hair = min(_HAIR, np.pi / self.count**2)
        hairs = self._hair * np.arange(self.count)
        angles = np.maximum.accumulate(opened[rows] - hairs) + hairs
        crowded = angles > opened[rows] + self._hair / 2

        knots = _knots(angles, np.abs(carrier[rows]))
        knots = np.concatenate([knots[-1:], knots, knots[:1]])
        knot_angles = angles[knots] + TWO_PI * np.r_[-1, np.zeros(len(knots) - 2), 1]
        self._spacing = float((np.diff(knot_angles)[1:] ** 2).sum() / TWO_PI)
        # Each response without the phase of its angle: for ideal atoms, 1.
        remainders = values[1:, :, rows] * np.exp(-1j * angles)
        on_curve = np.apply_along_axis(
            lambda row: np.interp(angles, knot_angles, row[knots]), 2, remainders
        )
        self._arrays = {
            "rows": rows,
            "levels": rows.argsort(),
            "delays": np.angle(carrier) % TWO_PI % TWO_PI,
            "angles": angles,
            "edges": (angles[1:] + angles[:-1]) / 2,
            "strongest": np.maximum.accumulate(np.where(crowded, 0, np.arange(self.count))),
            "knot_angles": knot_angles,
            "knot_values": remainders[..., knots],
            "off_curve": remainders - on_curve,
        }
        self._all_are_knots = len(knots) - 2 == self.count
        bits, powers = self.count.bit_length() - 1, values[:, 0] ** self.count
        if self.count == 2**bits > 1 and self._all_are_knots and np.allclose(powers, 1, 0, 1e-9):
            # These are the levels of `bits`, and so all that is tuned for those serves them.
            self.bits, self.is_ideal = bits, np.allclose(remainders, 1, 0, 1e-7)

    def _array(self, name: str, like: Tensor) -> Tensor:
        values = torch.from_numpy(self._arrays[name])
        whole = not (values.is_floating_point() or values.is_complex())
        return values.to(like.device) if whole else check.cast(values, like.device, like.dtype)

    def _opened(self, angles: Tensor) -> Tensor:
        return (angles - self._cut).remainder(TWO_PI) + self._cut

    def _nearest(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest level, and whether the angle is on it."""
        opened = self._opened(angles.detach()).contiguous()
        level = torch.bucketize(opened, self._array("edges", angles))
        return level, (opened - self._array("angles", angles)[level]).abs() < self._hair / 2

    def levels(self, angles: Tensor) -> Tensor:
        level, exactly = self._nearest(angles)
        return torch.where(exactly, level, self._array("strongest", angles)[level])

    def level_angles(self, levels: Tensor, like: Tensor) -> Tensor:
        return self._array("angles", like)[levels]

    def states(self, angles: Tensor) -> Tensor:
        return self._array("rows", angles)[self.levels(angles)]

    def rounded(self, angles: Tensor) -> Tensor:
        return self.level_angles(self.levels(angles), angles) + (angles - angles.detach())

    def setting(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        states = self.states(angles)
        return self._array("delays", angles)[states], states

    def angles_of(self, phases: Tensor, states: Tensor | None = None) -> Tensor:
        """A state counts only where it has the atom's phase; else it is of another table."""
        nearest = self.rounded(phases)
        if states is None:
            return nearest
        rows = states.clamp(0, len(self._arrays["rows"]) - 1)
        apart = phasor(self._array("delays", phases)[rows]) - phasor(phases)
        exact = self.level_angles(self._array("levels", phases)[rows], phases)
        return torch.where(
            apart.abs() <= PHASE_TOLERANCE, exact + (phases - phases.detach()), nearest
        )

    @property
    def spacing(self) -> float:
        return self._spacing

    def _segments(self, angles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The knot before each angle, the share of the way to the next, and their distance."""
        opened, knots = self._opened(angles), self._array("knot_angles", angles)
        before = torch.bucketize(opened.detach().contiguous(), knots[1:-1], right=True)
        distance = knots.diff()[before]
        return before, (opened - knots[before]) / distance, distance

    def _between_states(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        return self._segments(angles)[1:]

    def responses(self, angles: Tensor) -> Tensor:
        before, share, _ = self._segments(angles)
        knots = self._array("knot_values", angles)
        found = knots[..., before] + knots.diff()[..., before] * share
        if not self._all_are_knots:
            level, exactly = self._nearest(angles)
            found = found + self._array("off_curve", angles)[..., level] * exactly
        return (found * phasor(angles)).transpose(1, 2)
