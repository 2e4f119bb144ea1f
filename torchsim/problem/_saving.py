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
_MAX_MAT_ARRAY_BYTES = 2**31 - 2**10  # the format's 2 GiB, less room for the array's header


class Format(NamedTuple):
    """A kind of saved result."""

    key: str  # of the array that holds the version, and so tells the kind
    version: int
    maker: str  # for messages: the function that returns such a result
    reader: str  # and the one that loads it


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
    suffix = target.suffix.lower()
    version = {kind.key: kind.version}
    with atomic_path(target, overwrite=overwrite) as partial:
        if suffix == ".csv":
            write_hardware_table(fields, frequency_hz, partial)
        elif suffix == ".npz":
            _write_npz(record, version, partial)
        else:
            _write_mat(record, version, partial)


def _carrier(stack: Stack, frequency_hz: float | None) -> float:
    """`frequency_hz` or else the design's own. A design in wavelengths alone suits any carrier."""
    own = stack.hardware.band.carrier_hz
    of_table = getattr(stack.atom, "frequencies_hz", None)
    if stack.band is None and of_table is not None:
        own = of_table.item()
    if frequency_hz is None:
        return own
    frequency_hz = check.number("frequency_hz", frequency_hz, above=0)
    depends_on_carrier = stack.subcarriers > 1 or of_table is not None
    if depends_on_carrier and not math.isclose(frequency_hz, own):
        what = f"None or the carrier of this design, {own:g}"
        raise check.expected("frequency_hz", what, frequency_hz)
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
    if value is None:
        return np.zeros((0, 0))  # MATLAB's []
    array = np.asarray(value)
    if array.dtype.kind == "i":
        return array.astype(float)
    if array.dtype.kind == "U":
        return array.astype(object)  # texts become a cell array
    return array


def _write_mat(record: Record, version: dict[str, Any], path: Path) -> None:
    import scipy.io  # slow to import, and the other formats do without it

    for name, array in record.arrays.items():
        if array.nbytes > _MAX_MAT_ARRAY_BYTES:
            raise ValueError(f"{name} is over the 2 GiB that a .mat array holds; save as .npz")
    settings = dict(record.settings)
    of_problem = settings.pop("problem")  # each becomes a variable of its own
    variables = version | of_problem | settings | record.arrays
    with path.open("wb") as stream:
        scipy.io.savemat(stream, _for_matlab(variables), oned_as="column")
