"""The output folder: finished tasks in `_tasks/`, and a folder of tables for each sweep."""

import csv
import itertools
import json
import platform
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from torchsim._support._files import atomic_path, check_writable
from torchsim._support._text import inert_text
from torchsim._version import __version__
from torchsim.sweeps._jobs import Arrays, Task
from torchsim.sweeps._solve_task import still_holds
from torchsim.sweeps._sweep_spec import Point, Sweep, labels_of

FORMAT_VERSION = 2
SETTINGS_FILE = "settings.json"
OUTPUTS = ("results.csv", "summary.csv", "history.csv", "shapes.csv", "figure.png", "figure.pdf")

# These change the numbers, and are no settings.
_CODE_KEYS = ("torchsim", "shipped_checkpoint", "fingerprints")
_TASKS = "_tasks"
_PACKAGES = ("torch", "numpy", "scipy", "numba", "cvxpy")


def prepare(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"out: expected a folder, got the file {folder}")
    (folder / _TASKS).mkdir(parents=True, exist_ok=True)
    check_writable(folder / _TASKS / "probe", overwrite=True)


def save_task(folder: Path, task: Task, arrays: Arrays) -> None:
    stored: dict[str, Any] = {"format": FORMAT_VERSION, **arrays}
    with atomic_path(folder / _TASKS / f"{task.key}.npz", overwrite=True) as partial:
        np.savez_compressed(partial, **stored)


def load_task(folder: Path, key: str) -> Arrays | None:
    """A finished task, or `None` if it is absent or damaged and so has to be solved."""
    path = folder / _TASKS / f"{key}.npz"
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        version = arrays.pop("format").item()
    except (FileNotFoundError, EOFError, ValueError, KeyError, zipfile.BadZipFile, zlib.error):
        return None
    _check_version(path, version)
    return arrays


def keep_if_valid(folder: Path, task: Task) -> bool:
    """Whether the task is finished. One that the user's present code contradicts is deleted."""
    arrays = load_task(folder, task.key)
    if arrays is not None and still_holds(task, arrays):
        return True
    (folder / _TASKS / f"{task.key}.npz").unlink(missing_ok=True)
    return False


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


def check_replaceable(folder: Path, spec: Sweep, points: Sequence[Point], overwrite: bool) -> None:
    """Refuse to write over anything but this same sweep, on however many drops, by any code."""
    sweep_folder = folder / spec.name
    if sweep_folder.exists() and not sweep_folder.is_dir():
        raise NotADirectoryError(f"{sweep_folder}: expected a folder, got a file")
    if overwrite or not any(sweep_folder.glob("[!.]*")):
        return
    found = "files that no sweep wrote"
    if (sweep_folder / SETTINGS_FILE).exists():
        settings = read_settings(sweep_folder)
        stored = settings.get("points", [])
        if [old["labels"] for old in stored] == [point.labels for point in points]:
            if [old["key"] for old in stored] == [point.job.key for point in points]:
                return
            # Releases differ in their defaults, so only what the user gave can be compared.
            if _is_other_code(settings, points) and _given(spec).items() <= settings.items():
                return
        pairs = [(a["settings"], b.job.description) for a, b in zip(stored, points, strict=False)]
        changed = [k for old, new in pairs for k in new if old.get(k, new[k]) != new[k]]
        changed = [key for key in dict.fromkeys(changed) if key not in _CODE_KEYS]
        changed = changed or sorted(settings.get("fixed", {}).keys() ^ spec.fixed.keys())
        found = f"a sweep with other settings ({', '.join(changed) or 'the varied values'})"
    raise FileExistsError(
        f"{sweep_folder} holds {found}; choose another folder, or use --force (overwrite=True) "
        "to replace its tables and figures"
    )


def _given(spec: Sweep) -> dict[str, Any]:
    schemes = {name: labels_of(scheme) for name, scheme in spec.schemes.items()}
    return {"fixed": labels_of(spec.fixed)} | ({"schemes": schemes} if schemes else {})


def _is_other_code(settings: Mapping[str, Any], points: Sequence[Point]) -> bool:
    return settings["format"] != FORMAT_VERSION or any(
        old["settings"][key] != point.job.description[key]
        for old, point in zip(settings["points"], points, strict=False)
        for key in _CODE_KEYS
        if key in old["settings"] and key in point.job.description
    )


def keep_other_code(sweep_folder: Path, points: Sequence[Point]) -> Path | None:
    """Copy the tables and figures of other code to a folder beside them, so that none is lost."""
    try:
        settings = read_settings(sweep_folder)
        if not _is_other_code(settings, points):
            return None
        version = re.sub(r"[^\w.]", "", settings["versions"]["torchsim"])
    except (OSError, ValueError, KeyError):  # no sweep is there
        return None
    content = (sweep_folder / SETTINGS_FILE).read_bytes()
    for count in itertools.count(1):
        # No sweep's own name has a dot.
        name = f"{sweep_folder.name}.torchsim-{version}" + f"-{count}" * (count > 1)
        kept = sweep_folder.with_name(name)
        if not (kept / SETTINGS_FILE).exists() or (kept / SETTINGS_FILE).read_bytes() == content:
            break
    kept.mkdir(exist_ok=True)
    for name in (SETTINGS_FILE, *OUTPUTS):
        if (sweep_folder / name).exists():
            with atomic_path(kept / name, overwrite=True) as partial:
                shutil.copyfile(sweep_folder / name, partial)
    return kept


def write_settings(
    sweep_folder: Path,
    spec: Sweep,
    points: Sequence[Point],
    drops: int,
    failures: Sequence[str],
    complete: bool,
) -> None:
    settings = {
        "format": FORMAT_VERSION,
        "name": spec.name,
        "drops": drops,
        "complete": complete,
        "failures": list(failures),
        **_given(spec),
        "versions": {"torchsim": __version__, "python": platform.python_version()}
        | {package: metadata.version(package) for package in _PACKAGES},
        "machine": {"processor": processor(), "cores": psutil.cpu_count()},
        "points": [
            {
                "labels": point.labels,
                "key": point.job.key,
                "tasks": [task.key for task in point.job.tasks(drops)],
                "settings": point.job.description,
            }
            for point in points
        ],
    }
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
        writer.writeheader()
        writer.writerows({key: inert_text(cell) for key, cell in row.items()} for row in rows)
