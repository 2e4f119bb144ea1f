"""Writing a result: `.npz` to load again, `.mat` for MATLAB, `.csv` for hardware."""

import csv
import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchsim._support import _checks as check
from torchsim._support._files import PathLike, atomic_path, check_writable, checked_suffix
from torchsim._version import __version__
from torchsim.model._band import SPEED_OF_LIGHT
from torchsim.model.atoms._phases import phase_levels

VERSION = 2
VERSION_KEY = "torchsim_format"
SETTINGS_KEY = "settings"

_CSV_VERSION = 1
_CSV_HEADER = (
    *("drop", "layer", "row", "column", "phase_rad", "phase_level", "displacement_mm"),
    *("frequency_hz", VERSION_KEY),
)
_MAX_MAT_ARRAY_BYTES = 2**31 - 2**10


@dataclass(frozen=True)
class Record:
    """A result as data.

    The arrays include `phases` and `morph`. The settings have JSON's types, and include the
    tables `geometry` and `problem`, the latter with `bits`.
    """

    arrays: dict[str, np.ndarray]
    settings: dict[str, Any]
    version_key: str = VERSION_KEY  # it tells the kind of result
    version: int = VERSION


def save_record(record: Record, path: PathLike, *, overwrite: bool, frequency_hz: float) -> None:
    """Write the format that the suffix names; `frequency_hz` turns wavelengths into millimetres."""
    added = {
        "frequency_hz": check.number("frequency_hz", frequency_hz, above=0),
        "torchsim_version": __version__,
    }
    target = check_result_path(path, overwrite=check.flag("overwrite", overwrite))
    with atomic_path(target, overwrite=overwrite) as partial:
        _WRITERS[target.suffix.lower()](replace(record, settings=record.settings | added), partial)


def check_result_path(path: PathLike, *, overwrite: bool) -> Path:
    """Raise now what saving a result to `path` would raise later."""
    checked_suffix(Path(path), _WRITERS)
    return check_writable(path, overwrite=overwrite)


def _write_npz(record: Record, path: Path) -> None:
    settings = json.dumps(record.settings)
    members: dict[str, Any] = {
        record.version_key: record.version,
        SETTINGS_KEY: settings,
    } | record.arrays
    with path.open("wb") as stream:
        np.savez(stream, **members)


def _for_matlab(value: Any) -> Any:
    """Doubles throughout, since MATLAB's arithmetic with an integer rounds its result."""
    if isinstance(value, dict):
        return {key: _for_matlab(item) for key, item in value.items()}
    if isinstance(value, str):
        return value
    array = np.zeros((0, 0)) if value is None else np.asarray(value)
    return array.astype({"i": float, "U": object}.get(array.dtype.kind, array.dtype), copy=False)


def _write_mat(record: Record, path: Path) -> None:
    import scipy.io  # slow to import, and the other formats do without it

    arrays, settings = record.arrays, dict(record.settings)
    for name, array in arrays.items():
        if array.nbytes > _MAX_MAT_ARRAY_BYTES:
            raise ValueError(f"{name} is over the 2 GiB that a .mat array holds; save as .npz")
    variables = {
        record.version_key: record.version,
        **settings.pop("problem"),
        **settings,
        **arrays,
    }
    with path.open("wb") as stream:
        scipy.io.savemat(stream, _for_matlab(variables), oned_as="column")


def _write_csv(record: Record, path: Path) -> None:
    settings, angles = record.settings, record.arrays["phases"]
    bits, columns = settings["problem"]["bits"], settings["geometry"]["atoms"][0]
    frequency_hz = settings["frequency_hz"]
    # The second remainder catches a tiny negative phase, which the first rounds up to 2π.
    phases = angles % math.tau % math.tau
    levels = None if bits is None else phase_levels(torch.from_numpy(angles), bits).numpy()
    millimetres = record.arrays["morph"] * (1e3 * SPEED_OF_LIGHT / frequency_hz) + 0.0
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(_CSV_HEADER)
        for at in np.ndindex(phases.shape):
            drop, layer, atom = at
            setting = (phases[at], "" if levels is None else levels[at], millimetres[at])
            place = (drop, layer, *divmod(atom, columns))
            writer.writerow((*place, *setting, f"{frequency_hz:.15g}", _CSV_VERSION))


_WRITERS = {".npz": _write_npz, ".mat": _write_mat, ".csv": _write_csv}
