"""How much memory a request needs, and cutting it into chunks of drops."""

import torch

from torchsim._free_memory import free_bytes
from torchsim.model._channel import Channel
from torchsim.model._gaps import FFT_MIN_ATOMS
from torchsim.model._limits import ShapeLimits

CHUNK_BYTES = 256 * 2**20
_COMPLEX_BYTES = 16
_WORKING_COPIES = 8  # temporaries while one gap matrix is built


def dense_gaps(limits: ShapeLimits) -> int:
    """How many gaps between layers are stored as N×N matrices."""
    kinds = limits.kinds
    if limits.geometry.atoms_per_layer < FFT_MIN_ATOMS:
        return len(kinds) - 1
    return sum("flexible" in kinds[layer : layer + 2] for layer in range(len(kinds) - 1))


def scoring_bytes(limits: ShapeLimits, channel: Channel, passive: bool) -> int:
    """An estimate of the peak memory of carrying one drop through the stack in float64."""
    geometry, atoms = limits.geometry, limits.geometry.atoms_per_layer
    paths = 1 if channel.matrix is not None else channel.values.shape[2]
    dense = dense_gaps(limits) if any(limits.moving) else 0
    matrices = (dense + _WORKING_COPIES * (1 + passive)) * atoms**2 if dense else 0
    per_atom = (
        channel.users * (5 * paths + 4 * geometry.layers + 16)
        + _WORKING_COPIES * geometry.antennas
        + 2 * geometry.layers**2
        + 400 * passive
    )
    return _COMPLEX_BYTES * (matrices + per_atom * atoms + 8 * channel.users**2)


def drop_slices(drops: int, bytes_per_drop: int, room: float = CHUNK_BYTES) -> list[slice]:
    """Consecutive chunks within `room` and `CHUNK_BYTES`, with at least one drop each."""
    size = max(1, int(min(room, CHUNK_BYTES)) // bytes_per_drop)
    return [slice(first, min(first + size, drops)) for first in range(0, drops, size)]


def available_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    return free_bytes()


def require_memory(
    limits: ShapeLimits, drops: int, working: int, kept_per_drop: int, limit: float
) -> None:
    """Refuse a request whose working memory and results, in bytes, exceed `limit`."""
    kept = drops * kept_per_drop
    if working + kept <= limit:
        return
    geometry = limits.geometry
    if kept > working:
        remedy = "split the drops over several calls"
    elif "flexible" in limits.kinds:
        remedy = "use fewer atoms or layers, or 'rsim' or 'dsim', whose flat gaps need no matrix"
    else:
        remedy = "use fewer atoms, layers or users"
    raise MemoryError(
        f"{drops} {limits.architecture} drop(s) with {geometry.layers} layers of "
        f"{geometry.atoms[0]}x{geometry.atoms[1]} atoms need about {(working + kept) / 1e9:.3g} GB "
        f"and the limit is {limit / 1e9:.3g} GB; {remedy}"
    )
