"""The arrays in a file, by name, with their shapes known before their values are read."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from torchsim.io._guards import MAX_DEPTH, MAX_ENTRIES, Refusal, check_values

NUMERIC_KINDS = "iufc"
# Arrays beside a matrix whose names tell what one of its axes holds.
AXIS_NAMES = {
    "paths": re.compile(r"(path_?)?(delay|tau|toa)", re.IGNORECASE),
    "subcarriers": re.compile(r"freq|subcarrier|f(_?[kmg]?hz)?$", re.IGNORECASE),
}
_PART_WORDS = {"real": ("real", "re"), "imag": ("imaginary", "imag", "im")}


@dataclass(frozen=True)
class Stored:
    """A numeric array; `is_part` marks one that can also be read within a larger whole."""

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    is_part: bool = False

    def checked(self, name: str) -> np.ndarray:
        check_values(name, self.shape)
        return self.read()


@dataclass(frozen=True)
class Cell:
    """A MATLAB cell with its items in column-major order, or a Python list."""

    shape: tuple[int, ...]
    items: list["Node"]
    from_matlab: bool = True


# Text and other things that hold no numbers are `None`.
Node: TypeAlias = Stored | Cell | dict[str, "Node"] | None
Named: TypeAlias = Iterator[tuple[str, Stored | None]]  # every name under which a node is read


@dataclass(frozen=True)
class Contents:
    """A file's numeric arrays, named like `H`, `data.H` or `H{2}`, and the names of the rest."""

    arrays: dict[str, Stored]
    unread: list[str]


class Budget:
    """Bounds a walk over nested containers, which may refer to themselves."""

    def __init__(self) -> None:
        self.entries = 0

    def spend(self, entries: int, depth: int) -> None:
        self.entries += entries
        if self.entries > MAX_ENTRIES:
            raise Refusal(
                f"the limit is {MAX_ENTRIES:,} variables, fields and cell items, and the file "
                "has more; save the channel as one numeric array"
            )
        if depth > MAX_DEPTH:
            raise Refusal(f"the limit is {MAX_DEPTH} levels of nesting, and the file has more")


def long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _stacked(node: Node) -> Stored | None:
    """A cell of equally shaped arrays as one array, with the cell's own axes first."""
    if not isinstance(node, Cell):
        return node if isinstance(node, Stored) else None
    items = [item for item in map(_stacked, node.items) if item is not None]
    if len(items) < len(node.items) or len({item.shape for item in items}) != 1:
        return None
    if len(items) == 1:
        return items[0]
    outer = long_axes(node.shape)
    inner = long_axes(items[0].shape)
    order = np.arange(len(items)).reshape(outer, order="F")

    def read() -> np.ndarray:
        return np.stack([items[index].read() for index in order.flat]).reshape(outer + inner)

    return Stored(outer + inner, read)


def only(wanted: str | None, names: list[str]) -> list[str]:
    """The `wanted` variable and those that tell of its axes; or all, if it is not there."""
    if wanted is None or wanted not in names:
        return names
    telling = [name for name in names if any(word.match(name) for word in AXIS_NAMES.values())]
    return list(dict.fromkeys([wanted, *telling]))


def _stems(name: str, part: str) -> Iterator[str]:
    """`H` for `H_real`, `Hre` or `real_H`, and nothing but the empty text for `real`."""
    for word in _PART_WORDS[part]:
        for pattern in (rf"(.*?)[_ ]?{word}(?:_?part)?", rf"{word}_?(.+)"):
            if match := re.fullmatch(pattern, name, re.IGNORECASE):
                yield match[1]


def _complex_pairs(fields: dict[str, Node]) -> Iterator[tuple[str, tuple[str, str], Stored]]:
    """Arrays named as the two parts of one: its name, their names, and the complex array."""
    imaginary = {stem: name for name in fields for stem in _stems(name, "imag")}
    for name in fields:
        stem = next((stem for stem in _stems(name, "real") if stem in imaginary), None)
        if stem is None or stem in fields:
            continue
        real = _stacked(fields[name])
        imag = _stacked(fields[imaginary[stem]])
        if real is not None and imag is not None and real.shape == imag.shape:
            yield stem, (name, imaginary[stem]), Stored(real.shape, partial(_joined, real, imag))


def _joined(real: Stored, imag: Stored) -> np.ndarray:
    return real.read() + 1j * imag.read()


def _by_field(node: Node) -> dict[str, Node] | None:
    """A struct array, `user(k).h`, as a struct of cells, `user.h{k}`."""
    if not isinstance(node, Cell):
        return node if isinstance(node, dict) else None
    items = [fields for fields in map(_by_field, node.items) if fields is not None]
    if len(items) < len(node.items) or len({frozenset(fields) for fields in items}) != 1:
        return None
    return {key: replace(node, items=[fields[key] for fields in items]) for key in items[0]}


def _walk(name: str, node: Node, is_part: bool) -> Named:
    if isinstance(node, dict):
        yield from _walk_fields(name, node, is_part)
        return
    whole = _stacked(node)
    if whole is not None and math.prod(whole.shape) != 0:
        yield name or "array", replace(whole, is_part=is_part)
    elif not isinstance(node, Cell):
        yield name, None
    if isinstance(node, Cell):
        yield from _walk_items(name, node, is_part, is_stacked=whole is not None)


def _walk_fields(name: str, fields: dict[str, Node], is_part: bool) -> Named:
    halves: set[str] = set()  # real and imaginary parts
    for stem, names, joined in _complex_pairs(fields):
        halves.update(names)
        yield from _walk(".".join(filter(None, (name, stem))), joined, is_part)
    for key, child in fields.items():
        yield from _walk(f"{name}.{key}" if name else key, child, is_part or key in halves)


def _walk_items(name: str, cell: Cell, is_part: bool, is_stacked: bool) -> Named:
    """The items are parts if the cell is also read whole: as one array, or field by field."""
    fields = None if is_part else _by_field(cell)
    if fields is not None:
        yield from _walk_fields(name, fields, is_part=False)
    items_are_parts = is_part or is_stacked or fields is not None
    for index, item in enumerate(cell.items):
        label = f"{{{index + 1}}}" if cell.from_matlab else f"[{index}]"
        yield from _walk(name + label, item, items_are_parts)


def by_name(root: Node) -> Contents:
    found = dict(_walk("", root, False))
    arrays = {name: item for name, item in found.items() if item is not None}
    return Contents(arrays, [name for name in found if name not in arrays])
