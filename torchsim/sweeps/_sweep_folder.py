"""The output folder: finished tasks in `_tasks/`, and a folder of tables for each sweep."""

import csv
import json
import platform
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from torchsim._support._files import atomic_path, check_writable
from torchsim._support._text import inert_text
from torchsim.sweeps._tasks import Arrays, Task

FORMAT_VERSION = 3
SETTINGS_FILE = "settings.json"
TABLES = ("results.csv", "summary.csv", "curves.csv", "history.csv", "shapes.csv")
FIGURES = ("figure.png", "figure.pdf")

_TASKS = "_tasks"
_LONGEST_WAIT_SECONDS = 120  # far more than writing a sweep's tables takes


def prepare(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"out: expected a folder, got the file {folder}")
    (folder / _TASKS).mkdir(parents=True, exist_ok=True)
    check_writable(folder / _TASKS / "probe", overwrite=True)


@contextmanager
def alone_in(folder: Path) -> Iterator[None]:
    """Wait until no other run writes tables in the folder, and make the others wait."""
    with ExitStack() as stack:
        # Some network drives have no locks. A sweep must still be able to end there.
        with suppress(NotImplementedError, OSError):
            stack.enter_context(FileLock(folder / ".lock", timeout=_LONGEST_WAIT_SECONDS))
        yield


def _task_path(folder: Path, key: str) -> Path:
    return folder / _TASKS / f"{key}.npz"


def save_task(folder: Path, task: Task, arrays: Arrays) -> None:
    stored: dict[str, Any] = {"format": FORMAT_VERSION, **arrays}
    with atomic_path(_task_path(folder, task.key), overwrite=True) as partial:
        np.savez_compressed(partial, **stored)


def load_tasks(folder: Path, keys: Iterable[str]) -> dict[str, Arrays]:
    """The finished ones. A task that is absent or damaged is left out, and so is solved again."""
    loaded = {key: _load_task(_task_path(folder, key)) for key in keys}
    return {key: arrays for key, arrays in loaded.items() if arrays is not None}


def _load_task(path: Path) -> Arrays | None:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        version = arrays.pop("format").item()
    except (FileNotFoundError, EOFError, ValueError, KeyError, zipfile.BadZipFile, zlib.error):
        return None
    _check_version(path, version)
    return arrays


def delete_task(folder: Path, task: Task) -> None:
    _task_path(folder, task.key).unlink(missing_ok=True)


def _check_version(path: Path, version: object) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path}: expected sweep format 1 to {FORMAT_VERSION}, got {version!r}; upgrade "
            "torchsim or use another folder"
        )


def read_settings(sweep_folder: Path) -> dict[str, Any]:
    path = sweep_folder / SETTINGS_FILE
    try:
        settings = json.loads(path.read_bytes())
        version = settings["format"]
    except (ValueError, TypeError, KeyError):
        raise ValueError(f"{path}: expected the settings of a sweep, got another file") from None
    _check_version(path, version)
    return settings


def write_settings(sweep_folder: Path, settings: Mapping[str, Any]) -> None:
    with atomic_path(sweep_folder / SETTINGS_FILE, overwrite=True) as partial:
        partial.write_text(json.dumps(settings, indent=1) + "\n", encoding="utf-8")


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    rows = list(rows)
    columns = list(dict.fromkeys(column for row in rows for column in row))
    with (
        atomic_path(path, overwrite=True) as partial,
        partial.open("w", newline="", encoding="utf-8") as file,
    ):
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writerow({column: inert_text(column) for column in columns})
        writer.writerows({key: inert_text(cell) for key, cell in row.items()} for row in rows)
