"""How much memory a request needs, and cutting it into chunks of drops."""

import torch

from torchsim._free_memory import free_bytes
from torchsim.model._limits import ShapeLimits

CHUNK_BYTES = 256 * 2**20


def drop_slices(
    drops: int, bytes_per_drop: int, limit: float = CHUNK_BYTES, group: int = 1
) -> list[slice]:
    """Consecutive chunks of whole groups within `limit` and `CHUNK_BYTES`; at least one each."""
    size = group * max(1, int(min(limit, CHUNK_BYTES)) // (bytes_per_drop * group))
    return [slice(first, min(first + size, drops)) for first in range(0, drops, size)]


def available_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    return free_bytes()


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
