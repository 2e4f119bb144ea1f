"""A unit cell's columns as curves: one quantity of one state over frequency."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsim.io._cell_titles import (
    HERTZ,
    METRES,
    TRANSMISSION,
    Parameter,
    condition_in,
    names_control,
    read_title,
    settings_in,
    spectral_unit,
)
from torchsim.io._csv_text import Column, Label, label
from torchsim.io._guards import Refusal, listed, report
from torchsim.model._band import SPEED_OF_LIGHT

_SIZE = re.compile(r"([-+]?[.,\d]+(?:[eE][-+]?\d+)?) ?([^\W\d_]*)")
_SURELY_HZ = 1e8  # a sweep without a unit that reaches this is in no larger unit
_LEAST_HZ = 1e5  # a sweep that stays below this has the wrong unit
NO_FREQUENCY = 0.0
IGNORED_0_HZ = "ignored the rows at 0 Hz"

Settings = dict[str, Label]
SettingColumns = dict[str, list[Label]]


@dataclass
class Curve:
    """`values` are by frequency in Hz, or at `NO_FREQUENCY`. `part` is as in `Title`."""

    parameter: Parameter
    part: str
    title: str
    file: Path
    settings: Settings
    values: dict[float, complex] = field(default_factory=dict)
    setting_columns: tuple[str, ...] = ()  # the other settings are a simulator's variables
    is_named_by_file: bool = False


@dataclass
class Sheet:
    """A table as a file has it. All columns have the same rows."""

    file: Path
    results: list[Column]  # parts of S-parameters
    frequency: Column | None
    settings: SettingColumns
    variables: dict[str, str] = field(default_factory=dict)  # they hold for all rows
    ignored: list[str] = field(default_factory=list)  # columns that `control` does not name

    @property
    def rows(self) -> int:
        return len(self.results[0].values)


class _Quantity(NamedTuple):
    """A result column, with what its title says."""

    column: Column
    parameter: Parameter
    part: str
    settings: Settings
    fixed_hz: float  # HFSS may give a column to each frequency


def sheet_curves(sheet: Sheet, control: str | None) -> list[Curve]:
    axis = _frequency_axis(sheet, control)
    hertz = None if axis is None else _hertz_of(axis)
    if hertz is not None and (hertz == 0).any():
        report(IGNORED_0_HZ)
    settings, ignored = _state_columns(sheet, axis, control)
    states = _rows_by_state(hertz, settings, sheet.rows)
    for title in ignored:
        message = f"ignored the column {title!r}"
        if len({tuple(state.settings.values()) for state in states}) < len(states):
            message += "; rows with the same control still count as different states"
        report(message)

    curves = []
    for quantity in _quantities(sheet, has_axis=axis is not None):
        column = quantity.column
        values = column.values if quantity.part == "value" else column.real()
        frequencies = np.full(sheet.rows, quantity.fixed_hz) if hertz is None else hertz
        for state in states:
            pairs = zip(frequencies[state.rows].tolist(), values[state.rows].tolist(), strict=True)
            curve = Curve(
                parameter=quantity.parameter,
                part=quantity.part,
                title=column.title,
                file=sheet.file,
                settings=quantity.settings | state.settings,
                values=dict(pairs),
                setting_columns=tuple(settings),
            )
            curves.append(curve)
    return curves


def number_and_unit(text: str) -> tuple[Label, str]:
    """From `1.5mm`; other text comes back as it is."""
    match = _SIZE.fullmatch(text)
    return (label(match[1]), match[2]) if match else (text, "")


def parsed_settings(variables: dict[str, str]) -> Settings:
    """`{"l [mm]": 1.5}` for `{"l": "1.5mm"}`."""
    settings = {}
    for name, text in variables.items():
        value, unit = number_and_unit(text)
        settings[f"{name} [{unit}]" if unit else name] = value
    return settings


def checked_hertz(column: Column, unit: str) -> np.ndarray:
    """A sweep may begin at 0 Hz, so only its highest frequency shows a wrong unit."""
    values = column.real()
    is_highest = values == values.max()
    if not unit:
        column.refuse(is_highest & (values < _SURELY_HZ), "a unit in the title, such as GHz")
    hertz = values * HERTZ.get(unit, 1)
    is_wrong = ~np.isfinite(hertz) | (hertz < 0) | (is_highest & (hertz < _LEAST_HZ))
    column.refuse(is_wrong, "a radio frequency", "; check its unit")
    return hertz.round(3)  # 28.1 GHz is the same frequency as 28100 MHz


def _frequency_axis(sheet: Sheet, control: str | None) -> Column | None:
    """The frequency; or else a wavelength, or anything in Hz, that varies within a state."""
    if sheet.frequency is not None:
        return sheet.frequency
    for title, values in sheet.settings.items():
        is_numeric = all(isinstance(value, float) for value in values)
        if spectral_unit(title) is None or names_control(title, control) or not is_numeric:
            continue
        others = [column for name, column in sheet.settings.items() if name != title]
        others_tell_rows_apart = len(set(zip(*others, strict=True))) == sheet.rows
        if len(set(values)) > 1 and not others_tell_rows_apart:
            return Column(title, np.array(values))
    return None


def _hertz_of(axis: Column) -> np.ndarray:
    title = read_title(axis.title)
    if title.part == "frequency":
        return checked_hertz(axis, title.unit)
    unit = spectral_unit(axis.title)
    if not unit:
        raise Refusal(f"{axis.title!r} has no unit; add one to its title, such as mm")
    report(f"took {axis.title!r} for the frequency; if it sets the state, name it with control")
    if unit in HERTZ:
        return checked_hertz(axis, unit)
    axis.refuse(~(axis.real() > 0), "a wavelength above 0")
    return (SPEED_OF_LIGHT / (axis.real() * METRES[unit])).round(3)


def _state_columns(
    sheet: Sheet, axis: Column | None, control: str | None
) -> tuple[SettingColumns, list[str]]:
    """The columns that tell the states apart, and the titles of those that are ignored."""
    kept = {}
    ignored = list(sheet.ignored)
    for title, values in sheet.settings.items():
        if axis is not None and title == axis.title:
            continue
        is_wavelength = spectral_unit(title) in ("", *METRES)
        repeats_the_axis = axis is not None and is_wavelength and len(set(values)) > 1
        is_default = control is None and not repeats_the_axis
        if is_default or names_control(title, control) or condition_in(title):
            kept[title] = values
        else:
            ignored.append(title)
    return kept, ignored


class _State(NamedTuple):
    settings: Settings
    rows: list[int]


def _rows_by_state(hertz: np.ndarray | None, columns: SettingColumns, rows: int) -> list[_State]:
    """Rows with the same settings are one state, until a frequency comes again."""
    states: dict[object, _State] = {}
    times_seen = Counter[object]()
    for row in range(rows):
        frequency = None if hertz is None else hertz[row]
        if frequency == 0:
            continue
        values = tuple(column[row] for column in columns.values())
        times_seen[values, frequency] += 1
        identity = (values, times_seen[values, frequency])
        if identity not in states:
            states[identity] = _State(dict(zip(columns, values, strict=True)), [])
        states[identity].rows.append(row)
    return list(states.values())


def _quantities(sheet: Sheet, has_axis: bool) -> list[_Quantity]:
    titles = [read_title(column.title) for column in sheet.results]
    named = [title.parameter for title in titles if title.parameter]
    if not named:
        report("took the values for the transmission, as no title names S21 or S11")
    parameter = named[0] if named else TRANSMISSION
    quantities = []
    for column, title in zip(sheet.results, titles, strict=True):
        parameter = title.parameter or parameter  # a bare "Phase" follows its magnitude
        if title.parameter is None and len(set(named)) > 1:
            report(f"took {column.title!r} to belong to the parameter in the column before it")
        variables = settings_in(column.title) | sheet.variables
        fixed_hz = NO_FREQUENCY if has_axis else _pop_frequency(variables)
        if fixed_hz is None:
            report("ignored the columns at 0 Hz")
            continue
        settings = parsed_settings(variables)
        quantities.append(_Quantity(column, parameter, title.part, settings, fixed_hz))
    return _without_twins(quantities)


def _pop_frequency(variables: dict[str, str]) -> float | None:
    """Take out a variable like `Freq='28GHz'`, and give it in Hz; `None` if that is 0."""
    for name, text in variables.items():
        value, unit = number_and_unit(text)
        if name.lower() == "freq" and unit.lower() in HERTZ:
            del variables[name]
            if value == 0:
                return None
            return checked_hertz(Column(name, np.array([value])), unit.lower()).item()
    return NO_FREQUENCY


def _without_twins(quantities: list[_Quantity]) -> list[_Quantity]:
    """Two columns may give the same quantity only if one is HFSS's unwrapped phase."""
    distinct: dict[object, _Quantity] = {}
    for quantity in quantities:
        meaning = (quantity.parameter, quantity.part, quantity.fixed_hz, *quantity.settings.items())
        first = distinct.setdefault(meaning, quantity)
        titles = first.column.title, quantity.column.title
        if first is not quantity and not any("cang" in title for title in titles):
            raise Refusal(
                f"{first.column.title!r} and {quantity.column.title!r} give the same quantity; "
                "keep one, or rename the one that is no result"
            )
    return list(distinct.values())


def only_frequency(columns: list[Column]) -> Column | None:
    if len(columns) > 1:
        titles = listed(column.title for column in columns)
        raise Refusal(f"expected one frequency column, got {titles}")
    return columns[0] if columns else None
