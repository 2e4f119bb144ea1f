"""`load_atom`: a unit cell's table of states from a simulator's or an instrument's files."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchsim._support import _checks as check
from torchsim._support._files import PathLike
from torchsim.io import _guards as guard
from torchsim.io._cell_files import (
    Curve,
    array_curves,
    names_control,
    text_curves,
    touchstone_curves,
)
from torchsim.io._cell_titles import TRANSMISSION, Parameter, is_reflection, parameter_in, spelled
from torchsim.io._csv_text import Column, Label, label
from torchsim.io._guards import Refusal, listed, report
from torchsim.io._open import ARRAY_SUFFIXES, TEXT_SUFFIXES, opened
from torchsim.model._band import SPEED_OF_LIGHT
from torchsim.model.atoms._table import AtomTable
from torchsim.model.channels._channel import MAX_RADIANS

_TOUCHSTONE = re.compile(r"\.(s\d+p|ts)")
_MAX_MAGNITUDE = 1.5  # up to here, `AtomTable` warns of an active state; beyond, a unit is wrong
_MAGNITUDES = ("magnitude", "db", "loss", "value")

Parts = dict[str, list[Curve]]  # of one parameter, with a curve for each state


def load_atom(
    path: PathLike | Sequence[PathLike],
    parameter: str | None = None,
    *,
    control: str | None = None,
    port_distance_mm: float = 0.0,
    conjugate: bool = False,
) -> AtomTable:
    """Read a unit cell's states from CST's or HFSS's export, Touchstone, a table, or arrays.

    The states keep the order of the files and of their rows. The reflection at the same input
    port is read too, if it is there. A warning names what was ignored or looks wrong.

    Args:
        path: A file, or several: the magnitude and the phase, or one for each state.
        parameter: The S-parameter to use as the transmission, such as `"S21"` or
            `"SZmax(1),Zmin(2)"`. Needed if there are several, or only reflections.
        control: The column or the simulator's variable that sets the state. By default, all that
            differ between the states, or else the files' names.
        port_distance_mm: The way through air from each port to the plane of the layer, or the mean
            of the two. Its delay is removed from the transmission and the reflection.
        conjugate: Conjugate the values, for a file in which a delay is a positive phase.

    Returns:
        The table, in the sign of network analysers.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else path
    if not isinstance(paths, Sequence) or not paths:
        raise check.expected("path", "a file or a list of files", path)
    wanted, rest = (None, "") if parameter is None else parameter_in(str(parameter))
    if parameter is not None and (wanted is None or rest.strip()):
        raise check.expected("parameter", "a name such as 'S21' or 'SZmax(1),Zmin(1)'", parameter)
    if control is not None:
        check.instance("control", control, str)
    distance_m = check.number("port_distance_mm", port_distance_mm) / 1000
    conjugate = check.flag("conjugate", conjugate)

    files, curves = [guard.existing_file(one) for one in paths], list[Curve]()
    for file in files:
        with guard.reading(file):
            curves += _curves_in(file, control, wanted)
    with guard.reading(Path(f"{files[0]}{', ...' * (len(files) > 1)}")):
        found = _by_parameter(curves)
        chosen = _chosen(list(found), wanted)
        states = next(iter(found[chosen].values()))
        if control is not None and not any(names_control(n, control) for n in states[0].settings):
            raise Refusal(f"control: expected a full column or a variable's name, got {control!r}")
        hertz = np.array(sorted(states[0].values))
        values = [_complex(chosen, found[chosen], states)]
        if (reflection := (chosen[1], chosen[1])) in found and not is_reflection(chosen):
            try:
                values.append(_complex(reflection, found[reflection], states))
            except Refusal as error:
                report(f"ignored the reflection: {error}")
        if distance_m and not hertz.any():
            raise Refusal("port_distance_mm needs the frequency; add a column 'Frequency (GHz)'")
        advance = np.exp(2j * math.pi * hertz * 2 * distance_m / SPEED_OF_LIGHT)
        table = (np.conj(values) if conjugate else np.array(values)) * advance
        controls = _controls(states, control)
    s21, *s11 = table[..., 0] if len(hertz) == 1 else table
    return AtomTable(s21, s11[0] if s11 else None, hertz if hertz.any() else None, controls)


def _curves_in(file: Path, control: str | None, wanted: Parameter | None) -> list[Curve]:
    suffixes = (*TEXT_SUFFIXES, *ARRAY_SUFFIXES)
    is_touchstone = _TOUCHSTONE.fullmatch(file.suffix.lower())
    if not is_touchstone and file.suffix.lower() not in suffixes:
        raise Refusal(f"expected a name ending in .s2p or the like, or {', '.join(suffixes)}")
    with opened(file) as content:
        if not isinstance(content, str):
            return list(array_curves(file, content, control))
        if is_touchstone:
            return list(touchstone_curves(file, content, wanted is not None))
        return list(text_curves(file, content, control))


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


def _chosen(found: list[Parameter], wanted: Parameter | None) -> Parameter:
    names = listed(repr(spelled(parameter)) for parameter in found) or "none"
    if wanted in found:
        return wanted
    if wanted is not None or not found:
        raise Refusal(f"expected {spelled(wanted or TRANSMISSION)}, got the parameters {names}")
    through = [parameter for parameter in found if not is_reflection(parameter)]
    if not through:
        raise Refusal(
            f"the cell is reflective, as it has only {names}, and a stack's atoms transmit; to use "
            f"it as if it transmitted, give parameter={spelled(found[0])!r}"
        )
    if len({frozenset(parameter) for parameter in through}) > 1:
        raise Refusal(f"several transmissions; choose with parameter: {names}")
    return TRANSMISSION if TRANSMISSION in through else through[0]


def _aligned(curves: list[Curve], states: list[Curve]) -> Column:
    """[S, frequencies], with each curve in the place of the state that has its settings."""
    title, first = curves[0].title, states[0]
    if len(curves) != len(states):
        raise Refusal(f"{first.title!r} has {len(states)} states, but {title!r} has {len(curves)}")
    waiting: dict[object, list[Curve]] = {}
    for curve in reversed(curves):
        waiting.setdefault(frozenset(curve.settings.items()), []).append(curve)
    rows, hertz = [], sorted(first.values)
    for number, state in enumerate(states):
        if not (matches := waiting.get(frozenset(state.settings.items()))):
            raise Refusal(f"{title!r} has no state with the settings of state {number}")
        if (curve := matches.pop()).values.keys() != first.values.keys():
            raise Refusal(
                f"expected the same frequencies in every state, but state {number} of "
                f"{curve.title!r} differs from state 0 at "
                f"{min(curve.values.keys() ^ first.values.keys()) / 1e9:g} GHz. If a column sets "
                "no state, name the one that does with control"
            )
        rows.append([curve.values[frequency] for frequency in hertz])
    return Column(title, np.array(rows))


def _complex(parameter: Parameter, parts: Parts, states: list[Curve]) -> np.ndarray:
    columns = {part: _aligned(curves, states) for part, curves in parts.items()}
    whole = columns.get("complex", columns.get("value"))
    if "re" in columns and "im" in columns:
        whole = Column(columns["re"].title, columns["re"].values + 1j * columns["im"].values)
    elif list(columns) == ["value"] and _has_only_signs(columns["value"].values):
        whole = columns["value"]
    elif whole is None or not np.iscomplexobj(whole.values):
        magnitude = next((part for part in _MAGNITUDES if part in columns), None)
        if magnitude is None or not {"deg", "rad", "phase"} & set(columns):
            raise Refusal(
                f"expected a magnitude and a phase for {spelled(parameter)}, or real and imaginary "
                f"parts, got {listed(repr(column.title) for column in columns.values())}; if they "
                "are in two files, give both"
            )
        sizes = _linear(magnitude, columns[magnitude])
        whole = Column(columns[magnitude].title, sizes * np.exp(1j * _radians(columns)))
    sizes = abs(whole.values)
    Column(whole.title, sizes).refuse(
        sizes > _MAX_MAGNITUDE, "a magnitude up to 1", "; check its unit"
    )
    return whole.values


def _has_only_signs(values: np.ndarray) -> bool:
    """Real numbers that are neither magnitudes nor dB, such as the ±0.9 of a one-bit cell."""
    real = values.real
    return not real.any() or (real.min() < 0 and real.max() > -real.min() / 2)


def _linear(part: str, column: Column) -> np.ndarray:
    if part == "loss":
        column.refuse(column.values < -1, "a loss above 0 dB")
        return 10 ** (-column.values / 20)
    if part == "db":
        return 10 ** (column.values.clip(max=1000) / 20)
    column.refuse(column.values < 0, "a linear magnitude", "; if it is in dB, say so in the title")
    return column.values


def _radians(columns: dict[str, Column]) -> np.ndarray:
    if degrees := columns.get("deg"):
        if abs(degrees.values).max() <= MAX_RADIANS and np.ptp(degrees.values) > 1:
            report(f"read {degrees.title!r} as degrees, but its values look like radians")
        return np.deg2rad(degrees.values)
    if radians := columns.get("rad"):
        if abs(radians.values).max() > MAX_RADIANS and "cang" not in radians.title:
            report(f"read {radians.title!r} as radians, but its values look like degrees")
        return radians.values
    raise Refusal(f"{columns['phase'].title!r} has no unit; add deg or rad to its title")


def _controls(states: list[Curve], control: str | None) -> list[Label] | None:
    """A number for each state where one setting tells them apart, and otherwise a text."""
    names = list(dict.fromkeys(name for state in states for name in state.settings))
    chosen = [name for name in names if names_control(name, control)]
    varying = [name for name in names if len({state.settings.get(name) for state in states}) > 1]
    if angles := [name for name in varying if re.match(r"(theta|phi)\b", name, re.IGNORECASE)]:
        report(f"the states differ in {listed(angles)}; keep only the rows of normal incidence")
    if control is None and (varying or len(names) > 1):
        chosen = varying
    if len(chosen) == 1:
        labels = [state.settings.get(chosen[0], "") for state in states]
    elif chosen:
        labels = [
            "; ".join(
                f"{name}={_text(value)}" for name, value in state.settings.items() if name in chosen
            )
            for state in states
        ]
    elif len({state.file for state in states}) == len(states) > 1:
        labels = [label(state.file.stem) for state in states]
    else:
        return None
    return list(map(_text, labels)) if any(isinstance(one, str) for one in labels) else labels


def _text(value: Label) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"
