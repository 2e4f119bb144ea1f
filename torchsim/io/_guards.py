"""What every reader checks: the file, its size, and the sizes that its headers claim."""

import importlib
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType

from torchsim._support._files import PathLike

MAX_FILE_BYTES = 2 * 2**30
MAX_CSV_BYTES = 32 * 2**20
MAX_VALUES = 2**25  # 512 MiB in complex128
MAX_ENTRIES = 100_000  # variables, fields and cell items in one file
MAX_DEPTH = 16  # of cells and structs within each other
_NAMES_SHOWN = 20

# How files begin that people take for the data, or that are in a format which is not read.
_STAND_INS = {
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file itself with `git lfs pull`",
    rb"\s*(?i:<!doctype html)": "a web page; download the raw file instead",
    rb"# Created by Octave|Octave-1-[LB]": "Octave's own format; use save -v7",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!": "a packed file; unpack it (Octave: save -v7)",
    rb"\xd0\xcf\x11\xe0|PK\x03\x04.{26}(\[Content_Types|_rels/|docProps/|xl/|mimetype)": (
        "a spreadsheet; save it as CSV"
    ),
}
_reports: ContextVar[list[str]] = ContextVar("reports")


class Refusal(ValueError):
    """A reader's own complaint; `reading` puts the file's name before it."""


def existing_file(path: PathLike) -> Path:
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path}: expected a file, got a folder")
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    if path.stat().st_size == 0:
        raise ValueError(f"{path}: the file is empty")
    start = first_bytes(path)
    for mark, what in _STAND_INS.items():
        if re.match(mark, start, re.DOTALL):
            raise ValueError(f"{path}: expected a data file, got {what}")
    return path


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(1024)


def reader_module(name: str, library: str) -> ModuleType:
    """A reader whose `library` is slow to import. If that fails, the file is not to blame."""
    try:
        return importlib.import_module(f"torchsim.io.{name}")
    except (ImportError, ValueError) as error:  # ValueError: it was built for another NumPy
        raise ImportError(
            f"reading this file needs {library}, which cannot be imported ({error}); "
            f"run pip install --upgrade {library}"
        ) from error


def check_bytes(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise Refusal(
            f"{what} takes {size / 2**20:,.0f} MiB and the limit is {limit / 2**20:,.0f} MiB; "
            "split the drops over several files"
        )


def check_unpacked(archive: zipfile.ZipFile, limit: int) -> None:
    check_bytes("unpacked, the file", sum(member.file_size for member in archive.infolist()), limit)


def check_values(what: str, shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise Refusal(
            f"{what} has shape {list(shape)} and the limit is {MAX_VALUES:,} values in one array; "
            "split the drops over several files"
        )


def listed(names: Iterable[str]) -> str:
    shown = [name for name in names if name]
    return ", ".join(shown[:_NAMES_SHOWN]) + ", ..." * (len(shown) > _NAMES_SHOWN)


def report(message: str) -> None:
    """Within `reading`, say what was ignored or guessed."""
    _reports.get().append(message)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name `path` in what is reported, and in a `ValueError` for whatever goes wrong."""
    messages: list[str] = []
    token = _reports.set(messages)
    try:
        yield
    except Refusal as error:
        raise ValueError(f"{path}: {error}") from None
    except (PermissionError, MemoryError, ImportError):
        raise
    except Exception as error:  # the libraries' parsers raise a dozen kinds on a damaged file
        detail = str(error).partition("\n")[0][:120] or type(error).__name__
        raise ValueError(
            f"{path}: the file is truncated, damaged or not a {path.suffix} file ({detail})"
        ) from error
    finally:
        _reports.reset(token)
    for message in dict.fromkeys(messages):
        warnings.warn(f"{path}: {message}", stacklevel=4)


@contextmanager
def as_refusal() -> Iterator[None]:
    """Within `reading`, pass on the message of one of our own argument checks as it is."""
    try:
        yield
    except ValueError as error:
        raise Refusal(str(error)) from None
