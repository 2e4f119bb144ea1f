"""NumPy's and PyTorch's files. Nothing in them is ever unpickled as an object."""

import math
import pickle
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import torch
from numpy.lib import format as npy

from torchsim.io._guards import MAX_FILE_BYTES, Refusal, check_unpacked
from torchsim.io._stored import NUMERIC_KINDS, Budget, Cell, Node, Stored

Opener = Callable[[], IO[bytes]]


def _npy_entry(name: str, opener: Opener, size: int, kinds: str) -> Stored | None:
    with opener() as stream:
        short = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if short else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        held = size - stream.tell()
    if dtype.kind not in kinds:
        return None
    if math.prod(shape) * dtype.itemsize > held:
        raise Refusal(
            f"the file is truncated or damaged: {name} claims shape {list(shape)} of {dtype} "
            f"and holds {held:,} bytes"
        )

    def read() -> np.ndarray:
        with opener() as stream:
            return npy.read_array(stream, allow_pickle=False)

    return Stored(shape, read)


def npz_entries(archive: zipfile.ZipFile, kinds: str = NUMERIC_KINDS) -> dict[str, Stored]:
    """The members whose dtype is of one of NumPy's `kinds`."""
    Budget().spend(len(archive.infolist()), 0)
    entries = {}
    for member in archive.infolist():
        name = member.filename.removesuffix(".npy")
        if name != member.filename:
            entries[name] = _npy_entry(name, partial(archive.open, member), member.file_size, kinds)
    return {name: entry for name, entry in entries.items() if entry is not None}


@contextmanager
def open_numpy(path: Path) -> Iterator[Node]:
    """Either kind of NumPy file, told by its content: `np.save` to an open file keeps any name."""
    with path.open("rb") as stream:
        single = stream.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX
    if single:
        yield _npy_entry("the array", lambda: path.open("rb"), path.stat().st_size, NUMERIC_KINDS)
        return
    with zipfile.ZipFile(path) as archive:
        entries = npz_entries(archive)
        names = (name.removesuffix(".npy") for name in archive.namelist())
        yield {name: entries.get(name) for name in names}


def _tensor_values(tensor: torch.Tensor) -> np.ndarray:
    tensor = tensor.detach().to_dense()
    if tensor.is_complex() or tensor.is_floating_point():
        single = torch.complex64 if tensor.is_complex() else torch.float32
        tensor = tensor if tensor.itemsize >= single.itemsize else tensor.to(single)
    return tensor.numpy(force=True)


def _torch_node(value: object, budget: Budget, depth: int) -> Node:
    if isinstance(value, torch.Tensor) and value.dtype != torch.bool:
        return Stored(tuple(value.shape), partial(_tensor_values, value))
    if not isinstance(value, dict | list | tuple):
        return None
    budget.spend(len(value), depth)
    if isinstance(value, dict):
        return {str(key): _torch_node(item, budget, depth + 1) for key, item in value.items()}
    items = [_torch_node(item, budget, depth + 1) for item in value]
    return Cell((len(items),), items, from_matlab=False)


@contextmanager
def open_torch(path: Path) -> Iterator[Node]:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_unpacked(archive, MAX_FILE_BYTES)
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise Refusal(
            "expected tensors, or dicts and lists of them, got other pickled objects (which are "
            "never loaded) or a damaged file; save the channel with torch.save(tensor, path)"
        ) from None
    yield _torch_node(content, Budget(), 0)
