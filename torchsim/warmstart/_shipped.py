"""The checkpoints that come with the package."""

import hashlib
from pathlib import Path

from torchsim.problem._problem import Problem
from torchsim.warmstart._checkpoint import read_arguments
from torchsim.warmstart._network import TRAIN_HINT, WarmStart, differences


def shipped_paths() -> list[Path]:
    package = Path(__file__).resolve().parents[1]
    installed, checkout = package / "checkpoints", package.parent / "checkpoints"
    return sorted((installed if installed.is_dir() else checkout).glob("*.safetensors"))


def shipped_model(problem: Problem, required: bool) -> WarmStart | None:
    """The shipped network that fits the problem. If `required`, having none is an error."""
    misfits = []
    for path in shipped_paths():
        arguments = read_arguments(path)
        found = differences(arguments, problem)
        if not found:
            return WarmStart.load(path)
        misfits.append((len(found), arguments["architecture"] != problem.architecture, found))
    if not required:
        return None
    nearest = f"the nearest was made for {'; '.join(min(misfits)[2])}" if misfits else "none found"
    raise ValueError(f"init: no shipped checkpoint fits this problem: {nearest}; {TRAIN_HINT}")


def shipped_path(problem: Problem) -> Path | None:
    """The checkpoint that `init="learned"` and `"auto"` load for the problem, if one fits."""
    fitting = (path for path in shipped_paths() if not differences(read_arguments(path), problem))
    return next(fitting, None)


def shipped_digest(problem: Problem) -> str | None:
    """The SHA-256 of `shipped_path`'s content."""
    path = shipped_path(problem)
    return None if path is None else hashlib.sha256(path.read_bytes()).hexdigest()
