"""Estimates of the driver's memory, in bytes for one drop."""

from torchsim.kernels._constants import MEMORY
from torchsim.problem._memory import chunk_bytes
from torchsim.problem._stack import Stack
from torchsim.solvers.driver._variables import Variables

_FLOAT32_BYTES = 4
# L-BFGS keeps two vectors for each pair, and a race copies them. The rest is for the steps.
_COPIES_OF_POINT = 4 * MEMORY + 16


def state_bytes(variables: Variables, trials: int) -> int:
    """For the trials of the widest race, and the champion beside them."""
    rows = len(variables.row_sizes) * _COPIES_OF_POINT
    for each in variables.stacks:  # the kernels keep a complex row for each path and each user
        channel = each.stack.channel
        paths = 2 * channel.values[0].numel() if channel.matrix is None else 0
        rows += 2 * (paths + channel.users)
    return _FLOAT32_BYTES * variables.length * rows * (trials + 1)


def passage_bytes(stack: Stack, one_pass: int, trials: int, compiled: bool) -> int:
    """The trials go through a stack together, as far as one chunk holds them."""
    if not compiled:
        one_pass = max(one_pass, stack.hardware.model._dense_bytes(stack.geometry))
    together = min(trials * one_pass, chunk_bytes(stack.device) + one_pass)
    return stack.subcarriers * together
