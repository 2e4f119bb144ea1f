"""Small formulas on complex tensors."""

import torch
from torch import Tensor


def phasor(angle: Tensor) -> Tensor:
    """exp(j·angle); faster than `torch.polar` and `torch.exp` on the CPU."""
    return torch.complex(angle.cos(), angle.sin())


def squared(values: Tensor) -> Tensor:
    """|values|², with a finite gradient at zero."""
    return values.real.square() + values.imag.square()


def unit_rows(rows: Tensor) -> Tensor:
    """Each row scaled to norm 1; rows of zeros stay zero."""
    norm = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return rows / torch.where(norm > 0, norm, 1)
