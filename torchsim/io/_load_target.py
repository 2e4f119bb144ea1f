"""Reading the target of a fit."""

import re
import zipfile
from pathlib import Path

from torch import Tensor

from torchsim._support._files import PathLike
from torchsim.io._guards import existing_file, reading
from torchsim.io._load_channel import load_channel
from torchsim.io._load_result import load_fit
from torchsim.io._open import TEXT_SUFFIXES
from torchsim.problem._saving import FIT_FORMAT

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


def is_saved_fit(path: PathLike) -> bool:
    file = existing_file(path)
    if file.suffix.lower() != ".npz":
        return False
    with reading(file), zipfile.ZipFile(file) as archive:
        return f"{FIT_FORMAT.key}.npy" in archive.namelist()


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
