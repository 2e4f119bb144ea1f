"""When a run may replace the tables in a sweep's folder, and which of them it copies first.

- Those of the same sweep are replaced, on however many drops they were made.
- Those of the same sweep by other code, ours or the user's, are copied to a folder beside them.
- All others are replaced only with `overwrite`.
"""

import itertools
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torchsim._support._files import atomic_path
from torchsim.sweeps import _sweep_folder as stored
from torchsim.sweeps._plan import Plan

# These change the numbers, and are no settings.
_CODE_KEYS = ("torchsim", "shipped_checkpoint", "fingerprints")

Record = Mapping[str, Any]  # the content of `settings.json`


def check_replaceable(sweep_folder: Path, plan: Plan, overwrite: bool) -> None:
    if sweep_folder.exists() and not sweep_folder.is_dir():
        raise NotADirectoryError(f"{sweep_folder}: expected a folder, got a file")
    if overwrite or not any(sweep_folder.glob("[!.]*")):
        return
    found = "files that no sweep wrote"
    if (sweep_folder / stored.SETTINGS_FILE).exists():
        old = stored.read_settings(sweep_folder)
        if _is_same_sweep(old, plan):
            return
        found = f"a sweep with other settings ({_differences(old, plan)})"
    raise FileExistsError(
        f"{sweep_folder} holds {found}; choose another folder, or use --force (overwrite=True) "
        "to replace its tables and figures"
    )


def take_over(sweep_folder: Path, plan: Plan, record: Record, overwrite: bool) -> Path | None:
    """Make the folder this run's: with its `record`, and no old tables. Returns their copy, if any.

    Another run may have written there since this one began. The caller must be `alone_in` it.
    """
    try:
        check_replaceable(sweep_folder, plan, overwrite)
    except FileExistsError as error:
        raise FileExistsError(
            f"{error}. They were written while this sweep ran. Its tasks are stored, so running "
            "it again here under another name solves nothing twice"
        ) from None
    sweep_folder.mkdir(exist_ok=True)
    old = _old_record(sweep_folder)
    kept = keep_tables(sweep_folder) if old and _is_other_code(old, plan) else None
    # Old tables go first, so that they never lie beside new settings; `_tasks/` can remake them.
    for name in (*stored.TABLES, *stored.FIGURES):
        (sweep_folder / name).unlink(missing_ok=True)
    stored.write_settings(sweep_folder, record)
    return kept


def _is_same_sweep(old: Record, plan: Plan) -> bool:
    old_points = old.get("points", [])
    if [point["labels"] for point in old_points] != [point.labels for point in plan.points]:
        return False
    if [point["key"] for point in old_points] == [point.job.key for point in plan.points]:
        return True
    # Releases differ in their defaults, so only what the user gave can be compared.
    same_given = all(old.get(name) == plan.given.get(name) for name in ("fixed", "schemes"))
    return same_given and _is_other_code(old, plan)


def _changed_keys(old: Record, plan: Plan) -> Iterator[str]:
    """The names in both descriptions of a point whose values differ."""
    for old_point, point in zip(old.get("points", []), plan.points, strict=False):
        before = old_point["settings"]
        for name, value in point.job.description.items():
            if name in before and before[name] != value:
                if name == "arguments":  # of a user's function
                    yield from (key for key in value if before[name].get(key) != value[key])
                else:
                    yield name


def _is_other_code(old: Record, plan: Plan) -> bool:
    changed = set(_changed_keys(old, plan))
    return old["format"] != stored.FORMAT_VERSION or not changed.isdisjoint(_CODE_KEYS)


def _differences(old: Record, plan: Plan) -> str:
    changed = [name for name in dict.fromkeys(_changed_keys(old, plan)) if name not in _CODE_KEYS]
    added_or_removed = sorted(old.get("fixed", {}).keys() ^ plan.spec.fixed.keys())
    return ", ".join(changed or added_or_removed) or "the varied values"


def _old_record(sweep_folder: Path) -> Record | None:
    try:
        record = stored.read_settings(sweep_folder)
    except (OSError, ValueError):  # no sweep is there
        return None
    return record if "versions" in record else None


def keep_tables(sweep_folder: Path) -> Path | None:
    """Copy a sweep's tables and figures to a folder beside them, and return that."""
    old = _old_record(sweep_folder)
    if old is None:
        return None
    names = [stored.SETTINGS_FILE, *stored.TABLES, *stored.FIGURES]
    files = [sweep_folder / name for name in names if (sweep_folder / name).exists()]
    version = re.sub(r"[^\w.]", "", old["versions"]["torchsim"])
    kept = next(
        folder
        for folder in _folders_for_copies(sweep_folder, version)
        if not any(_differs_in(folder, file) for file in files)
    )
    kept.mkdir(exist_ok=True)
    for file in files:
        with atomic_path(kept / file.name, overwrite=True) as partial:
            shutil.copyfile(file, partial)
    return kept


def _folders_for_copies(sweep_folder: Path, version: str) -> Iterator[Path]:
    name = f"{sweep_folder.name}.torchsim-{version}"  # no sweep's own name has a dot
    yield sweep_folder.with_name(name)
    for count in itertools.count(2):
        yield sweep_folder.with_name(f"{name}-{count}")


def _differs_in(folder: Path, file: Path) -> bool:
    """Whether copying the file to the folder would replace something else."""
    there = folder / file.name
    return there.exists() and there.read_bytes() != file.read_bytes()
