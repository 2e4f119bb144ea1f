"""A unit cell's files, each as curves: one quantity of one state over frequency."""

import io
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchsim.io._cell_titles import (
    HERTZ,
    TRANSMISSION,
    Parameter,
    read_title,
    settings_in,
)
from torchsim.io._csv_text import Column, Label, Table, find_table, label
from torchsim.io._guards import Refusal, listed, report
from torchsim.io._stored import Contents, long_axes

_EXAMPLE = "titles such as 'Voltage (V);|S21| (dB);Phase (deg)'"
_CST_SETTINGS = re.compile(r"\W*Parameters = \{", re.IGNORECASE)
_CST_HEADER = re.compile(r'#"|\W*Frequency\s*/', re.IGNORECASE)
_RULE = re.compile(r"[#\s]*-{10,}\W*")
_WORD = re.compile("[a-zA-Z]{2}|[sS]")
_TITLE_WITH_COMMA = re.compile(r"[^,]{0,40}S\([^()]*,[^()]*\)[^,\n]*")
_SIZE = re.compile(r"([-+]?[.,\d]+(?:[eE][-+]?\d+)?) ?([^\W\d_]*)")
_SURELY_HZ, _LEAST_HZ = 1e8, 1e5


@dataclass
class Curve:
    """`values` are by frequency in Hz, which is 0 where the file has none."""

    parameter: Parameter
    part: str
    title: str
    file: Path
    settings: dict[str, Label]
    values: dict[float, complex] = field(default_factory=dict)


def _hertz(column: Column, unit: str) -> np.ndarray:
    if not unit:
        column.refuse(column.real() < _SURELY_HZ, "a unit in the title, such as GHz")
    hertz = column.real() * HERTZ.get(unit, 1)
    column.refuse(~(hertz >= _LEAST_HZ), "a radio frequency", "; check its unit")
    return hertz.round(3)  # 28.1 GHz is the same frequency as 28100 MHz


def _setting(text: str) -> tuple[Label, str]:
    """A number and its unit from `1.5mm`; other text as it is."""
    match = _SIZE.fullmatch(text)
    return (label(match[1]), match[2]) if match else (text, "")


def _control_values(table: Table, index: int) -> list[Label]:
    """Numbers, less a unit that all have. Codes such as 01 stay text."""
    labels = table.labels(index)
    if any(re.fullmatch(r"0\d+", cells[index]) for _, cells in table.rows):
        return [cells[index] for _, cells in table.rows]
    values, units = zip(*(_setting(str(one)) for one in labels), strict=True)
    return list(values) if len(set(units)) == 1 and units[0] else labels


def _curves(
    file: Path,
    columns: list[Column],
    controls: dict[str, list[Label]],
    constants: dict[str, str],
) -> Iterator[Curve]:
    """Rows with the same `controls` are one state, until a frequency comes again."""
    titles = [read_title(column.title) for column in columns]
    axes = [
        (c, title) for c, title in zip(columns, titles, strict=True) if title.part == "frequency"
    ]
    if len(axes) > 1:
        raise Refusal(f"expected one frequency column, got {listed(c.title for c, _ in axes)}")
    rows = len(columns[0].values)
    hertz = _hertz(axes[0][0], axes[0][1].unit) if axes else np.zeros(rows)
    named = [title.parameter for title in titles if title.parameter]
    if not named:
        report("took the values for the transmission, as no title names S21 or S11")
    parameter, seen = named[0] if named else TRANSMISSION, dict[object, str]()
    for column, title in zip(columns, titles, strict=True):
        if title.part == "frequency":
            continue
        parameter = title.parameter or parameter  # a bare "Phase" follows its magnitude
        if title.parameter is None and len(set(named)) > 1:
            report(f"took {column.title!r} to belong to the parameter in the column before it")
        own, frequencies = dict[str, Label](), hertz
        for name, text in (settings_in(column.title) | constants).items():
            value, unit = _setting(text)
            if name.lower() == "freq" and unit.lower() in HERTZ and not axes:
                frequencies = _hertz(Column(name, np.full(rows, value)), unit.lower())
            else:
                own[f"{name} [{unit}]" if unit else name] = value
        key = (parameter, title.part, *own.items(), frequencies[0])
        if key in seen and "cang" in seen[key] + column.title:  # the same phase, unwrapped
            continue
        if key in seen:
            raise Refusal(f"{seen[key]!r} and {column.title!r} give the same quantity; keep one")
        seen[key] = column.title
        values = column.values if title.part == "value" else column.real()
        curves, repeats = dict[object, Curve](), Counter[object]()
        for frequency, value, *state in zip(
            frequencies.tolist(), values.tolist(), *controls.values(), strict=True
        ):
            repeats[frequency, *state] += 1
            if (key := (repeats[frequency, *state], *state)) not in curves:
                settings = own | dict(zip(controls, state, strict=True))
                curves[key] = Curve(parameter, title.part, column.title, file, settings)
            curves[key].values[frequency] = value
        yield from curves.values()


def _blocks(text: str) -> Iterator[tuple[int, dict[str, str], str]]:
    """CST writes a table for each run: the first line, the settings and the text of each."""
    first, settings, lines, has_header = 1, dict[str, str](), list[str](), False
    is_unquoted = not re.search('[;\t"]', text)
    # Titles that hold spaces are set apart by more spaces, as in older versions of CST.
    is_aligned = is_unquoted and re.search(r"[a-zA-Z)\]] {2,}[a-zA-Z|]", text)
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        is_settings, is_header = _CST_SETTINGS.match(line), _CST_HEADER.match(line)
        if has_header and (is_settings or is_header):
            yield first, settings, "".join(lines)
            first, settings, lines, has_header = number, {}, [], False
        if is_settings:
            settings = settings_in(line.partition("{")[2])
        if is_aligned:
            line = re.sub(" {2,}" if _WORD.search(line) else " +", "\t", line.strip()) + "\n"
        elif is_unquoted:
            line = _TITLE_WITH_COMMA.sub(r'"\g<0>"', line)
        has_header = has_header or bool(is_header)
        is_data = not (is_settings or _RULE.fullmatch(line))
        lines.append(re.sub('^#"', '"', line) if is_data else "\n")
    yield first, settings, "".join(lines)


def _score(titles: list[str]) -> int:
    if re.search("[;\t]", "".join(titles)):  # split at the comma in S2,1
        return 0
    parts = [read_title(title).part for title in titles]
    return 3 * sum(part not in ("other", "unclear", "frequency") for part in parts) + (
        "frequency" in parts
    )


def _role(title: str, control: str | None) -> str:
    part = "other" if title == control else read_title(title).part
    if part == "other" and names_control(title, control):
        return "control"
    return "none" if part in ("other", "unclear") else "data"


def names_control(name: str, control: str | None) -> bool:
    """With or without its unit; every name does if there is no `control`."""
    return control in (None, name, re.sub(r"\s*[(\[/].*", "", name))


def text_curves(file: Path, text: str, control: str | None) -> Iterator[Curve]:
    for first_line, settings, block in _blocks(text):
        table = find_table(block, _score, first_line)
        if table is None or not table.rows:
            raise Refusal(f"line {first_line}: expected rows of numbers under {_EXAMPLE}")
        columns, controls = [], {}
        for at, title in enumerate(table.titles):
            if (role := _role(title, control)) == "data":
                columns.append(table.numbers(at))
            elif title and role == "control" and all(row[at] for _, row in table.rows):
                controls[title] = _control_values(table, at)
            elif title:
                report(f"ignored the column {title!r}" + ", which has gaps" * (role == "control"))
        if columns:
            yield from _curves(file, columns, controls, settings)


def array_curves(file: Path, contents: Contents, control: str | None) -> Iterator[Curve]:
    """Arrays are named like columns. They are [S], or [S, frequencies] in either order."""
    arrays = {
        name: item.checked(name).reshape(long_axes(item.shape) or 1)
        for name, item in contents.arrays.items()
        if not item.is_part
    }
    titles = {name: name.rpartition(".")[2] for name in arrays}
    titles |= {n: f"|{t}|" for n, t in titles.items() if t in "tr" and np.iscomplexobj(arrays[n])}
    used = [name for name in arrays if _role(titles[name], control) == "data"]
    axes = [name for name in used if read_title(titles[name]).part == "frequency"]
    shapes = {arrays[name].shape for name in used if name not in axes}
    if len(shapes) != 1 or len(shape := shapes.pop()) > 2:
        got = listed(f"{name} {list(values.shape)}" for name, values in arrays.items())
        raise Refusal(
            "expected arrays of one shape, [states] or [states, frequencies], named like s21, or "
            f"s21_db and s21_deg; got {got or 'none'}"
        )
    sizes = [arrays[name].size for name in axes]
    if len(shape) == 2 and not set(sizes) & set(shape):
        raise Refusal(f"expected an array like frequencies_hz for one axis of {list(shape)}")
    if len(shape) == 2 and shape[0] == shape[1]:
        report(f"read the arrays of shape {list(shape)} as [states, frequencies]")
    is_transposed = len(shape) == 2 and shape[1] not in sizes
    shape = shape[::-1] if is_transposed else shape
    columns, controls = [], {}
    for name, values in arrays.items():
        if name in used:
            Column(name, values).refuse(~np.isfinite(values), "finite numbers")
            if values.size not in (1, shape[-1], math.prod(shape)):
                raise Refusal(f"{name}: expected {shape[-1]} frequencies, got {values.size}")
            values = np.broadcast_to(values.T if is_transposed else values, shape)
            columns.append(Column(titles[name], values.ravel()))
        elif values.shape == shape[:1] and _role(titles[name], control) == "control":
            settings = Column(name, values).real().repeat(math.prod(shape[1:]))
            controls[titles[name]] = settings.tolist()
    ignored = [name for name in arrays if name not in used and titles[name] not in controls]
    if ignored := ignored + contents.unread:
        report(f"ignored {listed(ignored)}")
    yield from _curves(file, columns, controls, {})


def touchstone_curves(file: Path, text: str, is_named: bool) -> Iterator[Curve]:
    # Unlike `skrf.Network(file)`, which first tries to unpickle, this class only parses text.
    from skrf.io.touchstone import Touchstone

    if not re.search(r"^\s*#", text.replace("\r", "\n"), re.MULTILINE):
        raise Refusal("expected a line that gives the units, such as '# GHz S RI R 50'")
    stream = io.StringIO(text, newline=None)
    stream.name = file.name
    content = Touchstone(stream)
    hertz, matrices = content.get_sparameter_arrays()
    if content.noise is not None:
        report("ignored the rows from where the frequency falls, which the format keeps for noise")
    if not len(hertz) or not np.isfinite(matrices).all() or len(set(hertz)) < len(hertz):
        raise Refusal("expected one row of finite numbers for each frequency")
    faces = re.findall(r"port\W*\d+\W*=.*?(Zmax|Zmin|FloquetPort\d+)", text, re.IGNORECASE)
    if len(faces) > 1 and len(set(faces)) == 1 and not is_named:
        raise Refusal(
            f"all ports are at {faces[0]}, so the cell is reflective; to use it as if it "
            "transmitted, name the parameter, such as parameter='S1,1'"
        )
    frequencies = _hertz(Column("frequency", hertz), "hz").tolist()
    for out, into in np.ndindex(matrices.shape[1:]):
        values = dict(zip(frequencies, matrices[:, out, into].tolist(), strict=True))
        yield Curve((str(out + 1), str(into + 1)), "complex", file.name, file, {}, values)
