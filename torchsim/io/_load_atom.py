"""`load_atom`: a unit cell's table of states from a simulator's or an instrument's files."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchsim._support import _checks as check
from torchsim._support._files import PathLike
from torchsim.io import _guards as guard
from torchsim.io import _touchstone as touchstone
from torchsim.io._cell_curves import NO_FREQUENCY, Curve, sheet_curves
from torchsim.io._cell_files import array_sheet, text_sheets
from torchsim.io._cell_states import at_normal_incidence, control_labels
from torchsim.io._cell_titles import (
    TRANSMISSION,
    Parameter,
    Request,
    is_reflection,
    request_in,
    spelled,
    spelled_with_modes,
)
from torchsim.io._cell_touchstone import touchstone_curves
from torchsim.io._cell_values import Parts, complex_values
from torchsim.io._guards import Refusal, listed, report
from torchsim.io._open import ARRAY_SUFFIXES, TEXT_SUFFIXES, opened
from torchsim.model._band import SPEED_OF_LIGHT
from torchsim.model.atoms._table import AtomTable
from torchsim.model.atoms._table_symmetry import (
    ACTIVE_ABOVE,
    mean_reflection,
    passive_reflection,
    symmetrical_gain,
)

_SAME_REFLECTION = 0.01  # a symmetrical cell's two sides differ by less, through its mesh alone
_SAME_TRANSMISSION = 0.1  # relative; the two ways of a measured cell differ by less
_MOST_POWER = 1.05  # |t|² + |r|² above this is no error of measurement


def load_atom(
    path: PathLike | Sequence[PathLike],
    parameter: str | None = None,
    *,
    control: str | None = None,
    port_distance_mm: float | Sequence[float] = 0.0,
    conjugate: bool = False,
) -> AtomTable:
    """Read a unit cell's states from CST's or HFSS's export, Touchstone, a table, or arrays.

    The states keep the order of the files and of their rows. The reflection at the same input
    port is read too, if it is there. A cell whose sides reflect differently is replaced by a
    symmetrical one with the same transmission. A warning names what was changed or ignored.

    Args:
        path: A file, or several: the magnitude and the phase, or one for each state.
        parameter: The S-parameter to use as the transmission, such as `"S21"` or
            `"SZmax(1),Zmin(2)"`. Needed if there are several, or only reflections. In a Touchstone
            file, `"S31"` counts the ports, and a name with modes follows the file's header.
        control: The column or the simulator's variable that sets the state. By default, all that
            differ between the states, or else the files' names.
        port_distance_mm: The way through air from each port to the plane of the layer, or a
            pair: from the input port and from the output port. Its delay is removed.
        conjugate: Conjugate the values, for a file in which a delay is a positive phase.

    Returns:
        The table, in the sign of network analysers.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else path
    if not isinstance(paths, Sequence) or not paths:
        raise check.expected("path", "a file or a list of files", path)
    request = None if parameter is None else request_in(str(parameter))
    if parameter is not None and request is None:
        raise check.expected("parameter", "a name such as 'S21' or 'SZmax(1),Zmin(1)'", parameter)
    if control is not None:
        check.instance("control", control, str)
    distances_m = _checked_distances(port_distance_mm)
    conjugate = check.flag("conjugate", conjugate)

    files = [guard.existing_file(one) for one in paths]
    curves = []
    for file in files:
        with guard.reading(file):
            curves += _curves_in(file, control, request)
    with guard.reading(files[0] if len(files) == 1 else Path(f"{files[0]}, ...")):
        found = _by_parameter(at_normal_incidence(curves, control))
        chosen = _chosen(list(found), request)
        states = next(iter(found[chosen].values()))
        controls = control_labels(states, control)
        cell = _Cell(found, states, chosen, distances_m, conjugate)
        s21 = cell.at_layer(chosen)
        s11 = _reflection(cell, s21)
    hertz = cell.hertz if cell.has_frequencies else None
    if len(cell.hertz) == 1:
        s21 = s21[:, 0]
        s11 = None if s11 is None else s11[:, 0]
    return AtomTable(s21, s11, hertz, controls)


def _checked_distances(value: object) -> tuple[float, float]:
    """In metres, at the input and at the output."""
    given = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(given, list | tuple):
        given = [given]
    if len(given) not in (1, 2):
        raise check.expected("port_distance_mm", "one distance, or one for each side", value)
    metres = [check.number("port_distance_mm", each) / 1000 for each in given]
    return metres[0], metres[-1]


def _curves_in(file: Path, control: str | None, request: Request | None) -> list[Curve]:
    suffixes = (*TEXT_SUFFIXES, *ARRAY_SUFFIXES)
    is_touchstone = touchstone.SUFFIX.fullmatch(file.suffix)
    if not is_touchstone and file.suffix.lower() not in suffixes:
        raise Refusal(f"expected a name ending in .s2p or the like, or {', '.join(suffixes)}")
    with opened(file) as content:
        if not isinstance(content, str):
            return sheet_curves(array_sheet(file, content, control), control)
    if is_touchstone:
        return touchstone_curves(file, content, request)
    sheets = text_sheets(file, content, control)
    return [curve for sheet in sheets for curve in sheet_curves(sheet, control)]


@dataclass
class _Cell:
    """All that the files hold, and how to bring it to the plane of the layer."""

    found: dict[Parameter, Parts]
    states: list[Curve]
    transmission: Parameter
    distances_m: tuple[float, float]
    conjugate: bool

    @property
    def hertz(self) -> np.ndarray:
        return np.array(sorted(self.states[0].values))

    @property
    def has_frequencies(self) -> bool:
        return NO_FREQUENCY not in self.states[0].values

    def at_layer(self, parameter: Parameter) -> np.ndarray:
        """[S, frequencies], in the sign of network analysers and without the way through air."""
        values = complex_values(parameter, self.found[parameter], self.states)
        if self.conjugate:
            values = values.conj()
        way_m = sum(map(self._distance_m, parameter))
        if any(self.distances_m) and not self.has_frequencies:
            raise Refusal("port_distance_mm needs the frequency; add a column 'Frequency (GHz)'")
        return values * np.exp(2j * math.pi * self.hertz * way_m / SPEED_OF_LIGHT)

    def _distance_m(self, port: str) -> float:
        at_input, at_output = self.distances_m
        _, input_port = self.transmission
        return at_input if is_reflection((port, input_port)) else at_output

    def if_whole(self, parameter: Parameter, role: str) -> np.ndarray | None:
        if parameter not in self.found:
            return None
        try:
            return self.at_layer(parameter)
        except Refusal as error:
            report(f"ignored {role}: {error}")
            return None


def _reflection(cell: _Cell, s21: np.ndarray) -> np.ndarray | None:
    """S11; or, for a cell that is not symmetrical, r of the symmetrical cell that stands for it."""
    _, into = cell.transmission
    if is_reflection(cell.transmission):
        return None
    s11 = cell.if_whole((into, into), "the reflection")
    if s11 is None:
        return None
    s22 = _far_reflection(cell, s21)
    is_active = symmetrical_gain(s21, s11).max() > ACTIVE_ABOVE
    if s22 is None:
        reflection = s11
        cause = "|S21 ± S11| exceeds 1, so the cell is not symmetrical or its values have errors"
    elif np.abs(s22 - s11).max() > (0 if is_active else _SAME_REFLECTION):
        reflection = mean_reflection(s11, s22)
        cause = "the cell is not symmetrical, but an atom is"
    else:
        return s11
    if (np.abs(s21) ** 2 + np.abs(reflection) ** 2).max() <= _MOST_POWER:
        reflection = passive_reflection(s21, reflection)
    if (change := np.abs(reflection - s11).max()) > 0:
        report(
            f"{cause}. Took a passive symmetrical cell with the same transmission, whose "
            f"reflection differs from S11 by up to {change:.2g}. If the ports are at different "
            "distances, give both with port_distance_mm"
        )
    return reflection


def _far_reflection(cell: _Cell, s21: np.ndarray) -> np.ndarray | None:
    """S22, unless S12 shows that the way back is not that of a reciprocal cell.

    An analyser that measures one way only fills S12 and S22 with zeros.
    """
    out, into = cell.transmission
    s22 = cell.if_whole((out, out), "the reflection at the output")
    if s22 is None:
        return None
    s12 = cell.if_whole((into, out), "the way back")
    if s12 is None:
        return s22
    mismatch = np.abs(np.abs(s12) - np.abs(s21)).mean()
    return s22 if mismatch <= _SAME_TRANSMISSION * np.abs(s21).mean() else None


def _by_parameter(curves: list[Curve]) -> dict[Parameter, Parts]:
    """HFSS may give a column to each frequency; those of one state become one curve."""
    found: dict[Parameter, Parts] = {}
    latest: dict[object, Curve] = {}
    for curve in curves:
        key = (curve.parameter, curve.part, curve.file, *curve.settings.items())
        if key in latest and not latest[key].values.keys() & curve.values.keys():
            latest[key].values |= curve.values
        else:
            latest[key] = curve
            found.setdefault(curve.parameter, {}).setdefault(curve.part, []).append(curve)
    return found


def _chosen(found: list[Parameter], request: Request | None) -> Parameter:
    has_modes = any("(" in port for parameter in found for port in parameter)
    spell = spelled_with_modes if has_modes else spelled
    names = listed(repr(spell(parameter)) for parameter in found) or "none"
    if request is not None and request.parameter in found:
        return request.parameter
    if request is not None or not found:
        wanted = request.parameter if request else TRANSMISSION
        raise Refusal(f"expected {spell(wanted)}, got the parameters {names}")
    through = [parameter for parameter in found if not is_reflection(parameter)]
    if not through:
        raise Refusal(
            f"the cell is reflective, as it has only {names}, and a stack's atoms transmit; to use "
            f"it as if it transmitted, give parameter={spell(found[0])!r}"
        )
    if len({frozenset(parameter) for parameter in through}) > 1:
        choices = listed(repr(spell(parameter)) for parameter in through)
        raise Refusal(f"several transmissions; choose with parameter: {choices}")
    return TRANSMISSION if TRANSMISSION in through else through[0]
