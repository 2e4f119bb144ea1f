"""A gap's spectral norm from singular vectors that are carried from step to step.

A passive optimum has several nearly equal top singular values, where one vector would lag and the
norm has a kink. So `BLOCK` vectors advance by one subspace iteration per step, and their singular
values enter through a high p-norm, which is smooth and at most 0.6% above their maximum.
"""

import torch
from torch import Tensor

from torchsim.kernels._constants import BLOCK, NORM_SQUARINGS, TINY
from torchsim.model.diffraction._adjoint import Norm
from torchsim.model.diffraction._gaps import Gap

_RIDGE = 1e-10  # added to the Gram matrix's diagonal, as a share of it: rows may be dependent
_TINY_DOUBLE = 1e-300  # `TINY` for float64


def first_images(gap: Gap) -> Tensor:
    """[B, BLOCK or fewer, N]: the gap applied to its strongest inputs."""
    return gap.forward(gap.singular_inputs().fields[:, :BLOCK])


def _orthonormal(rows: Tensor) -> Tensor:
    """By Cholesky, which a GPU does for a whole batch at once. A dependent row becomes short."""
    wide = rows.to(torch.complex128)
    gram = wide @ wide.mH
    gram.diagonal(0, 1, 2).mul_(1 + _RIDGE).add_(TINY)
    factor = torch.linalg.cholesky_ex(gram).L
    return torch.linalg.solve_triangular(factor, wide, upper=False).to(rows.dtype)


def soft_norm(gap: Gap, images: Tensor) -> tuple[Norm, Tensor]:
    """The norm, and the new images of the vectors under the gap.

    The Gram matrix A of the images has their squared singular values. With q = 2^NORM_SQUARINGS,

        norm² = (tr A^(q+1))^(1/(q+1)),        d log norm = tr(A^q·dA) / (2 tr A^(q+1)).

    A is divided by its trace, so that its powers cannot overflow.
    """
    q = 2**NORM_SQUARINGS
    vectors = _orthonormal(gap.backward(images.conj()).conj())  # Ωᴴ·Ω times the last vectors
    images = gap.forward(vectors)
    gram = (images @ images.mH).to(torch.complex128)
    trace = gram.diagonal(0, 1, 2).real.sum(1)[:, None, None] + TINY
    power = torch.linalg.matrix_power(gram / trace, q)
    moment = (power * gram.mT / trace).real.sum((1, 2), keepdim=True) + _TINY_DOUBLE
    norm = (trace * moment ** (1 / (q + 1))).sqrt().to(images.real.dtype)
    by_output = ((power / (moment * trace)).to(images.dtype) @ images).conj()
    amplifies = norm > 1  # else the divisor stays at 1
    return Norm(norm.clamp(min=1), by_output * amplifies, vectors), images
