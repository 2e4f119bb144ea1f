"""How much memory a request needs, and cutting it into chunks of drops."""

import math

import torch

from torchsim._support import _checks as check
from torchsim._support._free_memory import free_bytes
from torchsim.problem._stack import Stack

CHUNK_BYTES = 256 * 2**20
_SHARE_OF_GPU = 0.4  # of its free memory; the solver's own chunks must fit beside this one


def available_bytes(device: torch.device) -> int:
    if device.type != "cuda":
        return free_bytes()
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    free, _ = torch.cuda.mem_get_info(device)
    return free + cached


def chunk_bytes(device: torch.device | None) -> int:
    """A CPU gains nothing from a larger batch; a GPU takes about as long for many drops as one."""
    if device is None or device.type != "cuda":
        return CHUNK_BYTES
    return int(_SHARE_OF_GPU * available_bytes(device))


def drop_slices(
    drops: int,
    bytes_per_drop: int,
    limit: float = math.inf,
    group: int = 1,
    device: torch.device | None = None,
) -> list[slice]:
    """Consecutive chunks of whole groups within `limit` and `chunk_bytes`; at least one each."""
    room = int(min(limit, chunk_bytes(device)))
    groups = max(1, room // (bytes_per_drop * group))
    size = groups * group
    return [slice(first, min(first + size, drops)) for first in range(0, drops, size)]


def planned_chunks(
    stack: Stack,
    per_drop: int,
    kept_per_drop: int,
    max_memory_gb: float | None,
    least: int,
    group: int = 1,
    stacks: int = 1,
) -> list[slice]:
    """Chunks of the stack's drops that fit in memory; a request that cannot fit is refused.

    Args:
        per_drop: The bytes for the work on one drop.
        kept_per_drop: The bytes of one drop's results, which stay until the end.
        least: The bytes for the least work that can be done at once.
        group: The number of consecutive drops that must stay together.
        stacks: How many share the work. Each is a batch of its own, so on a CPU each may fill a
            chunk. Else more stacks would also mean more chunks, and the time would grow twice over.
    """
    limit: float = available_bytes(stack.device)
    if max_memory_gb is not None:
        limit = 1e9 * check.number("max_memory_gb", max_memory_gb, above=0)
    drops = stack.drops
    kept = drops * kept_per_drop
    if least + kept <= limit:
        batches = stacks if stack.device.type == "cpu" else 1
        room = (limit - kept) / batches
        return drop_slices(drops, per_drop // batches, room, group, stack.device)

    if kept > least:
        remedy = "split the drops over several calls"
    else:
        remedy = stack.model._memory_advice(stack.limits)
    geometry = stack.geometry
    raise MemoryError(
        f"{drops} {stack.architecture} drop(s) with {geometry.layers} layers of "
        f"{geometry.atoms[0]}x{geometry.atoms[1]} atoms need about {(least + kept) / 1e9:.3g} GB "
        f"and the limit is {limit / 1e9:.3g} GB; {remedy}"
    )
