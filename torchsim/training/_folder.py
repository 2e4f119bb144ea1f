"""The folder of a run: whose it is, and whether it can be resumed."""

import hashlib
import json
import pickle
from pathlib import Path
from typing import Any

import torch

from torchsim._support._files import PathLike, atomic_path
from torchsim.training._trainee import Trainee

BEST = "best.safetensors"
LAST = "last.ckpt"
_MARKER = "run.json"
# A folder gets the lowest version that has all of its keys, so that older releases can resume it.
_VERSION_OF_KEY = {"init": 2, "random_geometries": 2}
_VERSION_OF_KEY |= dict.fromkeys(("propagation", "pilots", "atom", "network", "sampler"), 3)


def checked_folder(out: PathLike) -> Path:
    # Lightning reads paths as URLs: it would cut one at "::", and drop a leading "file:".
    folder = Path(out).expanduser().resolve()
    if "::" in str(folder):
        raise ValueError(f"out: expected a path without '::', got {folder}")
    return folder


def _description(trainee: Trainee, ranks: int) -> dict[str, Any]:
    """All that decides the run's result."""
    recipe = trainee.recipe
    run = {**recipe.record(), **trainee.identity(), "ranks": ranks}
    if recipe.init is not None and recipe.init != "learned":
        run["init_sha256"] = hashlib.sha256(Path(recipe.init).expanduser().read_bytes()).hexdigest()
    run["channel_sha256"] = trainee.drops.digest()
    if callable(trainee.drops.source):
        run["sampler"] = True
    return {"format_version": max(_VERSION_OF_KEY.get(key, 1) for key in run), **run}


def claim(folder: Path, trainee: Trainee, ranks: int) -> None:
    """Mark the folder as this run's, or refuse one that holds anything else."""
    run = _description(trainee, ranks)
    marker = folder / _MARKER
    if marker.exists():
        stored = _read_marker(marker)
        changed = [key for key in run | stored if stored.get(key) != run.get(key)]
        if changed:
            raise ValueError(
                f"out: {folder} holds a run with other {', '.join(changed)}; choose another folder"
            )
        return
    folder.mkdir(parents=True, exist_ok=True)
    if (folder / BEST).exists() or (folder / LAST).exists():
        raise FileExistsError(f"out: {folder} holds other checkpoints; choose another folder")
    with atomic_path(marker, overwrite=False) as partial:
        partial.write_text(json.dumps(run, indent=1), encoding="utf-8")


def _read_marker(marker: Path) -> dict[str, Any]:
    try:
        stored = json.loads(marker.read_bytes())
    except ValueError:
        stored = None
    if not isinstance(stored, dict):
        raise ValueError(f"{marker} is damaged; choose another folder")
    return stored


def resume_file(folder: Path) -> Path | None:
    """The file to resume from, if there is one."""
    last = folder / LAST
    if not last.exists():
        return None
    try:
        torch.load(last, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError):
        raise ValueError(f"{last} is damaged; delete it to train from the start") from None
    return last
