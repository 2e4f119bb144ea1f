"""A gap's spectral norm from singular vectors that are carried from step to step.

A passive optimum has several nearly equal top singular values, where one vector would lag and the
norm has a kink. So `BLOCK` vectors advance by one subspace iteration per step, and their singular
values enter through a high p-norm, which is smooth and at most 0.6% above their maximum.
"""

import torch
from torch import Tensor

from torchsim.kernels._constants import BLOCK, NORM_SQUARINGS
from torchsim.model.diffraction._adjoint import Norm
from torchsim.model.diffraction._gaps import Gap

_TINY, _RIDGE = 1e-30, 1e-10


def first_images(gap: Gap) -> Tensor:
    """[B, BLOCK or fewer, N]: the gap applied to its strongest inputs."""
    return gap.forward(gap.singular_inputs()[1][:, :BLOCK])


def _orthonormal(rows: Tensor) -> Tensor:
    """By Cholesky, which a GPU does for a whole batch at once. A dependent row becomes short."""
    wide = rows.to(torch.complex128)
    gram = wide @ wide.mH
    gram.diagonal(0, 1, 2).mul_(1 + _RIDGE).add_(_TINY)
    factor = torch.linalg.cholesky_ex(gram).L
    return torch.linalg.solve_triangular(factor, wide, upper=False).to(rows.dtype)


def soft_norm(gap: Gap, images: Tensor) -> tuple[Norm, Tensor]:
    """The norm, and the new images of the vectors under the gap."""
    vectors = _orthonormal(gap.backward(images.conj()).conj())
    images = gap.forward(vectors)
    gram = (images @ images.mH).to(torch.complex128)
    trace = gram.diagonal(0, 1, 2).real.sum(1)[:, None, None] + _TINY
    power = torch.linalg.matrix_power(gram / trace, 2**NORM_SQUARINGS)
    moment = (power * gram.mT / trace).real.sum((1, 2), keepdim=True) + 1e-300
    norm = (trace * moment ** (1 / (2**NORM_SQUARINGS + 1))).sqrt().to(images.real.dtype)
    pull = ((power / (moment * trace)).to(images.dtype) @ images).conj()
    return Norm(norm.clamp(min=1), pull * (norm > 1), vectors), images
