"""How much memory a request needs, and cutting it into chunks of drops."""

import math

import torch

from torchsim._support._free_memory import free_bytes
from torchsim.model.shapes._limits import ShapeLimits

CHUNK_BYTES = 256 * 2**20
_SHARE_OF_GPU = 0.4  # of its free memory; the solver's own chunks must fit beside this one


def available_bytes(device: torch.device) -> int:
    if device.type != "cuda":
        return free_bytes()
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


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
    size = group * max(1, int(min(limit, chunk_bytes(device))) // (bytes_per_drop * group))
    return [slice(first, min(first + size, drops)) for first in range(0, drops, size)]


def require_memory(
    limits: ShapeLimits, drops: int, working: int, kept_per_drop: int, limit: float, chain: bool
) -> None:
    """Refuse a request whose working memory and results, in bytes, exceed `limit`.

    `chain` tells whether the propagation model is the paper's.
    """
    kept = drops * kept_per_drop
    if working + kept <= limit:
        return
    geometry = limits.geometry
    if kept > working:
        remedy = "split the drops over several calls"
    elif chain and "flexible" in limits.kinds:
        remedy = "use fewer atoms or layers, or 'rsim' or 'dsim', whose flat gaps need no matrix"
    else:
        remedy = "use fewer atoms, layers or users"
    raise MemoryError(
        f"{drops} {limits.architecture} drop(s) with {geometry.layers} layers of "
        f"{geometry.atoms[0]}x{geometry.atoms[1]} atoms need about {(working + kept) / 1e9:.3g} GB "
        f"and the limit is {limit / 1e9:.3g} GB; {remedy}"
    )
