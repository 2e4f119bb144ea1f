"""The states of an `AtomTable` as points on the circle of a solver's angle.

A state lies at its delay at the carrier. States with the same delay are set slightly apart, the
strongest first. On the way between states, the response follows a curve through the strongest ones,
the knots. A curve through all would zigzag wherever rows differ in loss more than in phase.

A *row* numbers the states as the table does. A *level* numbers them by rising angle.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._complex import phasor
from torchsim.kernels._constants import TWO_PI
from torchsim.model._band import Band
from torchsim.model.atoms._controls import PHASE_TOLERANCE, DifferentiatedControls
from torchsim.model.atoms._table import AtomTable

_SEPARATION = 4e-5  # radians; float32 tells such angles apart
_SAME_PHASE_DIGITS = 9  # delays that agree to these decimals differ only by rounding


class _Circle(NamedTuple):
    """Where the S states lie. The circle is cut open, so that its angles rise from `cut`."""

    cut: float
    separation: float  # the least distance between two levels
    angles: ndarray  # [S] of each level, between cut and cut + 2π
    borders: ndarray  # [S − 1], halfway between neighbouring levels
    row_of_level: ndarray  # [S]
    level_of_row: ndarray  # [S]
    strongest_alike: ndarray  # [S]: for each level, the first level with the same delay


class _Curve(NamedTuple):
    """The response between the states is remainder(angle) · exp(j·angle).

    The remainder is linear from knot to knot. For ideal atoms it is 1. To close the circle, the
    last of the J knots is repeated 2π earlier, and the first 2π later.
    """

    knot_angles: ndarray  # [J + 2]
    knot_remainders: ndarray  # [F, C, J + 2], with F and C as in `Controls`
    misses: ndarray  # [F, C, S]: each level's own remainder less the curve's; 0 at a knot

    @property
    def has_all_states(self) -> bool:
        return len(self.knot_angles) - 2 == self.misses.shape[-1]


class _Segment(NamedTuple):
    """The piece of the curve that each angle lies on."""

    first_knot: Tensor
    share: Tensor  # of the way to the next knot
    length: Tensor  # radians


def _middle_of_widest_gap(delays: ndarray) -> float:
    """The place to cut the circle, for `delays` in [0, 2π). It is given one turn lower."""
    rising = np.sort(delays)
    gaps = np.diff(rising, append=rising[0] + TWO_PI)
    return float(rising[gaps.argmax()] + gaps.max() / 2 - TWO_PI)


def _set_apart(rising: ndarray, separation: float) -> ndarray:
    """a[i] = max(rising[i], a[i − 1] + separation), for all i at once."""
    ramp = separation * np.arange(len(rising))
    return np.maximum.accumulate(rising - ramp) + ramp


def _circle_of(transmission: ndarray) -> _Circle:
    """For t [S] at the carrier, by row."""
    count = len(transmission)
    delays = np.angle(transmission).round(_SAME_PHASE_DIGITS) % TWO_PI
    cut = _middle_of_widest_gap(delays)
    delays = (delays - cut) % TWO_PI + cut
    row_of_level = np.lexsort((-np.abs(transmission), delays))  # by delay, then strongest first
    rising = delays[row_of_level]
    # The widest gap is at least 2π/S, so shifts of less than π/S in all do not reach the cut.
    separation = min(_SEPARATION, np.pi / count**2)
    angles = _set_apart(rising, separation)
    was_moved = angles > rising + separation / 2
    return _Circle(
        cut=cut,
        separation=separation,
        angles=angles,
        borders=(angles[1:] + angles[:-1]) / 2,
        row_of_level=row_of_level,
        level_of_row=row_of_level.argsort(),
        strongest_alike=np.maximum.accumulate(np.where(was_moved, 0, np.arange(count))),
    )


def _knot_levels(angles: ndarray, magnitudes: ndarray) -> ndarray:
    """From the strongest level down, those that are half a mean spacing from the ones taken."""
    half_spacing = np.pi / len(angles)
    is_knot = np.zeros(len(angles), bool)
    for level in np.argsort(-magnitudes, kind="stable"):
        distances = np.abs(angles[is_knot] - angles[level])
        is_knot[level] = (distances >= half_spacing).all()
    return is_knot.nonzero()[0]


def _curve_through(angles: ndarray, magnitudes: ndarray, responses: ndarray) -> _Curve:
    """For each level's angle [S], |t| at the carrier [S] and responses [F, C, S]."""
    remainders = responses * np.exp(-1j * angles)
    knots = _knot_levels(angles, magnitudes)
    knots = np.concatenate([knots[-1:], knots, knots[:1]])
    knot_angles = angles[knots]
    knot_angles[0] -= TWO_PI
    knot_angles[-1] += TWO_PI
    knot_remainders = remainders[..., knots]
    on_curve = np.apply_along_axis(
        lambda at_knots: np.interp(angles, knot_angles, at_knots), -1, knot_remainders
    )
    return _Curve(knot_angles, knot_remainders, misses=remainders - on_curve)


def _equivalent_bits(transmissions: ndarray, curve: _Curve) -> int | None:
    """b, if t [..., S] is exp(j2πi/2^b) for i = 0 to 2^b − 1 at every frequency."""
    count = transmissions.shape[-1]
    bits = count.bit_length() - 1
    if bits == 0 or count != 2**bits:
        return None
    are_roots_of_one = np.allclose(transmissions**count, 1, rtol=0, atol=1e-9)
    if are_roots_of_one and curve.has_all_states:  # knots are apart, so no root comes twice
        return bits
    return None


def _tensor(array: ndarray, like: Tensor) -> Tensor:
    """On the device of `like`, and in its precision unless the array holds indices."""
    values = torch.from_numpy(array)
    if values.is_floating_point() or values.is_complex():
        return check.cast(values, like.device, like.dtype)
    return values.to(like.device)


class TableControls(DifferentiatedControls):
    """`levels` gives levels, and `states` gives rows."""

    def __init__(self, table: AtomTable, band: Band | None) -> None:
        super().__init__(None, band or Band())
        self.count = len(table)
        values = table._at(band)  # [the carrier and then F subcarriers, t and perhaps r, S]
        carrier_t = values[0, 0]
        # A tiny negative angle rounds to 2π itself, which the second remainder takes to 0.
        self._delay_of_row = np.angle(carrier_t) % TWO_PI % TWO_PI
        self._circle = _circle_of(carrier_t)
        rows = self._circle.row_of_level
        self._curve = _curve_through(
            self._circle.angles, np.abs(carrier_t[rows]), values[1:, :, rows]
        )
        # A table of the levels of `bits` gets all that is tuned for those.
        self.bits = _equivalent_bits(values[:, 0], self._curve)
        if self.bits is not None:
            self.is_ideal = np.allclose(self._curve.knot_remainders, 1, rtol=0, atol=1e-7)

    def _unrolled(self, angles: Tensor) -> Tensor:
        """The same angles, between the cut and 2π above it."""
        cut = self._circle.cut
        return (angles - cut).remainder(TWO_PI) + cut

    def _nearest(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest level, and whether the angle is on it."""
        unrolled = self._unrolled(angles.detach()).contiguous()
        level = torch.bucketize(unrolled, _tensor(self._circle.borders, angles))
        distance = (unrolled - self.level_angles(level, angles)).abs()
        return level, distance < self._circle.separation / 2

    def levels(self, angles: Tensor) -> Tensor:
        """Of states with the same delay the strongest, unless the angle is exactly on another."""
        level, is_on_level = self._nearest(angles)
        strongest = _tensor(self._circle.strongest_alike, angles)[level]
        return torch.where(is_on_level, level, strongest)

    def level_angles(self, levels: Tensor, like: Tensor) -> Tensor:
        return _tensor(self._circle.angles, like)[levels]

    def states(self, angles: Tensor) -> Tensor:
        return _tensor(self._circle.row_of_level, angles)[self.levels(angles)]

    def rounded(self, angles: Tensor) -> Tensor:
        straight_through = angles - angles.detach()
        return self.level_angles(self.levels(angles), angles) + straight_through

    def setting(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        states = self.states(angles)
        return _tensor(self._delay_of_row, angles)[states], states

    def angles_of(self, phases: Tensor, states: Tensor | None = None) -> Tensor:
        """A state counts only where it has the atom's phase; else it is of another table."""
        nearest = self.rounded(phases)
        if states is None:
            return nearest
        rows = states.clamp(0, len(self._delay_of_row) - 1)
        delays = _tensor(self._delay_of_row, phases)[rows]
        has_the_phase = (phasor(delays) - phasor(phases)).abs() <= PHASE_TOLERANCE
        levels = _tensor(self._circle.level_of_row, phases)[rows]
        straight_through = phases - phases.detach()
        of_states = self.level_angles(levels, phases) + straight_through
        return torch.where(has_the_phase, of_states, nearest)

    @property
    def spacing(self) -> float:
        """The mean length of the segment that a random angle lies on: Σ length² / 2π."""
        lengths = np.diff(self._curve.knot_angles)[1:]  # the first repeats the last
        return float((lengths**2).sum() / TWO_PI)

    def _segment(self, angles: Tensor) -> _Segment:
        unrolled = self._unrolled(angles)
        knots = _tensor(self._curve.knot_angles, angles)
        first_knot = torch.bucketize(unrolled.detach().contiguous(), knots[1:-1], right=True)
        length = knots.diff()[first_knot]
        return _Segment(first_knot, (unrolled - knots[first_knot]) / length, length)

    def _between_states(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        segment = self._segment(angles)
        return segment.share, segment.length

    def responses(self, angles: Tensor) -> Tensor:
        segment = self._segment(angles)
        at_knots = _tensor(self._curve.knot_remainders, angles)
        rise = at_knots.diff()[..., segment.first_knot]
        remainders = at_knots[..., segment.first_knot] + rise * segment.share
        if not self._curve.has_all_states:
            # Exactly on a state that is no knot, the response is that state's own.
            level, is_on_level = self._nearest(angles)
            misses = _tensor(self._curve.misses, angles)[..., level]
            remainders = remainders + torch.where(is_on_level, misses, 0)
        return (remainders * phasor(angles)).transpose(1, 2)  # [F, C, B, ...] to [F, B, C, ...]
