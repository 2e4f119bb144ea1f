"""A unit cell's text files and arrays, each parsed into sheets of columns."""

import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from torchsim.io._cell_curves import IGNORED_0_HZ, Sheet, number_and_unit, only_frequency
from torchsim.io._cell_titles import (
    condition_in,
    names_control,
    read_title,
    settings_in,
    spectral_unit,
)
from torchsim.io._csv_text import Column, Label, Table, find_table, parsed
from torchsim.io._guards import Refusal, listed, report
from torchsim.io._stored import Contents, long_axes

_EXAMPLE = "titles such as 'Voltage (V);|S21| (dB);Phase (deg)'"
_CST_VARIABLES = re.compile(r"\W*Parameters = \{", re.IGNORECASE)
_CST_HEADER = re.compile(r'#"|\W*Frequency\s*/', re.IGNORECASE)
_RULE = re.compile(r"[#\s]*-{10,}\W*")
_ANALYSER_BEGIN = re.compile(r'[\s"]*BEGIN( +\w+)?\W*', re.IGNORECASE)
_ANALYSER_NOTE = re.compile(r'[\s"]*(!.*|END( +\w+)?\W*)', re.IGNORECASE | re.DOTALL)
_WORD = re.compile("[a-zA-Z]{2}|[sS]")
_TITLE_WITH_COMMA = re.compile(r"[^,]{0,40}S\([^()]*,[^()]*\)[^,\n]*")

Role = Literal["result", "frequency", "setting", "not the control", "unclear"]


def _role(title: str, control: str | None) -> Role:
    part = "other" if title == control else read_title(title).part
    if part == "frequency":
        return "frequency"
    if part == "unclear":
        return "unclear"
    if part != "other":
        return "result"
    # An angle of incidence or a wavelength tells rows apart, whichever column is the control.
    is_needed = condition_in(title) or spectral_unit(title) is not None
    if control is None or names_control(title, control) or is_needed:
        return "setting"
    return "not the control"


@dataclass
class _Block:
    """The lines of one table. Those that are no part of it are blank, to keep the numbering."""

    first_line: int
    variables: dict[str, str] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    has_begun: bool = False


def text_sheets(file: Path, text: str, control: str | None) -> Iterator[Sheet]:
    for block in _blocks(text):
        table = find_table(_delimited(block.lines), _score, block.first_line)
        if table is None or not table.rows:
            raise Refusal(f"line {block.first_line}: expected rows of numbers under {_EXAMPLE}")
        sheet = _sheet_of(file, _without_0_hz(table, control), block.variables, control)
        if sheet.results:
            yield sheet


def _blocks(text: str) -> list[_Block]:
    """CST writes a table for each run, and a network analyser one between each BEGIN and END."""
    lines = io.StringIO(text, newline=None).readlines()
    is_from_analyser = any(map(_ANALYSER_BEGIN.fullmatch, lines))
    begins_table = _ANALYSER_BEGIN.fullmatch if is_from_analyser else _CST_HEADER.match
    blocks = [_Block(first_line=1)]
    for number, line in enumerate(lines, 1):
        has_variables = _CST_VARIABLES.match(line)
        if blocks[-1].has_begun and (has_variables or begins_table(line)):
            blocks.append(_Block(first_line=number))
        block = blocks[-1]
        if begins_table(line):
            block.has_begun = True
        if has_variables:
            block.variables = settings_in(line.partition("{")[2])
        is_note = is_from_analyser and (begins_table(line) or _ANALYSER_NOTE.fullmatch(line))
        is_blank = has_variables or is_note or _RULE.fullmatch(line)
        block.lines.append("\n" if is_blank else re.sub('^#"', '"', line))
    return blocks


def _delimited(lines: list[str]) -> str:
    """The table with cells that a CSV reader tells apart."""
    text = "".join(lines)
    if re.search('[;\t"]', text):
        return text
    # Titles that hold spaces are set apart by more spaces, as in older versions of CST.
    if re.search(r"[a-zA-Z)\]] {2,}[a-zA-Z|]", text):
        gaps = (" {2,}" if _WORD.search(line) else " +" for line in lines)
        rows = (re.sub(gap, "\t", line.strip()) for gap, line in zip(gaps, lines, strict=True))
        return "\n".join(rows) + "\n"
    return "".join(_TITLE_WITH_COMMA.sub(r'"\g<0>"', line) for line in lines)


def _score(titles: list[str]) -> int:
    """How much these look like a header: 3 for each result, and 1 for a frequency."""
    if re.search("[;\t]", "".join(titles)):  # split at the comma in S2,1
        return 0
    roles = [_role(title, None) for title in titles]
    return 3 * roles.count("result") + min(roles.count("frequency"), 1)


def _without_0_hz(table: Table, control: str | None) -> Table:
    """These rows go before their values are read, which are often NaN or −inf dB."""
    for index, title in enumerate(table.titles):
        if _role(title, control) != "frequency":
            continue
        rows = [row for row in table.rows if parsed(row.cells[index]) != 0]
        if 0 < len(rows) < len(table.rows):
            report(IGNORED_0_HZ)
            return replace(table, rows=rows)
    return table


def _sheet_of(file: Path, table: Table, variables: dict[str, str], control: str | None) -> Sheet:
    sheet = Sheet(file, results=[], frequency=None, settings={}, variables=variables)
    frequencies = []
    for index, title in enumerate(table.titles):
        if not title:
            continue
        role = _role(title, control)
        if role == "result":
            sheet.results.append(table.numbers(index))
        elif role == "frequency":
            frequencies.append(table.numbers(index))
        elif role == "not the control":
            sheet.ignored.append(title)
        elif role == "unclear":
            report(f"ignored the column {title!r}")
        elif all(cells[index] for _, cells in table.rows):
            sheet.settings[title] = _setting_values(table, index)
        else:
            report(f"ignored the column {title!r}, which has gaps")
    sheet.frequency = only_frequency(frequencies)
    return sheet


def _setting_values(table: Table, index: int) -> list[Label]:
    """Numbers, less a unit that all have. Codes such as 01 stay text."""
    labels = table.labels(index)
    if any(re.fullmatch(r"0\d+", cells[index]) for _, cells in table.rows):
        return [cells[index] for _, cells in table.rows]
    values, units = zip(*(number_and_unit(str(one)) for one in labels), strict=True)
    return list(values) if len(set(units)) == 1 and units[0] else labels


def array_sheet(file: Path, contents: Contents, control: str | None) -> Sheet:
    """Arrays are named like columns. Results are [S], or [S, frequencies] in either order."""
    arrays = {
        name: item.checked(name).reshape(long_axes(item.shape) or 1)
        for name, item in contents.arrays.items()
        if not item.is_part
    }
    titles = {name: _array_title(name, values) for name, values in arrays.items()}
    roles = {name: _role(title, control) for name, title in titles.items()}
    results = [name for name in arrays if roles[name] == "result"]
    axes = [name for name in arrays if roles[name] == "frequency"]
    stored_shape = _common_shape(arrays, results)
    if len(stored_shape) == 2 and not axes:
        axes = [name for name in arrays if spectral_unit(titles[name]) is not None]
    is_transposed = _has_frequencies_first(stored_shape, [arrays[name].size for name in axes])
    shape = stored_shape[::-1] if is_transposed else stored_shape

    def column(name: str) -> Column:
        values = arrays[name]
        if values.size not in (1, shape[-1], math.prod(shape)):
            raise Refusal(f"{name}: expected {shape[-1]} frequencies, got {values.size}")
        by_state = values.T if is_transposed else values
        return Column(titles[name], np.broadcast_to(by_state, shape).ravel())

    frequency = only_frequency([column(name) for name in axes])
    sheet = Sheet(file, [column(name) for name in results], frequency, settings={})
    _refuse_gaps(sheet)
    ignored = []
    for name, values in arrays.items():
        if name in results or name in axes:
            continue
        if roles[name] == "setting" and values.shape == shape[:1]:
            by_row = Column(name, values).real().repeat(math.prod(shape[1:]))
            sheet.settings[titles[name]] = by_row.tolist()
        else:
            ignored.append(name)
    if ignored or contents.unread:
        report(f"ignored {listed(ignored + contents.unread)}")
    return sheet


def _refuse_gaps(sheet: Sheet) -> None:
    """Rows at 0 Hz are left out later, so they may hold anything."""
    is_used = np.ones(sheet.rows, bool)
    if sheet.frequency is not None:
        sheet.frequency.refuse(~np.isfinite(sheet.frequency.values), "finite numbers")
        is_used = sheet.frequency.values != 0
    for column in sheet.results:
        column.refuse(is_used & ~np.isfinite(column.values), "finite numbers")


def _array_title(name: str, values: np.ndarray) -> str:
    title = name.rpartition(".")[2]
    if title in ("t", "r") and np.iscomplexobj(values):  # so no thickness or radius
        return f"|{title}|"
    return title


def _common_shape(arrays: dict[str, np.ndarray], results: list[str]) -> tuple[int, ...]:
    shapes = {arrays[name].shape for name in results}
    if len(shapes) != 1 or arrays[results[0]].ndim > 2:
        got = listed(f"{name} {list(values.shape)}" for name, values in arrays.items())
        raise Refusal(
            "expected arrays of one shape, [states] or [states, frequencies], named like s21, or "
            f"s21_db and s21_deg; got {got or 'none'}"
        )
    return shapes.pop()


def _has_frequencies_first(shape: tuple[int, ...], axis_sizes: list[int]) -> bool:
    if len(shape) == 1:
        return False
    if not set(axis_sizes) & set(shape):
        raise Refusal(f"expected an array like frequencies_hz for one axis of {list(shape)}")
    if shape[0] == shape[1]:
        report(f"read the arrays of shape {list(shape)} as [states, frequencies]")
    return shape[1] not in axis_sizes
