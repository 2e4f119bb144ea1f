"""Tensors as the kernels want them: float32, in whole lanes. Importing this needs no Numba."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels._constants import LANES

_ALIGNMENT = 16  # float32 numbers in a cache line


def padded_length(count: int, unit: int = LANES) -> int:
    """`count` rounded up to a multiple of `unit`."""
    return math.ceil(count / unit) * unit


def padded(values: Tensor, length: int, fill: float = 0.0) -> Tensor:
    """In float32 on the CPU, with the last axis filled up to `length`."""
    filled = np.full((*values.shape[:-1], length), fill, np.float32)
    filled[..., : values.shape[-1]] = values.numpy(force=True)
    return torch.from_numpy(filled)


def planar(values: Tensor, length: int) -> Tensor:
    """Complex [..., N] as `padded` [..., (RE, IM), length]."""
    return padded(torch.view_as_real(values.resolve_conj()).mT, length)


def aligned_empty(*shape: int) -> np.ndarray:
    """float32 on a cache line, so that no vector straddles two."""
    return _aligned(np.empty, shape)


def aligned_zeros(*shape: int) -> np.ndarray:
    """`aligned_empty`, with zeros."""
    return _aligned(np.zeros, shape)


def _aligned(allocate: Callable[..., np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    size = math.prod(shape)
    flat = allocate(size + _ALIGNMENT, np.float32)
    skip = -(flat.ctypes.data // flat.itemsize) % _ALIGNMENT
    return flat[skip : skip + size].reshape(shape)
