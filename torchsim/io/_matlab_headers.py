"""The variables of a MAT file and the sizes that they claim, read before SciPy allocates them.

SciPy's `whosmat` fails on a string, table or datetime, and does not look into cells and structs.
"""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from scipy.io.matlab import matfile_version, whosmat

from torchsim.io._guards import MAX_VALUES, Refusal, check_bytes, check_values
from torchsim.io._stored import Budget

_HEADER_BYTES = 128
_TAG_BYTES = 8  # each element begins with its type and its size

# The types of elements, as the MAT-File Format numbers them.
_MATRIX = 14
_COMPRESSED = 15
_DATA_TYPES = {*range(1, 8), 9, 12, 13, _MATRIX, 16, 17, 18}

# The classes of matrices, in the lowest byte of their flags.
_CELL = 1
_STRUCT = 2
_OBJECT = 3
_SPARSE = 5
_OPAQUE = 17
_NUMERIC_CLASSES = range(6, 16)
_LOGICAL_FLAG = 0x200

_MAX_VARIABLE_BYTES = 17 * MAX_VALUES  # complex doubles, and room for their tags
_HEAD_BYTES = 4096  # more than a variable's class, shape and name take, packed or not


@dataclass(frozen=True)
class Variable:
    """A numeric array, cell or struct. Version 4 has no containers, and needs no `offset`."""

    name: str
    shape: tuple[int, ...]
    is_container: bool = False
    offset: int | None = None


def list_variables(path: Path) -> dict[str, Variable | None]:
    """`None` stands for text, a table, a sparse matrix and whatever else is not read."""
    with path.open("rb") as stream:
        if matfile_version(stream)[0] != 1:
            return {
                name: Variable(name, shape) if kind == "double" else None
                for name, shape, kind in whosmat(stream)
            }
        order = _byte_order(stream)
        end = stream.seek(0, os.SEEK_END)
        budget = Budget()
        variables: dict[str, Variable | None] = {}
        offset = _HEADER_BYTES
        while offset < end:
            budget.spend(1, 0)
            stream.seek(offset)
            kind, size = struct.unpack(f"{order}II", stream.read(_TAG_BYTES))
            head = stream.read(min(size, _HEAD_BYTES))
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(head, _HEAD_BYTES)[_TAG_BYTES:]
            name, variable = _variable(memoryview(head), order, offset)
            if name:  # MATLAB keeps the content of its objects in a variable without a name
                variables.setdefault(name, variable)  # SciPy too reads the first
            offset += _TAG_BYTES + size
        return variables


def _byte_order(stream: IO[bytes]) -> str:
    stream.seek(_HEADER_BYTES - 2)
    return "<" if stream.read(2) == b"IM" else ">"


def _variable(head: memoryview, order: str, offset: int) -> tuple[str, Variable | None]:
    elements = (element for _, element in _elements("a variable", head, order))
    flags = struct.unpack_from(f"{order}I", next(elements))[0]
    kind = flags & 0xFF
    shape = () if kind == _OPAQUE else _shape(next(elements), order)
    name = bytes(next(elements)).decode("latin-1")
    is_container = kind in (_CELL, _STRUCT)
    if flags & _LOGICAL_FLAG or not (is_container or kind in _NUMERIC_CLASSES):
        return name, None
    return name, Variable(name, shape, is_container, offset)


def _shape(sizes: memoryview, order: str) -> tuple[int, ...]:
    return struct.unpack(f"{order}{len(sizes) // 4}I", sizes)


def check_claims(path: Path, variable: Variable) -> None:
    """Refuse the variable if it is too large or claims more than it holds."""
    if variable.offset is None:
        return
    name = variable.name
    with path.open("rb") as stream:
        order = _byte_order(stream)
        stream.seek(variable.offset)
        kind, size = struct.unpack(f"{order}II", stream.read(_TAG_BYTES))
        check_bytes(name, size, _MAX_VARIABLE_BYTES)
        content = stream.read(size)
    if kind == _COMPRESSED:
        inflater = zlib.decompressobj()
        _, size = struct.unpack(f"{order}II", inflater.decompress(content, _TAG_BYTES))
        check_bytes(name, size, _MAX_VARIABLE_BYTES)
        content = inflater.decompress(inflater.unconsumed_tail, max(size, 1))
    _check_matrix(name, memoryview(content), order, Budget(), 0)


def _damaged(name: str) -> Refusal:
    return Refusal(f"the file is truncated or damaged: {name} claims more than it holds")


def _elements(name: str, content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    offset = 0
    while offset + _TAG_BYTES <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, offset)
        if small_size := kind >> 16:  # up to four bytes stand in the tag's second half
            kind &= 0xFFFF
            size = small_size
            start = offset + 4
            step = _TAG_BYTES
        else:
            start = offset + _TAG_BYTES
            step = _TAG_BYTES + size + -size % 8  # padded to a multiple of 8
        if kind not in _DATA_TYPES or start + size > len(content):
            raise _damaged(name)
        yield kind, content[start : start + size]
        offset += step


def _check_matrix(name: str, content: memoryview, order: str, budget: Budget, depth: int) -> None:
    if not content:
        return
    elements = _elements(name, content, order)
    kind = struct.unpack_from(f"{order}I", next(elements)[1])[0] & 0xFF
    if kind != _OPAQUE:  # the one class that has no shape
        shape = _shape(next(elements)[1], order)
        if kind != _SPARSE:
            check_values(f"an array in {name}" if depth else name, shape)
        if kind in (_CELL, _STRUCT, _OBJECT):
            budget.spend(math.prod(shape), depth)
    for element_kind, element in elements:
        if element_kind == _MATRIX:
            _check_matrix(name, element, order, budget, depth + 1)
