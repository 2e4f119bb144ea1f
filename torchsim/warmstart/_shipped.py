"""The checkpoint that comes with the package."""

import functools
import hashlib
from pathlib import Path

from torchsim.problem._problem import Problem
from torchsim.warmstart._general import GeneralWarmStart

_FEW_STEPS = 8  # with fewer, the fast solver often finds the start weak and searches widely


def shipped_checkpoint() -> Path:
    package = Path(__file__).resolve().parents[1]
    folder = package / "checkpoints"
    if not folder.is_dir():  # in a checkout, it lies beside the package
        folder = package.parent / "checkpoints"
    return folder / "general.safetensors"


@functools.cache
def shipped_network(brief: bool) -> GeneralWarmStart:
    """Read once, so it must not be changed. A `brief` one takes only a few updates."""
    network = GeneralWarmStart.load(shipped_checkpoint())
    if brief:
        network.steps = network.shape_steps = _FEW_STEPS
    return network


def shipped_start_serves(problem: Problem) -> bool:
    """It needs the paper's model, in which the stack is a chain of matrices."""
    return problem.stack.has_papers_model


def shipped_digest(problem: Problem) -> str | None:
    """The SHA-256 of the checkpoint, if it serves the problem."""
    if not shipped_start_serves(problem):
        return None
    return hashlib.sha256(shipped_checkpoint().read_bytes()).hexdigest()
