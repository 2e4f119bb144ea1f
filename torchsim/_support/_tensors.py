"""What a tensor allows: reading its values, skipping its derivatives, double precision."""

import torch
from torch import Tensor
from torch.autograd import forward_ad


def has_values(tensor: Tensor) -> bool:
    """False for a meta tensor, and inside the transforms of `torch.func`."""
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


def complex_type(dtype: torch.dtype) -> torch.dtype:
    """As `dtype.to_complex`, which `torch.compile` cannot trace."""
    return torch.complex128 if dtype in (torch.float64, torch.complex128) else torch.complex64


def widened(tensor: Tensor) -> Tensor:
    """In double precision; on the CPU if the device has none, as Apple's GPUs have not."""
    tensor = tensor.cpu() if tensor.device.type == "mps" else tensor
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)


def where_rows(wanted: Tensor, one: Tensor, other: Tensor) -> Tensor:
    """[B, ...]: `one` in the rows where `wanted` [B] holds, `other` in the rest."""
    return torch.where(wanted.view(-1, *[1] * (one.ndim - 1)), one, other)
