"""Reading a saved fit, and a target for a new one."""

import re
import zipfile
from pathlib import Path

import torch
from torch import Tensor

from torchsim._support._files import PathLike
from torchsim.fitting import _record as layout
from torchsim.fitting._result import FitResult
from torchsim.io._guards import existing_file, reading
from torchsim.io._load_channel import TEXT_SUFFIXES, load_channel
from torchsim.io._load_result import opened_record, require_shapes
from torchsim.problem._saving import Record

# A target is read as a channel matrix; these make that reader's messages speak of a target.
_TARGET_WORDS = {
    r"^h:": "target:",
    r"--(axes|variable)": r"--target-\1",
    r"\bthe channel\b": "the target",
    r"\bb (\(?)drops": r"b \1targets",
    r"\bk (\(?)users": r"k \1outputs",
    r"\bn (\(?)atoms": r"n \1inputs",
    r" or i \(paths\)|; a path list needs a header .*": "",
}


def load_fit(path: PathLike) -> FitResult:
    """Read a result of `fit` that was saved as `.npz`, onto the CPU.

    Pass it to `fit` as `init` to continue from it. A propagation model of your own is saved by
    name only.

    Args:
        path: The file, from this release or any earlier one.

    Returns:
        The fit, with its problem.
    """
    with opened_record(path, layout.VERSION_KEY, layout.VERSION) as record:
        _check_shapes(record)
        return FitResult(
            problem=layout.stored_problem(record),
            status=tuple(map(str, record.arrays["status"].tolist())),
            seconds=float(record.settings["seconds"]),
            **{key: torch.from_numpy(record.arrays[key]) for key in layout.TENSOR_KEYS},
        )


def _check_shapes(record: Record) -> None:
    arrays, geometry = record.arrays, record.settings["geometry"]
    (items, outputs, _), (columns, rows) = arrays["target"].shape, geometry["atoms"]
    shapes = {
        **dict.fromkeys(layout.STACK_KEYS, (items, geometry["layers"], columns * rows)),
        **dict.fromkeys(("target", "response"), (items, outputs, geometry["antennas"])),
        **dict.fromkeys((*layout.ITEM_KEYS, "status"), (items,)),
        **dict.fromkeys(layout.HISTORY_KEYS, (items, max(1, arrays["history"].shape[-1]))),
    }
    require_shapes(arrays, shapes)


def is_saved_fit(path: PathLike) -> bool:
    file = existing_file(path)
    if file.suffix.lower() != ".npz":
        return False
    with reading(file), zipfile.ZipFile(file) as archive:
        return f"{layout.VERSION_KEY}.npy" in archive.namelist()


def load_target(path: PathLike, variable: str | None, axes: str | None) -> Tensor:
    """[B, K, M] from any file that may hold a channel matrix, or from a saved fit."""
    if variable is None and axes is None and is_saved_fit(path):
        return load_fit(path).problem.target
    file = Path(path).expanduser()
    if axes is None and file.suffix.lower() in TEXT_SUFFIXES:
        axes = "kn"  # whole numbers in the first column are values here, and not labels
    try:
        matrix = load_channel(file, variable, axes).matrix
    except ValueError as error:
        message = str(error).removeprefix(f"{file}: ")
        for pattern, words in _TARGET_WORDS.items():
            message = re.sub(pattern, words, message)
        raise ValueError(f"{file}: {message}") from None
    if matrix is None:
        raise ValueError(f"{file}: expected a target matrix, got paths or points")
    return matrix
