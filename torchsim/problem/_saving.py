"""Writing a result: `.npz` to load again, `.mat` for MATLAB, `.csv` for hardware."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchsim._support import _checks as check
from torchsim._support._files import PathLike, atomic_path, check_writable
from torchsim._version import __version__
from torchsim.problem._hardware_table import write_hardware_table
from torchsim.problem._record import Record, record_of
from torchsim.problem._stack import Stack

SETTINGS_KEY = "settings"
RESULT_SUFFIXES = (".npz", ".mat", ".csv")
_MAX_MAT_ARRAY_BYTES = 2**31 - 2**10


class Format(NamedTuple):
    """A kind of saved result. `key` is the array that holds the version, and tells the kind."""

    key: str
    version: int
    maker: str
    reader: str


RESULT_FORMAT = Format("torchsim_format", 4, "optimize", "load_result")
FIT_FORMAT = Format("torchsim_fit_format", 2, "fit", "load_fit")


def save_fields(
    kind: Format,
    fields: Mapping[str, Any],
    path: PathLike,
    overwrite: bool,
    frequency_hz: float | None,
) -> None:
    """Write a result's fields, which include its `problem`, in the format that the suffix names."""
    frequency_hz = _carrier(fields["problem"].stack, frequency_hz)
    record = record_of({**fields, "frequency_hz": frequency_hz, "torchsim_version": __version__})
    target = check_writable(path, RESULT_SUFFIXES, overwrite=check.flag("overwrite", overwrite))
    with atomic_path(target, overwrite=overwrite) as partial:
        if target.suffix.lower() == ".csv":
            write_hardware_table(fields, frequency_hz, partial)
        else:
            write = _write_npz if target.suffix.lower() == ".npz" else _write_mat
            write(record, {kind.key: kind.version}, partial)


def _carrier(stack: Stack, frequency_hz: float | None) -> float:
    own, known = stack.hardware.band.carrier_hz, getattr(stack.atom, "frequencies_hz", None)
    if stack.band is None and known is not None:
        own = known.item()
    if frequency_hz is None:
        return own
    frequency_hz = check.number("frequency_hz", frequency_hz, above=0)
    if not math.isclose(frequency_hz, own) and (stack.subcarriers > 1 or known is not None):
        raise check.expected(
            "frequency_hz", f"None or the carrier of this design, {own:g}", frequency_hz
        )
    return frequency_hz


def _write_npz(record: Record, version: dict[str, Any], path: Path) -> None:
    members: dict[str, Any] = version | {SETTINGS_KEY: json.dumps(record.settings)} | record.arrays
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


def _write_mat(record: Record, version: dict[str, Any], path: Path) -> None:
    import scipy.io  # slow to import, and the other formats do without it

    arrays, settings = record.arrays, dict(record.settings)
    for name, array in arrays.items():
        if array.nbytes > _MAX_MAT_ARRAY_BYTES:
            raise ValueError(f"{name} is over the 2 GiB that a .mat array holds; save as .npz")
    variables = version | settings.pop("problem") | settings | arrays
    with path.open("wb") as stream:
        scipy.io.savemat(stream, _for_matlab(variables), oned_as="column")
