"""The output folder: finished tasks in `_tasks/`, and a folder of tables for each sweep."""

import csv
import json
import platform
import re
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchsim._support._files import atomic_path, check_writable
from torchsim._support._text import inert_text
from torchsim.sweeps._tasks import Arrays, BaseJob, Task

FORMAT_VERSION = 3
SETTINGS_FILE = "settings.json"
TABLES = ("results.csv", "summary.csv", "curves.csv", "history.csv", "shapes.csv")
FIGURES = ("figure.png", "figure.pdf")

_TASKS = "_tasks"


def prepare(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"out: expected a folder, got the file {folder}")
    (folder / _TASKS).mkdir(parents=True, exist_ok=True)
    check_writable(folder / _TASKS / "probe", overwrite=True)


def _task_path(folder: Path, key: str) -> Path:
    return folder / _TASKS / f"{key}.npz"


def save_task(folder: Path, task: Task, arrays: Arrays) -> None:
    stored: dict[str, Any] = {"format": FORMAT_VERSION, **arrays}
    with atomic_path(_task_path(folder, task.key), overwrite=True) as partial:
        np.savez_compressed(partial, **stored)


def load_task(folder: Path, key: str) -> Arrays | None:
    """A finished task, or `None` if it is absent or damaged and so has to be solved."""
    path = _task_path(folder, key)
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


def tasks_of(folder: Path, job: BaseJob) -> list[Task]:
    """Every task of the job that has a file, in the order of the drops."""
    tasks = []
    for path in (folder / _TASKS).glob(f"{job.key}-*.npz"):
        block = re.fullmatch(r"\w+-(\d+)-(\d+)", path.stem)
        if block:
            tasks.append(Task(job, first_drop=int(block[1]), drops=int(block[2])))
    return sorted(tasks, key=lambda task: (task.first_drop, task.drops))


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


def write_settings(sweep_folder: Path, settings: Mapping[str, Any], *, overwrite: bool) -> None:
    with atomic_path(sweep_folder / SETTINGS_FILE, overwrite=overwrite) as partial:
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
