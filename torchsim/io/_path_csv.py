"""A path list as a CSV with one row per path."""

import cmath
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from torchsim.io._csv_text import NumberReader, find_table, parsed
from torchsim.io._guards import Refusal, as_refusal, check_values
from torchsim.model.channels._channel import MAX_RADIANS, Channel

_LABELS = ("drop", "user", "path")
_ANGLES = ("azimuth", "zenith", "phase")
_GAIN_FORMS = ({"gain"}, {"gain_re", "gain_im"}, {"gain", "phase"}, {"gain_db", "phase"})
_COLUMNS = {
    "drop": "drop(id|index)?",
    "user": "user(id|index)?",
    "path": "path(id|index)?",
    "gain": "gain(linear)?",
    "gain_re": "gainre(al)?",
    "gain_im": "gainim(ag|aginary)?",
    "gain_db": "(gain|power)db",
    **{angle: f"{angle}(angle)?(?P<unit>rad(ians?)?|deg(rees?)?)?" for angle in _ANGLES},
}
_PADDING = ("", "nan")
_SUMMARIES = r"(grand |sub)?(totals?|sum|mean|average):?"
_MAX_DB = 1000.0

Item = TypeVar("Item")
Label = float | str
Paths = dict[Label, dict[Label, list[tuple[complex, float, float]]]]


@dataclass(frozen=True)
class Column:
    index: int
    title: str
    unit: str  # "rad", "deg" or ""


def read_path_csv(text: str) -> Channel | None:
    """`None` if the text has no header of a path list."""
    table = find_table(text, lambda cells: len({meaning(cell)[0] for cell in cells} - {""}))
    if table is None:
        return None
    (header_line, header), rows = table
    columns = _columns(header, header_line)
    given = {name: column for name, column in columns.items() if name not in _LABELS}
    numbers, paths, seen = NumberReader(), Paths(), dict[tuple[Label, ...], int]()
    for line, cells in rows:
        values = [cells[column.index].lower() for column in given.values()]
        is_padding = all(value in _PADDING for value in values)
        if not paths and not is_padding and not re.search(r"\d", "".join(values)):
            raise Refusal(f"line {line}: expected numbers, got none; units belong in the header")
        key = tuple(label_in(name, columns.get(name), cells, line) for name in _LABELS)
        if "path" in columns and seen.setdefault(key, line) != line:
            raise Refusal(f"line {line}: the same drop, user and path as line {seen[key]}")
        drop = paths.setdefault(key[0], {})
        # A remark under the table must fail as a path, not pass as a user without any.
        is_remark = isinstance(key[1], str) and key[1] not in drop and not any(values)
        own = drop.setdefault(key[1], [])
        if is_remark or not is_padding:
            own.append(_path({n: _value(n, c, cells, line, numbers) for n, c in given.items()}))
    return _channel(paths)


def meaning(title: str) -> tuple[str, str]:
    """The column's name and unit, however it is spelled: `Azimuth (°)` is azimuth in deg."""
    letters = re.sub(r"[\W_]", "", title[:80].lower().replace("°", "deg"))
    for name, pattern in _COLUMNS.items():
        if match := re.fullmatch(pattern, letters):
            return name, (match.groupdict().get("unit") or "")[:3]
    return "", ""


def _columns(header: list[str], line: int) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for index, title in enumerate(header):
        name, unit = meaning(title)
        if name in columns:
            twin = columns[name].title
            raise Refusal(f"line {line}: expected one {name} column, got {twin!r} and {title!r}")
        if name in _ANGLES and not unit:
            raise Refusal(f"line {line}: {title!r} has no unit; name it {name}_rad or {name}_deg")
        if name:
            columns[name] = Column(index, title, unit)
    got = ", ".join(title for title in header[:20] if title)
    for name in ("user", "azimuth", "zenith"):
        if name not in columns:
            wanted = f"{name}_rad or {name}_deg" if name in _ANGLES else name
            raise Refusal(f"line {line}: expected a column {wanted}, got {got}")
    if set(columns) - {*_LABELS, "azimuth", "zenith"} not in _GAIN_FORMS:
        raise Refusal(
            f"line {line}: expected the gain in one form (a complex gain; gain_re and gain_im; "
            f"gain or gain_db with phase_rad or phase_deg), got {got}"
        )
    return columns


def label_in(name: str, column: Column | None, cells: list[str], line: int) -> Label:
    if column is None:
        return 0.0
    cell = cells[column.index]
    if not cell:
        raise Refusal(
            f"line {line}, {column.title}: expected the {name}'s number or name, got none"
        )
    if re.fullmatch(_SUMMARIES, cell.lower()):
        raise Refusal(f"line {line}: expected a path, got a row of totals ({cell!r}); remove it")
    number = parsed(cell)
    return " ".join(cell.casefold().split()) if number is None or number.imag else number.real


def _value(
    name: str, column: Column, cells: list[str], line: int, numbers: NumberReader
) -> complex:
    cell, where = cells[column.index], f"line {line}, {column.title}"
    value = numbers.read(cell.removesuffix("°") if column.unit == "deg" else cell, where)
    if value.imag and name != "gain":
        raise Refusal(f"{where}: expected a real number, got {cell!r}")
    if name == "gain_db" and value.real > _MAX_DB:
        raise Refusal(f"{where}: expected at most {_MAX_DB:g} dB, got {cell}")
    # A phase may be unwrapped, so only directions give degrees away.
    if column.unit == "rad" and name != "phase" and abs(value) > MAX_RADIANS:
        raise Refusal(
            f"{where}: expected radians within ±2π, got {cell}, which looks like degrees; "
            f"if so, name the column {name}_deg"
        )
    return math.radians(math.fmod(value.real, 360)) if column.unit == "deg" else value


def _path(values: dict[str, complex]) -> tuple[complex, float, float]:
    if "gain_db" in values:
        gain = complex(10 ** (values["gain_db"].real / 20))
    else:
        gain = values["gain"] if "gain" in values else values["gain_re"] + 1j * values["gain_im"]
    gain *= cmath.exp(1j * values.get("phase", 0))
    return gain, values["azimuth"].real, values["zenith"].real


def _ordered(labels: Iterable[Label]) -> list[Label]:
    """Numbers in rising order, names as they first appear."""
    distinct = list(dict.fromkeys(labels))
    return distinct if any(isinstance(label, str) for label in distinct) else sorted(distinct)


def by_drop_and_user(items: dict[Label, dict[Label, Item]], remedy: str) -> list[list[Item]]:
    drops, users = _ordered(items), _ordered(user for drop in items.values() for user in drop)
    for drop in drops:
        for user in users:
            if user not in items[drop]:
                where, who = (x if isinstance(x, str) else f"{x:.15g}" for x in (drop, user))
                raise Refusal(
                    f"expected the same users in every drop, but drop {where} has no row for "
                    f"user {who}; {remedy}"
                )
    return [[items[drop][user] for user in users] for drop in drops]


def _channel(paths: Paths) -> Channel:
    longest = max((len(own) for drop in paths.values() for own in drop.values()), default=0)
    if longest == 0:
        raise Refusal("expected one row per path under the header, got none")
    table = by_drop_and_user(paths, "give a user without paths one row with a gain of 0")
    shape = (len(table), len(table[0]), longest)
    check_values("the padded path list", shape)
    parts = np.zeros(shape, complex), np.zeros(shape), np.zeros(shape)
    for b, k in np.ndindex(shape[:2]):
        own = table[b][k]
        for index, part in enumerate(parts):
            part[b, k, : len(own)] = [path[index] for path in own]
    with as_refusal():
        return Channel.from_paths(*parts)
