"""An atom that is given by a table of states."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._kept import Keeper
from torchsim._support._tensors import widened
from torchsim.model._band import Band
from torchsim.model.atoms._atom import Atom
from torchsim.model.atoms._table_symmetry import ACTIVE_ABOVE, passive_reflection, symmetrical_gain

_LEAST_RISE = 0.02  # radians over a table's frequencies; less may be rounding
_EDGE = 1e-9  # a frequency may lie outside the table by this share
_TIE = 1e-6  # of states with the same delay, the strongest is nearest


@dataclass(frozen=True, eq=False, repr=False)
class AtomTable(Atom, Keeper):
    """An atom with S states, as measured or simulated. A design uses only these rows.

    The values are in the sign of network analysers, CST and HFSS, where a delay is a negative
    phase. Rows need not be sorted or evenly spaced. Between frequencies, the magnitude and the
    unwrapped phase are interpolated. A table with several frequencies needs a `Band`.

    Args:
        s21: The transmission, [S] or [S, frequencies], complex, in linear amplitude.
        s11: The reflection at the plane of the layer, in the same shape. Only dipoles use it.
        frequencies_hz: One for each column. Without them, the table holds at every frequency.
        controls: [S], what sets each state, such as a voltage: numbers or texts.

    Example:
        >>> AtomTable([1, -0.9j, -0.8], controls=[0.0, 2.5, 5.0])
        AtomTable(states=3)
    """

    s21: check.ArrayLike
    s11: check.ArrayLike = None
    frequencies_hz: check.ArrayLike = None
    controls: check.ArrayLike = None

    def __post_init__(self) -> None:
        s21 = _plain("s21", self.s21, complex_valued=True)
        if s21.ndim not in (1, 2):
            raise check.expected("s21", "shape [S] or [S, frequencies]", list(s21.shape))
        s11 = None if self.s11 is None else _plain("s11", self.s11, complex_valued=True)
        if s11 is not None and s11.shape != s21.shape:
            raise check.expected("s11", f"the shape of s21, {list(s21.shape)}", list(s11.shape))
        vars(self).update(
            s21=s21,
            s11=s11,
            frequencies_hz=_checked_frequencies(self.frequencies_hz, s21[0].numel()),
            controls=_checked_controls(self.controls, len(s21)),
        )
        for doubt in self._doubts():
            warnings.warn(doubt, stacklevel=3)

    def __len__(self) -> int:
        return len(self.s21)

    def __repr__(self) -> str:
        if (known := self.frequencies_hz) is None:
            return f"AtomTable(states={len(self)})"
        return f"AtomTable(states={len(self)}, {known.min() / 1e9:g} to {known.max() / 1e9:g} GHz)"

    @property
    def name(self) -> str:
        return f"table of {len(self)} states"

    def _columns(self) -> np.ndarray:
        """[t or (t, r), S, frequencies] in the library's sign, by rising frequency."""
        given = [part for part in (self.s21, self.s11) if part is not None]
        values = torch.stack(given).reshape(len(given), len(self), -1).numpy().conj()
        if self.frequencies_hz is None:
            return values
        return values[..., self.frequencies_hz.argsort().tolist()]

    def _doubts(self) -> list[str]:
        values = self._columns()
        doubts = []
        if (largest := largest_gain(values)) > ACTIVE_ABOVE:
            cause = "A passive cell has at most 1; check the units."
            if np.linalg.norm(values, axis=0).max() <= ACTIVE_ABOVE:  # |S21|² + |S11|² ≤ 1
                cause = (
                    "An atom is symmetrical. If this cell is not, load_atom makes a passive "
                    "symmetrical one from its file; if it is, check the phases."
                )
            doubts.append(
                f"The table has an active state, which adds power: |S21 ± S11| reaches "
                f"{largest:.4g}. {cause}"
            )
        delays = np.unwrap(np.angle(values[0]))
        if np.median(delays[:, 0] - delays[:, -1]) > _LEAST_RISE:
            doubts.append(
                "The phase of S21 rises with frequency. In the sign of network analysers it falls, "
                "so the table may need to be conjugated."
            )
        return doubts

    def _at(self, band: Band | None) -> np.ndarray:
        """[1 + F, t or (t, r), S] in the library's sign: at the carrier, then each subcarrier."""
        values = self._columns()
        if band is None and values.shape[2] > 1:
            what = f"a Band, such as Band(carrier_hz={self.frequencies_hz.median():g}), for {self}"
            raise check.expected("band", what, None)
        if band is None or self.frequencies_hz is None:
            return values[None, ..., 0].repeat(1 + (band or Band()).subcarriers, 0)
        known = np.sort(self.frequencies_hz.numpy())
        wanted = [band.carrier_hz, *band.frequencies_hz]
        if min(wanted) < known[0] * (1 - _EDGE) or max(wanted) > known[-1] * (1 + _EDGE):
            raise ValueError(
                f"band: expected frequencies within those of {self}, got {min(wanted) / 1e9:g} to "
                f"{max(wanted) / 1e9:g} GHz"
            )
        size, delay = (
            np.apply_along_axis(lambda row: np.interp(wanted, known, row), 2, part)
            for part in (np.abs(values), np.unwrap(np.angle(values)))
        )
        found = size * np.exp(1j * delay)
        if self.s11 is not None and largest_gain(values) <= ACTIVE_ABOVE:
            # Where r changes its sign between two columns, its phase passes through active values.
            found[1] = passive_reflection(found[0], found[1])
        return np.moveaxis(found, 2, 0)

    def response(self, phases: Tensor, frequency_ratio: float = 1.0) -> Tensor:
        """For a table of one frequency, t of the state whose delay is nearest to each phase."""
        states = check.cast(torch.from_numpy(self._at(None)[0, 0]), *check.common_type(phases))
        nearness = (phases[..., None] - states.angle()).cos()
        return states[(nearness + _TIE * states.abs()).argmax(-1)]


def largest_gain(values: np.ndarray) -> float:
    """The largest |t ± r| of `values` [t or (t, r), ...]."""
    return float(symmetrical_gain(values[0], values[1:].sum(0)).max())


def _plain(name: str, value: check.ArrayLike, complex_valued: bool = False) -> Tensor:
    given = check.tensor(name, value, complex_valued=complex_valued)
    return widened(given.detach().cpu()).resolve_conj().clone()


def _checked_frequencies(value: check.ArrayLike, columns: int) -> Tensor | None:
    if value is None and columns == 1:
        return None
    what = f"{columns} different frequencies above 0, one for each column of s21"
    if value is None:
        raise check.expected("frequencies_hz", what, None)
    given = _plain("frequencies_hz", value).flatten()
    if len(given) != columns or len(given.unique()) != columns or given.min() <= 0:
        raise check.expected("frequencies_hz", what, given.tolist())
    return given


def _checked_controls(value: check.ArrayLike, states: int) -> np.ndarray | None:
    if value is None:
        return None
    given = np.array(value.tolist() if hasattr(value, "tolist") else value)
    if given.shape != (states,) or given.dtype.kind not in "iufU":
        raise check.expected("controls", f"{states} numbers or texts, one for each state", value)
    return given
