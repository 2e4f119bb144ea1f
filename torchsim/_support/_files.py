"""Writing files so that nothing is lost."""

import os
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]
FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def _sibling(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")


def _taken(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} exists; use --force (overwrite=True) to replace it")


def checked_suffix(path: Path, suffixes: Collection[str]) -> str:
    suffix = path.suffix.lower()
    if suffix not in suffixes:
        raise ValueError(
            f"{path}: expected a name ending in {', '.join(suffixes)}, got {suffix or 'no suffix'}"
        )
    return suffix


def check_writable(path: PathLike, suffixes: Collection[str] = (), *, overwrite: bool) -> Path:
    """Raise now the error that writing `path` would raise later."""
    if suffixes:
        checked_suffix(Path(path), suffixes)
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path}: expected a file name, got a folder")
    if path.exists() and not overwrite:
        raise _taken(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist")
    probe = _sibling(path)
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        raise PermissionError(f"{path} cannot be written: {error.strerror}") from None
    probe.unlink()
    return path


def _move_unless_taken(partial: Path, path: Path) -> None:
    """Test and take the name in one step, so that of several writers exactly one gets it."""
    try:
        path.hardlink_to(partial)
    except FileExistsError:
        raise
    except (OSError, NotImplementedError):
        # FAT and some network drives have no links. There, an empty file reserves the name.
        path.touch(exist_ok=False)
        try:
            partial.replace(path)
        except OSError:
            path.unlink()
            raise


@contextmanager
def atomic_path(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path with the same suffix; it becomes `path` if the block succeeds.

    Without `overwrite`, a file that another writer makes meanwhile stays, and the end of the block
    raises `FileExistsError`.
    """
    path = check_writable(path, overwrite=overwrite)
    partial = _sibling(path)
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        if overwrite:
            partial.replace(path)
            return
        try:
            _move_unless_taken(partial, path)
        except FileExistsError:
            raise _taken(path) from None
    finally:
        partial.unlink(missing_ok=True)
