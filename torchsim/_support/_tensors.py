"""What a tensor allows: reading its values, skipping its derivatives, double precision."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

FAKE_MODE = torch._C._TorchDispatchModeKey.FAKE
_PLAIN_TYPES = Tensor, torch.nn.Parameter


def is_traced() -> bool:
    """Whether torch is recording a graph, for `torch.compile`, an export or `torch.jit.trace`."""
    if torch.compiler.is_compiling():
        return True
    return torch._C._is_tracing() or torch._C._get_dispatch_mode(FAKE_MODE) is not None


def is_plain(*tensors: Tensor | None) -> bool:
    """Whether a CPU kernel may read these, since nothing but autograd follows the operations."""
    if torch.compiler.is_compiling() or torch._C._is_tracing():
        return False
    if torch._C._are_functorch_transforms_active() or torch._C._len_torch_dispatch_stack():
        return False
    if forward_ad._current_level >= 0:
        return False
    for tensor in tensors:
        if tensor is None:
            continue
        if type(tensor) not in _PLAIN_TYPES or not (
            tensor.is_cpu and torch._C._has_storage(tensor)
        ):
            return False
    return True


def has_values(tensor: Tensor) -> bool:
    """False for a meta tensor, inside the transforms of `torch.func`, and in a recorded graph."""
    if is_traced():
        return False
    try:
        tensor.data_ptr()
    except RuntimeError:
        return False
    return not tensor.is_meta


def is_constant(tensor: Tensor) -> bool:
    """Whether `tensor` is plain numbers, through which no derivative can be asked."""
    if tensor.requires_grad or not has_values(tensor):
        return False
    return forward_ad.unpack_dual(tensor).tangent is None


def constant_like(values: object, like: Tensor) -> Tensor:
    """As `like.new_tensor`, which the transforms of `torch.func` do not support."""
    return torch.tensor(values, dtype=like.dtype, device=like.device)


def real_product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right for lengths, which autocast would round to three digits."""
    kind = left.device.type
    if kind == "meta" or not torch.is_autocast_enabled(kind):
        return left @ right
    with torch.autocast(kind, enabled=False):
        return left @ right


def complex_type(dtype: torch.dtype) -> torch.dtype:
    """As `dtype.to_complex`, which `torch.compile` cannot trace."""
    return torch.complex128 if dtype in (torch.float64, torch.complex128) else torch.complex64


def at_least_single(tensor: Tensor) -> Tensor:
    """Half precision has no complex arithmetic."""
    return tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor


def widened(tensor: Tensor) -> Tensor:
    """In double precision; on the CPU if the device has none, as Apple's GPUs have not."""
    tensor = tensor.cpu() if tensor.device.type == "mps" else tensor
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)


def where_rows(wanted: Tensor, one: Tensor, other: Tensor) -> Tensor:
    """[B, ...]: `one` in the rows where `wanted` [B] holds, `other` in the rest."""
    return torch.where(wanted.view(-1, *[1] * (one.ndim - 1)), one, other)
