"""The checkpoint that comes with the package."""

import hashlib
from pathlib import Path

from torchsim.problem._problem import Problem


def shipped_checkpoint() -> Path:
    package = Path(__file__).resolve().parents[1]
    installed, checkout = package / "checkpoints", package.parent / "checkpoints"
    return (installed if installed.is_dir() else checkout) / "general.safetensors"


def shipped_path(problem: Problem) -> Path | None:
    """The checkpoint that `init="learned"` and `"auto"` load for the problem, if one serves it."""
    served = problem.precoding == "full" and problem._hardware.model._is_chain
    return shipped_checkpoint() if served else None


def shipped_digest(problem: Problem) -> str | None:
    """The SHA-256 of `shipped_path`'s content."""
    path = shipped_path(problem)
    return None if path is None else hashlib.sha256(path.read_bytes()).hexdigest()
