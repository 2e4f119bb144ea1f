"""Reading the target of a fit."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._files import PathLike
from torchsim.io._guards import existing_file, reading
from torchsim.io._load_channel import load_channel
from torchsim.io._load_result import load_fit
from torchsim.io._open import TEXT_SUFFIXES
from torchsim.problem._saving import FIT_FORMAT, Format

# A target is read as a channel matrix; these make that reader's messages speak of a target.
_TARGET_WORDS = {
    r": h:": ": target:",
    r"--(axes|variable)": r"--target-\1",
    r"\bthe channel\b": "the target",
    r"\bb (\(?)drops": r"b \1targets",
    r"\bk (\(?)users": r"k \1outputs",
    r"\bn (\(?)atoms": r"n \1inputs",
    r"f (\(subcarriers\)(,| and)|stands for subcarriers and) ": "",
    r" or i \(paths\)|; a path list needs a header .*": "",
}


@contextmanager
def reworded(words: Mapping[str, str]) -> Iterator[None]:
    """Replace each pattern in a reader's errors and warnings, so that they name the right flags."""

    def changed(message: object) -> str:
        text = str(message)
        for pattern, new in words.items():
            text = re.sub(pattern, new, text)
        return text

    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except ValueError as error:
        raise ValueError(changed(error)) from None
    for warning in caught:
        warnings.warn(changed(warning.message), warning.category, stacklevel=3)


def is_saved(path: PathLike, *kinds: Format) -> bool:
    """Whether the file is a saved result of one of these kinds."""
    file = existing_file(path)
    if file.suffix.lower() != ".npz":
        return False
    with reading(file), zipfile.ZipFile(file) as archive:
        return any(f"{kind.key}.npy" in archive.namelist() for kind in kinds)


def load_target(path: PathLike, variable: str | None, axes: str | None) -> Tensor:
    """[B, K, M] from any file that may hold a channel matrix, or from a saved fit."""
    if variable is None and axes is None and is_saved(path, FIT_FORMAT):
        return load_fit(path).problem.target
    if "f" in (axes or "").lower():
        raise check.expected("--target-axes", "no f, as a target has no subcarriers", axes)
    file = Path(path).expanduser()
    if axes is None and file.suffix.lower() in TEXT_SUFFIXES:
        axes = "kn"  # whole numbers in the first column are values here, and not labels
    with reworded(_TARGET_WORDS):
        channel = load_channel(file, variable, axes)
    if channel.matrix is None or channel.matrix.ndim > 3:
        raise ValueError(f"{file}: expected a target matrix, got {channel}")
    return channel.matrix
