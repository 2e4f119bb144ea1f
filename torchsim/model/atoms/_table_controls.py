"""The states of an `AtomTable` as points on the circle of a solver's angle.

A state lies at its delay at the carrier. States with the same delay are set slightly apart, the
strongest first. On the way between states, the response follows a curve through the strongest ones,
the knots. A curve through all would zigzag wherever rows differ in loss more than in phase.

A *row* numbers the states as the table does. A *level* numbers them by rising angle.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._complex import phasor
from torchsim._support._kept import kept, untraced, untransformed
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
    has_all_states: bool  # whether each is a knot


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
    has_all_states = len(knots) - 2 == len(angles)
    return _Curve(knot_angles, knot_remainders, remainders - on_curve, has_all_states)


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


class _Parts(NamedTuple):
    """All that is worked out from a table. `_on_device` gives it with tensors for arrays."""

    circle: Any  # a `_Circle`
    curve: Any  # a `_Curve`
    delay_of_row: Any  # [S]
    bits: int | None
    is_ideal: bool
    spacing: float


@kept
def _parts_of(table: AtomTable, values: object, *band_fields: Any) -> _Parts:
    """The table keeps them, since a training loop needs them at each step."""
    # [the carrier and then F subcarriers, t and perhaps r, S]
    responses = table._at(Band(*band_fields) if band_fields else None)
    carrier_t = responses[0, 0]
    circle = _circle_of(carrier_t)
    rows = circle.row_of_level
    curve = _curve_through(circle.angles, np.abs(carrier_t[rows]), responses[1:, :, rows])
    # A table of the levels of `bits` gets all that is tuned for those.
    bits = _equivalent_bits(responses[:, 0], curve)
    lengths = np.diff(curve.knot_angles)[1:]  # the first repeats the last
    return _Parts(
        circle=circle,
        curve=curve,
        # A tiny negative angle rounds to 2π itself, which the second remainder takes to 0.
        delay_of_row=np.angle(carrier_t) % TWO_PI % TWO_PI,
        bits=bits,
        is_ideal=bits is not None and np.allclose(curve.knot_remainders, 1, rtol=0, atol=1e-7),
        spacing=float((lengths**2).sum() / TWO_PI),
    )


def _moved(value: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """Arrays, also in named tuples, as tensors. All but indices get the precision of `dtype`."""
    if isinstance(value, _Parts | _Circle | _Curve):
        return type(value)(*[_moved(part, device, dtype) for part in value])
    if not isinstance(value, ndarray):
        return value
    values = torch.from_numpy(value)
    if values.is_floating_point() or values.is_complex():
        return check.cast(values, device, dtype)
    return values.to(device)


@kept
def _on_device(table: AtomTable, device: torch.device, dtype: torch.dtype, *key: Any) -> _Parts:
    with untransformed():
        return _moved(_parts_of(table, *key), device, dtype)


def _present_values(table: AtomTable) -> bytes:
    """Part of the key of what a table keeps, since a user could change its tensors in place."""
    parts = table.s21, table.s11, table.frequencies_hz
    with untransformed():
        return b"".join(part.numpy().tobytes() for part in parts if part is not None)


class TableControls(DifferentiatedControls):
    """`levels` gives levels, and `states` gives rows."""

    def __init__(self, table: AtomTable, band: Band | None) -> None:
        super().__init__(None, band or Band())
        self.count = len(table)
        self._table = table
        fields = () if band is None else (band.carrier_hz, band.bandwidth_hz, band.subcarriers)
        self._key = untraced(_present_values, table), *fields
        parts = untraced(_on_device, table, torch.device("cpu"), torch.float64, *self._key)
        self.bits = parts.bits
        self.is_ideal = parts.is_ideal
        self._spacing = parts.spacing

    def _on(self, like: Tensor) -> _Parts:
        return untraced(_on_device, self._table, like.device, like.dtype, *self._key)

    def _unrolled(self, angles: Tensor) -> Tensor:
        """The same angles, between the cut and 2π above it."""
        cut = self._on(angles).circle.cut
        return (angles - cut).remainder(TWO_PI) + cut

    def _nearest(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest level, and whether the angle is on it."""
        unrolled = self._unrolled(angles.detach()).contiguous()
        level = torch.bucketize(unrolled, self._on(angles).circle.borders)
        distance = (unrolled - self.level_angles(level, angles)).abs()
        return level, distance < self._on(angles).circle.separation / 2

    def levels(self, angles: Tensor) -> Tensor:
        """Of states with the same delay the strongest, unless the angle is exactly on another."""
        level, is_on_level = self._nearest(angles)
        strongest = self._on(angles).circle.strongest_alike[level]
        return torch.where(is_on_level, level, strongest)

    def level_angles(self, levels: Tensor, like: Tensor) -> Tensor:
        return self._on(like).circle.angles[levels]

    def states(self, angles: Tensor) -> Tensor:
        return self._on(angles).circle.row_of_level[self.levels(angles)]

    def rounded(self, angles: Tensor) -> Tensor:
        straight_through = angles - angles.detach()
        return self.level_angles(self.levels(angles), angles) + straight_through

    def setting(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        states = self.states(angles)
        return self._on(angles).delay_of_row[states], states

    def angles_of(self, phases: Tensor, states: Tensor | None = None) -> Tensor:
        """A state counts only where it has the atom's phase; else it is of another table."""
        nearest = self.rounded(phases)
        if states is None:
            return nearest
        rows = states.clamp(0, len(self._table) - 1)
        delays = self._on(phases).delay_of_row[rows]
        has_the_phase = (phasor(delays) - phasor(phases)).abs() <= PHASE_TOLERANCE
        levels = self._on(phases).circle.level_of_row[rows]
        straight_through = phases - phases.detach()
        of_states = self.level_angles(levels, phases) + straight_through
        return torch.where(has_the_phase, of_states, nearest)

    @property
    def spacing(self) -> float:
        """The mean length of the segment that a random angle lies on: Σ length² / 2π."""
        return self._spacing

    def _segment(self, angles: Tensor) -> _Segment:
        unrolled = self._unrolled(angles)
        knots = self._on(angles).curve.knot_angles
        first_knot = torch.bucketize(unrolled.detach().contiguous(), knots[1:-1], right=True)
        length = knots.diff()[first_knot]
        return _Segment(first_knot, (unrolled - knots[first_knot]) / length, length)

    def _between_states(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        segment = self._segment(angles)
        return segment.share, segment.length

    def responses(self, angles: Tensor) -> Tensor:
        segment = self._segment(angles)
        at_knots = self._on(angles).curve.knot_remainders
        rise = at_knots.diff()[..., segment.first_knot]
        remainders = at_knots[..., segment.first_knot] + rise * segment.share
        if not self._on(angles).curve.has_all_states:
            # Exactly on a state that is no knot, the response is that state's own.
            level, is_on_level = self._nearest(angles)
            misses = self._on(angles).curve.misses[..., level]
            remainders = remainders + torch.where(is_on_level, misses, 0)
        return (remainders * phasor(angles)).transpose(1, 2)  # [F, C, B, ...] to [F, B, C, ...]
