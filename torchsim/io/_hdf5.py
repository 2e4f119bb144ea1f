"""HDF5 files, which include MATLAB's version 7.3."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchsim.io._guards import Refusal
from torchsim.io._stored import NUMERIC_KINDS, Budget, Cell, Node, Stored, only

_NUMERIC_CLASSES = {"double", "single"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))


@contextmanager
def open_hdf5(path: Path, wanted: str | None, column_major: bool) -> Iterator[Node]:
    """The file's datasets and groups, or only the `wanted` one if it is there."""
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        # What a writer has not flushed is missing, so its lock is respected.
        if re.search("unable to lock|already open", str(error)):
            raise Refusal(
                "the file is in use by a program that writes it; close it there"
            ) from None
        raise
    with file:
        names = [name for name in file if not name.startswith("#")]  # MATLAB's own begin so
        budget = Budget()
        yield {
            name: _node(_member(file, name), column_major, budget, 0)
            for name in only(wanted, names)
        }


def _member(group: h5py.Group, name: str) -> Any:
    """Links may lead to other files, which the user did not ask to open."""
    return group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None


def _node(item: Any, column_major: bool, budget: Budget, depth: int) -> Node:
    child = partial(_node, column_major=column_major, budget=budget, depth=depth + 1)
    if isinstance(item, h5py.Group):
        if "MATLAB_sparse" in item.attrs:
            return None
        budget.spend(len(item), depth)
        return {name: child(_member(item, name)) for name in item}
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return None
    if item.attrs.get("MATLAB_empty", 0) or item.external or item.is_virtual:
        return None
    if h5py.check_ref_dtype(item.dtype):
        budget.spend(math.prod(item.shape), depth)
        return Cell(item.shape[::-1], [child(item.file[at]) for at in np.ravel(item[()])])
    kind = item.attrs.get("MATLAB_class", "double")
    fields = tuple(name.lower() for name in item.dtype.names or ())
    numeric = item.dtype.kind in NUMERIC_KINDS or fields in _COMPLEX_FIELDS
    if not numeric or (kind.decode() if isinstance(kind, bytes) else kind) not in _NUMERIC_CLASSES:
        return None
    shape = item.shape[::-1] if column_major else item.shape
    return Stored(shape, partial(_values, item, column_major))


def _values(dataset: h5py.Dataset, column_major: bool) -> np.ndarray:
    steps = dataset.id.get_create_plist()
    for code, _, _, name in map(steps.get_filter, range(steps.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise Refusal(
                f"{dataset.name} is packed with the plugin {name or code}; save with gzip"
            )
    values = np.asarray(dataset[()])
    if values.dtype.names:
        real, imaginary = values.dtype.names
        values = values[real] + 1j * values[imaginary]
    return values.T if column_major else values
