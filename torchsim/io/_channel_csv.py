"""A table with one row per path, or one row per point."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from torchsim.io._csv_text import Label, Table, find_table
from torchsim.io._guards import Refusal, as_refusal, check_values, listed, report
from torchsim.io._path_lists import ANGLES, GAIN_PARTS, LABELS, complex_gain, meaning, path_parts
from torchsim.model.channels._channel import Channel

_COORDINATE = re.compile(r"([xyz])(?:[\W_]+([^\W\d_]+)\W*)?")
_WAVELENGTHS = (None, "λ", "lambda", "wavelength", "wavelengths")
_PADDING = ("", "nan")
_OF_A_DROP = re.compile(r"drop|reali[sz]|trial|snapshot|sample|seed|scen|frame|slot|^run")
_OF_A_PATH = re.compile(r"path|ray|cluster|tap|mpc|los|bounce|type|order|interact|reflect")

Owner = tuple[Label, Label]  # a drop and a user


def read_channel_csv(text: str) -> Channel | None:
    """`None` if the text has no header of a path list or of points."""
    if (table := find_table(text, lambda titles: len(set(_names(titles)) - {""}))) is None:
        return None
    names = _names(table.titles)
    columns = _columns(table, names)
    if not table.rows:
        raise Refusal(f"expected one row per {'point' if 'x' in names else 'path'}, got none")
    drops = _labels(table, columns["drop"]) if "drop" in columns else [0.0] * len(table.rows)
    if "user" in columns:
        users = _labels(table, columns["user"])
    else:
        counters = {drop: itertools.count() for drop in drops}
        users = [next(counters[drop]) for drop in drops]
    owners = list(zip(drops, users, strict=True))
    _account_for_the_rest(table, columns, owners)
    return (_points if "x" in names else _paths)(table, columns, owners)


def _names(titles: list[str]) -> list[str]:
    """What each column holds, or the empty text. A path list may have x, y and z as well."""
    names = [meaning(title)[0] for title in titles]
    axes = [match[1] if (match := _COORDINATE.fullmatch(t[:80].lower())) else "" for t in titles]
    if {"azimuth", "zenith"} & set(names) or not set("xyz") <= set(axes):
        return names
    return [axis or name * (name != "delay") for axis, name in zip(axes, names, strict=True)]


def _columns(table: Table, names: list[str]) -> dict[str, int]:
    where, columns = f"line {table.line}", dict[str, int]()
    for index, (name, title) in enumerate(zip(names, table.titles, strict=True)):
        if name and columns.setdefault(name, index) != index:
            twin = table.titles[columns[name]]
            raise Refusal(f"{where}: expected one {name} column, got {twin!r} and {title!r}")
        if name in ANGLES and not meaning(title)[1]:
            raise Refusal(f"{where}: {title!r} has no unit; name it {name}_rad or {name}_deg")
        axis = _COORDINATE.fullmatch(title.lower())
        if name and axis and axis[2] not in _WAVELENGTHS:
            raise Refusal(f"{where}: expected {name} in wavelengths, got {title!r}")
    for name in () if "x" in columns else ("user", "azimuth", "zenith"):
        if name not in columns:
            wanted = f"{name}_rad or {name}_deg" if name in ANGLES else name
            raise Refusal(f"{where}: expected a column {wanted}, got {listed(table.titles)}")
    return columns


def _labels(table: Table, index: int) -> list[Label]:
    return [name.casefold() if isinstance(name, str) else name for name in table.labels(index)]


def _repeats_all(owners: list[Owner], groups: Sequence[object]) -> bool:
    """Whether the rows fall into several groups that each hold every user, as drops do."""
    sizes = len(set(owners)), len(set(groups))
    return min(sizes) > 1 and len(set(zip(owners, groups, strict=True))) == sizes[0] * sizes[1]


def _account_for_the_rest(table: Table, columns: dict[str, int], owners: list[Owner]) -> None:
    """Unknown columns, and lines between the rows, may tell drops apart that must not be merged."""
    unknown = [at for at in range(len(table.titles)) if at not in columns.values()]
    for at in unknown:
        title, cells = table.titles[at].lower(), [cells[at] for _, cells in table.rows]
        is_named_so = "drop" not in columns and _OF_A_DROP.search(title) and len(set(cells)) > 1
        may_count_paths = "path" in columns or _OF_A_PATH.search(title)
        if is_named_so or (not may_count_paths and _repeats_all(owners, cells)):
            raise Refusal(
                f"line {table.line}: the column {table.titles[at]!r} may tell drops apart; "
                "name it drop or path, or remove it"
            )
    blocks = [line - at for at, (line, _) in enumerate(table.rows)]
    if "drop" not in columns and _repeats_all(owners, blocks):
        raise Refusal("the rows stand in blocks that each hold every user; add a column drop")
    if "drop" not in columns and "user" not in columns and len(set(blocks)) > 1:
        report("read all blocks of rows as one drop, as there is no column drop")
    if titles := [table.titles[at] for at in unknown if table.titles[at]]:
        report(f"ignored the columns {listed(titles)}")


def _points(table: Table, columns: dict[str, int], owners: list[Owner]) -> Channel:
    _refuse_repeats(table, owners, "expected one row for each user of a drop, got the same user")
    drops, users = _places(owners, "give each drop a row for each user")
    rows = np.lexsort((users, drops)).reshape(drops.max() + 1, -1)
    positions = np.stack([table.numbers(columns[axis]).real() for axis in "xyz"], -1)
    parts = {name: table.numbers(at) for name, at in columns.items() if name in GAIN_PARTS}
    gain = complex_gain(parts)[rows] if parts else 1
    with as_refusal():
        return Channel.from_points(positions[rows], gain)


def _paths(table: Table, columns: dict[str, int], owners: list[Owner]) -> Channel:
    if "path" in columns:
        keys = zip(owners, _labels(table, columns["path"]), strict=True)
        _refuse_repeats(table, keys, "the same drop, user and path")
    given = {name: at for name, at in columns.items() if name not in LABELS}
    slots, counts, seen = dict[int, int](), Counter[Owner](), set[Owner]()
    for row, ((_, cells), owner) in enumerate(zip(table.rows, owners, strict=True)):
        values = [cells[at].lower() for at in given.values()]
        # A remark under the table must fail as a path, not pass as a user without any.
        is_remark = isinstance(owner[1], str) and owner not in seen and not any(values)
        seen.add(owner)
        if is_remark or not all(value in _PADDING for value in values):
            slots[row] = counts[owner]
            counts[owner] += 1
    if not slots:
        raise Refusal("expected one row per path, got only padding")
    paths = Table(table.line, table.titles, [table.rows[row] for row in slots])
    parts = path_parts({name: paths.numbers(at) for name, at in given.items()})
    drops, users = _places(owners, "give a user without paths one row with a gain of 0")
    shape = (drops.max() + 1, users.max() + 1, max(counts.values()))
    check_values("the padded path list", list(map(int, shape)))
    padded = {name: np.zeros(shape, part.dtype) for name, part in parts.items()}
    for name, part in parts.items():
        padded[name][drops[list(slots)], users[list(slots)], list(slots.values())] = part
    with as_refusal():
        return Channel.from_paths(**padded)


def _refuse_repeats(table: Table, keys: Iterable[object], what: str) -> None:
    first: dict[object, int] = {}
    for (line, _), key in zip(table.rows, keys, strict=True):
        if first.setdefault(key, line) != line:
            raise Refusal(f"line {line}: {what} as line {first[key]}")


def _ranks(labels: Iterable[Label]) -> dict[Label, int]:
    """Numbers in rising order, names as they first appear."""
    distinct = list(dict.fromkeys(labels))
    if not any(isinstance(label, str) for label in distinct):
        distinct.sort()
    return {label: rank for rank, label in enumerate(distinct)}


def _places(owners: list[Owner], remedy: str) -> np.ndarray:
    """[2, rows]: the index of each row's drop, and of its user."""
    drops, users = map(_ranks, zip(*owners, strict=True))
    present = set(owners)
    for owner in itertools.product(drops, users):
        if owner not in present:
            where, who = (x if isinstance(x, str) else f"{x:.15g}" for x in owner)
            raise Refusal(
                f"expected the same users in every drop, but drop {where} has no row for "
                f"user {who}; {remedy}"
            )
    return np.array([(drops[drop], users[user]) for drop, user in owners]).T
