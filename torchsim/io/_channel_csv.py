"""A table with one row per path, or one row per point."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torchsim.io._csv_text import Label, Table, find_table
from torchsim.io._guards import Refusal, as_refusal, check_values, listed, report
from torchsim.io._path_lists import ANGLES, GAIN_PARTS, LABELS, complex_gain, meaning, path_parts
from torchsim.model.channels._channel import Channel

_COORDINATE = re.compile(r"(?P<axis>[xyz])(?:[\W_]+(?P<unit>[^\W\d_]+)\W*)?")
_WAVELENGTHS = (None, "λ", "lambda", "wavelength", "wavelengths")
_PADDING = ("", "nan")
_OF_A_DROP = re.compile(r"drop|reali[sz]|trial|snapshot|sample|seed|scen|frame|slot|^run")
_OF_A_PATH = re.compile(r"path|ray|cluster|tap|mpc|los|bounce|type|order|interact|reflect")


class Owner(NamedTuple):
    """Whom a row belongs to."""

    drop: Label
    user: Label


def read_channel_csv(text: str) -> Channel | None:
    """`None` if the text has no header of a path list or of points."""
    table = find_table(text, _known_names)
    if table is None:
        return None
    columns = _columns(table)
    holds_points = "x" in columns
    if not table.rows:
        raise Refusal(f"expected one row per {'point' if holds_points else 'path'}, got none")
    owners = _owners(table, columns)
    _account_for_the_rest(table, columns, owners)
    if holds_points:
        return _points(table, columns, owners)
    return _paths(table, columns, owners)


def _known_names(titles: list[str]) -> int:
    return len(set(_names(titles)) - {""})


def _names(titles: list[str]) -> list[str]:
    """What each column holds, or the empty text. A path list may have x, y and z as well."""
    names = [meaning(title).name for title in titles]
    coordinates = [_coordinate(title) for title in titles]
    has_angles = "azimuth" in names or "zenith" in names
    if has_angles or not set("xyz") <= set(coordinates):
        return names
    names = ["" if name == "delay" else name for name in names]  # a point's follows from its place
    return [coordinate or name for coordinate, name in zip(coordinates, names, strict=True)]


def _coordinate(title: str) -> str:
    match = _COORDINATE.fullmatch(title[:80].lower())
    return match["axis"] if match else ""


def _columns(table: Table) -> dict[str, int]:
    """The index of each known column, by its name."""
    where = f"line {table.line}"
    columns: dict[str, int] = {}
    for index, (name, title) in enumerate(zip(_names(table.titles), table.titles, strict=True)):
        if not name:
            continue
        if name in columns:
            twin = table.titles[columns[name]]
            raise Refusal(f"{where}: expected one {name} column, got {twin!r} and {title!r}")
        if name in ANGLES and not meaning(title).unit:
            raise Refusal(f"{where}: {title!r} has no unit; name it {name}_rad or {name}_deg")
        coordinate = _COORDINATE.fullmatch(title.lower())
        if coordinate and coordinate["unit"] not in _WAVELENGTHS:
            raise Refusal(f"{where}: expected {name} in wavelengths, got {title!r}")
        columns[name] = index
    if "x" in columns:
        return columns
    for name in ("user", "azimuth", "zenith"):
        if name not in columns:
            wanted = f"{name}_rad or {name}_deg" if name in ANGLES else name
            raise Refusal(f"{where}: expected a column {wanted}, got {listed(table.titles)}")
    return columns


def _owners(table: Table, columns: dict[str, int]) -> list[Owner]:
    """Without these columns, there is one drop, and each row is a user of its own."""
    drops: list[Label] = [0.0] * len(table.rows)
    if "drop" in columns:
        drops = _labels(table, columns["drop"])
    if "user" in columns:
        return list(map(Owner, drops, _labels(table, columns["user"])))
    counters = {drop: itertools.count() for drop in drops}
    return [Owner(drop, next(counters[drop])) for drop in drops]


def _labels(table: Table, index: int) -> list[Label]:
    return [name.casefold() if isinstance(name, str) else name for name in table.labels(index)]


def _repeats_all(owners: list[Owner], groups: Sequence[object]) -> bool:
    """Whether the rows fall into several groups that each hold every user, as drops do."""
    owner_count = len(set(owners))
    group_count = len(set(groups))
    pair_count = len(set(zip(owners, groups, strict=True)))
    return owner_count > 1 and group_count > 1 and pair_count == owner_count * group_count


def _account_for_the_rest(table: Table, columns: dict[str, int], owners: list[Owner]) -> None:
    """Unknown columns, and lines between the rows, may tell drops apart that must not be merged."""
    unknown = [at for at in range(len(table.titles)) if at not in columns.values()]
    for at in unknown:
        title = table.titles[at].lower()
        cells = [row.cells[at] for row in table.rows]
        is_named_so = "drop" not in columns and _OF_A_DROP.search(title) and len(set(cells)) > 1
        may_count_paths = "path" in columns or _OF_A_PATH.search(title)
        if is_named_so or (not may_count_paths and _repeats_all(owners, cells)):
            raise Refusal(
                f"line {table.line}: the column {table.titles[at]!r} may tell drops apart; "
                "name it drop or path, or remove it"
            )
    # Rows are in one block if the same number of other lines comes before them.
    blocks = [row.line - at for at, row in enumerate(table.rows)]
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
    slots = _path_slots(table, list(given.values()), owners)
    if not slots:
        raise Refusal("expected one row per path, got only padding")
    rows = list(slots)
    paths = list(slots.values())
    unpadded = Table(table.line, table.titles, [table.rows[row] for row in rows])
    parts = path_parts({name: unpadded.numbers(at) for name, at in given.items()})
    drops, users = _places(owners, "give a user without paths one row with a gain of 0")
    shape = [int(drops.max()) + 1, int(users.max()) + 1, max(paths) + 1]
    check_values("the padded path list", shape)
    padded = {}
    for name, part in parts.items():
        padded[name] = np.zeros(shape, part.dtype)
        padded[name][drops[rows], users[rows], paths] = part
    with as_refusal():
        return Channel.from_paths(**padded)


def _path_slots(table: Table, value_columns: list[int], owners: list[Owner]) -> dict[int, int]:
    """For each row that is no padding, its index among the paths of its owner."""
    slots = {}
    paths_so_far: dict[Owner, int] = {}
    for index, (row, owner) in enumerate(zip(table.rows, owners, strict=True)):
        values = [row.cells[at].lower() for at in value_columns]
        is_padding = all(value in _PADDING for value in values)
        # A remark under the table must fail as a path, not pass as a user without any.
        is_remark = isinstance(owner.user, str) and owner not in paths_so_far and not any(values)
        paths_so_far.setdefault(owner, 0)
        if is_remark or not is_padding:
            slots[index] = paths_so_far[owner]
            paths_so_far[owner] += 1
    return slots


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
