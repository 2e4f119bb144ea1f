"""A file's text or arrays, by the reader that its content calls for."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from torchsim._support._text import decoded
from torchsim.io import _guards as guard
from torchsim.io._python_files import open_numpy, open_torch
from torchsim.io._stored import Contents, Node, by_name

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
HDF5_SUFFIXES = (".h5", ".hdf5")
ARRAY_SUFFIXES = (".mat", ".npy", ".npz", ".pt", ".pth", *HDF5_SUFFIXES)
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_SUFFIX_BY_START = {b"MATLAB": ".mat", b"\x93NUMPY": ".npy", b"PK\x03\x04": ".npz"}


@contextmanager
def opened(file: Path, variable: str | None = None) -> Iterator[str | Contents]:
    suffix = _suffix_by_content(file)
    limit = guard.MAX_FILE_BYTES if suffix in ARRAY_SUFFIXES else guard.MAX_CSV_BYTES
    guard.check_bytes("the file", file.stat().st_size, limit)
    if suffix in ARRAY_SUFFIXES:
        with _root(file, suffix, variable and re.split(r"[.{]", variable)[0]) as root:
            yield by_name(root)
    else:
        yield decoded(file.read_bytes())


def _suffix_by_content(file: Path) -> str:
    suffix = file.suffix.lower()
    start = guard.first_bytes(file)
    if _HDF5_MARK in (start[:8], start[512:520]):  # MATLAB puts its own header first
        return ".h5"
    if suffix == ".mat" and re.fullmatch(rb"[-+.\deE\s]+", start):
        return ".txt"  # MATLAB's `save -ascii` writes text under any name
    if b"/data.pkl" in start:
        return ".pt"
    return next((to for mark, to in _SUFFIX_BY_START.items() if start.startswith(mark)), suffix)


def _root(file: Path, suffix: str, wanted: str | None) -> AbstractContextManager[Node]:
    if suffix in HDF5_SUFFIXES:
        column_major = file.suffix.lower() == ".mat" or guard.first_bytes(file)[:6] == b"MATLAB"
        return guard.reader_module("_hdf5", "h5py").open_hdf5(file, wanted, column_major)
    if suffix == ".mat":
        return guard.reader_module("_matlab", "scipy").open_matlab(file, wanted)
    return open_torch(file) if suffix in (".pt", ".pth") else open_numpy(file)
